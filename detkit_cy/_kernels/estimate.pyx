"""Determinants of factored matrices, each with an estimate of its rounding error.

Rounding perturbs entry (i, j) of S by about eps a_i b_j, where the weights a and b measure the
terms that were summed into it. That moves log det S by tr(S^-1 E), which for independent errors
is eps ||diag(b) S^-1 diag(a)||_F. A solve with one pseudo-random vector gives that norm in O(n^2),
and a step of inverse iteration confirms it when it is large. The vector is fixed, so that results
repeat.
"""

from libc.math cimport INFINITY, isfinite, sqrt

from .arena cimport Arena, take
from .scalars cimport Det, abs2, at, epsilon, larger, multiply, rescale, scalar, size, stretch
from .tiled cimport cholesky, lu, lu_solve, trsm, whiten


cdef scalar* probe(Arena* arena, int n, const double* weights, const scalar* tag) except NULL nogil:
    """The weights times pseudo-random numbers of size 1/2 to 3/2 and either sign."""
    cdef scalar* x = <scalar*>take(arena, n, sizeof(scalar))
    cdef unsigned int state = 12345
    cdef double value
    cdef int i
    for i in range(n):
        state = state * 1664525u + 1013904223u
        value = state / 2147483648.0 - 1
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


cdef inline bint negligible(double error, const scalar* tag) noexcept nogil:
    """Whether a first estimate is so small that even an unlucky vector cannot have hidden much."""
    return error < tolerance(tag) / 100


cdef int definite_det(Arena* arena, int n, scalar* S, int ld, const double* weights, Det* det,
                      double* error) except -1 nogil:
    """Factor S = L L^H and multiply `det` by det S. Returns the failing minor's order, or 0.

    A weight is never less than the root of its diagonal entry, and `weights` may be NULL.
    """
    cdef double* own = <double*>take(arena, n, sizeof(double))
    cdef double pivot, norm, worst = 0, volume = 1, roundoff = epsilon(S) / 2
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
        worst = larger(worst, own[i] / pivot)

    # With a diagonal of at most 1, no eigenvalue is below det / e. That settles most small cases.
    error[0] = roundoff * 3 * n * volume
    if negligible(10 * error[0], S):
        return 0
    for i in range(n):
        own[i] = sqrt(own[i])
    x = probe(arena, n, own, S)
    whiten(n, 1, S, ld, x, n)
    error[0] = roundoff * larger(weigh(n, x, NULL, 1), worst)
    if not negligible(error[0], S) and error[0] < INFINITY:
        trsm(c"L", c"L", c"C", c"N", n, 1, S, ld, x, n)
        norm = sqrt(weigh(n, x, own, 1))
        weigh(n, x, own, 1 / norm)
        whiten(n, 1, S, ld, x, n)
        error[0] = roundoff * larger(larger(norm, weigh(n, x, NULL, 1)), worst)
    return 0


cdef double inverse_norm(Arena* arena, int n, const scalar* LU, int ld, const int* pivots,
                         const double* rows, const double* columns) except -1 nogil:
    """About ||diag(columns) S^-1 diag(rows)||_F, for S = P^T L U, or S = U without `pivots`."""
    cdef scalar* x = probe(arena, n, rows, LU)
    cdef double norm
    cdef int i
    if pivots:
        lu_solve(n, 1, LU, ld, pivots, x, n)
    else:
        trsm(c"L", c"U", c"N", c"N", n, 1, LU, ld, x, n)
    norm = sqrt(weigh(n, x, columns, 1))
    if negligible(100 * epsilon(LU) * norm, LU) or norm == INFINITY:
        return norm
    weigh(n, x, columns, 1 / norm)
    trsm(c"L", c"U", c"C", c"N", n, 1, LU, ld, x, n)
    if pivots:
        trsm(c"L", c"L", c"C", c"U", n, 1, LU, ld, x, n)
        for i in reversed(range(n)):
            x[i], x[pivots[i] - 1] = x[pivots[i] - 1], x[i]
    return larger(norm, sqrt(weigh(n, x, rows, 1)))


cdef double diagonal_product(int n, const scalar* U, int ld, Det* det) noexcept nogil:
    """Multiply `det` by the diagonal of U, and return its largest entry."""
    cdef double largest = 0
    cdef int i
    for i in range(n):
        multiply(det, U[at(i, i, ld)])
        largest = larger(largest, size(U[at(i, i, ld)]))
    return largest if isfinite(det.mantissa) else INFINITY


cdef bint is_odd(int n, const int* pivots) noexcept nogil:
    cdef bint odd = False
    cdef int i
    for i in range(n):
        odd ^= pivots[i] != i + 1
    return odd


cdef double general_det(Arena* arena, int n, scalar* S, int ld, int* pivots, const double* rows,
                        const double* columns, Det* det, double* error) except -1 nogil:
    """Factor P S = L U and multiply `det` by det S. Returns the growth of the pivots."""
    cdef double growth, row = 0, column = 0
    cdef int i
    lu(n, n, S, ld, pivots)
    for i in range(n):
        row, column = larger(row, rows[i]), larger(column, columns[i])
    growth = larger(diagonal_product(n, S, ld, det) / (row * column), 1)
    if is_odd(n, pivots):
        det.phase = -det.phase
    if growth == INFINITY:
        error[0] = INFINITY
    elif det.mantissa == 0:
        error[0] = 0
    else:
        error[0] = epsilon(S) / 2 * growth * inverse_norm(arena, n, S, ld, pivots, rows, columns)
    return growth
