"""The four algorithms for gdet(A) = det A det(X_r^H A^-1 X_l), on the scaled A.

X_l and X_r are X under the row and the column scaling of A, and are one and the same unless A is
graded and not Hermitian. The paper's three take them as frames, which they may overwrite. Each
function loads A, multiplies `out.det` by its result and says how far to trust it.
"""

from libc.math cimport INFINITY, sqrt

from .arena cimport Arena, take
from .basis cimport Elimination
from .estimate cimport Error, definite_det, general_det, tolerance, triangular_error, worsen
from .householder cimport compress_general, compress_hermitian, qr
from .load cimport copy_matrix, load_full, load_lower, ordered
from .scalars cimport Det, abs2, at, combine, epsilon, larger, scalar, stretch, times, unit_det
from .scan cimport Source
from .tiled cimport gemm, gemmt, her2k, herk, lu_solve, trmm, trsm, whiten


cdef double* column_norms(Arena* arena, int n, int p, const scalar* X) except NULL nogil:
    cdef double* norms = <double*>take(arena, p, sizeof(double))
    cdef double total
    cdef int i, j
    for j in range(p):
        total = 0
        for i in range(n):
            total += abs2(X[at(i, j, n)])
        norms[j] = sqrt(total)
    return norms


cdef double* mixed_weights(Arena* arena, const Source* source, int count) except NULL nogil:
    """The weights after a unitary transformation, which spreads the largest entries everywhere."""
    cdef double* weights = <double*>take(arena, count, sizeof(double))
    cdef double largest = 0
    cdef int i
    for i in range(source.n):
        largest = larger(largest, source.row_size[i])
    for i in range(count):
        weights[i] = largest
    return weights


cdef int finish(Arena* arena, bint definite, int q, scalar* S, int ld, const double* rows,
                const double* columns, Attempt* out) except -1 nogil:
    """Take det S, by Cholesky or by LU."""
    if definite:
        out.failed = definite_det(arena, q, S, ld, rows, &out.det, &out.error)
    else:
        out.pivots = <int*>take(arena, q, sizeof(int))
        out.runaway = general_det(arena, q, S, ld, out.pivots, rows, columns, &out.det, &out.error)
    return 0


cdef int plain(Arena* arena, Source* source, scalar* A, bint definite,
               Attempt* out) except -1 nogil:
    """det A."""
    if definite:
        load_lower(arena, source, A, NULL)
        return finish(arena, True, source.n, A, source.ldw, NULL, NULL, out)
    load_full(arena, source, A, NULL, NULL)
    return finish(arena, False, source.n, A, source.ldw, source.row_size, source.column_size, out)


cdef int unitary_det(Arena* arena, int n, scalar* S, int ld, const double* weights,
                     Attempt* out) except -1 nogil:
    """det S by QR, which cannot grow."""
    qr(arena, n, n, S, ld, &out.det)
    if out.det.mantissa != 0:
        triangular_error(arena, n, S, ld, NULL, weights, weights, epsilon(S), &out.error)
    return 0


cdef scalar* gram_factor(Arena* arena, int n, int p, const scalar* X, Det* det,
                         Error* error) except NULL nogil:
    """Return L with L L^H = X^H X, and multiply `det` by det X^H X."""
    cdef scalar* L = <scalar*>take(arena, <size_t>p * p, sizeof(scalar))
    herk(c"C", p, n, 1, X, n, 0, L, p)
    if definite_det(arena, p, L, p, NULL, det, error):
        error[0] = Error(INFINITY, INFINITY)
    return L


cdef int legacy_definite(Arena* arena, Source* source, scalar* A, int p, scalar* X,
                         Attempt* out) except -1 nogil:
    """LD1: A = L L^H, Y = L^-1 X, and det Y^H Y, by QR if the Gram matrix loses too much."""
    cdef int n = source.n
    cdef Det before, factor = unit_det()
    plain(arena, source, A, True, out)
    if out.failed or p == 0:
        return 0
    whiten(n, p, A, source.ldw, X, n)
    before = out.det
    gram_factor(arena, n, p, X, &out.det, &out.frame_error)
    if out.frame_error.typical > tolerance(A) / 100:
        out.det = before
        frame_qr(arena, n, p, X, &factor, &out.frame_error)
        combine(&out.det, &factor, &factor)
    return 0


