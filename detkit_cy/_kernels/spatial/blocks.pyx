"""Regress each point on its neighbours: one small covariance block for each row of an index.

A row of the index lists the neighbours and then the point itself, which also fills the places of
the neighbours that it lacks. With the block as L D L^T for a unit triangular L, the last row u of
L^-1 is the contrast of the point with its prediction, and the last pivot d is its variance.
The derivatives follow Guinness (2021), "Gaussian process learning via Fisher scoring of Vecchia's
approximation".
"""

from libc.math cimport INFINITY
from libc.string cimport memset

import numpy as np

from .functions cimport SumOfProducts
from .simd cimport LANES, cloned, lanes

include "small.pxi"

# A pivot below this share of its diagonal entry is no more than rounding.
cdef double SINGULAR = 2e-14


cdef cloned subtract(Py_ssize_t size, Py_ssize_t dimension, bint isotropic, const lanes* x,
                     lanes* lags) noexcept nogil:
    """Write the lags among the points of a block, as SumOfProducts takes them."""
    cdef Py_ssize_t axis, i, j
    cdef lanes own
    cdef lanes* row
    for axis in range(dimension):
        for i in range(size):
            own, row = x[i], lags + packed(i) + (0 if isotropic else axis * packed(size))
            if not isotropic:
                for j in range(i + 1):
                    row[j] = x[j] - own
            elif axis:
                for j in range(i + 1):
                    row[j] += (x[j] - own) * (x[j] - own)
            else:
                for j in range(i + 1):
                    row[j] = (x[j] - own) * (x[j] - own)
        x += size


