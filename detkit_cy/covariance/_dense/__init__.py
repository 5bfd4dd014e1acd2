"""Dense matrices."""

from ._matrix import Dense as Dense
from ._matrix import refusal as refusal
