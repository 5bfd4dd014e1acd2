"""Optional dependencies, imported where they are used."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import inside the block into an error that says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        packages = _PACKAGES[extra]
        quoted = " ".join(f"'{package}'" for package in packages)
        raise ImportError(
            f"{feature} needs {', '.join(packages)} ({error}). Run `pip install {quoted}`, "
            f"or install the extra from a checkout of detkit_cy: `pip install '.[{extra}]'`."
        ) from error


def progress_bar(**options: Any) -> Any:
    """Return a tqdm bar, which draws itself as a widget in a notebook."""
    with needs_extra("progress", "progress=True"):
        from tqdm.auto import tqdm
    return tqdm(**options)


def new_figure(width: float, height: float) -> Any:
    """Return a matplotlib figure of that size in inches, which a notebook shows by itself."""
    with needs_extra("plot", "A plot"):
        import matplotlib.pyplot as plt
    return plt.figure(figsize=(width, height), layout="constrained")


_PACKAGES = {
    "dask": ["dask[array,distributed]"],
    "hypothesis": ["hypothesis"],
    "jax": ["jax"],
    "mixed": ["formulaic", "narwhals", "pandas"],
    "plot": ["matplotlib"],
    "progress": ["tqdm"],
    "sklearn": ["scikit-learn"],
    "torch": ["torch"],
}