cdef class Batch:
    """The blocks of LANES rows of the index at a time, factored side by side.

    `source` is a SumOfProducts, or the packed lower triangles (rows, 1 + derivatives, entries) of
    the blocks and their derivatives. The diagonal gets `noise` plus the point's entry of `alpha`.
    """

    cdef SumOfProducts kernel
    cdef const double[:, :, ::1] given
    cdef const double[:, ::1] points, Z
    cdef const double[::1] alpha
    cdef const int[:, ::1] index
    cdef double noise
    cdef Py_ssize_t size, entries, n_derivatives, filled
    cdef const int* rows[8]
    cdef list memory
    cdef lanes* A
    cdef lanes* lags
    cdef lanes* x
    cdef lanes* pivots
    cdef lanes* inverses
    cdef lanes* u
    cdef lanes* work

    def __init__(self, source, const double[:, ::1] points not None, double noise,
                 const double[::1] alpha not None, const int[:, ::1] index not None,
                 const double[:, ::1] Z not None, bint derivatives):
        cdef Py_ssize_t n = points.shape[0]
        self.points, self.noise, self.alpha, self.index, self.Z = points, noise, alpha, index, Z
        self.size, self.entries, self.memory = index.shape[1], packed(index.shape[1]), []
        if not (alpha.shape[0] == Z.shape[0] == n and 0 <= np.min(index) <= np.max(index) < n):
            raise ValueError("The points, their data and their neighbours do not match.")
        if isinstance(source, SumOfProducts):
            self.kernel = source
            self.kernel.require_dimension(points.shape[1])
            self.n_derivatives = self.kernel.n_derivatives if derivatives else 0
            self.lags = self.take(self.kernel.axes * self.entries)
        else:
            self.given = source
            self.n_derivatives = self.given.shape[1] - 1
            if self.n_derivatives < 0 or source.shape[::2] != (index.shape[0], self.entries):
                raise ValueError("Expected a packed block for each row of the index.")
        self.A = self.take((1 + self.n_derivatives) * self.entries)
        self.x = self.take(points.shape[1] * self.size)
        self.pivots, self.inverses = self.take(self.size), self.take(self.size)
        self.u, self.work = self.take(self.size), self.take(2 * self.size)

    cdef lanes* take(self, Py_ssize_t count) except NULL:
        """Zeroed room for `count` lanes that starts a cache line, and lives as long as self."""
        cdef double[::1] room = np.zeros(count * LANES + 8)
        self.memory.append(room)
        return <lanes*>((<size_t>&room[0] + 63) & ~<size_t>63)

    cdef void load(self, Py_ssize_t start) noexcept nogil:
        """Factor the blocks from row `start` on. Lanes past the last row repeat it."""
        cdef Py_ssize_t lane, i, j, size = self.size, dimension = self.points.shape[1]
        cdef double* A = <double*>self.A
        cdef double* x = <double*>self.x
        cdef const double* source
        cdef const int* row
        self.filled = min(<Py_ssize_t>LANES, self.index.shape[0] - start)
        for lane in range(LANES):
            self.rows[lane] = row = &self.index[start + min(lane, self.filled - 1), 0]
            if self.kernel is None:
                source = &self.given[start + min(lane, self.filled - 1), 0, 0]
                for i in range((1 + self.n_derivatives) * self.entries):
                    A[i * LANES + lane] = source[i]
                continue
            for i in range(size):
                source = &self.points[row[i], 0]
                for j in range(dimension):
                    x[(j * size + i) * LANES + lane] = source[j]
        if self.kernel is not None:
            subtract(size, dimension, self.kernel.axes == 1, self.x, self.lags)
            self.kernel.evaluate(self.entries * LANES, <double*>self.lags, A,
                                 A + self.entries * LANES if self.n_derivatives else NULL,
                                 self.entries * LANES)
        for lane in range(LANES):
            row = self.rows[lane]
            for i in range(size):
                A[(packed(i) + i) * LANES + lane] += self.noise + self.alpha[row[i]]
                if row[i] == row[size - 1] and i < size - 1:
                    self.isolate(lane, i)
        factor(size, self.A, SINGULAR, self.pivots, self.inverses, self.work)
        last_row(size, self.A, self.u)

    cdef void isolate(self, Py_ssize_t lane, Py_ssize_t i) noexcept nogil:
        """Make place i of one block independent of the others, and of the parameters."""
        cdef double* A = <double*>self.A + lane
        cdef Py_ssize_t j, k
        for k in range(1 + self.n_derivatives):
            for j in range(self.size):
                A[(k * self.entries + packed(max(i, j)) + min(i, j)) * LANES] = 0
        A[(packed(i) + i) * LANES] = 1

    cdef inline double contrast(self, Py_ssize_t lane, Py_ssize_t column) noexcept nogil:
        cdef const double* u = <double*>self.u + lane
        cdef const int* row = self.rows[lane]
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.size):
            total += u[i * LANES] * self.Z[row[i], column]
        return total

    cdef double condition(self, Py_ssize_t lane) noexcept nogil:
        """The factor by which log d amplifies rounding in the block. Infinite if singular."""
        cdef const double* A = <double*>self.A + lane
        cdef const double* u = <double*>self.u + lane
        cdef const double* inverses = <double*>self.inverses + lane
        cdef double total = 0, inverse = inverses[(self.size - 1) * LANES]
        cdef Py_ssize_t i
        for i in range(self.size):
            if inverses[i * LANES] == 0:
                return INFINITY
            total += u[i * LANES] * u[i * LANES] * (A[(packed(i) + i) * LANES] * inverse)
        return total


