"""What both frameworks run on NumPy arrays: the values, and the arrays that derivatives need.

The arguments of a call have leading axes that broadcast against each other, and one BLAS type,
except that the likelihood's covariance stays in single precision if it was given so.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array, require_rows, require_square
from detkit_cy._kernels import dense
from detkit_cy._labels import match_labels, square_labels
from detkit_cy.covariance import design_for
from detkit_cy.determinants import differential, loggdet, logpdet
from detkit_cy.gp import dense_log_likelihood

Shape = tuple[int, ...]

NOT_REAL = "cov, X and y must be real for a distribution. Pass their real parts."
# How many of a call's results are the function's values. `_rules` describes the others.
VALUES = {"loggdet": 2, "logpdet": 2, "log_likelihood": 1}


class Outline(NamedTuple):
    """An array that a call returns."""

    shape: Shape
    real: bool  # or else it has the type of X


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
    cores: list[Shape] = [(), (), (n, n), (n, p), (n, p), *[(n, p)] * (function == "logpdet")]
    if function == "log_likelihood":
        cores = [(k,), (n, n), (n, k), (n, p), (p, k)]
    cores = cores if derivatives else cores[: VALUES[function]]
    return [Outline((*stack, *core), real=i == 0) for i, core in enumerate(cores)]


def evaluate(
    function: str, lenient: bool, arguments: Sequence[Array], results: Sequence[Array]
) -> None:
    """Fill in the C-contiguous `results` of a function. If `lenient`, what fails is NaN."""
    # One call serves a single problem, and the kernels loop over a stack of A themselves.
    A, *others = [_without_stack(each) for each in arguments]
    if others[0].ndim == others[-1].ndim == 2:
        try:
            return _compute(function, lenient, A, others, results)
        except (ValueError, np.linalg.LinAlgError):
            if not lenient:
                raise

    stack = np.broadcast_shapes(*(each.shape[:-2] for each in arguments))
    spread = [np.broadcast_to(each, (*stack, *each.shape[-2:])) for each in arguments]
    for index in np.ndindex(stack):
        A, *others = (each[index] for each in spread)
        parts = [result[(*index, ...)] for result in results]
        try:
            _compute(function, lenient, A, others, parts)
        except (ValueError, np.linalg.LinAlgError):
            if not lenient:
                raise
            for part in parts:
                part.fill(np.nan)
    return None


def _without_stack(array: Array) -> Array:
    single = array.ndim > 2 and prod(array.shape[:-2]) == 1
    return array.reshape(array.shape[-2:]) if single else array


def _compute(
    function: str, lenient: bool, A: Array, others: Sequence[Array], results: Sequence[Array]
) -> None:
    X, parts = others[0], results
    if function == "log_likelihood":
        if X.dtype.char != "d":
            parts = [np.empty(result.shape) for result in results]
        dense_log_likelihood(A, X, others[1], tuple(parts), lenient)
    elif len(results) == VALUES[function]:
        parts = (loggdet if function == "loggdet" else logpdet)(A, X)
    elif function == "loggdet":
        parts = differential(A, design_for(A, X, "Drop what is redundant."))
    else:
        parts = _logpdet_blocks(A, X)
    if parts is not results:
        for result, part in zip(results, parts, strict=True):
            result[...] = part


def _logpdet_blocks(A: Array, X: Array) -> Sequence[Any]:
    """log pdet M = log det XᴴX - log gdet. It jumps where dependent columns of X are moved."""
    design = design_for(A, X, None)
    value, sign, dA, *borders = differential(A, design)
    if not np.all(sign):
        logpdet(A, design)  # which explains that M does not exist
    rest = [np.nan] * 3 if design.aliased else [*borders, _dual(X).conj()]
    return design.log_gram - value, np.conj(sign), dA, *rest


def _dual(X: Array) -> Array:
    """Return X (XᴴX)⁻¹."""
    Q, R = dense.householder_qr(X, 0, X.shape[1])
    return dense.solve_lower(R.conj().T, Q.conj().T, adjoint=True).conj().T
