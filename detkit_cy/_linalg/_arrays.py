"""Small helpers on arrays: slabs, types, scaling, norms and projections."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense

_SLAB_ENTRIES = 1 << 20
_SAFE_SQUARES = 1e-280


def slabs(rows: int, width: int) -> Iterator[slice]:
    """Cut rows into runs whose temporaries stay small."""
    step = max(_SLAB_ENTRIES // max(width, 1), 1)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def frozen(array: Array) -> Array:
    """Return a read-only copy."""
    array = np.array(array, order="K")
    array.setflags(write=False)
    return array


def double(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type in which structures compute: float64, or complex128 if any is complex."""
    return np.result_type(np.float64, *dtypes)


def magnitude(values: Array) -> Array:
    """Return the absolute values, with the largest float in place of a complex overflow."""
    sizes = abs(values)
    return np.minimum(sizes, np.finfo(sizes.dtype).max) if values.dtype.kind == "c" else sizes


def inverse_power(sizes: Array) -> Array:
    """Return the powers of two that take `sizes` into [1/2, 1), and 1 for a size of 0."""
    return np.asarray(np.ldexp(1.0, -np.clip(np.frexp(sizes)[1], -1020, 1020)))


def norm(x: Array) -> float:
    """Return the 2-norm of all the entries, safe from overflow. A NaN gives infinity."""
    with np.errstate(all="ignore"):
        sizes, unit = abs(x).astype(float, copy=False), 1.0
        if not _SAFE_SQUARES < (squares := inner(sizes, sizes)) < np.inf:
            unit = float(inverse_power(sizes.max(initial=0)))
            squares = inner(sizes * unit, sizes * unit)
    return math.sqrt(squares) / unit if squares < np.inf else np.inf


def inner(A: Array, B: Array) -> float:
    """Return the sum of A ∘ B, for real arrays that are symmetric or laid out alike."""
    return float(np.einsum("i,i", A.ravel("K"), B.ravel("K")))


def squared_norms(B: Array) -> Array:
    """Return the squared length of each column."""
    return np.asarray(np.einsum("ij,ij->j", B.conj(), B).real)


def unit_vectors(n: int, rows: Array, lengths: Array | float = 1.0) -> Array:
    """Return a column for each of `rows`, which is zero in all the other n - 1."""
    columns = np.zeros((n, len(rows)), np.result_type(lengths), "F")
    columns[rows, np.arange(len(rows))] = lengths
    return columns


def project_out(Q: Array, Y: Array) -> Array:
    """Return Y - Q QᴴY."""
    return np.asarray(Y - dense.matmul(Q, dense.matmul(Q, Y, adjoint_a=True)))


def unit_diagonal(H: Array) -> tuple[Array, Array]:
    """Return a symmetric H scaled to ±1 or 0 on its diagonal, and the roots of what was there."""
    scale = np.sqrt(np.where(H.diagonal() != 0, abs(H.diagonal()), 1))
    return H / scale / scale[:, None], scale


def gram_entries(V: Array, rows: Array, columns: Array) -> Array:
    """Return (V Vᵀ)[rows, columns] for a real V, without forming that product."""
    entries = np.empty(len(rows))
    for part in slabs(len(rows), V.shape[1]):
        entries[part] = np.einsum("ij,ij->i", V[rows[part]], V[columns[part]])
    return entries