def regress(source, points, noise, alpha, index, Z, double[:, ::1] weights=None):
    """Return, for each row of the index, u^T Z, d, and the condition of d.

    In a singular block, the neighbours that add nothing are left out, and d can be 0 or a rounding
    error of either sign. `weights`, shaped like the index, receives u.
    """
    cdef Batch batch = Batch(source, points, noise, alpha, index, Z, False)
    cdef Py_ssize_t start = 0, lane, i, count = batch.index.shape[0], size = batch.size
    if weights is not None and (weights.shape[0] != count or weights.shape[1] != size):
        raise ValueError("Expected one weight for each entry of the index.")
    results = np.empty((count, batch.Z.shape[1])), np.empty(count), np.empty(count)
    cdef double[:, ::1] contrasts = results[0]
    cdef double[::1] variances = results[1], conditions = results[2]
    with nogil:
        while start < count:
            batch.load(start)
            for lane in range(batch.filled):
                variances[start + lane] = (<double*>batch.pivots)[(size - 1) * LANES + lane]
                for i in range(contrasts.shape[1]):
                    contrasts[start + lane, i] = batch.contrast(lane, i)
                conditions[start + lane] = batch.condition(lane)
                if weights is not None:
                    for i in range(size):
                        weights[start + lane, i] = (<double*>batch.u)[i * LANES + lane]
            start += LANES
    return results


def score(source, points, double noise, alpha, index, Z):
    """Return the derivatives of the restricted likelihood, summed over the rows of the index.

    The last column of Z is the residual from the fitted trend, and the others are a basis of the
    trend that whitening makes orthonormal. The parameters are the source's and then log `noise`.
    The result has Fisher's information, and the gradient as one more row.
    """
    cdef Batch batch = Batch(source, points, noise, alpha, index, Z, True)
    cdef Py_ssize_t start = 0, lane, i, j, size = batch.size
    cdef Py_ssize_t n_derivatives = batch.n_derivatives
    cdef Py_ssize_t vectors = n_derivatives + 2, columns = batch.Z.shape[1]
    cdef lanes* V = batch.take(vectors * size)
    cdef lanes* gram = batch.take(vectors * vectors)
    cdef double* data = <double*>(V + (n_derivatives + 1) * size)
    cdef double contrast
    with nogil:
        while start < batch.index.shape[0]:
            batch.load(start)
            for j in range(n_derivatives):
                multiply(size, batch.A + (1 + j) * batch.entries, batch.u, V + j * size)
            for i in range(size):
                V[n_derivatives * size + i] = noise * batch.u[i]
            memset(data, 0, size * sizeof(lanes))
            for lane in range(batch.filled):
                for j in range(columns):
                    contrast = batch.contrast(lane, j)
                    for i in range(size):
                        data[i * LANES + lane] += contrast * batch.Z[batch.rows[lane][i], j]
            # This term of the data's vector gives the derivative of -log(d) / 2.
            V[vectors * size - 1] -= batch.pivots[size - 1]
            for lane in range(batch.filled, LANES):
                (<double*>batch.inverses)[(size - 1) * LANES + lane] = 0
            forward(size, batch.A, vectors, V)
            add_gram(size, batch.inverses, vectors, V, gram, batch.work)
            start += LANES
    lower = np.asarray(<double[:vectors, :vectors, :LANES]><double*>gram).sum(axis=2)
    return (lower + np.tril(lower, -1).T)[:, :n_derivatives + 1]


def substitute(const int[:, ::1] index not None, const double[:, ::1] weights not None,
               const int[::1] sequence not None, double[:, ::1] B not None, bint transpose):
    """Solve U X = B, or U^T X = B, in place. U has a row of `weights` at the point of each row.

    `sequence` lists the rows so that each comes after those of its neighbours.
    """
    cdef Py_ssize_t step, row, i, j, count = sequence.shape[0], last = index.shape[1] - 1
    if not (
        np.shape(weights) == np.shape(index)
        and 0 <= np.min(index) <= np.max(index) < B.shape[0]
        and 0 <= np.min(sequence) <= np.max(sequence) < index.shape[0]
    ):
        raise ValueError("The weights, the index and the right-hand sides do not match.")
    cdef int source, target
    cdef double weight
    with nogil:
        for step in range(count):
            row = sequence[count - 1 - step if transpose else step]
            for i in range(last):
                weight, source, target = weights[row, i], index[row, i], index[row, last]
                if transpose:
                    source, target = target, source
                for j in range(B.shape[1]):
                    B[target, j] -= weight * B[source, j]
