from typing import Any

from detkit_cy._input import Array

METHODS: dict[str, int]

def is_ready(A: object, X: object) -> bool: ...
def gdet(
    A: Array,
    X: object,
    complement: Array | None,
    method: int,
    sym_pos: bool | None,
    orthonormal: bool,
    in_place: bool,
    check: bool,
) -> tuple[Any, Any, tuple[str, int, Any] | None]: ...
