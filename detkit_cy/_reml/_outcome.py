"""How a local optimization ended, and what to tell the user if that is not at a maximum."""

import re
from dataclasses import dataclass

import numpy as np

from detkit_cy._input import Array
from detkit_cy._user_code import raised_by

from ._point import Point

# A failed optimization outranks a converged one only if its log-likelihood is higher by this much,
# because near a singular Σ a smaller lead can be rounding.
_FAILURE_PENALTY = 0.05
# NumPy reports mismatched shapes by a plain ValueError, with one of these phrases.
_SHAPE_ERROR = re.compile("broadcast|cannot reshape|not aligned|core dimension|inhomogeneous")


@dataclass(frozen=True)
class Outcome:
    """Where an optimization ended.

    `failure` says why, unless that is a maximum. `bug` is the exception that stopped it, if that
    shows a mistake in a user's code.
    """

    point: Point
    iterations: int
    failure: str | None = None
    bug: Exception | None = None

    @property
    def merit(self) -> float:
        """The log-likelihood by which it is ranked."""
        return self.point.value - (_FAILURE_PENALTY if self.failure else 0)

    @property
    def message(self) -> str:
        """The line for a summary or a warning."""
        if self.failure is not None:
            return f"The fit did NOT converge: {self.failure}"
        return f"Converged in {self.iterations} iteration{'s' * (self.iterations != 1)}."


def stalled(point: Point, iterations: int, gain: float, advice: str) -> Outcome:
    """Return the failure in which every step lowers the likelihood, though `gain` is predicted."""
    failure = f"no step raises the likelihood, though its gradient promises a gain of {gain:.2g}."
    return Outcome(point, iterations, f"{failure} {advice}")


def blocked(point: Point, iterations: int, error: Exception, theta: Array, advice: str) -> Outcome:
    """Return the failure in which the likelihood rises towards a `theta` that raises `error`."""
    origin = raised_by(error)
    if origin is None and isinstance(error, np.linalg.LinAlgError):
        failure = (
            "the likelihood still rises where the covariance stops being positive definite, and "
            f"may have no maximum. {advice}"
        )
        return Outcome(point, iterations, failure)
    failure = (
        f"the likelihood still rises towards parameters at which {origin or 'its evaluation'} "
        f"raises {error!r}. If that marks the edge of their domain, give it as a bound."
    )
    # Shapes do not depend on θ, so an error about them is a bug, unless a parameter has crossed 0.
    is_about_shapes = origin is not None and _SHAPE_ERROR.search(str(error))
    if not is_about_shapes or (np.sign(theta) != np.sign(point.theta)).any():
        return Outcome(point, iterations, failure)
    error.add_note(
        f"This arose at theta = {theta.tolist()}, towards which the likelihood rises. If that is "
        "past the edge of the parameters' domain, give the edge as a bound."
    )
    return Outcome(point, iterations, failure, error)
