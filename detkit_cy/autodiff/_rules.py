"""The derivatives of every order, in operations that JAX and PyTorch both have.

A call with derivatives returns its values and then blocks of B, the inverse of a bordered matrix
K. The values' derivatives are linear in those blocks, and dB = -B dK B is again in terms of them.
So a framework that differentiates these rules gets the next order without another factorization.

A determinant has K = [[Aᵀ, conj X], [Xᵀ, 0]] and B = [[P, U], [Vᴴ, N]]. It returns P, U and V, and
`logpdet` also conj X (XᴴX)⁻¹. The likelihood has K = [[Σ, X], [Xᵀ, 0]] and B = [[M, R], [Rᵀ, N]].
It returns M, w = M y, R and β = Rᵀy.

None stands for a change that is zero. It is never multiplied out, since dependent columns of X
make U, V and R NaN, which must not reach the derivatives by A.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

Arrays = Sequence[Any]


def value_tangents(function: str, results: Arrays, tangents: Arrays) -> list[Any]:
    """Return the changes of a function's values, for those of its arguments."""
    if function == "log_likelihood":
        (_, M, w, R, beta), (dA, dX, dy) = results, tangents
        change = None if dy is None else -(w * dy).sum(-2)
        if dA is not None:
            change = _sum(change, ((w * (dA @ w)).sum(-2) - _total(M, dA)[..., None]) / 2)
        if dX is not None:
            change = _sum(change, (w * (dX @ beta)).sum(-2) - _total(R, dX)[..., None])
        return [change]

    (_, sign, P, U, V, *dual), (dA, dX) = results, tangents
    change = None if dA is None else _total(P, dA)
    if dX is not None:
        if dual:
            U, V = U - dual[0], V - dual[0]
        change = _sum(change, _total(U, dX), _total(V, dX).conj())
    if change is None:
        return [None, None]
    change = -change if dual else change
    return [change.real, 1j * sign * change.imag if _is_complex(sign) else None]


def block_tangents(
    function: str, arguments: Arrays, results: Arrays, tangents: Arrays
) -> list[Any]:
    """Return the changes of the results that follow the values."""
    A, X = arguments[:2]
    if function == "log_likelihood":
        (_, M, w, R, beta), (dA, dX, dy) = results, tangents
        dA, N = _symmetric(dA), None if dX is None else _corner(A, R, R)
        dM, dR, _ = _sandwich(M, R, R, N, dA, dX, dX)
        upper = _sum(dy, _negative(_product(dA, w)), _negative(_product(dX, beta)))
        dw, dbeta = _times(M, R, N, upper, _negative(_product(_adjoint(dX), w)))
        return [dM, dw, dR, dbeta]

    (_, _, P, U, V, *dual), (dA, dX) = results, tangents
    N, dX = (None, None) if dX is None else (_corner(A.mT, U, V), dX.conj())
    changes = _sandwich(P, U, V, N, None if dA is None else dA.mT, dX, dX)
    return [*changes, *(_dual_change(X, each, dX) for each in dual)]


def cotangents(
    function: str, arguments: Arrays, results: Arrays, given: Arrays, needed: Sequence[bool]
) -> list[Any]:
    """Pull the results' cotangents back to the `needed` arguments, in PyTorch's convention."""
    pull_back = _likelihood_cotangents if function == "log_likelihood" else _determinant_cotangents
    found = pull_back(arguments, results, given, needed)
    return [each if need else None for each, need in zip(found, needed, strict=True)]


