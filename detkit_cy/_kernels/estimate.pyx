"""Determinants of factored matrices, each with an estimate of its rounding error.

Rounding perturbs entry (i, j) of S by about eps a_i b_j, where the weights a and b measure the
terms that were summed into it. That moves log det S by tr(S^-1 E). With G = diag(b) S^-1 diag(a),
independent errors give eps ||G||_F. Equal entries round alike, and then give up to eps ||G||_2
for each row that the largest singular vectors of G spread over. A solve with one pseudo-random
vector gives both in O(n^2), with a step of inverse iteration if they are large. The vector is
fixed, so that results repeat.
"""

from libc.math cimport INFINITY, isfinite, sqrt

from detkit_cy._kernels cimport vectorized

from .arena cimport Arena, take
from .scalars cimport (Det, abs2, at, epsilon, larger, multiply, rescale, scalar, size, stretch,
                       taint, taxicab)
from .tiled cimport cholesky, lu, lu_solve, trsm, whiten

TOLERANCE = tolerance(<double*>NULL)
ALARM = alarm(<double*>NULL)
SINGLE_ALARM = alarm(<float*>NULL)
MARGIN = SAFETY
RUNAWAY = RUNAWAY_GROWTH
# By whether the entries are in single precision.
ROUNDING_SKEW = rounding(<double*>NULL), rounding(<float*>NULL)
ALLOWED_SKEW = leeway(<double*>NULL), leeway(<float*>NULL)

cdef enum:
    STRIP = 8


cdef double largest_entry(int n, const scalar* x) noexcept nogil:
    """The largest size in x, and infinity if an entry is not finite."""
    cdef double lanes[STRIP]
    cdef double poison[STRIP]
    cdef double largest = 0
    cdef int k, i = 0
    if scalar is double:
        if 0 < vectorized.lanes() <= n:
            return vectorized.largest_entry(n, x)
    for k in range(STRIP):
        lanes[k] = poison[k] = 0
    while i <= n - STRIP:
        for k in range(STRIP):
            lanes[k] = larger(size(x[i + k]), lanes[k])
            poison[k] += taint(x[i + k])
        i += STRIP
    for k in range(n - i):
        lanes[k] = larger(size(x[i + k]), lanes[k])
        poison[k] += taint(x[i + k])
    for k in range(STRIP):
        largest = larger(largest, lanes[k] if poison[k] == 0 else INFINITY)
    return largest


cdef scalar* probe(Arena* arena, int n, const double* weights, const scalar* tag) except NULL nogil:
    """The weights times pseudo-random numbers of size 1/2 to 3/2 and either sign."""
    cdef scalar* x = <scalar*>take(arena, n, sizeof(scalar))
    cdef unsigned int state = 12345
    cdef double value
    cdef int i
    for i in range(n):
        value = 2 * scatter(&state) - 1
        value += 0.5 if value > 0 else -0.5
        x[i] = <scalar>(value * weights[i] if weights else value)
    return x


cdef double weigh(int n, scalar* x, const double* weights, double factor) noexcept nogil:
    """x *= factor weights; returns the squared norm of the result, with NaN as infinity."""
    cdef double total = 0
    cdef int i
    for i in range(n):
        x[i] = rescale(x[i], factor, weights[i] if weights else 1)
        total += abs2(x[i])
    return total if isfinite(total) else INFINITY


cdef double breadth(int n, const scalar* x, double norm) noexcept nogil:
    """Over how many entries a vector of this norm is spread."""
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += taxicab(x[i]) / norm
    return total * total if total > 1 else 1


cdef inline bint negligible(double error, const scalar* tag) noexcept nogil:
    """Whether a first estimate is so small that even an unlucky vector cannot have hidden much."""
    return error < tolerance(tag) / 100


