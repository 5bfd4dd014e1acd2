"""Every BLAS and LAPACK call of the kernels, one fused function each.

Matrices are column-major, and a Hermitian one is its lower triangle. Each call charges its
leading-order multiply-adds to the monitor, which may raise. Sizes are the caller's concern:
`tiled` splits what is too large for one call.
"""

cimport scipy.linalg.cython_blas as blas
cimport scipy.linalg.cython_lapack as lapack

from .monitor cimport charge
from .scalars cimport is_complex, scalar


cdef int gemm(char ta, char tb, int m, int n, int k, double alpha, const scalar* A, int lda,
              const scalar* B, int ldb, double beta, scalar* C, int ldc) except -1 nogil:
    """C = alpha op(A) op(B) + beta C."""
    cdef scalar a = <scalar>alpha, b = <scalar>beta
    if scalar is float:
        blas.sgemm(&ta, &tb, &m, &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    elif scalar is double:
        blas.dgemm(&ta, &tb, &m, &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    elif scalar is floatcomplex:
        blas.cgemm(&ta, &tb, &m, &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    else:
        blas.zgemm(&ta, &tb, &m, &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    return charge(<double>m * n * k)


cdef int hemm(int m, int n, const scalar* A, int lda, const scalar* B, int ldb, double beta,
              scalar* C, int ldc) except -1 nogil:
    """C = A B + beta C, with A Hermitian."""
    cdef scalar a = 1, b = <scalar>beta
    if scalar is float:
        blas.ssymm(b"L", b"L", &m, &n, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    elif scalar is double:
        blas.dsymm(b"L", b"L", &m, &n, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    elif scalar is floatcomplex:
        blas.chemm(b"L", b"L", &m, &n, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    else:
        blas.zhemm(b"L", b"L", &m, &n, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    return charge(<double>m * m * n)


cdef int herk(char t, int n, int k, double alpha, const scalar* A, int lda, double beta, scalar* C,
              int ldc) except -1 nogil:
    """C = alpha op(A) op(A)^H + beta C."""
    cdef scalar a = <scalar>alpha, b = <scalar>beta
    cdef float single = alpha, single_beta = beta
    if scalar is float:
        blas.ssyrk(b"L", &t, &n, &k, &a, <scalar*>A, &lda, &b, C, &ldc)
    elif scalar is double:
        blas.dsyrk(b"L", &t, &n, &k, &a, <scalar*>A, &lda, &b, C, &ldc)
    elif scalar is floatcomplex:
        blas.cherk(b"L", &t, &n, &k, &single, <scalar*>A, &lda, &single_beta, C, &ldc)
    else:
        blas.zherk(b"L", &t, &n, &k, &alpha, <scalar*>A, &lda, &beta, C, &ldc)
    return charge(<double>n * n * k / 2)


cdef int her2k(int n, int k, const scalar* A, int lda, const scalar* B, int ldb, scalar* C,
               int ldc) except -1 nogil:
    """C -= A B^H + B A^H."""
    cdef scalar a = -1, b = 1
    cdef float single_beta = 1
    cdef double beta = 1
    if scalar is float:
        blas.ssyr2k(b"L", b"N", &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    elif scalar is double:
        blas.dsyr2k(b"L", b"N", &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &b, C, &ldc)
    elif scalar is floatcomplex:
        blas.cher2k(b"L", b"N", &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &single_beta, C,
                    &ldc)
    else:
        blas.zher2k(b"L", b"N", &n, &k, &a, <scalar*>A, &lda, <scalar*>B, &ldb, &beta, C, &ldc)
    return charge(<double>n * k * n)


cdef int trmm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil:
    """B = op(A) B or B op(A), with A triangular."""
    cdef scalar one = 1
    if scalar is float:
        blas.strmm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    elif scalar is double:
        blas.dtrmm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    elif scalar is floatcomplex:
        blas.ctrmm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    else:
        blas.ztrmm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    return charge(<double>m * n * (m if side == b"L" else n) / 2)


cdef int trsm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil:
    """B = op(A)^-1 B or B op(A)^-1, with A triangular."""
    cdef scalar one = 1
    if scalar is float:
        blas.strsm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    elif scalar is double:
        blas.dtrsm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    elif scalar is floatcomplex:
        blas.ctrsm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    else:
        blas.ztrsm(&side, &uplo, &t, &diag, &m, &n, &one, <scalar*>A, &lda, B, &ldb)
    return charge(<double>m * n * (m if side == b"L" else n) / 2)


cdef int trsv(char uplo, char t, char diag, int n, const scalar* A, int lda,
              scalar* x) except -1 nogil:
    """x = op(A)^-1 x, with A triangular."""
    cdef int step = 1
    if scalar is float:
        blas.strsv(&uplo, &t, &diag, &n, <scalar*>A, &lda, x, &step)
    elif scalar is double:
        blas.dtrsv(&uplo, &t, &diag, &n, <scalar*>A, &lda, x, &step)
    elif scalar is floatcomplex:
        blas.ctrsv(&uplo, &t, &diag, &n, <scalar*>A, &lda, x, &step)
    else:
        blas.ztrsv(&uplo, &t, &diag, &n, <scalar*>A, &lda, x, &step)
    return charge(<double>n * n / 2)


cdef int potrf(int n, scalar* A, int lda) except -1 nogil:
    """A = L L^H. Returns the order of the first minor that is not positive, or 0."""
    cdef int info = 0
    if scalar is float:
        lapack.spotrf(b"L", &n, A, &lda, &info)
    elif scalar is double:
        lapack.dpotrf(b"L", &n, A, &lda, &info)
    elif scalar is floatcomplex:
        lapack.cpotrf(b"L", &n, A, &lda, &info)
    else:
        lapack.zpotrf(b"L", &n, A, &lda, &info)
    charge(<double>n * n * n / 6 if info == 0 else <double>info * info * info / 6)
    return info


cdef int trtri(int n, scalar* L, int ld) except -1 nogil:
    """L = L^-1, for lower triangular L."""
    cdef int info = 0
    if scalar is float:
        lapack.strtri(b"L", b"N", &n, L, &ld, &info)
    elif scalar is double:
        lapack.dtrtri(b"L", b"N", &n, L, &ld, &info)
    elif scalar is floatcomplex:
        lapack.ctrtri(b"L", b"N", &n, L, &ld, &info)
    else:
        lapack.ztrtri(b"L", b"N", &n, L, &ld, &info)
    return charge(<double>n * n * n / 6)


cdef int lauum(int n, scalar* L, int ld) except -1 nogil:
    """L = L^H L, for lower triangular L."""
    cdef int info = 0
    if scalar is float:
        lapack.slauum(b"L", &n, L, &ld, &info)
    elif scalar is double:
        lapack.dlauum(b"L", &n, L, &ld, &info)
    elif scalar is floatcomplex:
        lapack.clauum(b"L", &n, L, &ld, &info)
    else:
        lapack.zlauum(b"L", &n, L, &ld, &info)
    return charge(<double>n * n * n / 6)


cdef int getrf(int m, int n, scalar* A, int lda, int* pivots) except -1 nogil:
    """P A = L U for m >= n. Pivots count from 1; a zero one is left on the diagonal."""
    cdef int info = 0
    if scalar is float:
        lapack.sgetrf(&m, &n, A, &lda, pivots, &info)
    elif scalar is double:
        lapack.dgetrf(&m, &n, A, &lda, pivots, &info)
    elif scalar is floatcomplex:
        lapack.cgetrf(&m, &n, A, &lda, pivots, &info)
    else:
        lapack.zgetrf(&m, &n, A, &lda, pivots, &info)
    return charge(<double>n * n * (m / 2.0 - n / 6.0))


cdef int geqrt(int m, int n, scalar* A, int lda, scalar* T, int ldt, scalar* work) except -1 nogil:
    """A = (I - V T V^H) R for m >= n, with n^2 of work."""
    cdef int info = 0
    if scalar is float:
        lapack.sgeqrt(&m, &n, &n, A, &lda, T, &ldt, work, &info)
    elif scalar is double:
        lapack.dgeqrt(&m, &n, &n, A, &lda, T, &ldt, work, &info)
    elif scalar is floatcomplex:
        lapack.cgeqrt(&m, &n, &n, A, &lda, T, &ldt, work, &info)
    else:
        lapack.zgeqrt(&m, &n, &n, A, &lda, T, &ldt, work, &info)
    return charge(<double>n * n * (1.5 * m - n / 2.0))


cdef int larfb(char side, char t, int m, int n, int k, const scalar* V, int ldv, const scalar* T,
               int ldt, scalar* C, int ldc, scalar* work) except -1 nogil:
    """C = op(H) C or C op(H), for H = I - V T V^H, with k max(m, n) of work."""
    cdef int other = n if side == b"L" else m
    if t == b"C" and not is_complex(C):
        t = b"T"
    if scalar is float:
        lapack.slarfb(&side, &t, b"F", b"C", &m, &n, &k, <scalar*>V, &ldv, <scalar*>T, &ldt, C,
                      &ldc, work, &other)
    elif scalar is double:
        lapack.dlarfb(&side, &t, b"F", b"C", &m, &n, &k, <scalar*>V, &ldv, <scalar*>T, &ldt, C,
                      &ldc, work, &other)
    elif scalar is floatcomplex:
        lapack.clarfb(&side, &t, b"F", b"C", &m, &n, &k, <scalar*>V, &ldv, <scalar*>T, &ldt, C,
                      &ldc, work, &other)
    else:
        lapack.zlarfb(&side, &t, b"F", b"C", &m, &n, &k, <scalar*>V, &ldv, <scalar*>T, &ldt, C,
                      &ldc, work, &other)
    return charge(2.0 * m * n * k - <double>other * k * k / 2)


cdef int heevd(int n, scalar* A, int lda, void* values, scalar* work, int lwork,
               void* rwork) except -1 nogil:
    """The eigenvalues of Hermitian A, ascending. `values` and `rwork` hold n reals each.

    With lwork = -1, only sets work[0] to the best lwork. Returns LAPACK's info.
    """
    cdef int info = 0, iwork = 0, one = 1
    if scalar is float:
        lapack.ssyevd(b"N", b"L", &n, A, &lda, <float*>values, work, &lwork, &iwork, &one, &info)
    elif scalar is double:
        lapack.dsyevd(b"N", b"L", &n, A, &lda, <double*>values, work, &lwork, &iwork, &one, &info)
    elif scalar is floatcomplex:
        lapack.cheevd(b"N", b"L", &n, A, &lda, <float*>values, work, &lwork, <float*>rwork, &n,
                      &iwork, &one, &info)
    else:
        lapack.zheevd(b"N", b"L", &n, A, &lda, <double*>values, work, &lwork, <double*>rwork, &n,
                      &iwork, &one, &info)
    charge(0 if lwork < 0 else 2.0 * n * n * n / 3)
    return abs(info)


cdef int gesdd(char job, int n, scalar* A, int lda, void* values, scalar* U, scalar* VH,
               scalar* work, int lwork, void* rwork, int* iwork) except -1 nogil:
    """A = U diag(values) VH for square A, the vectors only if job is S and not N.

    Complex types need 5 n^2 + 7 n reals of `rwork`, and all 8 n of `iwork`. With lwork = -1, only
    sets work[0] to the best lwork. Returns LAPACK's info.
    """
    cdef int info = 0
    if scalar is float:
        lapack.sgesdd(&job, &n, &n, A, &lda, <float*>values, U, &n, VH, &n, work, &lwork, iwork,
                      &info)
    elif scalar is double:
        lapack.dgesdd(&job, &n, &n, A, &lda, <double*>values, U, &n, VH, &n, work, &lwork, iwork,
                      &info)
    elif scalar is floatcomplex:
        lapack.cgesdd(&job, &n, &n, A, &lda, <float*>values, U, &n, VH, &n, work, &lwork,
                      <float*>rwork, iwork, &info)
    else:
        lapack.zgesdd(&job, &n, &n, A, &lda, <double*>values, U, &n, VH, &n, work, &lwork,
                      <double*>rwork, iwork, &info)
    charge(0 if lwork < 0 else (4.0 if job == b"N" else 14.0) * n * n * n / 3)
    return abs(info)
