"""Recognize a structured matrix among the arguments."""

import sys

import numpy as np

from ._dask import DaskMatrix
from ._sparse import SparseMatrix
from ._structure import Structure


def as_structure(A: object, name: str = "A") -> Structure | None:
    """Return the structure that serves A, or None if A is dense."""
    if isinstance(A, np.ndarray):
        return None
    if isinstance(A, Structure):
        return A
    # Whoever holds one of these has imported its module, so that nobody else pays for the import.
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(A):
        return SparseMatrix(A, name)
    if (dask := sys.modules.get("dask.array")) and isinstance(A, dask.Array):
        return DaskMatrix(A, name)
    return None
