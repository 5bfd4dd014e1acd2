"""Dask arrays, checked and cut into square tiles."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from detkit_cy._input import Array, require_square, working_dtype
from detkit_cy._linalg import StructuredFactor, double, inverse_power

from .._structure import Request, Structure
from ._tiles import total


class DaskMatrix(Structure):
    """A square Dask array of numbers. Nothing is computed until it is factored."""

    _kind, _to_dense = "a Dask array", ".compute()"

    def __init__(self, A: Any, name: str) -> None:
        if any(math.isnan(side) for side in A.shape):
            raise ValueError(
                f"{name} has chunks of unknown size. Call {name}.compute_chunk_sizes() first."
            )
        require_square(A.shape, name)
        self._order, self._dtype = int(A.shape[0]), working_dtype(A.dtype, name)
        self.array = copy.copy(A)  # assignment to a Dask array changes the object in place

    def tiled(self) -> Any:
        """Return the array in square tiles: its own, unless they are too large or too many."""
        import dask
        from dask.utils import parse_bytes

        rows, columns = self.array.chunks
        limit = parse_bytes(dask.config.get("array.chunk-size")) // double(self._dtype).itemsize
        largest = max(math.isqrt(limit), 1)
        few = len(rows) <= max(16, min(self._order // 512, 64), 2 * self._order // largest)
        if rows == columns and few and min(rows) > 0 and max(rows) <= 2 * largest:
            return self.array
        side = min(largest, max(256, -(-self._order // 8)))
        return self.array.rechunk((side, side), method="tasks")

    def take(self, rows: Array) -> Any:
        try:
            return self.array[rows][:, rows]
        except (AttributeError, NotImplementedError) as error:
            raise TypeError(
                "Dask could not select rows of this array, as happens with its query planning. "
                'Set "array.query-planning" to False in its configuration before dask.array is '
                "imported."
            ) from error

    def _factor(self, request: Request) -> StructuredFactor:
        from ._factor import TiledFactor

        return TiledFactor(self, request.name, request.check, request.progress)

    def _progress(self, p: int) -> AbstractContextManager[None]:
        return nullcontext()  # the factor counts its tiles in a bar of its own

    def _source(self) -> Any:
        return self.array

    def _units(self) -> list[Array]:
        # With query planning Dask has neither `diagonal` nor `@`, so both are built from blocks.
        from ._graph import Graph

        graph = Graph(A := self.tiled())
        parts = [graph.add(np.diagonal, row[i]) for i, row in enumerate(A.__dask_keys__())]
        diagonal = np.concatenate(graph.compute(parts)).astype(self._dtype)
        return [inverse_power(np.sqrt(abs(diagonal)))]

    def _multiply(self, B: Array) -> Array:
        from ._graph import Graph

        graph = Graph(A := self.tiled())
        parts = graph.send(np.split(B, np.cumsum(A.chunks[1])[:-1]))
        rows = [
            graph.add(
                total, *(graph.add(np.matmul, *pair) for pair in zip(row, parts, strict=True))
            )
            for row in A.__dask_keys__()
        ]
        return np.vstack(graph.compute(rows))
