from collections.abc import Sequence
from enum import IntEnum

from detkit_cy._input import Array

class Family(IntEnum):
    GAUSSIAN = 0
    MATERN_1 = 1
    MATERN_3 = 2
    MATERN_5 = 3
    RATIONAL = 4
    PERIODIC = 5

class SumOfProducts:
    axes: int
    n_derivatives: int
    def __init__(
        self, terms: Sequence[tuple[float, Sequence[tuple[Family, Array, Array, float]]]]
    ) -> None: ...
    def require_dimension(self, dimension: int) -> int: ...
