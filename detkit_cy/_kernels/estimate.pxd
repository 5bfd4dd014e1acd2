from libc.math cimport sqrt

from .arena cimport Arena
from .scalars cimport Det, epsilon, larger, scalar

cdef enum:
    RUNAWAY_GROWTH = 4096  # partial pivoting stays far below this, except on contrived matrices
    SAFETY = 4             # how far an error can exceed `worst`


cdef struct Error:  # of a logarithm
    double typical  # if the entries round independently
    double worst    # if they round alike, as equal entries do


cdef inline void worsen(Error* error, Error other) noexcept nogil:
    error[0] = Error(larger(error.typical, other.typical), larger(error.worst, other.worst))


cdef inline double tolerance(const scalar* tag) noexcept nogil:
    """The estimated error in a logarithm beyond which a more accurate route is worth its time."""
    return 2e-8 if epsilon(tag) < 1e-10 else 1e-3


cdef inline double alarm(const scalar* tag) noexcept nogil:
    """The error in a logarithm from which the caller is warned."""
    return 1e-3 if epsilon(tag) < 1e-10 else 2e-2


cdef inline double rounding(const scalar* tag) noexcept nogil:
    """The skew below which either triangle may stand for the matrix."""
    return 16 * epsilon(tag)


cdef inline double leeway(const scalar* tag) noexcept nogil:
    """The skew that is averaged away if A is claimed Hermitian, as for a computed inverse."""
    return 8 * sqrt(epsilon(tag) * sqrt(epsilon(tag)))


cdef inline double margin(int n) noexcept nogil:
    """How far an error can exceed `typical`: an entry is rounded at each term of a panel's sum."""
    return min(max(sqrt(n), 5.0), 16.0)


cdef inline double bound(const Error* error, int n, bint dithered) noexcept nogil:
    """The largest error that the estimates leave likely."""
    return larger(margin(n) * error.typical, 0 if dithered else <double>SAFETY * error.worst)


cdef inline bint wants_dither(const Error* error, int n, const scalar* tag) noexcept nogil:
    """Whether the error is alarming for the most part because entries may round alike."""
    cdef double coherent = bound(error, n, False)
    return error.typical < alarm(tag) <= coherent and coherent > bound(error, n, True)


cdef inline double scatter(unsigned int* state) noexcept nogil:
    """The next pseudo-random multiple of 2^-24 in [0, 1)."""
    state[0] = state[0] * 1664525u + 1013904223u
    return (state[0] >> 8) / 16777216.0


cdef double largest_entry(int n, const scalar* x) noexcept nogil
cdef int definite_det(Arena* arena, int n, scalar* S, int ld, const double* weights, Det* det,
                      Error* error) except -1 nogil
cdef int triangular_error(Arena* arena, int n, const scalar* LU, int ld, const int* pivots,
                          const double* rows, const double* columns, double roundoff,
                          Error* error) except -1 nogil
cdef double lu_det(int m, int n, scalar* A, int ld, int* pivots, Det* det) except -1 nogil
cdef int general_det(Arena* arena, int n, scalar* S, int ld, int* pivots, const double* rows,
                     const double* columns, Det* det, Error* error) except -1 nogil
