"""A k-d tree that orders points far apart first, and finds the nearest of those that come earlier.

Node k has the children 2k and 2k + 1, and halves its run of points between them. Distances are
squared throughout. Ties fall by position in the tree, so every result is reproducible.
"""

from libc.limits cimport INT_MAX
from libc.math cimport INFINITY

import numpy as np

cdef enum:
    LEAF = 24  # the most points in a leaf


cdef struct Query:
    const double* point
    int before  # only points of a lower rank count
    Py_ssize_t wanted, found
    double radius  # a point must be nearer than this to be among those found
    double* distances
    int* positions


cdef Py_ssize_t bound(const double* points, Py_ssize_t count, Py_ssize_t dimension,
                      double* box) noexcept nogil:
    """Write the least and the largest of each coordinate into `box`. Return the longest axis."""
    cdef Py_ssize_t i, axis, longest = 0
    cdef double low, high, x, span = 0
    for axis in range(dimension):
        low = high = points[axis]
        for i in range(count):
            x = points[i * dimension + axis]
            low, high = min(low, x), max(high, x)
        box[2 * axis], box[2 * axis + 1] = low, high
        if high - low > span:
            longest, span = axis, high - low
    return longest


cdef void partition(double* points, int* members, Py_ssize_t dimension, Py_ssize_t axis,
                    Py_ssize_t left, Py_ssize_t right, Py_ssize_t middle) noexcept nogil:
    """Hoare's selection, with scrambled pivots: sorted data and grids are the usual input."""
    cdef Py_ssize_t i, j, k
    cdef size_t scramble = right
    cdef const double* keys = points + axis
    cdef double* first
    cdef double* second
    cdef double pivot
    while left < right:
        scramble = scramble * 1664525U + 1013904223U
        pivot = keys[(left + (scramble >> 8) % <size_t>(right - left + 1)) * dimension]
        i, j = left, right
        while i <= j:
            while keys[i * dimension] < pivot:
                i += 1
            while keys[j * dimension] > pivot:
                j -= 1
            if i <= j:
                first, second = points + i * dimension, points + j * dimension
                for k in range(dimension):
                    first[k], second[k] = second[k], first[k]
                members[i], members[j] = members[j], members[i]
                i, j = i + 1, j - 1
        if j < middle:
            left = i
        if middle < i:
            right = j


