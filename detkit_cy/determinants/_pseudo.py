"""The pseudo-determinant of any square matrix."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from detkit_cy._input import entry, require_finite, working_dtype
from detkit_cy._kernels.estimate import ALARM, SINGLE_ALARM
from detkit_cy._kernels.spectrum import DOUBTS, pseudo_logdets
from detkit_cy._labels import square_labels
from detkit_cy._limits import require_memory
from detkit_cy._scalars import as_rtol
from detkit_cy._warn import warn

from ._dense import as_matrices
from ._result import LogDet

_REASONS = {
    "no gap": (
        "has no clear gap between its zero and its non-zero eigenvalues at this precision. "
        "Pass an rtol above the level of its noise, or use logdet if it is not singular."
    ),
    "scaling": (
        "has rows and columns of such different size that the number of its non-zero eigenvalues "
        "is in doubt. If its small entries are accurate, apply scipy.linalg.matrix_balance first; "
        "if they are noise, pass rtol."
    ),
    "inaccurate": (
        "has non-zero eigenvalues so small that rounding may have moved the logarithm by more than "
        f"{ALARM} ({SINGLE_ALARM} in single precision). Use logdet if it is not singular; "
        "if those eigenvalues are noise, pass an rtol above them."
    ),
    "triangular": (
        "is triangular, so its diagonal was used, but rounding could account for some of those "
        "eigenvalues. Pass rtol=0 if it is exact, or an rtol above the level of its noise."
    ),
}


def pseudo_logdet(A: ArrayLike, *, rtol: float | None = None) -> LogDet:
    """Return the logarithm and sign of the pseudo-determinant.

    ``pdet(A) = ∏ λᵢ`` over the eigenvalues ``λᵢ ≠ 0``, which is 1 for a nilpotent matrix.

    Parameters
    ----------
    A : (..., n, n) array_like
        A square matrix or a stack of them, real or complex, in single or double precision.
    rtol : float, optional
        An eigenvalue is zero if a change in A of ``rtol × ‖A‖₂`` accounts for it. For Hermitian
        A that means ``|λ| ≤ rtol × max |λ|``. The default is ``max(n, 16) × eps``.

    Returns
    -------
    LogDet
        ``(value, sign)`` with ``pdet(A) = sign × exp(value)``; arrays for a stack.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If it is in doubt which eigenvalues are zero, or the logarithm may be off by more than
        1e-3 (2e-2 in single precision).

    See Also
    --------
    logpdet : The pseudo-determinant of the restricted precision matrix, from A and X.

    Notes
    -----
    A matrix that is Hermitian to rounding costs one eigenvalue computation. Any other has its
    kernel deflated until it is non-singular, which finds defective zero eigenvalues too. That
    takes one singular value decomposition per step, and as many steps as the largest Jordan
    block at zero has rows. A triangular matrix gives its diagonal, unless `rtol` is above the
    default.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import pseudo_logdet
    >>> value, sign = pseudo_logdet([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    >>> print(f"{sign * np.exp(value):.4f}")
    3.0000
    """
    cutoff = -1.0 if rtol is None else as_rtol(rtol)
    square_labels(A, "A")
    A = as_matrices(A)
    dtype, shape, n = working_dtype(A.dtype, "A"), A.shape[:-2], A.shape[-1]
    count = math.prod(shape)
    ready = A.dtype == dtype and A.flags.c_contiguous and A.flags.aligned
    require_memory(
        (n * n + (0 if ready else A.size)) * dtype.itemsize + 25 * count,
        f"The pseudo-determinant of A, of shape {A.shape},",
        "Split A into independent blocks, or a stack into parts.",
    )
    A = np.require(A, dtype, ["C", "A"])
    require_finite(A, "A")

    values, signs, doubts = np.empty(count), np.empty(count, complex), np.empty(count, np.uint8)
    pseudo_logdets(A.reshape(count, n, n), cutoff, values, signs, doubts)
    if doubts.any():
        first, *others = np.flatnonzero(doubts)
        name = entry("A", np.unravel_index(first, shape))
        more = f" The stack has {len(others)} more in doubt." if others else ""
        reason = _REASONS[DOUBTS[doubts[first]]]
        warn(f"The pseudo-determinant is in doubt: {name} {reason}{more}", LinAlgWarning)
    if dtype.kind != "c":
        signs = signs.real.copy()
    if shape:
        return LogDet(values.reshape(shape), signs.reshape(shape))
    return LogDet(values.item(), signs.item())
