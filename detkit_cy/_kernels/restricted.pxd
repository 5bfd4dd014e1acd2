from .arena cimport Arena
from .basis cimport Elimination, Strided
from .estimate cimport Error
from .scalars cimport Det
from .scan cimport Source


cdef struct Restricted:  # D A D, factored on the complement of F = [I; B] in the order of `basis`
    Source* source       # which holds D
    const Strided* X
    const Elimination* basis
    int n, p, ld
    double* work         # the factors, in its lower triangle
    bint eliminated      # they are those of `methods.elimination`, or else D A D = L L^T
    double* Q            # L^-1 F = Q R, unless it is `eliminated`
    double* R
    Det det              # gdet(A, X)
    Error error


cdef int restrict(Arena* arena, Restricted* r, const double* A, const Strided* X,
                  const Elimination* basis, double* work, int ld) except -1 nogil
cdef bint is_high_leverage(const Restricted* r, int j) noexcept nogil
cdef int whiten(Arena* arena, const Restricted* r, const Strided* Y, double* W) except -1 nogil
cdef int finish_solve(Arena* arena, const Restricted* r, int k, double* W) except -1 nogil
cdef double dot(int n, const double* x, const double* y) noexcept nogil
cdef void transpose_lower(int n, const double* A, int lda, double* B, int ldb) noexcept nogil
