"""A real covariance factored on the complement of X, and products with its precision M.

There are two routes. Whitening factors all of D A D = L L^T, and with L^-1 F = Q R it has
M = D L^-T (I - Q Q^T) L^-1 D. Elimination needs A definite on the complement alone: with
Z = [-B^T; I] and Z^T D A D Z = L L^T it has M = D Z (L L^T)^-1 Z^T D.
"""

from libc.math cimport INFINITY, sqrt

from detkit_cy._kernels cimport methods, tiled, vectorized

from .arena cimport Arena, Mark, release, take
from .basis cimport Elimination, Strided, expand, new_basis
from .estimate cimport alarm, wants_dither
from .householder cimport apply_q, qr
from .load cimport copy_matrix, ordered, scan_and_attach
from .methods cimport Attempt, reset
from .routes cimport ELIM, Method, Routes, definite_routes, stands, whitens_first
from .scalars cimport Det, at, combine, stretch, unit_det
from .scan cimport BAD_X, DEFINITE, NOT_DEFINITE, OK, Source, dithered, unscale

cdef enum:
    THIN = 8  # up to this many columns, LAPACK's QR costs by its calls and not by its arithmetic
    STRIP = 8

# A difference this much smaller than its terms has lost half its digits.
cdef double cancelled = 1e7
# A column of B whose squared norm is below this has a pivot of leverage near 1.
cdef double high_leverage = 1e-2
CANCELLED, HIGH_LEVERAGE = cancelled, high_leverage


cdef enum Grade:  # of an attempt, from best to worst
    ACCURATE
    CANCELS  # it is accurate, but A is so nearly singular along X that M is a small difference
    INACCURATE
    FAILED


cdef double dot(int n, const double* x, const double* y) noexcept nogil:
    cdef double sums[4]
    cdef int k, i = 0
    sums[0] = sums[1] = sums[2] = sums[3] = 0
    while i <= n - 4:
        for k in range(4):
            sums[k] += x[i + k] * y[i + k]
        i += 4
    for k in range(i, n):
        sums[0] += x[k] * y[k]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef void transpose_lower(int n, const double* A, int lda, double* B, int ldb) noexcept nogil:
    """Write the strict lower triangle of A above the diagonal of B, which may be A."""
    cdef int i, j, first, bottom, top = 0
    while top < n:
        bottom, first = min(top + STRIP, n), top if vectorized.lanes() else 0
        if first:
            vectorized.transpose(bottom - top, first, A + top, lda, B + at(0, top, ldb), ldb)
        for j in range(first, bottom):
            for i in range(max(top, j + 1), bottom):
                B[at(j, i, ldb)] = A[at(i, j, lda)]
        top = bottom


cdef void gram_schmidt(int n, int p, double* Q, double* R) noexcept nogil:
    """Each column is orthogonalized twice, which leaves Q as orthonormal as reflections would."""
    cdef double* column
    cdef double part
    cdef int i, j, k
    for j in range(p):
        column = Q + at(0, j, n)
        for _ in range(2):
            for k in range(j):
                part = dot(n, Q + at(0, k, n), column)
                R[at(k, j, p)] += part
                for i in range(n):
                    column[i] -= part * Q[at(i, k, n)]
        R[at(j, j, p)] = sqrt(dot(n, column, column))
        part = 1 / R[at(j, j, p)]
        for i in range(n):
            column[i] *= part


cdef int orthonormalize(Arena* arena, int n, int p, double* Q, double* R) except -1 nogil:
    """Replace the columns in Q by the Q of their factorization Q R."""
    cdef Det unused = unit_det()
    cdef int i, j
    for j in range(p):
        for i in range(p):
            R[at(i, j, p)] = 0
    if p <= THIN:
        gram_schmidt(n, p, Q, R)
        return 0
    cdef double* V = <double*>take(arena, <size_t>n * p, sizeof(double))
    copy_matrix(n, p, Q, n, V, n)
    cdef const double* triangles = qr(arena, n, p, V, n, &unused)
    for j in range(p):
        copy_matrix(j + 1, 1, V + at(0, j, n), n, R + at(0, j, p), p)
        for i in range(n):
            Q[at(i, j, n)] = i == j
    return apply_q(arena, n, p, V, n, triangles, p, Q, n)


cdef int whiten_frame(Arena* arena, Restricted* r, Det* det) except -1 nogil:
    """Find Q and R, and turn det A into gdet. Returns whether M is a difference that cancels."""
    cdef int j, n = r.n, p = r.p
    cdef double before = 0, after = 0
    expand(r.basis, n, p, r.Q)
    for j in range(p):
        before += dot(n, r.Q + at(0, j, n), r.Q + at(0, j, n))
    tiled.whiten(n, p, r.work, r.ld, r.Q, n)
    orthonormalize(arena, n, p, r.Q, r.R)
    for j in range(p):
        after += dot(p, r.R + at(0, j, p), r.R + at(0, j, p))
        stretch(det, r.R[at(j, j, p)] * r.R[at(j, j, p)])
    combine(det, &r.basis.det, &r.basis.det)
    return after > cancelled * before


cdef int attempt(Arena* arena, Restricted* r, Method method) except -1 nogil:
    """Factor by one route, and return its Grade."""
    cdef Mark mark = arena.top
    cdef bint cancels = False
    cdef Attempt out
    reset(&out)
    r.eliminated = method == ELIM
    if r.eliminated:
        methods.elimination(arena, r.source, r.work, r.p, r.basis, r.basis, True, &out)
    else:
        methods.plain(arena, r.source, r.work, True, &out)
        cancels = not out.failed and whiten_frame(arena, r, &out.det)
    release(arena, mark)
    if out.failed:
        return FAILED
    unscale(r.source, r.p, &out.det)
    r.det, r.error = out.det, out.error
    if not (stands(method, &out, r.n, r.work) and out.error.typical < alarm(r.work)):
        return INACCURATE
    return CANCELS if cancels else ACCURATE


