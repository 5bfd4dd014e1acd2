"""Order points far apart first, and find whom each is conditioned on."""

from typing import NamedTuple

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels.spatial.tree import Tree
from detkit_cy._limits import require_memory

from ._rotation import transformed
from ._workers import Workers

# Points searched at a time, in two dimensions. Each further one about doubles the work of a search.
_RUN, _SHORTEST_RUN = 1 << 13, 64
# Two metrics agree if the ratio of their lengths varies among directions by less than this factor.
_SAME_METRIC = 1.25
# A direction along which the points spread this little, beside the widest, selects no neighbours.
_FLAT = 1e-3


class Pattern(NamedTuple):
    """A row of `index` has the neighbours of a point, nearest first, and then the point itself.

    The point also fills the places of neighbours that it lacks. Points of successive rows are
    close, which suits the cache. `sequence` lists the rows so that neighbours come first.
    """

    index: Array  # type: ignore[assignment]
    sequence: Array


class NeighborSearch:
    """Finds the nearest of some points, by the length of `metric` times their difference."""

    def __init__(self, points: Array, metric: Array | None) -> None:
        self._metric = np.diag(metric) if np.ndim(metric) == 1 else metric
        self.tree = Tree(transformed(points, self._metric))
        self.step = max(_SHORTEST_RUN, _RUN >> max(0, points.shape[1] - 2))

    def find(self, points: Array, out: Array, workers: Workers, ranks: Array | None = None) -> None:
        """Write the nearest to each of `points` into `out`, of those before its rank if given."""
        before = np.ones(len(points), np.intc) if ranks is None else ranks

        def task(run: slice) -> None:
            self.tree.nearest(transformed(points[run], self._metric), before[run], out[run])

        workers.map(task, len(points), self.step, "Neighbours")


def ordered(points: Array, neighbors: int, metric: Array | None, workers: Workers) -> Pattern:
    """Return the nearest predecessors in maximin order: each point is the farthest from those."""
    n, size = len(points), min(neighbors + 1, len(points))
    require_memory(4 * n * size, f"A table of {size - 1:,} neighbours", "Use fewer neighbors.")
    search = NeighborSearch(points, metric)
    tree = search.tree
    workers.alone().map(lambda run: tree.choose(run.stop - run.start), n, search.step, "Ordering")
    index = np.repeat(tree.members[:, None], size, axis=1)
    search.find(points[tree.members], index[:, :-1], workers, tree.ranks)
    sequence = np.empty(n, np.intc)
    sequence[tree.ranks] = np.arange(n)
    return Pattern(index, sequence)


def metrics_agree(first: Array | None, second: Array | None, points: Array) -> bool:
    """Say whether two metrics would give the points about the same neighbours."""
    identity, spreads, roots = np.eye(points.shape[1]), points.std(axis=0), []
    for metric in first, second:
        widths = (identity if metric is None else metric) * spreads
        if not widths.any():
            return True
        widths /= np.linalg.norm(widths, 2)
        roots.append(np.linalg.qr(np.vstack([widths, _FLAT * identity]), mode="r"))
    return bool(np.linalg.cond(np.linalg.solve(roots[0].T, roots[1].T)) < _SAME_METRIC)