cdef scalar* frame_qr(Arena* arena, int n, int p, scalar* X, Det* det,
                      Error* error) except NULL nogil:
    """Factor X as `qr` does, and estimate the error of log det R."""
    cdef double* norms = column_norms(arena, n, p, X)
    cdef scalar* triangles = qr(arena, n, p, X, n, det)
    error[0] = Error(INFINITY, INFINITY)
    if det.mantissa != 0:
        triangular_error(arena, p, X, n, NULL, NULL, norms, epsilon(X), error)
    return triangles


cdef int legacy_general(Arena* arena, Source* source, scalar* A, int p, const scalar* X_left,
                        const scalar* X_right, Attempt* out) except -1 nogil:
    """LD1: P A = L U, Y = A^-1 X, and det X^H Y."""
    cdef int n = source.n
    cdef scalar* Y = <scalar*>take(arena, <size_t>n * p, sizeof(scalar))
    cdef scalar* W = <scalar*>take(arena, <size_t>p * p, sizeof(scalar))
    plain(arena, source, A, False, out)
    if p == 0:
        return 0
    out.failed = out.det.mantissa == 0
    if out.failed:
        return 0
    copy_matrix(n, p, X_left, n, Y, n)
    lu_solve(n, p, A, source.ldw, out.pivots, Y, n)
    gemm(c"C", c"N", p, p, n, 1, X_right, n, Y, n, 0, W, p)
    out.runaway |= general_det(arena, p, W, p, out.pivots, column_norms(arena, n, p, X_right),
                               column_norms(arena, n, p, Y), &out.det, &out.frame_error)
    return 0


cdef int orthonormalize(Arena* arena, int n, int p, scalar* X, Attempt* out,
                        Det* det) except -1 nogil:
    """X = X L^-H, and det *= det X^H X."""
    cdef Error error
    cdef scalar* L = gram_factor(arena, n, p, X, det, &error)
    worsen(&out.frame_error, error)
    return trsm(c"R", c"L", c"C", c"N", n, p, L, p, X, n) if error.typical < INFINITY else 0


cdef int projection(Arena* arena, Source* source, scalar* A, int p, scalar* X_left,
                    scalar* X_right, bint orthonormal, Attempt* out) except -1 nogil:
    """LD2: det N, for N = A - (A Q - Q) Q^H and an orthonormal basis Q of X."""
    cdef int n = source.n, ld = source.ldw
    cdef scalar* D = <scalar*>take(arena, <size_t>n * p, sizeof(scalar))
    cdef double* weights = mixed_weights(arena, source, n)
    cdef Det grams = unit_det()
    cdef int i
    if not orthonormal and X_left == X_right:
        orthonormalize(arena, n, p, X_left, out, &out.det)
    elif not orthonormal:
        orthonormalize(arena, n, p, X_left, out, &grams)
        orthonormalize(arena, n, p, X_right, out, &grams)
        stretch(&out.det, sqrt(grams.mantissa * (2 if grams.exponent & 1 else 1)))
        out.det.exponent += grams.exponent >> 1
    load_full(arena, source, A, NULL, NULL)
    copy_matrix(n, p, X_left, n, D, n)
    gemm(c"N", c"N", n, p, n, 1, A, ld, X_right, n, -1, D, n)
    gemm(c"N", c"C", n, n, p, -1, D, n, X_right, n, 1, A, ld)
    for i in range(n):
        weights[i] = larger(weights[i], 0.5)
    return finish(arena, False, n, A, ld, weights, weights, out)


cdef int reflection(Arena* arena, Source* source, scalar* A, int p, scalar* X_left,
                    scalar* X_right, Finish how, Attempt* out) except -1 nogil:
    """LD3: det U^H A U, where the reflectors that make X triangular hold the basis U."""
    cdef int n = source.n, ld = source.ldw
    cdef double* weights = mixed_weights(arena, source, n - p)
    cdef Det left = unit_det(), right = unit_det()
    cdef scalar* T_left = frame_qr(arena, n, p, X_left, &left, &out.frame_error)
    cdef scalar* T_right = T_left
    cdef bint one_triangle = how == BY_CHOLESKY and (source.dither == NULL or source.data == A)
    cdef Error error
    if X_right == X_left:
        combine(&out.det, &left, &left)
    else:
        T_right = frame_qr(arena, n, p, X_right, &right, &error)
        worsen(&out.frame_error, error)
        combine(&out.det, &left, &right)
    if one_triangle:
        load_lower(arena, source, A, NULL)
        compress_hermitian(arena, n, p, X_left, T_left, A, ld)
    else:
        load_full(arena, source, A, NULL, NULL)
        compress_general(arena, n, p, X_left, T_left, X_right, T_right, A, ld)
    if how == BY_QR:
        return unitary_det(arena, n - p, A + at(p, p, ld), ld, weights, out)
    finish(arena, how == BY_CHOLESKY, n - p, A + at(p, p, ld), ld, weights, weights, out)
    # The error of V^H A V enters every entry alike, whatever the dither; without one, it is that
    # of a long sum of equal terms.
    if one_triangle and source.dither:
        out.error.typical = out.error.worst
    elif one_triangle:
        out.error.worst *= 2 + min(n, 512) / 8.0
    return 0


