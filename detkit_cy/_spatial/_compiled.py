"""A kernel that the compiled code evaluates."""

from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.spatial import matrices
from detkit_cy._kernels.spatial.functions import Formula
from detkit_cy._linalg import slabs

from ._function import Function
from ._interpreted import Interpreted
from ._reading import Expansion, Summand, Unreadable

# The derivatives are made this many entries at a time, and used while they are in the cache.
_CACHED_ENTRIES = 1 << 16
# Lengths beyond these would have squares that overflow.
_SHORTEST, _LONGEST = 1e-150, 1e150


def as_function(kernel: Any) -> Function:
    """Return a kernel in compiled form if all its parts have one, and as it is otherwise."""
    if not getattr(kernel, "requires_vector_input", True):
        return Interpreted(kernel)
    try:
        reading = Expansion(kernel)
    except Unreadable:
        return Interpreted(kernel)
    return Compiled(reading.terms, np.array(reading.values, float), reading.free)


class Compiled(Function):
    """The sum of `terms`, whose hyperparameters have these `values`. θ sets the `free` ones."""

    is_compiled = True

    def __init__(self, terms: list[Summand], values: Array, free: list[int]) -> None:
        self._terms, self._values, self._free = terms, values, free
        self._smooth = [term for term in terms if not term.is_white]
        self._white = [term for term in terms if term.is_white]
        self._noise = float(sum(map(self._level, self._white)))
        sizes = np.clip(abs(values), _SHORTEST, _LONGEST)
        self._parts = [
            (
                self._level(term),
                [
                    (leaf.shape, leaf.stretch / sizes[leaf.lengths] ** 2, sizes[leaf.extra].prod())
                    for leaf in term.leaves
                ],
            )
            for term in self._smooth
        ]
        self._formula = Formula(self._parts)

    def at(self, theta: Array) -> Function:
        values = self._values.copy()
        values[self._free] = np.exp(theta)
        return Compiled(self._terms, values, self._free)

    def without_noise(self) -> Function:
        return Compiled(self._smooth, self._values, self._free)

    def matrix(self, points: Array, others: Array | None = None) -> Array:
        points = np.ascontiguousarray(points, float)
        columns = np.ascontiguousarray((points if others is None else others).T, float)
        out = np.empty((len(points), columns.shape[1]))
        for run in slabs(*out.shape):  # between which Ctrl-C acts
            matrices.fill(self._formula, points[run], columns, out[run])
        if others is None:
            out.ravel()[:: len(out) + 1] += self._noise
        return out

    def variances(self, points: Array) -> Array:
        return np.full(len(points), sum(map(self._level, self._smooth)) + self._noise)

    def noise(self, points: Array) -> Array:
        return np.full(len(points), self._noise)

    def contract(self, points: Array, M: Array, weights: Array) -> tuple[Array, Array]:
        (n, count), planes = weights.shape, self._formula.planes
        points, columns = np.ascontiguousarray(points, float), np.ascontiguousarray(points.T, float)
        M, weights = M.T if M.flags.f_contiguous else M, np.asfortranarray(weights)
        step = max(1, _CACHED_ENTRIES // (n * (planes + 1)))
        values, room = np.empty((step, n)), np.empty((step, planes, n))
        products, traces = np.empty((n, count, planes + 1)), np.zeros(planes + 1)
        for start in range(0, n, step):
            run, rows = slice(start, start + step), min(step, n - start)
            matrices.fill(self._formula, points[run], columns, values[:rows], slopes := room[:rows])
            product = dense.matmul(slopes.reshape(rows * planes, n), weights)
            products[run, :, :-1] = product.reshape(rows, planes, count).swapaxes(1, 2)
            traces[:-1] += np.einsum("ipj,ij->p", slopes, M[run])
        products[:, :, -1], traces[-1] = self._noise * weights, self._noise * M.trace()
        both = dense.matmul(np.vstack([products.reshape(n * count, -1), traces]), self.chain())
        return both[:-1].reshape(n, count, -1), both[-1]

    def blocks(self, points: Array, index: Array, slopes: bool) -> tuple[Formula, float]:
        return self._formula, self._noise

    def chain(self) -> Array:
        planes = []
        for term in self._smooth:
            planes.append(term.levels)
            planes += [[place] for leaf in term.leaves for place in leaf.lengths + leaf.extra]
        chain = np.zeros((len(planes) + 1, len(self._values)))
        for row, places in zip(chain[:-1], planes, strict=True):
            row[places] = 1
        for term in self._white if self._noise else []:
            chain[-1, term.levels] += self._level(term) / self._noise
        return chain[:, self._free]

    def scales(self, dimension: int) -> Array | None:
        self._formula.require_dimension(dimension)
        if self._formula.axes == 1:
            return None
        # Along each axis, how fast the covariance falls off near distance 0.
        bends = np.zeros(self._formula.axes)
        for level, leaves in self._parts:
            for _, weights, _ in leaves:
                bends += abs(level) * weights
        return np.sqrt(bends / bends.max()) if 0 < bends.max() < np.inf else None

    def _level(self, term: Summand) -> float:
        return float(self._values[term.levels].prod())
