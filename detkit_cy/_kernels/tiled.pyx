"""Products, solves and factorizations of any size, as BLAS calls of a size that suits.

Large ones are halved until no side exceeds the tile, which keeps OpenBLAS from crashing and lets
Ctrl-C through. In float64, small factorizations and narrow solves go to `vectorized` instead.
In the other types, tiny ones are plain loops. Empty ones are allowed. The conventions are those
of `blas`.
"""

from libc.math cimport sqrt

from detkit_cy._kernels cimport blas, vectorized

from .monitor cimport charge, tile_size
from .scalars cimport abs2, at, conj, prefetch, real, scalar, times

cdef enum:
    # OpenBLAS's trsm and potrf run well below gemm's rate, so they are given narrow blocks.
    NARROW = 64
    # The largest order that `vectorized` factors or inverts in one call, for each of its lanes.
    # Above it, syrk and gemm on two threads are as fast.
    ORDER_PER_LANE = 48
    FEW = 16  # right-hand sides, up to which a substitution is faster than packing the triangle
    TINY = 24  # the order up to which a BLAS call costs more than its arithmetic


cdef inline int vector_order(const scalar* tag) noexcept nogil:
    """The largest order for one call of `vectorized`, or 0 if it does not apply."""
    if scalar is double:
        return min(ORDER_PER_LANE * vectorized.lanes(), tile_size())
    else:
        return 0


cdef inline int half(int n) noexcept nogil:
    """About n / 2, on a boundary of BLAS's register blocks."""
    return n // 2 if n < 32 else (n // 2 + 8) // 16 * 16


cdef inline Py_ssize_t rows_from(char t, int i, int ld) noexcept nogil:
    """Where row i of op(A) starts."""
    return i if t == c"N" else at(0, i, ld)


cdef inline Py_ssize_t columns_from(char t, int j, int ld) noexcept nogil:
    """Where column j of op(A) starts."""
    return at(0, j, ld) if t == c"N" else j


cdef inline char adjoint(char t) noexcept nogil:
    return c"C" if t == c"N" else c"N"


cdef int gemm(char ta, char tb, int m, int n, int k, double alpha, const scalar* A, int lda,
              const scalar* B, int ldb, double beta, scalar* C, int ldc) except -1 nogil:
    """C = alpha op(A) op(B) + beta C."""
    cdef int h, longest = max(m, n, k)
    cdef double tile = tile_size()
    if m == 0 or n == 0:
        return 0
    if <double>m * n * k <= tile * tile * tile:
        return blas.gemm(ta, tb, m, n, k, alpha, A, max(lda, 1), B, max(ldb, 1), beta, C, ldc)
    h = half(longest)
    if longest == k:
        gemm(ta, tb, m, n, h, alpha, A, lda, B, ldb, beta, C, ldc)
        return gemm(ta, tb, m, n, k - h, alpha, A + columns_from(ta, h, lda), lda,
                    B + rows_from(tb, h, ldb), ldb, 1, C, ldc)
    if longest == n:
        gemm(ta, tb, m, h, k, alpha, A, lda, B, ldb, beta, C, ldc)
        return gemm(ta, tb, m, n - h, k, alpha, A, lda, B + columns_from(tb, h, ldb), ldb,
                    beta, C + at(0, h, ldc), ldc)
    gemm(ta, tb, h, n, k, alpha, A, lda, B, ldb, beta, C, ldc)
    return gemm(ta, tb, m - h, n, k, alpha, A + rows_from(ta, h, lda), lda, B, ldb,
                beta, C + h, ldc)


cdef int gemmt(int n, int k, const scalar* A, int lda, const scalar* B, int ldb, scalar* C,
               int ldc) except -1 nogil:
    """The lower triangle of C = A^H B. Entries just above the diagonal are overwritten too."""
    cdef int h = half(n)
    if n <= min(32, tile_size()):
        return gemm(c"C", c"N", n, n, k, 1, A, lda, B, ldb, 0, C, ldc)
    gemmt(h, k, A, lda, B, ldb, C, ldc)
    gemm(c"C", c"N", n - h, h, k, 1, A + at(0, h, lda), lda, B, ldb, 0, C + h, ldc)
    return gemmt(n - h, k, A + at(0, h, lda), lda, B + at(0, h, ldb), ldb, C + at(h, h, ldc), ldc)