cdef int definite_det(Arena* arena, int n, scalar* S, int ld, const double* weights, Det* det,
                      Error* error) except -1 nogil:
    """Factor S = L L^H and multiply `det` by det S. Returns the failing minor's order, or 0.

    A weight is never less than the root of its diagonal entry, and `weights` may be NULL.
    """
    cdef double* own = <double*>take(arena, n, sizeof(double))
    cdef double pivot, norm, rows, top, shrinkage = 0, volume = 1, roundoff = epsilon(S) / 2
    cdef scalar* x
    cdef int i, failed
    for i in range(n):
        own[i] = larger(size(S[at(i, i, ld)]), weights[i] * weights[i] if weights else 0)
    failed = cholesky(n, S, ld)
    if failed:
        return failed
    for i in range(n):
        pivot = abs2(S[at(i, i, ld)])
        stretch(det, pivot)
        volume *= own[i] / pivot
        shrinkage = larger(shrinkage, own[i] / pivot)

    # With a diagonal of at most 1, no eigenvalue is below det / e. That settles most small cases.
    error.typical = error.worst = roundoff * 3 * n * volume
    if negligible(10 * error.worst, S):
        return 0
    for i in range(n):
        own[i] = sqrt(own[i])
    x = probe(arena, n, own, S)
    whiten(n, 1, S, ld, x, n)
    error.typical = error.worst = roundoff * larger(weigh(n, x, NULL, 1), shrinkage)  # the trace
    if negligible(error.worst, S) or error.worst == INFINITY:
        return 0
    trsm(c"L", c"L", c"C", c"N", n, 1, S, ld, x, n)
    norm = sqrt(weigh(n, x, own, 1))
    rows = breadth(n, x, norm)
    weigh(n, x, own, 1 / norm)
    whiten(n, 1, S, ld, x, n)
    top = weigh(n, x, NULL, 1)
    error.typical = roundoff * larger(larger(norm, top), shrinkage)
    error.worst = larger(larger(error.worst, error.typical), roundoff * top * rows)
    return 0


cdef int triangular_error(Arena* arena, int n, const scalar* LU, int ld, const int* pivots,
                          const double* rows, const double* columns, double roundoff,
                          Error* error) except -1 nogil:
    """The error of log det S, for S = P^T L U, or S = U without `pivots`. Weights may be NULL."""
    cdef scalar* x = probe(arena, n, rows, LU)
    cdef double norm, top, spread
    cdef int i
    if pivots:
        lu_solve(n, 1, LU, ld, pivots, x, n)
    else:
        trsm(c"L", c"U", c"N", c"N", n, 1, LU, ld, x, n)
    norm = sqrt(weigh(n, x, columns, 1))
    error.typical = error.worst = roundoff * norm
    if negligible(100 * epsilon(LU) * norm, LU) or norm == INFINITY:
        return 0
    spread = breadth(n, x, norm)
    weigh(n, x, columns, 1 / norm)
    trsm(c"L", c"U", c"C", c"N", n, 1, LU, ld, x, n)
    if pivots:
        trsm(c"L", c"L", c"C", c"U", n, 1, LU, ld, x, n)
        for i in reversed(range(n)):
            x[i], x[pivots[i] - 1] = x[pivots[i] - 1], x[i]
    top = sqrt(weigh(n, x, rows, 1))
    error.typical = roundoff * larger(norm, top)
    error.worst = larger(error.typical, roundoff * top * sqrt(spread * breadth(n, x, top)))
    return 0


cdef double lu_det(int m, int n, scalar* A, int ld, int* pivots, Det* det) except -1 nogil:
    """Factor P A = L U and multiply `det` by det P det U. Returns the largest entry of U.

    Its diagonal would not do: two entries that grew can cancel there, and leave their errors.
    """
    cdef double largest = 0
    cdef int j
    lu(m, n, A, ld, pivots)
    for j in range(n):
        multiply(det, A[at(j, j, ld)] if pivots[j] == j + 1 else -A[at(j, j, ld)])
        largest = larger(largest, largest_entry(j + 1, A + at(0, j, ld)))
    return largest


cdef int general_det(Arena* arena, int n, scalar* S, int ld, int* pivots, const double* rows,
                     const double* columns, Det* det, Error* error) except -1 nogil:
    """Multiply `det` by det S. Returns whether LU grew far past the usual n^(2/3)."""
    cdef double growth, row = 0, column = 0
    cdef bint runaway
    cdef int i
    for i in range(n):
        row, column = larger(row, rows[i]), larger(column, columns[i])
    growth = larger(lu_det(n, n, S, ld, pivots, det) / (row * column), 1)
    runaway = growth >= min(<double>RUNAWAY_GROWTH, 64 + 4.0 * n)
    if growth == INFINITY or det.mantissa == 0:
        error.typical = error.worst = INFINITY if runaway else 0
    else:
        growth = larger(growth / 4, 1)  # most entries stay well below the largest
        triangular_error(arena, n, S, ld, pivots, rows, columns, growth * epsilon(S) / 2, error)
    return runaway