def _likelihood_cotangents(
    arguments: Arrays, results: Arrays, given: Arrays, needed: Sequence[bool]
) -> list[Any]:
    (_, M, w, R, beta), (of_value, of_M, of_w, of_R, of_beta) = results, given
    N = None if of_R is None and of_beta is None else _corner(arguments[0], R, R)
    dA, *borders = _sandwich(M, R, R, N, of_M, of_R, None)
    upper, lower = _times(M, R, N, of_w, of_beta)
    dA = _symmetric(_sum(dA, _negative(_product(upper, w.mT))))
    dX = _sum(
        *borders, _negative(_product(upper, beta.mT)), _negative(_product(w, _adjoint(lower)))
    )
    if of_value is None:
        return [dA, dX, upper]
    total, scaled = of_value.sum(-1)[..., None, None], w * of_value[..., None, :]
    if needed[0]:
        dA = _sum(dA, (scaled / 2) @ w.mT - (total / 2) * M)
    if needed[1]:
        dX = _sum(dX, scaled @ beta.mT - total * R)
    return [dA, dX, _sum(upper, -scaled)]


def _determinant_cotangents(
    arguments: Arrays, results: Arrays, given: Arrays, needed: Sequence[bool]
) -> list[Any]:
    (A, X), (_, sign, P, U, V, *dual) = arguments, results
    weight, of_sign, of_P, of_U, of_V, *of_dual = given
    N = None if of_U is None and of_V is None else _adjoint(_corner(A.mT, U, V))
    dA, *borders = _sandwich(_adjoint(P), V, U, N, of_P, of_U, of_V)
    dX = _sum(*borders, *map(_dual_change, [X], dual, of_dual))
    dA, dX = None if dA is None else dA.mT, None if dX is None else dX.conj()

    if of_sign is not None and _is_complex(sign):
        weight = _sum(weight, 1j * (of_sign * sign.conj()).imag)
    if weight is None:
        return [dA, dX]
    weight = (-weight if dual else weight)[..., None, None]
    if needed[0]:
        dA = _sum(dA, weight * P.conj())
    if needed[1]:
        if dual:
            U, V = U - dual[0], V - dual[0]
        dX = _sum(dX, weight * U.conj() + (weight * V).conj())
    return [dA, dX]


def _sandwich(P: Any, U: Any, V: Any, N: Any, E: Any, F: Any, G: Any) -> tuple[Any, Any, Any]:
    """Return the blocks P, U and V of -B [[E, F], [Gᴴ, 0]] B."""
    V, G = _adjoint(V), _adjoint(G)
    top, side = _sum(_product(P, E), _product(U, G)), _product(P, F)
    bottom, corner = _sum(_product(V, E), _product(N, G)), _product(V, F)
    return (
        _negative(_sum(_product(top, P), _product(side, V))),
        _negative(_sum(_product(top, U), _product(side, N))),
        _negative(_adjoint(_sum(_product(bottom, P), _product(corner, V)))),
    )


def _times(M: Any, R: Any, N: Any, upper: Any, lower: Any) -> tuple[Any, Any]:
    """Return the two parts of B [upper; lower] for a real, symmetric B."""
    return (
        _sum(_product(M, upper), _product(R, lower)),
        _sum(_product(R.mT, upper), _product(N, lower)),
    )


def _corner(A: Any, U: Any, V: Any) -> Any:
    """Return N, where A is the first block of K."""
    return -(_adjoint(V) @ A @ U)


def _dual_change(X: Any, dual: Any, E: Any) -> Any:
    """Return the change of `dual` as conj X changes by E. That map is its own adjoint."""
    if E is None:
        return None
    outside = E - X.conj() @ (_adjoint(dual) @ E)
    return outside @ (_adjoint(dual) @ dual) - dual @ (_adjoint(E) @ dual)


def _total(A: Any, B: Any) -> Any:
    return (A * B).sum((-2, -1))


def _is_complex(array: Any) -> bool:
    return "complex" in str(array.dtype)


def _sum(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return reduce(add, present) if present else None


def _product(A: Any, B: Any) -> Any:
    return None if A is None or B is None else A @ B


def _negative(A: Any) -> Any:
    return None if A is None else -A


def _adjoint(A: Any) -> Any:
    return None if A is None else A.mT.conj()


def _symmetric(A: Any) -> Any:
    return None if A is None else (A + A.mT) / 2
