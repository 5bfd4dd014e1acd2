from .arena cimport Arena
from .scalars cimport Det, epsilon, scalar

cdef enum:
    RUNAWAY_GROWTH = 4096  # partial pivoting stays far below this, except on contrived matrices


cdef inline double tolerance(const scalar* tag) noexcept nogil:
    """The estimated error in a logarithm beyond which a more accurate route is worth its time."""
    return 2e-8 if epsilon(tag) < 1e-10 else 1e-3


cdef inline double alarm(const scalar* tag) noexcept nogil:
    """The estimated error from which a matrix counts as singular to working precision."""
    return 1e-3 if epsilon(tag) < 1e-10 else 2e-2


cdef int definite_det(Arena* arena, int n, scalar* S, int ld, const double* weights, Det* det,
                      double* error) except -1 nogil
cdef double inverse_norm(Arena* arena, int n, const scalar* LU, int ld, const int* pivots,
                         const double* rows, const double* columns) except -1 nogil
cdef double diagonal_product(int n, const scalar* U, int ld, Det* det) noexcept nogil
cdef bint is_odd(int n, const int* pivots) noexcept nogil
cdef double general_det(Arena* arena, int n, scalar* S, int ld, int* pivots, const double* rows,
                        const double* columns, Det* det, double* error) except -1 nogil
