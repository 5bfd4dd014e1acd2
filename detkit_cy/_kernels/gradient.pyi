from enum import IntEnum
from typing import Any, overload

from detkit_cy._input import Array

from .prepared import Prepared

class Verdict(IntEnum):
    SOUND = 0
    DOUBTFUL = 1
    SINGULAR = 2
    UNSTABLE = 3

_Blocks = tuple[Any, Any, Array, Array, Array, Array | None]

@overload
def bordered_inverse(A: Array, X: Prepared) -> _Blocks: ...
@overload
def bordered_inverse(A: Array, X: Array) -> _Blocks | None: ...