cdef int hemm(int m, int n, const scalar* A, int lda, const scalar* B, int ldb, double beta,
              scalar* C, int ldc) except -1 nogil:
    """C = A B + beta C, with A Hermitian."""
    cdef int h = half(m)
    if m == 0 or n == 0:
        return 0
    if m <= tile_size():
        return blas.hemm(m, n, A, lda, B, ldb, beta, C, ldc)
    hemm(h, n, A, lda, B, ldb, beta, C, ldc)
    hemm(m - h, n, A + at(h, h, lda), lda, B + h, ldb, beta, C + h, ldc)
    gemm(c"C", c"N", h, n, m - h, 1, A + h, lda, B + h, ldb, 1, C, ldc)
    return gemm(c"N", c"N", m - h, n, h, 1, A + h, lda, B, ldb, 1, C + h, ldc)


cdef int herk(char t, int n, int k, double alpha, const scalar* A, int lda, double beta,
              scalar* C, int ldc) except -1 nogil:
    """C = alpha op(A) op(A)^H + beta C."""
    cdef int h, i, j, r
    cdef scalar total
    if t == c"C" and beta == 0 and n <= 4 and k <= TINY:
        for j in range(n):
            for i in range(j, n):
                total = 0
                for r in range(k):
                    total = total + conj(A[at(r, i, lda)]) * A[at(r, j, lda)]
                C[at(i, j, ldc)] = times(total, alpha)
        return charge(n * n * k / 2.0)
    if n == 0:
        return 0
    if max(n, k) <= tile_size():
        return blas.herk(t, n, k, alpha, A, max(lda, 1), beta, C, ldc)
    h = half(max(n, k))
    if k > n:
        herk(t, n, h, alpha, A, lda, beta, C, ldc)
        return herk(t, n, k - h, alpha, A + columns_from(t, h, lda), lda, 1, C, ldc)
    herk(t, h, k, alpha, A, lda, beta, C, ldc)
    gemm(t, adjoint(t), n - h, h, k, alpha, A + rows_from(t, h, lda), lda, A, lda,
         beta, C + h, ldc)
    return herk(t, n - h, k, alpha, A + rows_from(t, h, lda), lda, beta, C + at(h, h, ldc), ldc)


cdef int her2k(int n, int k, const scalar* A, int lda, const scalar* B, int ldb, scalar* C,
               int ldc) except -1 nogil:
    """C -= A B^H + B A^H."""
    cdef int h = half(max(n, k))
    if n == 0 or k == 0:
        return 0
    if max(n, k) <= tile_size():
        return blas.her2k(n, k, A, lda, B, ldb, C, ldc)
    if k > n:
        her2k(n, h, A, lda, B, ldb, C, ldc)
        return her2k(n, k - h, A + at(0, h, lda), lda, B + at(0, h, ldb), ldb, C, ldc)
    her2k(h, k, A, lda, B, ldb, C, ldc)
    gemm(c"N", c"C", n - h, h, k, -1, A + h, lda, B, ldb, 1, C + h, ldc)
    gemm(c"N", c"C", n - h, h, k, -1, B + h, ldb, A, lda, 1, C + h, ldc)
    return her2k(n - h, k, A + h, lda, B + h, ldb, C + at(h, h, ldc), ldc)


cdef int triangular(bint solve, char side, char uplo, char t, char diag, int m, int n,
                    const scalar* A, int lda, scalar* B, int ldb) except -1 nogil:
    """trsm if `solve`, else trmm."""
    cdef bint left = side == c"L", fits = max(m, n) <= tile_size()
    cdef int order = m if left else n, count = n if left else m, h = half(order)
    cdef int sizes[2]
    cdef Py_ssize_t in_a[2]
    cdef Py_ssize_t in_b[2]
    cdef const scalar* corner
    cdef int source, target, step, part
    if m == 0 or n == 0:
        return 0
    if fits and not solve:
        return blas.trmm(side, uplo, t, diag, m, n, A, lda, B, ldb)
    if scalar is double:
        if fits and order <= NARROW and vector_order(A):
            return vectorized.trsm(side, uplo, t, diag, m, n, A, lda, B, ldb)
    if fits and order <= (2 * NARROW if left else NARROW) and not vector_order(A):
        return blas.trsm(side, uplo, t, diag, m, n, A, lda, B, ldb)
    if not fits and count > order:
        h = half(count)
        triangular(solve, side, uplo, t, diag, m if left else h, h if left else n, A, lda, B, ldb)
        return triangular(solve, side, uplo, t, diag, m if left else m - h, n - h if left else n,
                          A, lda, B + (at(0, h, ldb) if left else h), ldb)

    # The corner block of A carries one half of B, the source, into the other.
    corner = A + (h if uplo == c"L" else at(0, h, lda))
    source = ((uplo == c"L") == (t == c"N")) != left
    target = 1 - source
    sizes[0], sizes[1] = h, order - h
    in_a[0], in_a[1] = 0, at(h, h, lda)
    in_b[0], in_b[1] = 0, h if left else at(0, h, ldb)
    for step in range(2):
        part = source if solve == (step == 0) else target
        triangular(solve, side, uplo, t, diag, sizes[part] if left else m,
                   n if left else sizes[part], A + in_a[part], lda, B + in_b[part], ldb)
        if step == 0 and left:
            gemm(t, c"N", sizes[target], n, sizes[source], -1 if solve else 1, corner, lda,
                 B + in_b[source], ldb, 1, B + in_b[target], ldb)
        elif step == 0:
            gemm(c"N", t, m, sizes[target], sizes[source], -1 if solve else 1, B + in_b[source],
                 ldb, corner, lda, 1, B + in_b[target], ldb)
    return 0


