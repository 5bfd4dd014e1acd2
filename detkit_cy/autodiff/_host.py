"""What both frameworks run on NumPy arrays: the values, and the arrays that derivatives need.

The arguments of a call have one BLAS type, and leading axes that broadcast against each other.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array, require_rows, require_square
from detkit_cy._kernels import dense
from detkit_cy._labels import match_labels, square_labels
from detkit_cy._linalg import Design
from detkit_cy.covariance import design_for
from detkit_cy.determinants import differential, loggdet, logpdet
from detkit_cy.gp import RestrictedNormal

Shape = tuple[int, ...]

SECOND_DERIVATIVES = (
    "The functions of detkit_cy.autodiff have first derivatives only. For a Hessian, take finite "
    "differences of the gradient."
)
NOT_REAL = "cov, X and y must be real for a distribution. Pass their real parts."


class Outline(NamedTuple):
    """An array that a call returns."""

    shape: Shape
    real: bool  # or else it has the type of the arguments


def require_labels(arguments: dict[str, Any]) -> None:
    """Raise if data frames among the arguments have the same labels in different orders."""
    (first, A), *others = arguments.items()
    labels = square_labels(A, first)
    for name, value in others:
        labels = match_labels(labels, value, name)


def require_shapes(name: str, A: Shape, X: Shape, y: Shape | None = None) -> None:
    """Raise unless these fit together, before X and y are given a column axis."""
    require_square(A, name, stacks=True)
    for argument, shape, letter in (("X", X, "p"), ("y", y, "k")):
        if shape is not None and len(shape) not in (1, 2):
            raise ValueError(
                f"{argument} must have shape (n,) or (n, {letter}), but its shape is {shape}. "
                "Use vmap for a stack of them."
            )
    require_rows(A, (*X, 1)[:2], name)
    if y is not None and y[0] != A[-1]:
        raise ValueError(
            f"y has shape {y} but {name} has shape {A}. Give y one row for each row of {name}."
        )


def outlines(function: str, derivatives: bool, shapes: Sequence[Shape]) -> list[Outline]:
    """Describe the results of `evaluate`."""
    stack = np.broadcast_shapes(*(shape[:-2] for shape in shapes))
    (n, p), k = shapes[1][-2:], shapes[-1][-1]
    values: list[Shape] = [(k,)] if function == "log_likelihood" else [(), ()]
    rest = [(n, n), (n, p), (n, k), (p, k)] if len(values) == 1 else [(n, n), (n, p), (n, p)]
    cores = [*values, *rest] if derivatives else values
    return [Outline((*stack, *core), real=i == 0) for i, core in enumerate(cores)]


def evaluate(function: str, derivatives: bool, lenient: bool, *arguments: Array) -> list[Array]:
    """Call "loggdet", "logpdet" or "log_likelihood". If `lenient`, what fails is NaN.

    The determinants return the value and the sign, and with `derivatives` the three of a
    `Differential`. The likelihood returns its value, and then M, R, M y and β̂.
    """
    compute: Callable[..., Sequence[Any]] = _COMPUTE[function][derivatives]
    wanted = outlines(function, derivatives, [each.shape for each in arguments])
    dtypes = [(arguments[0].real if real else arguments[0]).dtype for _, real in wanted]
    stack = np.broadcast_shapes(*(each.shape[:-2] for each in arguments))
    A, *others = (
        each.reshape(each.shape[-2:]) if prod(each.shape[:-2]) == 1 else each for each in arguments
    )
    # One call serves a single problem, and the determinants loop over a stack of A themselves.
    if all(each.ndim == 2 for each in others) and (A.ndim == 2 or function != "log_likelihood"):
        try:
            parts = compute(A, *others)
            return [
                np.asarray(part, dtype).reshape(outline.shape)
                for part, outline, dtype in zip(parts, wanted, dtypes, strict=True)
            ]
        except (ValueError, np.linalg.LinAlgError):
            if not lenient:
                raise

    results = [np.full(each.shape, np.nan, t) for each, t in zip(wanted, dtypes, strict=True)]
    spread = [np.broadcast_to(each, (*stack, *each.shape[-2:])) for each in arguments]
    for index in np.ndindex(stack):
        try:
            parts = compute(*(each[index] for each in spread))
        except (ValueError, np.linalg.LinAlgError):
            if lenient:
                continue
            raise
        for result, part in zip(results, parts, strict=True):
            result[index] = part
    return results


def _loggdet_derivatives(A: Array, X: Array) -> Sequence[Any]:
    return differential(A, design_for(A, X, "Drop what is redundant."))


def _logpdet_derivatives(A: Array, X: Array) -> Sequence[Any]:
    """log pdet M = log det XᴴX - log gdet. It jumps where dependent columns of X are moved."""
    design = design_for(A, X, None)
    value, sign, dA, dX, dX_conjugate = differential(A, design)
    if not sign.all():
        logpdet(A, design)  # which explains that M does not exist
    if design.aliased:
        dX, dX_conjugate = (np.full((*A.shape[:-2], *X.shape), np.nan) for _ in range(2))
    else:
        dual = _dual(X).conj()
        dX, dX_conjugate = dual - dX, dual - dX_conjugate
    return design.log_gram - value, sign.conj(), np.negative(dA, out=dA), dX, dX_conjugate


def _dual(X: Array) -> Array:
    """Return X (XᴴX)⁻¹."""
    Q, R = dense.householder_qr(X, 0, X.shape[1])
    return dense.solve_lower(R.conj().T, Q.conj().T, adjoint=True).conj().T


def _likelihood(cov: Array, X: Array, y: Array) -> Sequence[Any]:
    return [RestrictedNormal(cov, X).log_likelihood(y)]


def _likelihood_derivatives(cov: Array, X: Array, y: Array) -> Sequence[Any]:
    design = Design(X)
    normal = RestrictedNormal(cov, design)
    value, weights = normal.log_likelihood(y), normal.solve(y)
    if design.aliased:
        R = np.full(X.shape, np.nan)
    else:
        dual = _dual(X.astype(float))
        R = dual - normal.solve(dense.matmul(cov, dual)) if design.rank else dual
    return value, normal.precision(), R, weights, dense.matmul(R, y, adjoint_a=True)


_COMPUTE: dict[str, tuple[Callable[..., Sequence[Any]], ...]] = {
    "loggdet": (loggdet, _loggdet_derivatives),
    "logpdet": (logpdet, _logpdet_derivatives),
    "log_likelihood": (_likelihood, _likelihood_derivatives),
}
