"""Dense matrices."""

from ._matrix import Dense as Dense
