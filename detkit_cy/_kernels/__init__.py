"""Compiled kernels over SciPy's BLAS and LAPACK."""

from importlib.util import find_spec

if find_spec(f"{__name__}.blas") is None:
    raise ImportError(
        f"detkit_cy was imported from its source folder ({__path__[0]} holds no compiled kernels), "
        "which hides any installed copy. Install it with `pip install .`, then start Python, "
        "Jupyter or the notebook from another folder, and run `pytest`, not `python -m pytest`."
    )
