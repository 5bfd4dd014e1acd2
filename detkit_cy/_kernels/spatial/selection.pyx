"""Choose a point's neighbours among candidates, each the one that most lowers its variance.

This is a Cholesky factorization of the candidates' covariance whose pivot is the candidate with the
largest partial correlation with the point. The last neighbours mostly average noise, and hardly
depend on each other, so they are all chosen by the partial correlations of the last step.
"""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

import numpy as np

from .elementary cimport Word
from .functions cimport SumOfProducts
from .simd cimport cloned

# A candidate whose variance has fallen to this share is a repeat of others, up to rounding.
cdef double REDUNDANT = 1e-12
# The factorization ends at this share of the neighbours, or when no candidate lowers the variance
# by this share.
cdef double PIVOTED = 0.6, NEGLIGIBLE = 2e-3

# A candidate's key has the bits of its gain, and in place of these last ones, this less its number.
# Integer maxima vectorize, and the largest key names the first of the best candidates.
cdef enum:
    NUMBER = 0xFFFFFF


cdef cloned find_distinct(Py_ssize_t size, const int* row, int* members,
                          Py_ssize_t* count) noexcept nogil:
    """List each member of a row once. The row's last comes first."""
    cdef Py_ssize_t i, j, found = 1
    cdef int member, repeats
    members[0] = row[size - 1]
    for i in range(size - 1):
        member, repeats = row[i], 0
        for j in range(found):
            repeats += members[j] == member
        members[found] = member
        found += repeats == 0
    count[0] = found


