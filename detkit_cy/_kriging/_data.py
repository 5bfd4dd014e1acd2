"""The training data, as the likelihoods take them."""

from typing import NamedTuple

from detkit_cy._input import Array
from detkit_cy._linalg import Design


class Data(NamedTuple):
    """The kernel's `points`, a column `y` less its trend, known noise, and the trend's design."""

    points: Array
    y: Array
    alpha: Array
    design: Design

    def take(self, rows: Array) -> "Data":
        design = Design(self.design.matrix[rows])
        return Data(self.points[rows], self.y[rows], self.alpha[rows], design)
