from .scalars cimport scalar


cdef int gemm(char ta, char tb, int m, int n, int k, double alpha, const scalar* A, int lda,
              const scalar* B, int ldb, double beta, scalar* C, int ldc) except -1 nogil
cdef int gemmt(int n, int k, const scalar* A, int lda, const scalar* B, int ldb, scalar* C,
               int ldc) except -1 nogil
cdef int hemm(int m, int n, const scalar* A, int lda, const scalar* B, int ldb, double beta,
              scalar* C, int ldc) except -1 nogil
cdef int herk(char t, int n, int k, double alpha, const scalar* A, int lda, double beta,
              scalar* C, int ldc) except -1 nogil
cdef int her2k(int n, int k, const scalar* A, int lda, const scalar* B, int ldb, scalar* C,
               int ldc) except -1 nogil
cdef int trmm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil
cdef int trsm(char side, char uplo, char t, char diag, int m, int n, const scalar* A, int lda,
              scalar* B, int ldb) except -1 nogil
cdef int whiten(int n, int k, const scalar* L, int ld, scalar* B, int ldb) except -1 nogil
cdef int cholesky(int n, scalar* A, int ld) except -1 nogil
cdef int trtri(int n, scalar* L, int ld) except -1 nogil
cdef int lauum(int n, scalar* L, int ld) except -1 nogil
cdef int lu(int m, int n, scalar* A, int ld, int* pivots) except -1 nogil
cdef int lu_solve(int n, int k, const scalar* LU, int ld, const int* pivots, scalar* B,
                  int ldb) except -1 nogil
cdef int larfb(char side, char t, int m, int n, int k, const scalar* V, int ldv, const scalar* T,
               int ldt, scalar* C, int ldc, scalar* work) except -1 nogil
