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
# Each subset of candidates has this many times fewer points than the last. It supplies this share
# of the number of neighbours, and no fewer than this.
_THINNING, _PER_SUBSET, _FEWEST_PER_SUBSET = 5, 2 / 3, 12
# A point takes candidates until this many subsets have each widened its radius by this factor.
_SCALES, _WIDER = 2, 1.3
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
        self._metric = metric
        self.tree = Tree(transformed(points, self._metric))
        self.step = max(_SHORTEST_RUN, _RUN >> max(0, points.shape[1] - 2))

    def find(self, points: Array, out: Array, workers: Workers, ranks: Array | None = None) -> None:
        """Write the nearest to each of `points` into `out`, of those before its rank if given."""
        before = np.full(len(points), len(self.tree.ranks) + 1, np.intc) if ranks is None else ranks

        def task(run: slice) -> None:
            self.tree.nearest(transformed(points[run], self._metric), before[run], out[run])

        workers.map(task, len(points), self.step, "Neighbours")

    def rank(self, count: int, workers: Workers) -> None:
        """Give `count` points their ranks in maximin order."""
        choose = self.tree.choose
        workers.alone().map(lambda run: choose(run.stop - run.start), count, self.step, "Ordering")


class MultiscaleSearch:
    """Finds the nearest of all the points, and the nearest in ever thinner subsets of them.

    The subsets are the first points of the maximin order, which cover the region evenly. So the
    result reaches past a survey line or a cluster, and across a gap, at any density.
    """

    def __init__(self, points: Array, metric: Array | None) -> None:
        self._points, self._metric = points, metric
        self.nearest, self._n, size = NeighborSearch(points, metric), len(points), len(points)
        self._subsets: list[tuple[Array, NeighborSearch]] = []
        self.nearest.rank(size // _THINNING, Workers())
        order = self.nearest.tree.members[np.argsort(self.nearest.tree.ranks, kind="stable")]
        while size := size // _THINNING:
            members = order[:size].copy()
            self._subsets.append((members, NeighborSearch(points[members], metric)))

    def candidates(self, points: Array, own: Array, count: int, workers: Workers) -> Array:
        """Return rows from which to choose `count` neighbours, as an index of the points `own`."""
        nearest, each = min(count, self._n), max(int(_PER_SUBSET * count), _FEWEST_PER_SUBSET)
        rows = np.repeat(own.astype(np.intc)[:, None], nearest + 1, axis=1)
        self.nearest.find(points, rows[:, :-1], workers)
        parts, active, scales = [rows[:, :-1]], np.arange(len(points)), np.zeros(len(points), int)
        radii = self._distances(points, rows[:, -2])
        for members, search in self._subsets if count < self._n else []:
            found = np.empty((len(active), min(each, len(members))), np.intc)
            search.find(points[active], found, workers)
            parts.append(np.repeat(rows[:, -1:], found.shape[1], axis=1))
            parts[-1][active] = members[found]
            wider = self._distances(points[active], members[found[:, -1]])
            scales[active] += wider > _WIDER * radii[active]
            radii[active], active = wider, active[scales[active] < _SCALES]
            if len(members) <= each or not len(active):
                break
        return np.hstack([*parts, rows[:, -1:]])

    def _distances(self, points: Array, members: Array) -> Array:
        lags = transformed(points - self._points[members], self._metric)
        return np.asarray(np.sqrt((lags**2).sum(axis=1)))


def ordered(points: Array, neighbors: int, metric: Array | None, workers: Workers) -> Pattern:
    """Return the nearest predecessors in maximin order: each point is the farthest from those."""
    n, size = len(points), min(neighbors + 1, len(points))
    require_memory(4 * n * size, f"A table of {size - 1:,} neighbours", "Use fewer neighbors.")
    search = NeighborSearch(points, metric)
    tree = search.tree
    search.rank(n, workers)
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
        roots.append(np.linalg.cholesky(widths.T @ widths + _FLAT**2 * identity))
    return bool(np.linalg.cond(np.linalg.solve(*roots)) < _SAME_METRIC)


def local_order(points: Array) -> Array:
    """Return an order in which successive points are close, and so share their neighbours."""
    return Tree(points).members
