"""A count of work that needs no hardware: the multiply-adds of the kernels' BLAS calls."""

from typing import Self

from .._kernels.monitor import Monitor


class Tally:
    """Add up the multiply-adds of the BLAS and LAPACK calls made inside a ``with`` block.

    Each call that the package's compiled kernels make adds the leading term of its cost, from its
    actual sizes: m n k for a matrix product, n³/6 for a Cholesky factorization, n³/3 for LU. So
    checks, error estimates and second attempts are in the tally. A complex multiply-add is one.

    The tally belongs to the thread that enters it. It includes what the BLAS's threads do for
    that thread, and leaves out other Python threads and calls to NumPy or SciPy. Tallies nest.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.perf import Tally
    >>> with Tally() as tally:
    ...     result = logdet(np.eye(600))
    >>> print(f"{tally.multiply_adds / 600**3:.2f}")
    0.17
    """

    def __init__(self) -> None:
        self._monitor: Monitor | None = None
        self._total = 0

    @property
    def multiply_adds(self) -> int:
        """The count so far, or of the whole block once it has ended."""
        return self._total if self._monitor is None else round(self._monitor.multiply_adds)

    def __enter__(self) -> Self:
        if self._monitor is not None:
            raise RuntimeError("This tally is already running. Nest a new Tally().")
        self._monitor = Monitor().__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        if self._monitor is not None:
            self._monitor.__exit__(*error)
            # Only the number is kept, so that a finished tally pickles.
            self._total, self._monitor = self.multiply_adds, None
