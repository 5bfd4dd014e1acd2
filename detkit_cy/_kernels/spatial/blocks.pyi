from detkit_cy._input import Array

from .functions import SumOfProducts

def regress(
    source: SumOfProducts | Array,
    points: Array,
    noise: float,
    alpha: Array,
    index: Array,
    Z: Array,
    weights: Array | None = None,
) -> tuple[Array, Array, Array]: ...
def score(
    source: SumOfProducts | Array, points: Array, noise: float, alpha: Array, index: Array, Z: Array
) -> Array: ...
def substitute(
    index: Array, weights: Array, sequence: Array, B: Array, transpose: bool
) -> None: ...
