"""The tasks of the tiled Cholesky factorization. None changes its arguments, so any can rerun.

A task does not raise for a bad matrix. It reports a `Fault`, and yields None in place of a tile.
"""

from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array, as_numeric
from detkit_cy._kernels import dense
from detkit_cy._linalg import double

from .._structure import skew_allowed

NOT_FINITE, NOT_HERMITIAN, NOT_DEFINITE = range(3)


class Fault(NamedTuple):
    """What is wrong and where, with the entry there and its mirror image. The least is reported."""

    kind: int
    row: int
    column: int
    values: tuple[Any, ...] = ()


class Place(NamedTuple):
    """Where a block lies in the source, and what the source declares about it."""

    name: str
    dtype: np.dtype[Any]
    corner: tuple[int, int]
    shape: tuple[int, int]


def _read(place: Place, block: Any, mirrored: bool = False) -> Array:
    """Return a block of the source as an array. Dask takes its shape and type on trust."""
    name, dtype, shape = place.name, place.dtype, place.shape[:: -1 if mirrored else 1]
    array = as_numeric(block, f"({name}'s chunk)")
    if array.shape != shape or (array.dtype.kind == "c" and dtype.kind != "c"):
        raise ValueError(
            f"{name} declares a chunk of shape {shape} and type {dtype}, but computes one of shape "
            f"{array.shape} and type {array.dtype}. Correct `chunks` or `dtype` where it is built."
        )
    return array


def load(place: Place, block: Any) -> Array:
    """Return the adjoint of a block, in double precision."""
    return np.asfortranarray(_read(place, block).conj().T, double(place.dtype))


def diagonal(place: Place, block: Any) -> Array:
    return np.array(_read(place, block).diagonal().real, float)


def inspect(place: Place, block: Any, mirror: Any, *diagonals: Array) -> Fault | None:
    """Scan a block of the lower half, and compare it with its `mirror`, if that is given."""
    (top, left), dtype = place.corner, place.dtype
    block, mirror = _read(place, block), None if mirror is None else _read(place, mirror, True)
    for part, row, column in ((block, top, left), (mirror, left, top)):
        if part is not None and not (finite := np.isfinite(part)).all():
            i, j = np.argwhere(~finite)[0]
            return Fault(NOT_FINITE, row + i, column + j, (part[i, j],))
    if mirror is None:
        return None
    rows, columns = (np.sqrt(abs(values)) for values in diagonals)
    for start in range(0, len(rows), 64):  # in strips, whose transposes stay in the cache
        strip = slice(start, start + 64)
        with np.errstate(over="ignore"):
            gaps = abs(np.subtract(block[strip], mirror[:, strip].T.conj(), dtype=dtype))
        beyond = gaps > np.outer(skew_allowed(dtype) * rows[strip], columns)
        if beyond.any():
            i, j = np.argwhere(beyond)[0] + (start, 0)
            return Fault(NOT_HERMITIAN, top + i, left + j, (block[i, j], mirror[j, i]))
    return None


def factor(offset: int, tile: Array | None) -> Array | Fault | None:
    """Return the L of a diagonal tile."""
    if tile is None:
        return None
    L = np.array(tile, order="F")
    failed = dense.cholesky(L)
    return Fault(NOT_DEFINITE, offset + failed, 0) if failed else L


def log_det(L: Array | Fault | None) -> float | Fault | None:
    if not isinstance(L, np.ndarray):
        return L
    with np.errstate(all="ignore"):
        return 2 * float(np.log(L.diagonal().real).sum())


def divide(adjoint: bool, L: Array | Fault | None, B: Array | None) -> Array | None:
    """Return L⁻¹B or L⁻ᴴB."""
    return dense.solve_lower(L, B, adjoint) if isinstance(L, np.ndarray) and B is not None else None


def subtract(adjoint: bool, C: Array | None, R: Array | None, B: Array | None) -> Array | None:
    """Return C - R B or C - RᴴB."""
    if C is None or R is None or B is None:
        return None
    result = dense.matmul(R, B, adjoint)
    with np.errstate(all="ignore"):
        return np.asarray(np.subtract(C, result, out=result))


def subtract_gram(C: Array | None, R: Array | None) -> Array | None:
    """Return C - RᴴR."""
    if C is None or R is None:
        return None
    result = dense.gram(R)
    with np.errstate(all="ignore"):
        return np.asarray(np.subtract(C, result, out=result))


def product(R: Array, B: Array) -> Array:
    """Return RᴴB."""
    return dense.matmul(R, B, adjoint_a=True)


def total(*terms: Array) -> Array:
    return np.asarray(sum(terms))


def gather(*values: Any) -> tuple[Any, ...]:
    return values
