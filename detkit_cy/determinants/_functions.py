"""logdet, loggdet and logpdet."""

from typing import Any

from numpy import ndarray
from numpy.typing import ArrayLike

from detkit_cy._kernels.determinant import METHODS, gdet, is_ready
from detkit_cy._labels import match_labels, square_labels
from detkit_cy._linalg import Design, as_design, for_kernel, warn_of_design
from detkit_cy._progress import show_progress
from detkit_cy.covariance import Structure, as_structure, dense_only, design_for, determinant

from ._dense import as_matrices, dense_gdet
from ._messages import FULL_RANK_REMEDY, as_pseudo, warn_inaccurate
from ._options import Options
from ._orthogonal import X_ORTH_REMEDY, require_orthonormal
from ._result import LogDet


def logdet(
    A: Any,
    sym_pos: bool | None = None,
    overwrite_A: bool = False,
    *,
    check: bool = True,
    progress: bool = False,
    use_scipy: bool | None = None,
) -> LogDet:
    """Return ``log |det A|`` and the sign of det A.

    Parameters
    ----------
    A : array_like of shape (..., n, n), or a structured matrix
        Real or complex. Structured means a `detkit_cy.covariance.Covariance`, a SciPy sparse
        matrix or a Dask array.
    sym_pos : bool, optional
        True insists on a Hermitian positive definite A, and False goes straight to LU. The default
        finds out, and takes Cholesky where it works.
    overwrite_A : bool
        Work in the memory of A, if it is contiguous and writeable. Its contents are then lost.
    check : bool
        False skips the scan that verifies ``sym_pos=True``.
    progress : bool
        Show a progress bar (needs tqdm).
    use_scipy : bool, optional
        Has no effect; detkit's callers pass it.

    Returns
    -------
    LogDet
        ``(value, sign)``, as arrays of shape ``A.shape[:-2]`` for a stack. A zero determinant is
        ``(-inf, 0)``.

    Raises
    ------
    ValueError
        If A is not square, has a NaN or inf, or is not Hermitian though ``sym_pos=True``.
    LinAlgError
        If A is not positive definite though ``sym_pos=True``.

    Warns
    -----
    LinAlgWarning
        If A is singular to working precision, so that the value is mostly rounding error.

    Examples
    --------
    >>> from detkit_cy import logdet
    >>> value, sign = logdet([[1, 2], [3, 4]])
    >>> round(value, 4), sign
    (0.6931, -1.0)
    """
    if overwrite_A is progress is False and (result := _directly(A, None, "auto", sym_pos, check)):
        return result
    options = Options(None, "auto", sym_pos, False, overwrite_A, check, progress, pseudo=False)
    return _evaluate(A, None, options)


def loggdet(
    A: Any,
    X: ArrayLike | Design,
    Xp: ArrayLike | None = None,
    method: str = "auto",
    sym_pos: bool | None = None,
    X_orth: bool = False,
    flops: bool = False,
    *,
    overwrite_A: bool = False,
    check: bool = True,
    progress: bool = False,
    use_scipy: bool | None = None,
) -> Any:
    """Return the logarithm and the sign of gdet(A, X) = det A · det XᴴA⁻¹X.

    This equals det XᴴX · det UᴴAU for an orthonormal basis U of X⊥, the complement of the columns
    of X. That form is the definition here, so A may be singular or indefinite.

    Parameters
    ----------
    A : array_like of shape (..., n, n), or a structured matrix
        As in `logdet`.
    X : array_like of shape (n, p) or (n,), or Design
        Of full column rank, and shared by all matrices of a stack.
    Xp : array_like of shape (n, n - p), optional
        A ready U, as `ortho_complement` makes it. Only ``method="comp"`` uses it.
    method : {"auto", "elim", "legacy", "proj", "comp"}
        "auto" takes the fastest route that keeps the accuracy. "elim" eliminates p rows by an LU
        factorization of X. The others are the paper's LD1, LD2 and LD3. "legacy" needs an
        invertible A, and as printed squares the condition number of X; where that would cost
        digits, it starts again from a well-conditioned basis.
    sym_pos : bool, optional
        True insists that A is Hermitian, and positive definite on X⊥ (for "legacy", everywhere).
        False goes straight to LU. The default finds out.
    X_orth : bool
        Whether X is orthonormal, which saves "proj" and "comp" some work.
    flops : bool
        Also return the number of instructions that the call retired. That is NaN, with a warning,
        where there is no hardware counter.
    overwrite_A : bool
        Work in the memory of A, if it is contiguous and writeable. Its contents are then lost.
    check : bool
        False skips the scans that verify ``sym_pos=True``, `X_orth` and `Xp`.
    progress : bool
        Show a progress bar (needs tqdm).
    use_scipy : bool, optional
        Has no effect; detkit's callers pass it.

    Returns
    -------
    LogDet
        As in `logdet`. With ``flops=True``, the tuple ``(value, sign, instructions)``.

    Raises
    ------
    ValueError
        For mismatched shapes, a NaN or inf, or a false claim about symmetry, X or Xp.
    LinAlgError
        If X lacks full rank, or A is not what `sym_pos` or `method` needs.

    Warns
    -----
    LinAlgWarning
        If A is singular to working precision on X⊥.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import loggdet
    >>> value, sign = loggdet(np.diag([1, 2, 3]), np.ones(3))
    >>> print(f"{sign * np.exp(value):.4f}")
    11.0000
    """
    plain = Xp is None and X is not None and X_orth is flops is overwrite_A is progress is False
    if plain and (result := _directly(A, X, method, sym_pos, check)):
        return result
    options = Options(Xp, method, sym_pos, X_orth, overwrite_A, check, progress, pseudo=False)
    return _restricted(A, X, options, flops)