cdef int by_best_route(Arena* arena, Restricted* r) except -1 nogil:
    """Take the first route that is accurate, or else the best. Returns a Status."""
    cdef Routes routes = definite_routes(r.source, r.p)
    cdef int i, grade, best = 0, best_grade = FAILED
    cdef double least = INFINITY
    if r.source.graded:
        r.basis = new_basis(arena, r.X, r.source.row_scale, r.work)
    if r.basis.unstable:
        return BAD_X
    for i in range(routes.count):
        grade = attempt(arena, r, routes.methods[i])
        if grade == ACCURATE:
            return OK
        if grade < best_grade or (grade == best_grade != FAILED and r.error.typical < least):
            best, best_grade, least = i, grade, r.error.typical
    if best_grade == FAILED:
        return NOT_DEFINITE
    if best < routes.count - 1:  # the routes share one matrix
        attempt(arena, r, routes.methods[best])
    return OK


cdef int restrict(Arena* arena, Restricted* r, const double* A, const Strided* X,
                  const Elimination* basis, double* work, int ld) except -1 nogil:
    """Factor the contiguous A in `work`, and return a Status. `basis` is that of X as it is.

    The result lives in the arena, and does not need A.
    """
    cdef int status, n = X.n, p = X.p
    r.X, r.basis, r.n, r.p, r.work, r.ld = X, basis, n, p, work, ld
    r.source = <Source*>take(arena, 1, sizeof(Source))
    r.Q = <double*>take(arena, (<size_t>n + p) * p, sizeof(double))
    r.R = r.Q + at(0, p, n)
    status = scan_and_attach(arena, r.source, A, n, DEFINITE, True, work, ld, False,
                             whitens_first(n, p))
    if status == OK:
        status = by_best_route(arena, r)
    if status == OK and wants_dither(&r.error, n, work):
        r.source = dithered(arena, r.source)
        status = by_best_route(arena, r)
    return status


cdef bint is_high_leverage(const Restricted* r, int j) noexcept nogil:
    """Whether M is so small in the row of pivot j that a difference from A^-1 would cancel."""
    cdef const double* column = <double*>r.basis.B + at(0, j, r.basis.ld)
    return dot(r.n - r.p, column, column) < high_leverage


cdef int to_natural_order(Arena* arena, const Restricted* r, int k, double* W) except -1 nogil:
    """Take the rows of the n x k W out of the order of the pivots."""
    cdef double* column = <double*>take(arena, r.n, sizeof(double))
    cdef int i, c
    for c in range(k):
        for i in range(r.n):
            column[r.basis.order[i]] = W[at(i, c, r.n)]
        copy_matrix(r.n, 1, column, r.n, W + at(0, c, r.n), r.n)
    return 0


cdef int whiten(Arena* arena, const Restricted* r, const Strided* Y, double* W) except -1 nogil:
    """Fill the n x k W so that W^T W = Y^T M Y. After elimination its first p rows are zero.

    The trend through the pivots is taken out of Y first, since a large one would cost digits.
    """
    cdef int i, c, n = r.n, p = r.p, k = Y.p
    cdef const int* order = r.basis.order
    cdef const double* scale = ordered(arena, n, r.source.row_scale, order)
    cdef const char* column
    cdef double* along
    for c in range(k):
        column = Y.data + c * Y.column_step
        for i in range(n):
            W[at(i, c, n)] = (<const double*>(column + order[i] * Y.row_step))[0] * scale[i]
    if p:
        tiled.gemm(c"N", c"N", n - p, k, p, -1, <double*>r.basis.B, r.basis.ld, W, n, 1, W + p, n)
    for c in range(k):
        for i in range(p):
            W[at(i, c, n)] = 0
    if r.eliminated:
        return tiled.whiten(n - p, k, r.work + at(p, p, r.ld), r.ld, W + p, n)
    to_natural_order(arena, r, k, W)
    tiled.whiten(n, k, r.work, r.ld, W, n)
    if p:
        along = <double*>take(arena, <size_t>p * k, sizeof(double))
        tiled.gemm(c"C", c"N", p, k, n, 1, r.Q, n, W, n, 0, along, p)
        tiled.gemm(c"N", c"N", n, k, p, -1, r.Q, n, along, p, 1, W, n)
    return 0


cdef int finish_solve(Arena* arena, const Restricted* r, int k, double* W) except -1 nogil:
    """Turn the result of `whiten` into M Y. Some rows at the pivots come from F^T M = 0."""
    cdef int i, j, c, n = r.n, p = r.p, q = n - p
    cdef const double* B = <double*>r.basis.B
    cdef const int* order = r.basis.order
    cdef double total
    if r.eliminated:
        tiled.trsm(c"L", c"L", c"C", c"N", q, k, r.work + at(p, p, r.ld), r.ld, W + p, n)
        tiled.gemm(c"C", c"N", p, k, q, -1, B, r.basis.ld, W + p, n, 0, W, n)
        to_natural_order(arena, r, k, W)
    else:
        tiled.trsm(c"L", c"L", c"C", c"N", n, k, r.work, r.ld, W, n)
        for j in range(p):
            for c in range(k if is_high_leverage(r, j) else 0):
                total = 0
                for i in range(q):
                    total -= B[at(i, j, r.basis.ld)] * W[at(order[p + i], c, n)]
                W[at(order[j], c, n)] = total
    for c in range(k):
        for i in range(n):
            W[at(i, c, n)] *= r.source.row_scale[i]
    return 0
