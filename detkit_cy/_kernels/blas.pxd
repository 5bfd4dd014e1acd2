from .scalars cimport scalar


cdef int gemm(char ta, char tb, int m, int n, int k, double alpha, const scalar* A, int lda,
              const scalar* B, int ldb, double beta, scalar* C, int ldc) except -1 nogil

cdef int hemm(int m, int n, const scalar* A, int lda, const scalar* B, int ldb, double beta,
              scalar* C, int ldc) except -1 nogil

cdef int herk(char t, int n, int k, double alpha, const scalar* A, int lda, double beta, scalar* C,
              int ldc) except -1 nogil

cdef int her2k(int n, int k, const scalar* A, int lda, const scalar* B, int ldb, scalar* C,
               int ldc) except -1 nogil

cdef int trmm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil

cdef int trsm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil

cdef int trsv(char uplo, char t, char diag, int n, const scalar* A, int lda,
              scalar* x) except -1 nogil

cdef int potrf(int n, scalar* A, int lda) except -1 nogil

cdef int trtri(int n, scalar* L, int ld) except -1 nogil

cdef int lauum(int n, scalar* L, int ld) except -1 nogil

cdef int getrf(int m, int n, scalar* A, int lda, int* pivots) except -1 nogil

cdef int geqrt(int m, int n, scalar* A, int lda, scalar* T, int ldt, scalar* work) except -1 nogil

cdef int larfb(char side, char t, int m, int n, int k, const scalar* V, int ldv, const scalar* T,
               int ldt, scalar* C, int ldc, scalar* work) except -1 nogil

cdef int heevd(int n, scalar* A, int lda, void* values, scalar* work, int lwork,
               void* rwork) except -1 nogil

cdef int gesdd(char job, int n, scalar* A, int lda, void* values, scalar* U, scalar* VH,
               scalar* work, int lwork, void* rwork, int* iwork) except -1 nogil