cdef int trmm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil:
    """B = op(A) B or B op(A), with A triangular."""
    return triangular(False, side, uplo, t, diag, m, n, A, lda, B, ldb)


cdef int trsm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil:
    """B = op(A)^-1 B or B op(A)^-1, with A triangular."""
    if scalar is double:
        if (side == uplo == c"L" and t == diag == c"N" and vector_order(A)
                and (n == 1 or (n <= FEW and m <= tile_size()))):
            return vectorized.substitute(m, n, A, lda, B, ldb)
    if side == c"L" and n == 1 and m > 0:
        return blas.trsv(uplo, t, diag, m, A, lda, B)
    return triangular(True, side, uplo, t, diag, m, n, A, lda, B, ldb)


cdef int whiten(int n, int k, const scalar* L, int ld, scalar* B, int ldb) except -1 nogil:
    """B = L^-1 B, for a Cholesky factor L."""
    cdef int i, j, c
    cdef double inverse
    cdef scalar total
    if scalar is double or n > TINY or k > 4:
        return trsm(c"L", c"L", c"N", c"N", n, k, L, ld, B, ldb)
    for i in range(n):
        inverse = 1 / real(L[at(i, i, ld)])
        for c in range(k):
            total = B[at(i, c, ldb)]
            for j in range(i):
                total = total - L[at(i, j, ld)] * B[at(j, c, ldb)]
            B[at(i, c, ldb)] = times(total, inverse)
    return charge(n * n * k / 2.0)


cdef int tiny_cholesky(int n, scalar* A, int ld) except -1 nogil:
    cdef int i, j, k
    cdef double pivot, inverse
    cdef scalar total
    for j in range(n):
        pivot = real(A[at(j, j, ld)])
        for k in range(j):
            pivot -= abs2(A[at(j, k, ld)])
        if not pivot > 0:
            return j + 1
        pivot = sqrt(pivot)
        inverse = 1 / pivot
        A[at(j, j, ld)] = <scalar>pivot
        for i in range(j + 1, n):
            total = A[at(i, j, ld)]
            for k in range(j):
                total = total - A[at(i, k, ld)] * conj(A[at(j, k, ld)])
            A[at(i, j, ld)] = times(total, inverse)
    return charge(n * n * n / 6.0)