cdef int complement(Arena* arena, Source* source, scalar* A, int p, const scalar* X,
                    bint orthonormal, const scalar* U, bint definite, bint either,
                    Attempt* out) except -1 nogil:
    """LD3: det U^H A U for a given U. With `either`, LU follows a Cholesky that fails."""
    cdef int n = source.n, q = n - p, ld = source.ldw
    cdef scalar* Y = <scalar*>take(arena, <size_t>n * q, sizeof(scalar))
    cdef double* weights = mixed_weights(arena, source, q)
    if not orthonormal:
        gram_factor(arena, n, p, X, &out.det, &out.frame_error)
    load_full(arena, source, A, NULL, NULL)
    gemm(c"N", c"N", n, q, n, 1, A, ld, U, n, 0, Y, n)
    if definite:
        gemmt(q, n, U, n, Y, n, A, ld)
        finish(arena, True, q, A, ld, weights, weights, out)
        if not (out.failed and either):
            return 0
    out.failed = False
    gemm(c"C", c"N", q, q, n, 1, U, n, Y, n, 0, A, ld)
    return finish(arena, False, q, A, ld, weights, weights, out)


cdef double* eliminated_weights(Arena* arena, int n, int p, const Elimination* basis,
                                const scalar* B, double* sizes, Attempt* out) except NULL nogil:
    """The norms of the columns of diag(sizes) Z. Notes in `out` how far Z raises them."""
    cdef double* weights = <double*>take(arena, n - p, sizeof(double))
    cdef double factor
    cdef int i, j
    sizes = ordered(arena, n, sizes, basis.order)
    for i in range(n - p):
        weights[i] = sizes[p + i] * sizes[p + i]
    for j in range(p):
        factor = sizes[j] * sizes[j]
        for i in range(n - p):
            weights[i] += abs2(B[at(i, j, basis.ld)]) * factor
    for i in range(n - p):
        out.amplification = larger(weights[i] / (sizes[p + i] * sizes[p + i]), out.amplification)
        weights[i] = sqrt(weights[i])
    return weights


cdef int elimination(Arena* arena, Source* source, scalar* A, int p, const Elimination* left,
                     const Elimination* right, bint definite, Attempt* out) except -1 nogil:
    """det Z^H A Z for Z = [-B^H; I], with the rows of A in the order of the pivots.

    The definite branch leaves T (the lower triangle of A_11, with half its diagonal), W and the
    Cholesky factor in the three blocks of the lower triangle.
    """
    cdef int i, j, n = source.n, q = n - p, ld = source.ldw, ldb = left.ld
    cdef const scalar* B = <scalar*>left.B
    cdef scalar* W = A + p
    cdef scalar* S = A + at(p, p, ld)
    cdef scalar* product
    cdef double* rows = eliminated_weights(arena, n, p, left, B, source.row_size, out)
    cdef double* columns = rows
    combine(&out.det, &left.det, &right.det)
    if left.odd != right.odd:
        out.det.phase = -out.det.phase
    if definite:
        load_lower(arena, source, A, left.order)
        for j in range(p):
            A[at(j, j, ld)] = times(A[at(j, j, ld)], 0.5)
        product = <scalar*>take(arena, <size_t>q * p, sizeof(scalar))
        copy_matrix(q, p, B, ldb, product, q)
        trmm(c"R", c"L", c"N", c"N", q, p, A, ld, product, q)
        for j in range(p):
            for i in range(q):
                W[at(i, j, ld)] = W[at(i, j, ld)] - product[at(i, j, q)]
        her2k(q, p, W, ld, B, ldb, S, ld)
    else:
        columns = eliminated_weights(arena, n, p, right, <scalar*>right.B, source.column_size, out)
        load_full(arena, source, A, left.order, right.order)
        gemm(c"N", c"N", q, n, p, -1, B, ldb, A, ld, 1, W, ld)
        gemm(c"N", c"C", q, q, p, -1, W, ld, <scalar*>right.B, right.ld, 1, S, ld)
    return finish(arena, definite, q, S, ld, rows, columns, out)
