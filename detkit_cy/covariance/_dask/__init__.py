"""Dask arrays, factored in tiles that stay with the workers."""

from ._matrix import DaskMatrix as DaskMatrix