cdef cloned eliminate(Py_ssize_t count, Py_ssize_t step, Py_ssize_t pivot, double* L,
                      Py_ssize_t stride, double* variances, double* covariances) noexcept nogil:
    """Turn row `step` of L from the pivot's covariances into a row of the factor, and apply it.

    `variances`, and `covariances` with member 0, become conditional on the pivot as well.
    """
    cdef double* row = L + step * stride
    cdef double a, b, c, d
    cdef Py_ssize_t i, _
    for _ in range(step // 4):
        a, b, c, d = L[pivot], L[stride + pivot], L[2 * stride + pivot], L[3 * stride + pivot]
        for i in range(count):
            row[i] = row[i] - a * L[i] - b * L[stride + i] - (
                c * L[2 * stride + i] + d * L[3 * stride + i]
            )
        L += 4 * stride
    for _ in range(step % 4):
        a = L[pivot]
        for i in range(count):
            row[i] -= a * L[i]
        L += stride
    a = 1 / sqrt(variances[pivot])
    b, variances[pivot] = a * covariances[pivot], 0
    for i in range(count):
        row[i] = c = a * row[i]
        variances[i] -= c * c
        covariances[i] -= b * c


cdef cloned find_keys(Py_ssize_t count, const double* variances, const double* covariances,
                      const double* floors, int64_t* keys) noexcept nogil:
    """Write into each key how much its member would lower the variance of member 0.

    The key of a member that is no candidate is -1, and stays so.
    """
    cdef Py_ssize_t i
    cdef Word gain
    for i in range(count):
        gain.real = fabs(covariances[i] * (covariances[i] / variances[i]))
        gain.real = gain.real if variances[i] > floors[i] else 0
        keys[i] = <int64_t>(gain.bits >> 24 << 24) | (keys[i] if keys[i] < 0 else keys[i] & NUMBER)


cdef cloned find_largest(Py_ssize_t count, const int64_t* keys, int64_t* out) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t largest = -1
    for i in range(count):
        largest = max(largest, keys[i])
    out[0] = largest


cdef class Selection:
    """The workspace for one row of candidates at a time. Member 0 is the point itself."""

    cdef SumOfProducts kernel
    cdef const double[:, ::1] given, points
    cdef const double[::1] alpha
    cdef double noise
    cdef Py_ssize_t count, stride
    cdef int[::1] members
    cdef int64_t[::1] keys
    cdef double[:, ::1] x, lags, L
    cdef double[::1] variances, covariances, floors

    def __init__(self, source, points, noise, alpha, Py_ssize_t size, Py_ssize_t wanted):
        self.points, self.noise, self.alpha = points, noise, alpha
        n, dimension = points.shape
        if isinstance(source, SumOfProducts):
            self.kernel = source
            self.kernel.require_dimension(dimension)
        elif source.shape == (n, n):
            self.given = source
        else:
            raise ValueError("Expected the covariance matrix of the points.")
        self.stride = (size + 7) // 8 * 8
        self.members, self.keys = np.empty(size + 1, np.intc), np.empty(self.stride, np.int64)
        self.x, self.lags = self.rows(dimension), self.rows(dimension)
        self.L = self.rows(wanted + 1)
        self.variances, self.covariances, self.floors = self.rows(3)

    cdef rows(self, Py_ssize_t count):
        """Return zeroed rows that each start a cache line."""
        memory = np.zeros(count * self.stride + 8)
        start = -memory.ctypes.data % 64 // 8
        return memory[start : start + count * self.stride].reshape(count, self.stride)

    cdef void covariances_of(self, Py_ssize_t j, double* out) noexcept nogil:
        cdef Py_ssize_t i
        if self.kernel is None:
            for i in range(self.count):
                out[i] = self.given[self.members[j], self.members[i]]
        else:
            self.kernel.row(self.padded(), self.points.shape[1], &self.points[self.members[j], 0],
                            &self.x[0, 0], self.stride, &self.lags[0, 0], out, NULL)

    cdef inline Py_ssize_t padded(self) noexcept nogil:
        """The count in whole vectors. Results for the entries beyond the count are never read."""
        return (self.count + 7) // 8 * 8

    cdef void load(self, Py_ssize_t size, const int* row) noexcept nogil:
        cdef Py_ssize_t i, axis
        cdef int member
        find_distinct(size, row, &self.members[0], &self.count)
        for i in range(self.count):
            for axis in range(self.points.shape[1]):
                self.x[axis, i] = self.points[self.members[i], axis]
        self.covariances_of(0, &self.covariances[0])
        for i in range(self.count):
            member = self.members[i]
            self.variances[i] = self.noise + self.alpha[member] + (
                self.given[member, member] if self.kernel is None else self.covariances[0]
            )
            self.floors[i] = REDUNDANT * self.variances[i]
        for i in range(self.padded()):
            self.keys[i] = NUMBER - i if 0 < i < self.count else -1

    cdef void choose(self, Py_ssize_t wanted, int* out) noexcept nogil:
        cdef Py_ssize_t found, best, count = self.padded()
        cdef double* variances = &self.variances[0]
        cdef double* covariances = &self.covariances[0]
        cdef bint is_factoring = True
        cdef int64_t key
        cdef Word gain
        for found in range(wanted + 1):
            out[found] = self.members[0]
        for found in range(min(wanted, self.count - 1)):
            if is_factoring:
                find_keys(count, variances, covariances, &self.floors[0], &self.keys[0])
            find_largest(count, &self.keys[0], &key)
            best, gain.bits = NUMBER - (key & NUMBER), key & ~<int64_t>NUMBER
            out[found], self.keys[best] = self.members[best], -1
            is_factoring = is_factoring and found < PIVOTED * wanted and (
                variances[0] > self.floors[0] and gain.real > NEGLIGIBLE * variances[0]
            )
            if is_factoring:
                self.covariances_of(best, &self.L[found, 0])
                eliminate(count, found, best, &self.L[0, 0], self.stride, variances, covariances)


def select(source, points, noise, alpha, const int[:, ::1] candidates not None,
           int[:, ::1] out not None):
    """Write into each row of `out` the best of that row of `candidates`, and then the point itself.

    The point is last in both, and fills the places of neighbours that it lacks. A candidate may be
    listed twice. `source` is a SumOfProducts or the covariance matrix of all the `points`, to
    whose diagonal `noise` and `alpha` are added.
    """
    cdef Py_ssize_t i, size = candidates.shape[1], wanted = out.shape[1] - 1
    if not (
        0 <= np.min(candidates) <= np.max(candidates) < len(points) == len(alpha)
        and out.shape[0] == candidates.shape[0]
        and 0 <= wanted < size < NUMBER
    ):
        raise ValueError("The points, the candidates and the result do not match.")
    cdef Selection selection = Selection(source, points, noise, alpha, size, wanted)
    with nogil:
        for i in range(candidates.shape[0]):
            selection.load(size, &candidates[i, 0])
            selection.choose(wanted, &out[i, 0])
