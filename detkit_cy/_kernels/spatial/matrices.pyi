from detkit_cy._input import Array

from .functions import SumOfProducts

def fill(
    kernel: SumOfProducts,
    points: Array,
    columns: Array,
    out: Array,
    derivatives: Array | None = None,
) -> None: ...
