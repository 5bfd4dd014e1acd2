from detkit_cy._input import Array

from .functions import SumOfProducts

def select(
    source: SumOfProducts | Array,
    points: Array,
    noise: float,
    alpha: Array,
    candidates: Array,
    out: Array,
) -> None: ...
