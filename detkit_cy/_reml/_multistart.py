"""Multistart in rounds: optimize from each start, then look around the best maximum for more."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, Protocol, TypeVar

from ._point import NEGLIGIBLE

# A later maximum outranks an earlier one only if its log-likelihood is higher by more than this.
_TIE = 1e-6
# The most rounds of further starts. They also end with the first that finds nothing higher.
_MAX_ROUNDS = 4


class Ranked(Protocol):
    """The result of a local optimization."""

    @property
    def merit(self) -> float:
        """The log-likelihood by which it is ranked."""


Start = TypeVar("Start")
Result = TypeVar("Result", bound=Ranked)


class Multistart(ABC, Generic[Start, Result]):
    """A global search. A subclass says where to start, and how to reach a local maximum.

    `maxima` holds the results so far, the highest first, and no more than `max_kept` if given.
    """

    def __init__(self, max_kept: int | None = None) -> None:
        self.maxima: list[Result] = []
        self._max_kept = max_kept

    @abstractmethod
    def first_starts(self) -> Iterable[Start]:
        """Return the starts of the first round, the most promising first."""

    @abstractmethod
    def further_starts(self, best: Result | None) -> Iterable[Start]:
        """Return the starts of a later round. `best` is None if every start so far has failed."""

    @abstractmethod
    def optimize(self, start: Start) -> Result | None:
        """Return the local maximum that `start` leads to, or None if it was abandoned."""

    def run(self) -> Result | None:
        """Return the highest maximum, or None if no start led to one."""
        best = self._run_round(self.first_starts())
        for _ in range(_MAX_ROUNDS):
            previous, best = best, self._run_round(self.further_starts(best))
            if best is None or (previous is not None and best.merit < previous.merit + NEGLIGIBLE):
                break
        return best

    def _run_round(self, starts: Iterable[Start]) -> Result | None:
        for result in filter(None, map(self.optimize, starts)):
            rank = sum(other.merit + _TIE >= result.merit for other in self.maxima)
            self.maxima.insert(rank, result)
            self.maxima = self.maxima[: self._max_kept]
        return self.maxima[0] if self.maxima else None