def logpdet(
    A: Any,
    X: ArrayLike | Design,
    Xp: ArrayLike | None = None,
    method: str = "auto",
    sym_pos: bool | None = None,
    X_orth: bool = False,
    flops: bool = False,
    *,
    overwrite_A: bool = False,
    check: bool = True,
    progress: bool = False,
    use_scipy: bool | None = None,
) -> Any:
    """Return the logarithm and the sign of the pseudo-determinant of the precision matrix M.

    With M = A⁻¹ - A⁻¹X (XᴴA⁻¹X)⁻¹ XᴴA⁻¹, that is pdet M = det XᴴX / gdet(A, X) = 1 / det UᴴAU
    for an orthonormal basis U of X⊥. It depends on the span of X alone, so X may have dependent
    columns. M is never formed.

    Parameters
    ----------
    A : array_like of shape (..., n, n), or a structured matrix
        As in `logdet`.
    X : array_like of shape (n, p) or (n,), or Design
        Of any rank, and shared by all matrices of a stack.
    Xp : array_like of shape (n, n - rank X), optional
        A ready U for ``method="comp"``.
    method : {"auto", "elim", "legacy", "proj", "comp"}
        As in `loggdet`.
    sym_pos : bool, optional
        As in `loggdet`.
    X_orth, flops, overwrite_A, check, progress : bool
        As in `loggdet`.
    use_scipy : bool, optional
        Has no effect; detkit's callers pass it.

    Returns
    -------
    LogDet
        As in `logdet`. With ``flops=True``, the tuple ``(value, sign, instructions)``.

    Raises
    ------
    ValueError
        As in `loggdet`.
    LinAlgError
        If A is exactly singular on X⊥, and so has no M, or is not what `sym_pos` or `method` needs.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import logpdet
    >>> value, sign = logpdet(np.diag([1, 2, 3]), np.ones(3))
    >>> print(f"{11 * sign * np.exp(value):.4f}")
    3.0000
    """
    plain = Xp is None and X_orth is flops is overwrite_A is progress is False
    if plain and type(X) is Design and (result := _directly(A, X, method, sym_pos, check)):
        return as_pseudo(result.value, result.sign, X.log_gram)
    options = Options(Xp, method, sym_pos, X_orth, overwrite_A, check, progress, pseudo=True)
    return _restricted(A, X, options, flops)


def _directly(A: Any, X: Any, method: Any, sym_pos: Any, check: Any) -> LogDet | None:
    """The short way for small input that needs no conversion. None sends it the long way."""
    if type(X) is Design:
        X = for_kernel(X)
    elif type(X) is ndarray and X.ndim == 1:
        X = X[:, None]
    usual = type(check) is bool and (sym_pos is None or type(sym_pos) is bool)
    if usual and type(method) is str and method in METHODS and is_ready(A, X):
        value, sign, trouble = gdet(A, X, None, METHODS[method], sym_pos, False, False, check)
        if trouble is not None and trouble[0] == "inaccurate" and check:
            warn_inaccurate(trouble, A, X is not None, method)
            trouble = None
        if trouble is None:
            return tuple.__new__(LogDet, (value, sign))
    return None


def _restricted(A: Any, X: Any, options: Options, flops: bool) -> Any:
    if X is None:
        raise TypeError("X is None, but must be a matrix. For det A alone, call logdet(A).")
    if not flops:
        return _evaluate(A, X, options)
    from detkit_cy.perf import counted

    result, instructions = counted(lambda: _evaluate(A, X, options))
    return (*result, instructions)


def _evaluate(A: Any, X: Any, options: Options) -> LogDet:
    if type(A) is not ndarray or options.Xp is not None:
        structure = as_structure(A)
        match_labels(match_labels(square_labels(A, "A"), X, "X"), options.Xp, "Xp")
        if structure is not None:
            return _structured_gdet(structure, X, options)
    A = as_matrices(A)
    if not options.progress:
        return dense_gdet(A, X, options)
    with show_progress(A.size * A.shape[-1] / (3 if options.sym_pos is False else 6), "det"):
        return dense_gdet(A, X, options)


def _structured_gdet(A: Structure, X: Any, options: Options) -> LogDet:
    if options.method != "auto" or options.Xp is not None:
        raise dense_only(A, "Xp" if options.method == "auto" else f"method={options.method!r}")
    design = as_design(X, A.shape[0])
    if options.check and options.X_orth:
        require_orthonormal(design.matrix, "X", X_ORTH_REMEDY)
    design = design_for(A, design, None if options.pseudo else FULL_RANK_REMEDY)
    warn_of_design(design)
    result = LogDet(*determinant(A, design, options.sym_pos, options.check, options.progress))
    return as_pseudo(*result, design.log_gram) if options.pseudo else result
