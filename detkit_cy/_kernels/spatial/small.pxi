# Linear algebra on LANES small matrices at once, each a lower triangle packed by rows.
# A call to LAPACK for one of them would cost more than its arithmetic.


cdef inline Py_ssize_t packed(Py_ssize_t row) noexcept nogil:
    """Where a row starts."""
    return (row * (row + 1)) >> 1


cdef inline void invert(const lanes* pivot, const lanes* diagonal, double tolerance,
                        lanes* inverse) noexcept nogil:
    cdef Py_ssize_t lane
    cdef double own
    for lane in range(LANES):
        own = (<double*>pivot)[lane]
        (<double*>inverse)[lane] = 1 / own if own > tolerance * (<double*>diagonal)[lane] else 0


cdef cloned factor(Py_ssize_t size, lanes* A, double tolerance, lanes* pivots, lanes* inverses,
                   lanes* work) noexcept nogil:
    """A = L D L^T, with the unit triangular L below the diagonal, which is left as it was.

    A pivot that is not above `tolerance` times its diagonal entry gets an inverse of 0, which
    leaves its row out of all the later ones. `work` has room for 2 * size.
    """
    cdef Py_ssize_t i, j, k, last = size - 1
    cdef lanes s0, s1, s2, t0, t1, t2, link, first, second
    cdef lanes* r0
    cdef lanes* r1
    cdef lanes* r2
    for j in range(size):
        pivots[j] = A[packed(j) + j]
    # Tiles of three rows and two columns hide the latency of their sums, and share their loads.
    for j in range(0, size, 2):
        r0, r1 = A + packed(j), A + packed(j + 1)
        invert(pivots + j, r0 + j, tolerance, inverses + j)
        if j == last:
            break
        s0 = r1[j]
        for k in range(j):
            work[2 * k], work[2 * k + 1] = r0[k] * pivots[k], r1[k] * pivots[k]
            s0 -= r1[k] * work[2 * k]
        r1[j] = link = s0 * inverses[j]
        pivots[j + 1] -= s0 * link
        invert(pivots + j + 1, r1 + j + 1, tolerance, inverses + j + 1)
        for i in range(j + 2, size, 3):  # the last row stands in for missing ones
            r0, r1, r2 = A + packed(i), A + packed(min(i + 1, last)), A + packed(min(i + 2, last))
            s0, s1, s2, t0, t1, t2 = r0[j], r1[j], r2[j], r0[j + 1], r1[j + 1], r2[j + 1]
            for k in range(j):
                first, second = work[2 * k], work[2 * k + 1]
                s0, t0 = s0 - r0[k] * first, t0 - r0[k] * second
                s1, t1 = s1 - r1[k] * first, t1 - r1[k] * second
                s2, t2 = s2 - r2[k] * first, t2 - r2[k] * second
            t0, t1, t2 = t0 - s0 * link, t1 - s1 * link, t2 - s2 * link
            first, second = inverses[j], inverses[j + 1]
            r0[j], r1[j], r2[j] = s0 * first, s1 * first, s2 * first
            r0[j + 1], r1[j + 1], r2[j + 1] = t0 * second, t1 * second, t2 * second
            pivots[i] -= s0 * r0[j] + t0 * r0[j + 1]
            if i + 1 < size:
                pivots[i + 1] -= s1 * r1[j] + t1 * r1[j + 1]
            if i + 2 < size:
                pivots[i + 2] -= s2 * r2[j] + t2 * r2[j + 1]


cdef cloned last_row(Py_ssize_t size, const lanes* L, lanes* u) noexcept nogil:
    """u = the last row of L^-1."""
    cdef Py_ssize_t i, k
    cdef const lanes* row
    cdef lanes own
    memset(u, 0, size * sizeof(lanes))
    u[size - 1] += 1.0
    for i in range(size - 1, 0, -1):
        own, row = u[i], L + packed(i)
        for k in range(i):
            u[k] -= own * row[k]


cdef cloned multiply(Py_ssize_t size, const lanes* A, const lanes* u, lanes* v) noexcept nogil:
    """v = A u, for a symmetric A, two rows at a time."""
    cdef Py_ssize_t i, k
    cdef const lanes* r0
    cdef const lanes* r1
    cdef lanes u0, u1, s0, s1, a0, a1, own
    v[0] = A[0] * u[0]
    for i in range(size % 2, size, 2):
        r0, r1, u0, u1 = A + packed(i), A + packed(i + 1), u[i], u[i + 1]
        s0, s1 = r0[i] * u0 + r1[i] * u1, r1[i] * u0 + r1[i + 1] * u1
        for k in range(i):
            a0, a1, own = r0[k], r1[k], u[k]
            s0, s1, v[k] = s0 + a0 * own, s1 + a1 * own, v[k] + a0 * u0 + a1 * u1
        v[i], v[i + 1] = s0, s1


cdef cloned forward(Py_ssize_t size, const lanes* L, Py_ssize_t count, lanes* V) noexcept nogil:
    """v = L^-1 v for each of the `count` vectors in V, by two rows of four vectors at a time."""
    cdef Py_ssize_t i, k, j
    cdef const lanes* r0
    cdef const lanes* r1
    cdef lanes s0, s1, s2, s3, t0, t1, t2, t3, a, b
    cdef lanes* v0
    cdef lanes* v1
    cdef lanes* v2
    cdef lanes* v3
    for j in range(0, count, 4):
        v0, v1 = V + j * size, V + min(j + 1, count - 1) * size
        v2, v3 = V + min(j + 2, count - 1) * size, V + min(j + 3, count - 1) * size
        for i in range(size % 2, size, 2):
            r0, r1 = L + packed(i), L + packed(i + 1)
            s0, s1, s2, s3 = v0[i], v1[i], v2[i], v3[i]
            t0, t1, t2, t3 = v0[i + 1], v1[i + 1], v2[i + 1], v3[i + 1]
            for k in range(i):
                a, b = r0[k], r1[k]
                s0, s1, s2, s3 = s0 - a * v0[k], s1 - a * v1[k], s2 - a * v2[k], s3 - a * v3[k]
                t0, t1, t2, t3 = t0 - b * v0[k], t1 - b * v1[k], t2 - b * v2[k], t3 - b * v3[k]
            v0[i], v1[i], v2[i], v3[i], b = s0, s1, s2, s3, r1[i]
            v0[i + 1], v1[i + 1] = t0 - b * s0, t1 - b * s1
            v2[i + 1], v3[i + 1] = t2 - b * s2, t3 - b * s3


cdef cloned add_gram(Py_ssize_t size, const lanes* inverses, Py_ssize_t count, const lanes* V,
                     lanes* gram, lanes* work) noexcept nogil:
    """Add V^T D^-1 V / d to the lower triangle of `gram`, with the last row of V at half weight."""
    cdef Py_ssize_t a, b, i, last = size - 1
    cdef lanes total
    for a in range(count):
        for i in range(size):
            work[i] = V[a * size + i] * inverses[i]
        for b in range(a + 1):
            total = 0.5 * work[last] * V[b * size + last]
            for i in range(last):
                total += work[i] * V[b * size + i]
            gram[a * count + b] += total * inverses[last]
