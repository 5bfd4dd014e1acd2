"""What the search asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from detkit_cy._input import Array

from ._point import Point

if TYPE_CHECKING:
    from ._region import Region


class Model(ABC):
    """A log-likelihood in parameters θ. A subclass gives the bounds and `at`, and may give starts.

    Attributes
    ----------
    lower, upper : ndarray
        The bounds of θ, outside which `at` is never called. Equal bounds fix a parameter.
    largest_step : float or ndarray, optional
        The longest step in each parameter, if all are on a known additive scale, as logarithms and
        angles are. Otherwise the search infers the parameters' scales from the information.
    probes_plateaus : bool
        Whether the search probes the parameters that are on a bound or have no effect, where the
        score vanishes. A model whose own starts cover those cases saves the evaluations.
    domain_errors : tuple of exception types
        Those by which `at` says that θ gives no covariance. The search backs off from them.
    advice : str
        What a user can do when rounding stalls the search.
    """

    lower: Array
    upper: Array
    largest_step: float | Array | None = None
    probes_plateaus = True
    domain_errors: tuple[type[Exception], ...] = (np.linalg.LinAlgError, FloatingPointError)
    advice: str = "The covariance may be so nearly singular that rounding hides the gain."

    @abstractmethod
    def at(self, theta: Array) -> Point:
        """Return the likelihood at θ. The search has released the state of every earlier point."""

    def starts(self) -> Iterable[Array]:
        """Return the θs to start from, the most promising first. Ties go to the earlier."""
        return ()

    def further_starts(self, best: Point | None, region: "Region") -> Iterable[Array]:
        """Return more starts, given the highest maximum so far, or None if no start was valid.

        It is called again, a few times, while they lead higher. Evaluate with `region.visit`.
        """
        return ()

    def surrogate(self) -> "Model | None":
        """Return a cheaper model in the same parameters, whose maxima serve as starts."""
        return None
