"""The quadratic model of the likelihood: its curvature, and its maximum in a box."""

from collections.abc import Sequence

import numpy as np

from detkit_cy._input import Array

# The matrices here have a row for each parameter, too few for NumPy to start its threads.


def curvature(information: Array, secants: Sequence[tuple[Array, Array]]) -> Array:
    """Correct the average information by damped BFGS updates.

    Each secant is a recent step, and the fall of the gradient over it that the information
    missed. The information alone converges slowly for a misspecified model, and it vanishes where
    the true curvature does not, as for a standard deviation near 0.
    """
    H = information
    for step, missed in secants:
        modelled, seen = H @ step, information @ step + missed
        expected, found = step @ modelled, step @ seen
        if not expected > 0:
            continue
        if found < expected / 5:
            weight = 0.8 * expected / (expected - found)
            seen, found = weight * seen + (1 - weight) * modelled, expected / 5
        H = H - np.outer(modelled, modelled / expected) + np.outer(seen, seen / found)
    usable = np.isfinite(H).all() and np.linalg.eigvalsh(correlation(H)[0])[0] > -1e-12
    return H if usable else information


def correlation(H: Array) -> tuple[Array, Array]:
    """Return H scaled to a diagonal of ones (or zeros), and the scale."""
    scale = np.sqrt(np.where(H.diagonal() != 0, abs(H.diagonal()), 1))
    return H / scale / scale[:, None], scale


def best_step(gradient: Array, H: Array, low: Array, high: Array) -> tuple[Array, float]:
    """Return the s in [low, high] that maximizes gᵀs - ½ sᵀHs, and that gain, by active sets.

    The box is finite and holds 0. A step that reaches a side equals it exactly.
    """
    width = np.where(high > low, high - low, 1)
    ridge = 1e-11 * H.diagonal() + 1e-9 * abs(gradient) / width
    C, scale = correlation(H + np.diag(np.where(ridge > 0, ridge, 1e-200)))
    step, free = np.zeros_like(gradient), high > low
    for _ in range(10 * len(step) + 10):
        move = np.zeros_like(step)
        pull = gradient / scale - C @ (step * scale)
        move[free] = np.linalg.solve(C[np.ix_(free, free)], pull[free]) / scale[free]
        side = np.where(move > 0, high, low)
        room = np.divide(side - step, move, out=np.full_like(step, np.inf), where=move != 0)
        if room.min() < 1:
            j = room.argmin()
            step = np.clip(step + room[j] * move, low, high)
            step[j], free[j] = side[j], False
            continue
        step = np.clip(step + move, low, high)
        pull = gradient / scale - C @ (step * scale)
        inward = ~free & np.where(pull > 0, step < high, step > low)
        if not (strength := abs(pull) * inward).any():
            break
        free[strength.argmax()] = True
    return step, float(gradient @ step - step @ H @ step / 2)


def standard_errors(information: Array, free: Array) -> tuple[Array, Array]:
    """Return errors for the `free` parameters, and a mask of those that are not determined."""
    errors, lost = np.full(len(free), np.nan), np.zeros(len(free), bool)
    C, scale = correlation(information[np.ix_(free, free)])
    values, vectors = np.linalg.eigh(C)
    null = values < 1e-11
    lost[free] = (vectors[:, null] ** 2).sum(axis=1) > 1e-6
    errors[free] = np.sqrt((vectors[:, ~null] ** 2 / values[~null]).sum(axis=1)) / scale
    errors[lost] = np.nan
    return errors, lost
