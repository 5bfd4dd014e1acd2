"""The Cholesky factor of a Dask array, in tiles that stay with Dask's workers."""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from detkit_cy._input import Array, not_finite, not_symmetric
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory
from detkit_cy._linalg import StructuredFactor, double, squared_norms

from . import _tiles as tiles
from ._graph import Graph, Key, cluster, fetch, is_lost
from ._matrix import DaskMatrix

# Two log-determinants of one matrix, perhaps from different processors, agree to this.
_SAME = 1e-6


class TiledFactor(StructuredFactor):
    """A = L Lᴴ. Tile (i, j), for i < j, is a block of Lᴴ; tile (i, i) has L's in its lower half.

    Each chunk of A is read once. `check` also reads those above the diagonal, to compare them.
    If the tiles are lost with their client, the scheduler then in use computes them again.
    """

    def __init__(self, matrix: DaskMatrix, name: str, check: bool, progress: bool) -> None:
        self._matrix, self._name = matrix, name
        self._tiles, self.deviations, self.log_det = self._decompose(check, progress)
        self.width = len(self.deviations)

    def _decompose(self, check: bool, progress: bool) -> tuple[Any, Array, float]:
        """Return the tiles, the roots of the diagonal of A, and its log-determinant."""
        matrix, name = self._matrix, self._name
        n, dtype = matrix.shape[0], matrix.dtype
        if cluster() is None:
            require_memory(
                n * n / 2 * double(dtype).itemsize,
                f"The factor of {name}, of order {n:,},",
                "Start a dask.distributed.Client, whose workers can spill to disk.",
            )
        A = matrix.tiled()
        self._edges = [0, *np.cumsum(A.chunks[0]).tolist()]
        self._count = count = A.numblocks[0]
        pairs = list(combinations_with_replacement(range(count), 2))
        self._index = {pair: k for k, pair in enumerate(pairs)}

        graph, blocks = Graph(A), A.__dask_keys__()
        edges, sides = self._edges, A.chunks[0]
        places = {
            (i, j): [tiles.Place(name, dtype, (edges[j], edges[i]), (sides[j], sides[i]))]
            for i, j in pairs
        }
        diagonals = [
            graph.add(tiles.diagonal, blocks[i][i], bind=places[i, i]) for i in range(count)
        ]
        done: dict[tuple[int, int], Key] = {}
        findings = []
        for i, j in pairs:
            block, mirror = blocks[j][i], blocks[i][j] if check else None
            inputs = block, mirror, diagonals[j], diagonals[i]
            findings.append(graph.add(tiles.inspect, *inputs, bind=places[i, j]))
            tile = graph.add(tiles.load, block, bind=places[i, j])
            for k in range(i):
                if i == j:
                    tile = graph.add(tiles.subtract_gram, tile, done[k, i])
                else:
                    tile = graph.add(tiles.subtract, tile, done[k, i], done[k, j], bind=[True])
            if i == j:
                done[i, i] = graph.add(tiles.factor, tile, bind=[self._edges[i]])
                findings.append(graph.add(tiles.log_det, done[i, i]))
            else:
                done[i, j] = graph.add(tiles.divide, done[i, i], tile, bind=[False])
        report = graph.add(tiles.gather, *diagonals, *findings)
        persisted = graph.persist([*done.values(), report], progress)

        [found] = fetch(persisted, range(len(pairs), len(pairs) + 1))
        if faults := [each for each in found if isinstance(each, tiles.Fault)]:
            raise _error(min(faults, key=lambda fault: fault[:3]), name)
        log_det = sum(each for each in found[count:] if each is not None)
        return persisted, np.sqrt(np.concatenate(found[:count])), log_det

    def whiten(self, B: Array) -> Array:
        graph = self._graph()
        return np.vstack(graph.compute(self._forward(graph, self._send(graph, B))))

    def solve(self, B: Array) -> Array:
        graph = self._graph()
        rows = self._forward(graph, self._send(graph, B))
        for i in reversed(range(self._count)):
            for j in reversed(range(i + 1, self._count)):
                rows[i] = graph.add(tiles.subtract, rows[i], self._at(i, j), rows[j], bind=[False])
            rows[i] = graph.add(tiles.divide, self._at(i, i), rows[i], bind=[True])
        return np.vstack(graph.compute(rows))

    def inverse_diagonal(self) -> Array:
        graph, sizes, totals = self._graph(), np.diff(self._edges).tolist(), []
        for j, width in enumerate(sizes):
            unit = [graph.add(np.eye, bind=[width])]
            unit += [graph.add(np.zeros, bind=[(size, width)]) for size in sizes[j + 1 :]]
            lengths = [graph.add(squared_norms, key) for key in self._forward(graph, unit, j)]
            totals.append(graph.add(tiles.total, *lengths))
        return np.concatenate(graph.compute(totals))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        graph, rows = self._graph(), []
        noise = self._send(graph, rng.standard_normal((self._edges[-1], count)))
        for i in range(self._count):
            row = graph.add(dense.multiply_lower, self._at(i, i), noise[i])
            terms = [graph.add(tiles.product, self._at(k, i), noise[k]) for k in range(i)]
            rows.append(graph.add(tiles.total, row, *terms))
        return np.vstack(graph.compute(rows))

    def _graph(self) -> Graph:
        """Start a graph of tasks over the tiles."""
        if is_lost(self._tiles):
            if is_lost(self._matrix.array):
                raise RuntimeError(
                    f"{self._name} was persisted by a Dask Client that has since closed or "
                    "restarted. Keep that Client open, or pass the array without persisting it."
                )
            persisted, _, log_det = self._decompose(check=False, progress=False)
            if not math.isclose(log_det, self.log_det, rel_tol=_SAME, abs_tol=_SAME):
                raise RuntimeError(
                    f"The factor of {self._name} was lost with its Dask Client, and its source no "
                    "longer gives the same determinant. Build the distribution again."
                )
            self._tiles = persisted
        return Graph(self._tiles)

    def _at(self, i: int, j: int) -> Key:
        return self._tiles.name, self._index[i, j]

    def _send(self, graph: Graph, B: Array) -> list[Key]:
        return graph.send(np.split(B, self._edges[1:-1]))

    def _forward(self, graph: Graph, rows: list[Key], first: int = 0) -> list[Key]:
        """Add the tasks for L⁻¹B, where B is zero above its `rows`, which start at tile `first`."""
        solved: list[Key] = []
        for i, row in enumerate(rows, first):
            for k, earlier in enumerate(solved, first):
                row = graph.add(tiles.subtract, row, self._at(k, i), earlier, bind=[True])
            solved.append(graph.add(tiles.divide, self._at(i, i), row, bind=[False]))
        return solved


def _error(fault: tiles.Fault, name: str) -> ValueError:
    kind, row, column, values = fault
    if kind == tiles.NOT_FINITE:
        return not_finite(name, (row, column), values[0])
    if kind == tiles.NOT_HERMITIAN:
        remedy = f"A Dask array must be. Pass ({name} + {name}.conj().T) / 2, or {name}.compute()."
        pair = {(row, column): values[0], (column, row): values[1]}
        return not_symmetric(pair, name, (row, column), remedy)
    return np.linalg.LinAlgError(
        f"{name} is not positive definite, to working precision: its leading minor of order {row} "
        "is not positive. A Dask array must be. If it is a covariance, look for repeated points or "
        "add a noise term; otherwise, or if it is positive on the complement of X alone, convert "
        "it with .compute()."
    )