cdef int cholesky(int n, scalar* A, int ld) except -1 nogil:
    """A = L L^H. Returns the order of the first minor that is not positive, or 0."""
    cdef int failed, h = half(n)
    if n == 0:
        return 0
    if scalar is double:
        if n <= vector_order(A):
            return vectorized.potrf(n, A, ld)
    elif n <= TINY:
        return tiny_cholesky(n, A, ld)
    if n <= min(<int>NARROW, tile_size()):
        return blas.potrf(n, A, ld)
    if n <= tile_size():
        h = min(h, NARROW * (1 + n // 1024))  # a thin panel leaves most of the work to herk
    failed = cholesky(h, A, ld)
    if failed:
        return failed
    trsm(c"R", c"L", c"C", c"N", n - h, h, A, ld, A + h, ld)
    herk(c"N", n - h, h, -1, A + h, ld, 1, A + at(h, h, ld), ld)
    failed = cholesky(n - h, A + at(h, h, ld), ld)
    return failed + h if failed else 0


cdef int trtri(int n, scalar* L, int ld) except -1 nogil:
    """L = L^-1."""
    cdef int i, j, h = half(n)
    if n == 0:
        return 0
    if scalar is double:
        if n <= vector_order(L):
            return vectorized.trtri(n, L, ld)
    if n <= tile_size() and not vector_order(L):
        return blas.trtri(n, L, ld)
    trsm(c"R", c"L", c"N", c"N", n - h, h, L, ld, L + h, ld)
    trsm(c"L", c"L", c"N", c"N", n - h, h, L + at(h, h, ld), ld, L + h, ld)
    for j in range(h):
        for i in range(h, n):
            L[at(i, j, ld)] = -L[at(i, j, ld)]
    trtri(h, L, ld)
    return trtri(n - h, L + at(h, h, ld), ld)


cdef int lauum(int n, scalar* L, int ld) except -1 nogil:
    """L = L^H L."""
    cdef int h = half(n)
    if n == 0:
        return 0
    if scalar is double:
        if n <= vector_order(L):
            return vectorized.lauum(n, L, ld)
    if n <= tile_size() and not vector_order(L):
        return blas.lauum(n, L, ld)
    lauum(h, L, ld)
    herk(c"C", h, n - h, 1, L + h, ld, 1, L, ld)
    trmm(c"L", c"L", c"C", c"N", n - h, h, L + at(h, h, ld), ld, L + h, ld)
    return lauum(n - h, L + at(h, h, ld), ld)


cdef int larfb(char side, char t, int m, int n, int k, const scalar* V, int ldv, const scalar* T,
               int ldt, scalar* C, int ldc, scalar* work) except -1 nogil:
    """C = op(H) C or C op(H), for a block of k reflectors."""
    cdef bint left = side == c"L"
    cdef int count = n if left else m, h = half(count)
    cdef double tile = tile_size()
    if count == 1 or 2.0 * m * n * k <= tile * tile * tile:
        return blas.larfb(side, t, m, n, k, V, ldv, T, ldt, C, ldc, work)
    larfb(side, t, m if left else h, h if left else n, k, V, ldv, T, ldt, C, ldc, work)
    return larfb(side, t, m if left else m - h, n - h if left else n, k, V, ldv, T, ldt,
                 C + (at(0, h, ldc) if left else h), ldc, work)


cdef void swap_rows(int columns, scalar* A, int ld, const int* pivots, int start,
                    int stop) noexcept nogil:
    """Apply the interchanges start..stop of an LU factorization to A."""
    cdef int i, k, j = 0
    cdef scalar* row
    cdef scalar* other
    while j < columns:
        for i in range(start, stop):
            row, other = A + at(i, j, ld), A + at(pivots[i] - 1, j, ld)
            for k in range(min(4, columns - j)):
                prefetch(other + at(0, k + 4, ld))
                row[at(0, k, ld)], other[at(0, k, ld)] = other[at(0, k, ld)], row[at(0, k, ld)]
        j += 4


cdef int lu(int m, int n, scalar* A, int ld, int* pivots) except -1 nogil:
    """P A = L U for m >= n. Pivots count from 1; a zero one is left on the diagonal."""
    cdef int i, h = half(n)
    cdef scalar* right = A + at(0, h, ld)
    if n == 0:
        return 0
    # OpenBLAS's own LU is the faster one for narrow panels and for large matrices only.
    if n <= tile_size() and not 16 < n <= 1024:
        return blas.getrf(m, n, A, ld, pivots)
    lu(m, h, A, ld, pivots)
    swap_rows(n - h, right, ld, pivots, 0, h)
    trsm(c"L", c"L", c"N", c"U", h, n - h, A, ld, right, ld)
    gemm(c"N", c"N", m - h, n - h, h, -1, A + h, ld, right, ld, 1, right + h, ld)
    lu(m - h, n - h, right + h, ld, pivots + h)
    for i in range(h, n):
        pivots[i] += h
    swap_rows(h, A, ld, pivots, h, n)
    return 0


cdef int lu_solve(int n, int k, const scalar* LU, int ld, const int* pivots, scalar* B,
                  int ldb) except -1 nogil:
    """B = A^-1 B."""
    swap_rows(k, B, ldb, pivots, 0, n)
    trsm(c"L", c"L", c"N", c"U", n, k, LU, ld, B, ldb)
    return trsm(c"L", c"U", c"N", c"N", n, k, LU, ld, B, ldb)
