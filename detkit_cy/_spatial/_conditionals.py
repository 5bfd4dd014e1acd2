"""Vecchia's approximation to a random field: each point is regressed on a few neighbours."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.spatial import blocks
from detkit_cy._limits import require_memory

from ._function import CovarianceFunction
from ._workers import Workers

T = TypeVar("T")

# A thread's task has about this many entries of covariance blocks, and at least this many points.
_RUN_ENTRIES, _SHORTEST_RUN = 1 << 21, 4
# The bytes that the workspace of one thread takes for each entry of a block, about.
_WORKSPACE = 100


class Regressions(NamedTuple):
    """For each row of an index: the data less their prediction, and the variance of that error.

    `weights`, if asked for, are those of that contrast, with 1 for the point itself. Rounding
    moves the logarithm of a variance by eps times its entry of `conditions`. That is infinite
    where a block is singular, and its redundant neighbours then have weight 0.
    """

    contrasts: Array
    variances: Array
    conditions: Array
    weights: Array | None


class Conditionals:
    """Observations at `points`, with the covariance `function` plus the variances `alpha`."""

    def __init__(
        self, function: CovarianceFunction, points: Array, alpha: Array, workers: Workers
    ) -> None:
        self._function, self._points = function, np.ascontiguousarray(points, float)
        self._alpha = np.ascontiguousarray(alpha, float)
        # A user's own code may not be safe in threads, and would hold the interpreter's lock.
        self._workers = workers if function.is_compiled else workers.alone()

    def regress(self, index: Array, Z: Array | None, *, weights: bool = False) -> Regressions:
        """Regress the last point of each row of `index` on the others, and apply that to Z."""
        Z = np.empty((len(self._points), 0)) if Z is None else np.ascontiguousarray(Z, float)
        if weights:
            require_memory(8 * index.size, "The weights of the neighbours", "Use fewer neighbors.")
        out = np.empty(index.shape) if weights else None

        def task(run: slice) -> tuple[Array, Array, Array]:
            source, noise = self._function.blocks(self._points, index[run], derivatives=False)
            part = None if out is None else out[run]
            return blocks.regress(source, self._points, noise, self._alpha, index[run], Z, part)

        contrasts, variances, conditions = zip(*self._map(task, index, "Conditioning"), strict=True)
        return Regressions(np.vstack(contrasts), np.hstack(variances), np.hstack(conditions), out)

    def select(self, candidates: Array, count: int) -> Array:
        """Return an index with the `count` in each row of candidates that tell most of its last."""
        if (lacking := count + 1 - candidates.shape[1]) > 0:
            candidates = np.pad(candidates, [(0, 0), (0, lacking)], "edge")
        index = np.empty((len(candidates), count + 1), np.intc)

        def task(run: slice) -> None:
            self._function.select(self._points, self._alpha, candidates[run], index[run])

        self._map(task, candidates, "Choosing neighbours")
        return index

    def factor(self, index: Array, Z: Array | None, *, weights: bool = False) -> Regressions:
        """As `regress`, but raise LinAlgError unless every block is positive definite."""
        result = self.regress(index, Z, weights=weights)
        if (singular := ~np.isfinite(result.conditions)).any():
            raise np.linalg.LinAlgError(self._why_singular(index[singular.argmax()]))
        return result

    def score(self, index: Array, Z: Array) -> tuple[Array, Array]:
        """Return the gradient of the restricted likelihood by θ, and Fisher's information.

        Z holds a basis of the trend that whitening makes orthonormal, and then the residual.
        """
        Z = np.ascontiguousarray(Z, float)

        def task(run: slice) -> Array:
            source, noise = self._function.blocks(self._points, index[run], derivatives=True)
            return blocks.score(source, self._points, noise, self._alpha, index[run], Z)

        chain = self._function.chain()
        rows = dense.matmul(np.sum(self._map(task, index, "Derivatives"), axis=0), chain)
        return rows[-1], dense.matmul(chain, rows[:-1], adjoint_a=True)

    def _map(self, task: Callable[[slice], T], index: Array, label: str) -> list[T]:
        size = index.shape[1]
        require_memory(
            _WORKSPACE * self._workers.count * size**2,
            f"Conditioning on {size - 1:,} neighbours",
            "Use fewer neighbors.",
        )
        step = max(_SHORTEST_RUN, _RUN_ENTRIES // size**2)
        return self._workers.map(task, len(index), step, label)

    def _why_singular(self, row: Array) -> str:
        members = np.unique(row)
        points, alpha = self._points[members], self._alpha[members]
        block = self._function.matrix(points)
        if not np.isfinite(block).all():
            return f"The kernel is not finite near point {row[-1]}. Check its hyperparameters."
        block[np.diag_indices_from(block)] += alpha
        twins = (points[:, None] == points).all(axis=2) & (block >= block.diagonal())
        if len(pairs := np.argwhere(np.triu(twins & twins.T, 1))):
            first, second = members[pairs[0]]
            return (
                f"Points {first} and {second} coincide, and without noise their covariance is "
                "singular. Add a WhiteKernel to the kernel, pass alpha, or merge repeated points."
            )
        return (
            f"The covariance of point {row[-1]} and its neighbours is not positive definite to "
            "working precision. Close points under a smooth kernel cause this: use more noise "
            "(a WhiteKernel, or alpha), a shorter length or a rougher kernel."
        )
