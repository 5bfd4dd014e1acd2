"""A kernel that the compiled code evaluates."""

import math
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.spatial import matrices, selection
from detkit_cy._kernels.spatial.functions import Family, SumOfProducts
from detkit_cy._linalg import slabs

from ._function import CovarianceFunction
from ._interpreted import Interpreted
from ._reading import Correlation, Expansion, NotCompilable, Term
from ._rotation import PAIRS, axes_matrix, rotation

# The derivatives are made this many entries at a time, and used while they are in the cache.
_CACHED_ENTRIES = 1 << 16
# Lengths beyond these would have squares that overflow.
_SHORTEST, _LONGEST = 1e-150, 1e150
_UNTURNED = np.empty((0, 0))


def as_function(kernel: Any) -> CovarianceFunction:
    """Return a kernel in compiled form if all its parts have one, and as it is otherwise."""
    if not getattr(kernel, "requires_vector_input", True):
        return Interpreted(kernel)
    try:
        expansion = Expansion(kernel)
    except NotCompilable:
        return Interpreted(kernel)
    return Compiled(expansion, expansion.terms, np.array(expansion.values, float))


class Compiled(CovarianceFunction):
    """The sum of some `terms` of an `expansion`, whose hyperparameters have these `values`."""

    is_compiled = True

    def __init__(self, expansion: Expansion, terms: list[Term], values: Array) -> None:
        self._expansion, self._terms, self._values = expansion, terms, values
        self._smooth = [term for term in terms if not term.is_white]
        self._white = [term for term in terms if term.is_white]
        self._noise = float(sum(map(self._sill, self._white)))
        self._parts = [
            (self._sill(term), [self._numbers(each) for each in term.correlations])
            for term in self._smooth
        ]
        self._kernel = SumOfProducts(self._parts)

    def at(self, theta: Array) -> CovarianceFunction:
        values, angles = self._values.copy(), self._expansion.angles
        for place, entry in zip(self._expansion.free, theta, strict=True):
            values[place] = entry if place in angles else np.exp(entry)
        return Compiled(self._expansion, self._terms, values)

    def without_noise(self) -> CovarianceFunction:
        return Compiled(self._expansion, self._smooth, self._values)

    def matrix(self, points: Array, others: Array | None = None) -> Array:
        points = np.ascontiguousarray(points, float)
        columns = np.ascontiguousarray((points if others is None else others).T, float)
        out = np.empty((len(points), columns.shape[1]))
        for run in slabs(*out.shape):  # between which Ctrl-C acts
            matrices.fill(self._kernel, points[run], columns, out[run])
        if others is None:
            out.ravel()[:: len(out) + 1] += self._noise
        return out

    def variances(self, points: Array) -> Array:
        return np.full(len(points), sum(map(self._sill, self._smooth)) + self._noise)

    def paired(self, points: Array, others: Array) -> Array:
        return np.asarray(self.matrix(np.zeros((1, points.shape[1])), others - points)[0])

    def noise(self, points: Array) -> Array:
        return np.full(len(points), self._noise)

    def contract(self, points: Array, M: Array, weights: Array) -> tuple[Array, Array]:
        (n, count), p = weights.shape, self._kernel.n_derivatives
        points, columns = np.ascontiguousarray(points, float), np.ascontiguousarray(points.T, float)
        M, weights = M.T if M.flags.f_contiguous else M, np.asfortranarray(weights)
        step = max(1, _CACHED_ENTRIES // (n * (p + 1)))
        values, workspace = np.empty((step, n)), np.empty((step, p, n))
        products, traces = np.empty((n, count, p + 1)), np.zeros(p + 1)
        for start in range(0, n, step):
            run, rows = slice(start, start + step), min(step, n - start)
            derivatives = workspace[:rows]
            matrices.fill(self._kernel, points[run], columns, values[:rows], derivatives)
            product = dense.matmul(derivatives.reshape(rows * p, n), weights)
            products[run, :, :-1] = product.reshape(rows, p, count).swapaxes(1, 2)
            traces[:-1] += np.einsum("ipj,ij->p", derivatives, M[run])
        products[:, :, -1], traces[-1] = self._noise * weights, self._noise * M.trace()
        both = dense.matmul(np.vstack([products.reshape(n * count, -1), traces]), self.chain())
        return both[:-1].reshape(n, count, -1), both[-1]

    def blocks(self, points: Array, index: Array, derivatives: bool) -> tuple[SumOfProducts, float]:
        return self._kernel, self._noise

    def select(self, points: Array, alpha: Array, candidates: Array, out: Array) -> None:
        selection.select(self._kernel, points, self._noise, alpha, candidates, out)

    def chain(self) -> Array:
        chain = np.zeros((self._kernel.n_derivatives + 1, len(self._values)))
        rows = iter(chain)
        for term in self._smooth:
            next(rows)[term.sills] = 1
            for each in term.correlations:
                for places in each.lengths:
                    next(rows)[places] = 1
                if each.angles:
                    w, generators = self._weights(each), rotation(self._values[each.angles])[1]
                    for a, b in PAIRS[: len(each.angles)]:
                        rate = w[a] / w[b] - w[b] / w[a]
                        next(rows)[each.angles] = [rate * G[a, b] for G in generators]
                if each.shape:
                    next(rows)[each.shape] = 1
        for term in self._white if self._noise else []:
            chain[-1, term.sills] += self._sill(term) / self._noise
        return chain[:, self._expansion.free]

    def derivatives(self, points: Array) -> Array:
        """Return the derivatives of ``matrix(points)`` by θ, along a last axis."""
        n, chain = len(points), self.chain()
        points, columns = np.ascontiguousarray(points, float), np.ascontiguousarray(points.T, float)
        result = np.empty((n, n, chain.shape[1]))
        for run in slabs(n, n * len(chain)):
            rows = points[run]
            own = np.empty((len(rows), len(chain) - 1, n))
            matrices.fill(self._kernel, rows, columns, np.empty((len(rows), n)), own)
            result[run] = np.einsum("ipj,pk->ijk", own, chain[:-1])
        result[np.diag_indices(n)] += self._noise * chain[-1]
        return result

    def metric(self, dimension: int) -> Array | None:
        self._kernel.require_dimension(dimension)
        if self._kernel.axes == 1:
            return None
        # Near lag 0 the covariance falls with the sum of the correlations' q, each times its sill.
        roots = [
            axes_matrix(math.sqrt(abs(sill)) * np.broadcast_to(weights, dimension), R)
            for sill, correlations in self._parts
            for _, weights, R, _ in correlations
        ]
        if not 0 < (size := np.abs(roots).max()) < np.inf:
            return None
        root = np.linalg.qr(np.vstack(roots) / size)[1]
        return np.asarray(root * np.sign(root.diagonal())[:, None] / abs(root).max())

    def _numbers(self, each: Correlation) -> tuple[Family, Array, Array, float]:
        R = rotation(self._values[each.angles])[0] if each.angles else _UNTURNED
        return each.family, self._weights(each), R, self._size(each.shape)

    def _weights(self, each: Correlation) -> Array:
        return np.array([math.sqrt(each.stretch) / self._size(places) for places in each.lengths])

    def _size(self, places: list[int]) -> float:
        size = math.prod(abs(float(self._values[place])) for place in places)
        return min(max(size, _SHORTEST), _LONGEST)

    def _sill(self, term: Term) -> float:
        return math.prod(float(self._values[place]) for place in term.sills)
