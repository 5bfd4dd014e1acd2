"""Diagonal plus low rank, factored as a penalized least-squares problem."""

from ._matrix import LowRankUpdate as LowRankUpdate
