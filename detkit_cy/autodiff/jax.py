"""`logdet`, `loggdet`, `logpdet` and `log_likelihood` for JAX.

They work under `jit`, `vmap` and `pmap`, with derivatives of any order by every argument. A wrong
shape or type raises an error when the function is traced. What fails on the numbers gives NaN, as
JAX's own Cholesky factorization does, and only for the member of a stack that fails.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from detkit_cy._extras import needs_extra
from detkit_cy._input import as_numeric
from detkit_cy.determinants import LogDet

from . import _host, _rules

with needs_extra("jax", "detkit_cy.autodiff.jax"):
    import jax
    import jax.numpy as jnp

    from ._callback import call_host

__all__ = ["log_likelihood", "logdet", "loggdet", "logpdet"]


def logdet(A: Any) -> LogDet:
    """Return ``log |det A|`` and the sign of det A.

    Parameters
    ----------
    A : array of shape (..., n, n)
        Real or complex.

    Returns
    -------
    LogDet
        ``(value, sign)``, each of shape ``A.shape[:-2]``.

    Examples
    --------
    >>> import jax
    >>> from detkit_cy.autodiff.jax import logdet
    >>> print(f"{jax.grad(lambda a: logdet(a * jax.numpy.eye(3)).value)(2.0):.3f}")
    1.500
    """
    return loggdet(A, _no_columns(A=A))


def loggdet(A: Any, X: Any) -> LogDet:
    """Return the logarithm and the sign of gdet(A, X), as `detkit_cy.loggdet` does.

    Parameters
    ----------
    A : array of shape (..., n, n)
        Real or complex.
    X : array of shape (n, p) or (n,)
        Of full column rank.

    Returns
    -------
    LogDet
        ``(value, sign)``, each of shape ``A.shape[:-2]``. A zero determinant is ``(-inf, 0)``,
        and its derivatives are NaN.

    Examples
    --------
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from detkit_cy.autodiff.jax import loggdet
    >>> print(f"{jax.grad(lambda a: loggdet(a * jnp.eye(3), jnp.ones(3)).value)(2.0):.3f}")
    1.000
    """
    return LogDet(*_call("loggdet", False, *_checked(A=A, X=X)))


def logpdet(A: Any, X: Any) -> LogDet:
    """Return the logarithm and the sign of pdet M, as `detkit_cy.logpdet` does.

    Parameters
    ----------
    A : array of shape (..., n, n)
        Real or complex.
    X : array of shape (n, p) or (n,)
        It may have dependent columns, but then the derivative by X is NaN, since moving one of
        them changes the rank.

    Returns
    -------
    LogDet
        ``(value, sign)``, each of shape ``A.shape[:-2]``.

    Examples
    --------
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from detkit_cy.autodiff.jax import logpdet
    >>> print(f"{jax.grad(lambda a: logpdet(a * jnp.eye(3), jnp.ones(3)).value)(2.0):.3f}")
    -1.000
    """
    return LogDet(*_call("logpdet", False, *_checked(A=A, X=X)))


def log_likelihood(cov: Any, X: Any, y: Any) -> Any:
    """Return the restricted (REML) log-likelihood, as `detkit_cy.gp.log_likelihood` does.

    Parameters
    ----------
    cov : array of shape (..., n, n)
        Real, symmetric, and positive definite on the complement of X.
    X : array of shape (n, p) or (n,), or None if there is no trend
        The columns of the trend.
    y : array of shape (n,), or (n, k) for k responses
        The data.

    Returns
    -------
    array
        With the leading axes of `cov`, and then the k columns of y.

    Examples
    --------
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from detkit_cy.autodiff.jax import log_likelihood
    >>> print(jax.grad(log_likelihood, argnums=2)(jnp.eye(2), jnp.ones(2), jnp.array([1.0, 3.0])))
    [ 1. -1.]
    """
    arguments = _checked(cov=cov, X=_no_columns(cov=cov) if X is None else X, y=y)
    if jnp.iscomplexobj(arguments[1]):
        raise TypeError(_host.NOT_REAL)
    (values,) = _call("log_likelihood", False, *arguments)
    return values[..., 0] if _arrays(y=y)[0].ndim == 1 else values


def _arrays(**arguments: Any) -> list[Any]:
    """Return them as JAX arrays of one BLAS type.

    A `cov` in single precision stays so, which is the standard that its symmetry is judged by.
    """
    arrays = {
        name: jnp.asarray(value if _holds_jax(value) else as_numeric(value, name))
        for name, value in arguments.items()
    }
    dtype = jnp.promote_types(jnp.result_type(*arrays.values(), float), jnp.float32)
    return [
        array if name == "cov" and array.dtype == jnp.float32 else array.astype(dtype)
        for name, array in arrays.items()
    ]


def _holds_jax(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_jax, value))
    return isinstance(value, jax.Array)


def _no_columns(**matrix: Any) -> Any:
    (A,) = _arrays(**matrix)
    return jnp.zeros((A.shape[-1] if A.ndim else 0, 0), A.dtype)


def _checked(**arguments: Any) -> list[Any]:
    """As `_arrays`, with shapes that fit and a column axis for each vector."""
    _host.require_labels(arguments)
    arrays = _arrays(**arguments)
    _host.require_shapes(next(iter(arguments)), *(array.shape for array in arrays))
    return [array[:, None] if array.ndim == 1 else array for array in arrays]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _call(function: str, derivatives: bool, *arguments: Any) -> Any:
    """Return a function's values, followed by what their `derivatives` need if that is asked."""
    return call_host(function, derivatives, *arguments)


def _push_forward(
    function: str, derivatives: bool, arguments: Sequence[Any], changes: Sequence[Any]
) -> Any:
    results = _call(function, True, *arguments)
    zero = jax.custom_derivatives.SymbolicZero
    changes = [None if isinstance(change, zero) else change for change in changes]
    tangents = _rules.value_tangents(function, results, changes)
    if derivatives:
        tangents += _rules.block_tangents(function, arguments, results, changes)
    results = results[: len(tangents)]
    return results, [
        jnp.zeros_like(result) if tangent is None else tangent
        for result, tangent in zip(results, tangents, strict=True)
    ]


_call.defjvp(_push_forward, symbolic_zeros=True)
