"""The geometry of rotated axes, which the compiled code and the public kernel share."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from detkit_cy._input import Array

# Each angle turns the first of these axes towards the second: yaw, pitch and roll.
PAIRS = (0, 1), (0, 2), (1, 2)


class RotatedAxes(ABC):
    """The base of `Rotated`, by which this package knows it without importing scikit-learn."""

    kernel: Any

    @abstractmethod
    def _axes(self) -> tuple[Array, Array]:
        """Return the lengths, and the angles in radians."""

    @abstractmethod
    def _searched(self) -> Array:
        """Mask the entries of the inner kernel's θ that are in this one's."""


def rotation(angles: Array) -> tuple[Array, list[Array]]:
    """Return R, whose rows are the axes that 0, 1 or 3 angles turn, and dR Rᵀ for each angle."""
    size = {0: 0, 1: 2, 3: 3}[len(angles)]
    R = np.eye(size)
    generators: list[Array] = []
    for angle, (a, b) in zip(angles, PAIRS, strict=False):
        turn, generator = np.eye(size), np.zeros((size, size))
        turn[a, a] = turn[b, b] = math.cos(angle)
        turn[a, b], turn[b, a] = math.sin(angle), -math.sin(angle)
        generator[a, b], generator[b, a] = 1, -1
        R, generators = turn @ R, [turn @ earlier @ turn.T for earlier in generators]
        generators.append(generator)
    return R, generators


def axes_matrix(weights: Array, R: Array) -> Array:
    """Return the matrix that rotates the first coordinates by R, and then weights them all."""
    matrix = np.eye(len(weights))
    matrix[: len(R), : len(R)] = R
    return np.asarray(weights[:, None] * matrix)


def transformed(points: Array, matrix: Array | None) -> Array:
    """Return ``points @ matrix.T``. Unlike BLAS, it rounds a row the same in any array."""
    if matrix is None:
        return np.ascontiguousarray(points, float)
    result = np.zeros(points.shape)
    for i, j in np.argwhere(matrix):
        result[:, i] += matrix[i, j] * points[:, j]
    return result