cdef checked_copy(points):
    if not (0 < points.shape[0] < INT_MAX and points.shape[1]):
        raise ValueError(f"Expected 1 to {INT_MAX - 1:,} points, not shape {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError("Expected finite points.")
    return np.array(points, float, order="C")


def pair_up(points):
    """Return rows with the numbers of two close points. Of an odd count, one point is left out."""
    cdef double[:, ::1] x = checked_copy(points)
    members = np.arange(x.shape[0], dtype=np.intc)
    cdef int[::1] member = members
    cdef double[::1] box = np.empty(2 * x.shape[1])
    with nogil:
        halve(&x[0, 0], &member[0], x.shape[0], x.shape[1], &box[0])
    return members[:x.shape[0] // 2 * 2].reshape(-1, 2)


cdef void halve(double* points, int* members, Py_ssize_t count, Py_ssize_t dimension,
                double* box) noexcept nogil:
    """Sort points as a k-d tree whose leaves are pairs."""
    cdef Py_ssize_t middle = (count + 1) // 4 * 2
    if count > 2:
        partition(points, members, dimension, bound(points, count, dimension, box), 0, count - 1,
                  middle)
        halve(points, members, middle, dimension, box)
        halve(points + middle * dimension, members + middle, count - middle, dimension, box)


cdef class Tree:
    """The tree of finite `points` (n, d). `members` lists their numbers in the tree's order.

    All have rank 0 until `choose` is called, and then those that it has not ranked have rank n.
    Threads may share a tree for `nearest`.
    """

    cdef readonly object members, ranks
    cdef Py_ssize_t n, dimension, first_leaf, chosen
    cdef double[:, ::1] points, boxes
    cdef double[::1] separations, largest
    cdef int[::1] member, rank, earliest

    def __init__(self, points):
        self.n, self.dimension = points.shape
        self.points = checked_copy(points)
        self.first_leaf = 1
        while self.first_leaf * LEAF < self.n:
            self.first_leaf *= 2
        self.boxes = np.empty((2 * self.first_leaf, 2 * self.dimension))
        self.member = self.members = np.arange(self.n, dtype=np.intc)
        self.rank = self.ranks = np.zeros(self.n, np.intc)
        self.earliest = np.zeros(2 * self.first_leaf, np.intc)
        with nogil:
            self.build(1, 0, self.n)

    cdef void build(self, Py_ssize_t node, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t middle = (start + stop) // 2
        cdef Py_ssize_t axis = bound(&self.points[start, 0], stop - start, self.dimension,
                                     &self.boxes[node, 0])
        if node < self.first_leaf:
            partition(&self.points[0, 0], &self.member[0], self.dimension, axis, start, stop - 1,
                      middle)
            self.build(2 * node, start, middle)
            self.build(2 * node + 1, middle, stop)

    cdef inline double distance(self, const double* point, Py_ssize_t i) noexcept nogil:
        cdef const double* other = &self.points[i, 0]
        cdef double total = 0
        cdef Py_ssize_t axis
        for axis in range(self.dimension):
            total += (point[axis] - other[axis]) * (point[axis] - other[axis])
        return total

    cdef inline double box_distance(self, const double* point, Py_ssize_t node) noexcept nogil:
        cdef const double* box = &self.boxes[node, 0]
        cdef double gap, total = 0
        cdef Py_ssize_t axis
        for axis in range(self.dimension):
            gap = point[axis] - min(max(point[axis], box[2 * axis]), box[2 * axis + 1])
            total += gap * gap
        return total

    def choose(self, Py_ssize_t count):
        """Rank up to `count` more points, each the farthest from all those before it.

        The first is the tree's median, on the line that halves the points.
        """
        cdef Py_ssize_t position, stop = min(self.n, self.chosen + count)
        if not self.chosen:
            # A point's distance from the chosen ones, or -1 once chosen, and a node's largest.
            self.separations = np.full(self.n, INFINITY)
            self.largest = np.full(2 * self.first_leaf, INFINITY)
            self.rank[:] = self.n
            self.earliest[:] = self.n
        with nogil:
            while self.chosen < stop:
                position = self.farthest() if self.chosen else self.n // 2
                self.separations[position], self.rank[position] = -1, self.chosen
                self.update(position, 1, 0, self.n)
                self.chosen += 1

    cdef Py_ssize_t farthest(self) noexcept nogil:
        cdef Py_ssize_t node = 1, start = 0, stop = self.n
        while node < self.first_leaf:
            if self.largest[2 * node] >= self.largest[2 * node + 1]:
                node, stop = 2 * node, (start + stop) // 2
            else:
                node, start = 2 * node + 1, (start + stop) // 2
        while start < stop - 1 and self.separations[start] < self.largest[node]:
            start += 1
        return start

    cdef void update(self, Py_ssize_t position, Py_ssize_t node, Py_ssize_t start,
                     Py_ssize_t stop) noexcept nogil:
        """Update the separations under a node for the point just chosen."""
        cdef const double* point = &self.points[position, 0]
        cdef Py_ssize_t i, middle = (start + stop) // 2
        cdef double largest = -1
        if start <= position < stop:
            self.earliest[node] = min(self.earliest[node], self.rank[position])
        elif self.box_distance(point, node) >= self.largest[node]:
            return
        if node < self.first_leaf:
            self.update(position, 2 * node, start, middle)
            self.update(position, 2 * node + 1, middle, stop)
            largest = max(self.largest[2 * node], self.largest[2 * node + 1])
        else:
            for i in range(start, stop):
                self.separations[i] = min(self.separations[i], self.distance(point, i))
                largest = max(largest, self.separations[i])
        self.largest[node] = largest

    def nearest(self, const double[:, ::1] points not None, const int[::1] before not None,
                int[:, :] out not None):
        """Write into each row of `out` the nearest members whose rank is below `before`.

        They come nearest first. Where there are too few, the rest of the row is left as it was.
        """
        cdef Py_ssize_t i, j, count = points.shape[0]
        if not (points.shape[1] == self.dimension and before.shape[0] == out.shape[0] == count):
            raise ValueError("The points, their ranks and the result do not match in shape.")
        if not out.shape[1]:
            return
        cdef double[::1] distances = np.empty(out.shape[1])
        cdef int[::1] positions = np.empty(out.shape[1], np.intc)
        cdef Query query
        query.wanted, query.distances, query.positions = out.shape[1], &distances[0], &positions[0]
        with nogil:
            for i in range(count):
                query.point, query.before = &points[i, 0], before[i]
                query.found, query.radius = 0, INFINITY
                self.search(&query, 1, 0, self.n)
                for j in range(query.found):
                    out[i, j] = self.member[positions[j]]

    cdef void search(self, Query* query, Py_ssize_t node, Py_ssize_t start,
                     Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t i, middle = (start + stop) // 2
        cdef double left, right, distance
        if self.earliest[node] >= query.before:
            return
        if node >= self.first_leaf:
            for i in range(start, stop):
                if self.rank[i] < query.before:
                    distance = self.distance(query.point, i)
                    if distance < query.radius:
                        admit(query, distance, i)
            return
        left = self.box_distance(query.point, 2 * node)
        right = self.box_distance(query.point, 2 * node + 1)
        if left <= right and left < query.radius:
            self.search(query, 2 * node, start, middle)
        if right < query.radius:
            self.search(query, 2 * node + 1, middle, stop)
        if right < left < query.radius:
            self.search(query, 2 * node, start, middle)


cdef inline void admit(Query* query, double distance, int position) noexcept nogil:
    """Insert a point among those found, which are sorted, in place of the farthest if need be."""
    query.found = min(query.found + 1, query.wanted)
    cdef Py_ssize_t i = query.found - 1
    while i and query.distances[i - 1] > distance:
        query.distances[i], query.positions[i] = query.distances[i - 1], query.positions[i - 1]
        i -= 1
    query.distances[i], query.positions[i] = distance, position
    if query.found == query.wanted:
        query.radius = query.distances[query.wanted - 1]
