"""Bases of the column space of X: the scaled columns themselves, or [I; B] by elimination."""

from libc.math cimport isfinite, ldexp

from detkit_cy._kernels cimport vectorized

from .arena cimport Arena, take
from .estimate cimport (RUNAWAY_GROWTH, SAFETY, Error, alarm, definite_det, largest_entry, lu_det,
                        tolerance, triangular_error)
from .householder cimport qr
from .load cimport padded
from .scalars cimport (Det, at, combine, epsilon, exponent_of, larger, logarithm, prefetch, rescale,
                       scalar, size, unit_det)
from .tiled cimport herk, trsm

cdef enum:
    STRIP = 8  # columns of a strided X that are copied together
    BAND = 64  # likewise, by the vector kernel


cdef bint normalize(int n, scalar* x, const double* scale, Det* det) noexcept nogil:
    """x = scale x / 2^e with its largest entry near 1, and det *= 2^e. False if x is not finite."""
    cdef double largest = largest_entry(n, x), first, second
    cdef int i, exponent, more
    if not isfinite(largest):
        return False
    if det == NULL:
        return True
    exponent = exponent_of(largest)
    first, second = ldexp(1, -(exponent // 2)), ldexp(1, exponent // 2 - exponent)
    if scale == NULL:
        for i in range(n):
            x[i] = rescale(x[i], first, second)
    else:
        largest = 0
        for i in range(n):
            largest = larger(largest, size(x[i]) * first * second * scale[i])
        more = max(exponent_of(largest), -1000)
        for i in range(n):
            x[i] = rescale(x[i], ldexp(scale[i], -more - exponent // 2), second)
        exponent += more
    det.exponent += exponent
    return True


cdef int copy_columns(const Strided* X, int left, scalar* out, int ld) noexcept nogil:
    """Copy as many columns from `left` on as suits the layout of X. Returns where they end."""
    cdef Py_ssize_t down = X.row_step, across = X.column_step, item = sizeof(scalar)
    cdef const char* start = X.data + left * across
    cdef int i, j, count = min(<int>STRIP, X.p - left)
    out += at(0, left, ld)
    if down == item or count == 1:
        for i in range(X.n):
            out[i] = (<const scalar*>(start + i * down))[0]
        return left + 1
    if scalar is double:
        if across == item and down % item == 0 and vectorized.lanes():
            count = min(<int>BAND, X.p - left)
            vectorized.transpose(count, X.n, <const double*>start, down // item, out, ld)
            return left + count
    for i in range(X.n):
        prefetch(start + i * down + 2 * STRIP * across)
        for j in range(count):
            out[at(i, j, ld)] = (<const scalar*>(start + i * down + j * across))[0]
    return left + count


cdef bint gather(const Strided* X, const double* scale, scalar* out, int ld,
                 Det* det) noexcept nogil:
    """Copy diag(scale) X, normalizing its columns into `det` if given. False if not finite."""
    cdef int j, right, left = 0
    while left < X.p:
        right = copy_columns(X, left, out, ld)
        for j in range(left, right):
            if not normalize(X.n, out + at(0, j, ld), scale, det):
                return False
        left = right
    return True


cdef int eliminate(Arena* arena, Elimination* basis, const Strided* X, const double* scale,
                   scalar* LU, int ld, int* order) except -1 nogil:
    """Fill in `basis` for diag(scale) X, with n x p of storage at LU and n at `order`."""
    cdef int i, j, n = X.n, p = X.p
    cdef int* pivots = <int*>take(arena, p, sizeof(int))
    cdef double growth
    cdef Error error
    basis.B, basis.ld, basis.order, basis.det = LU + p, ld, order, unit_det()
    basis.suspect, basis.unstable, basis.odd = True, True, False
    for i in range(n):
        order[i] = i
    if not gather(X, scale, LU, ld, &basis.det):
        return 0
    growth = lu_det(n, p, LU, ld, pivots, &basis.det)
    for i in range(p):
        if pivots[i] != i + 1:
            order[i], order[pivots[i] - 1] = order[pivots[i] - 1], order[i]
            basis.odd, basis.det.phase = not basis.odd, -basis.det.phase
    if basis.det.mantissa == 0:
        return 0
    trsm(c"R", c"L", c"N", c"U", n - p, p, LU, ld, LU + p, ld)
    for j in range(p):
        growth = larger(growth, largest_entry(n - p, LU + at(p, j, ld)))
    basis.unstable = not growth < RUNAWAY_GROWTH
    if not basis.unstable:
        triangular_error(arena, p, LU, ld, NULL, NULL, NULL, epsilon(LU), &error)
        basis.suspect = not error.typical * larger(16.0 * n, <double>SAFETY / alarm(LU)) < 1
    return 0


cdef const Elimination* new_basis(Arena* arena, const Strided* X, const double* scale,
                                  const scalar* tag) except NULL nogil:
    """As `eliminate`, in memory from the arena."""
    cdef int ld = padded(X.n, sizeof(scalar))
    cdef Elimination* basis = <Elimination*>take(arena, 1, sizeof(Elimination))
    cdef scalar* LU = <scalar*>take(arena, <size_t>ld * X.p, sizeof(scalar))
    eliminate(arena, basis, X, scale, LU, ld, <int*>take(arena, X.n, sizeof(int)))
    return basis


cdef void expand(const Elimination* basis, int n, int p, scalar* out) noexcept nogil:
    """Write out [I; B], with the rows back in their first order."""
    cdef const scalar* B = <scalar*>basis.B
    cdef int i, j
    for j in range(p):
        for i in range(p):
            out[at(basis.order[i], j, n)] = 1 if i == j else 0
        for i in range(n - p):
            out[at(basis.order[p + i], j, n)] = B[at(i, j, basis.ld)]


cdef int log_gram(Arena* arena, const Elimination* basis, const Strided* X, const scalar* B,
                  double* value) except -1 nogil:
    """log det X^H X, as log |det X_1|^2 det(I + B^H B), through the shorter side of B."""
    cdef int i, n = X.n, p = X.p, q = n - p, k = min(p, q)
    cdef Det factor = basis.det, det = unit_det()
    cdef Error error
    cdef scalar* work
    if basis.unstable:
        work, factor = <scalar*>take(arena, <size_t>n * p, sizeof(scalar)), unit_det()
        gather(X, NULL, work, n, &factor)
        qr(arena, n, p, work, n, &factor)
    else:
        work = <scalar*>take(arena, <size_t>k * k, sizeof(scalar))
        herk(c"C" if p <= q else c"N", k, n - k, 1, B, basis.ld, 0, work, k)
        for i in range(k):
            work[at(i, i, k)] = work[at(i, i, k)] + 1
        if (definite_det(arena, k, work, k, NULL, &det, &error)
                or error.typical > tolerance(B) / 1000):
            det, work = unit_det(), <scalar*>take(arena, <size_t>n * p, sizeof(scalar))
            expand(basis, n, p, work)
            qr(arena, n, p, work, n, &factor)
    combine(&det, &factor, &factor)
    value[0] = logarithm(&det)
    return 0
