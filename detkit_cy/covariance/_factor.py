"""The verbs of a factored positive definite matrix."""

from abc import ABC, abstractmethod

import numpy as np

from detkit_cy._input import Array


class Factor(ABC):
    """A Hermitian positive definite A, factored once. Arguments and results have shape (n, k)."""

    log_det: float

    @abstractmethod
    def whiten(self, B: Array) -> Array:
        """Return W B, for a fixed W with WᴴW = A⁻¹."""

    @abstractmethod
    def solve(self, B: Array) -> Array:
        """Return A⁻¹B."""

    @abstractmethod
    def inverse(self) -> Array:
        """Return A⁻¹ as a new dense array."""

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """Return the diagonal of A⁻¹."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` columns from the normal distribution with mean 0 and covariance A."""
