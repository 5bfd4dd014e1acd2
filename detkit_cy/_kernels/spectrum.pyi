from detkit_cy._input import Array

DOUBTS: tuple[str, ...]

def pseudo_logdets(A: Array, rtol: float, values: Array, signs: Array, doubts: Array) -> None: ...
