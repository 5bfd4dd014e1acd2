"""The restricted log-likelihood in one call, which keeps nothing."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, entry, require_square
from detkit_cy._kernels import likelihood as kernel
from detkit_cy._labels import square_labels
from detkit_cy._limits import require_memory, require_order
from detkit_cy._linalg import Design, for_kernel, prepare, warn_of_likelihood
from detkit_cy.covariance import as_structure, refusal

from ._matrices import as_double
from ._normal import RestrictedNormal
from ._rows import Rows

# Up to this order, a working copy is too small to ask whether there is memory for it.
_LARGEST_DIRECT = 2048


def log_likelihood(cov: Any, X: ArrayLike | Design | None, y: ArrayLike) -> Any:
    """Return the restricted (REML) log-likelihood of y ~ N(Xβ, Σ), with β unknown.

    It equals ``RestrictedNormal(cov, X).log_likelihood(y)``, with the same checks, but keeps
    nothing, and so is the faster one inside an optimizer or a sampler. With p the rank of X::

        -½ [(n - p) log 2π + log det Σ + log det XᵀΣ⁻¹X + yᵀMy]

    Parameters
    ----------
    cov : array_like of shape (..., n, n), or a structured matrix
        Σ, or a stack of them. It must be positive definite on X⊥ alone.
    X : array_like of shape (n, p) or (n,), Design, or None
        None means no trend. Columns that depend on earlier ones are dropped, with a warning.
    y : array_like of shape (n,), or (n, k) for k responses
        Like X, it is shared by all matrices of a stack.

    Returns
    -------
    float or ndarray
        In double precision, with the leading axes of `cov`, and then the k columns of y.

    Raises
    ------
    ValueError
        For mismatched shapes or pandas labels, a NaN or inf, or a `cov` that is not symmetric.
    numpy.linalg.LinAlgError
        If `cov` is not positive definite on X⊥. No jitter is ever added.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If `cov` is so nearly singular that its log-determinant may be off by 1e-3.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import log_likelihood
    >>> cov, X, y = np.diag([1, 2, 3]), np.ones(3), [1, 2, 4]
    >>> print(f"{log_likelihood(cov, X, y):.4f}")
    -4.1732
    >>> log_likelihood([cov, 2 * cov], X, y).round(4).tolist()
    [-4.1732, -4.2982]
    """
    if type(cov) is np.ndarray or as_structure(cov, "cov") is None:
        return dense_log_likelihood(cov, X, y)
    return RestrictedNormal(cov, X).log_likelihood(y)


def dense_log_likelihood(
    cov: Any, X: Any, y: Any, out: tuple[Array, ...] = (), lenient: bool = False
) -> Any:
    """As `log_likelihood`, for an array. If `lenient`, a matrix that fails gives NaN.

    `out` is C-contiguous float64 room for the values, or for them and what derivatives need:
    M, M y, R = Σ⁻¹X (XᵀΣ⁻¹X)⁻¹ and β̂ = Rᵀy. The last two are NaN if X has dependent columns.
    """
    ready = for_kernel(X) if type(X) is Design else X
    if (found := kernel.log_likelihood(cov, ready, y, out, _LARGEST_DIRECT)) is None:
        given, cov = cov, _as_stack(cov)
        rows = Rows.checked(X, given, "cov", cov.shape[-2:])
        Y, back = rows.columns(y)
        if rows.design.aliased:
            for part in out[3:]:
                part.fill(np.nan)
            out = out[:3]
        found = kernel.log_likelihood(cov, prepare(rows.design, Y.dtype), Y[back], out, rows.n)
        assert found is not None
    values, failure, doubt = found
    if failure is not None and not lenient:
        fault, position, where = failure
        index = np.unravel_index(position, cov.shape[:-2])
        raise refusal(fault, cov[index], entry("cov", index), where)
    if doubt is not None:
        warn_of_likelihood(entry("cov", np.unravel_index(doubt[0], cov.shape[:-2])), doubt[1])
    return values


def _as_stack(cov: Any) -> Array:
    """Return a matrix or a stack as the kernel reads it, if there is the memory to factor it."""
    A = as_double(cov, "cov")
    require_square(A.shape, "cov", stacks=True)
    square_labels(cov, "cov")
    require_order(n := A.shape[-1], "cov")
    contiguous = A.flags.forc if A.ndim == 2 else A.flags.c_contiguous
    require_memory(
        8 * (n * n + (0 if contiguous else A.size)),
        f"The factor of cov, of order {n:,},",
        "Pass a structure from detkit_cy.covariance, or a Dask array.",
    )
    return A if contiguous else np.ascontiguousarray(A)
