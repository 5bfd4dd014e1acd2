cdef extern from "vector/table.h":
    cdef struct SymmetryCheck "symmetry_check":
        int n
        const double* A
        const double* roots
        double largest, skew
        const double* scales
        const double* lifts
        double* copy
        Py_ssize_t ld


cpdef int lanes() noexcept nogil
cpdef int limit_lanes(int most) noexcept nogil
cdef int check_symmetry(const SymmetryCheck* job) except -1 nogil
cdef int potrf(int n, double* A, int ld) except -1 nogil
cdef int trsm(char side, char uplo, char t, char diag, int m, int n, const double* A, int lda,
              double* B, int ldb) except -1 nogil
cdef int substitute(int n, int k, const double* L, int ld, double* B, int ldb) except -1 nogil
cdef int trtri(int n, double* L, int ld) except -1 nogil
cdef int lauum(int n, double* L, int ld) except -1 nogil
cdef void transpose(int m, int n, const double* A, Py_ssize_t lda, double* B,
                    int ldb) noexcept nogil
cdef double largest_entry(int n, const double* x) noexcept nogil
