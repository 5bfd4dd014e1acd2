from .arena cimport Arena
from .basis cimport Elimination
from .estimate cimport Error
from .scalars cimport Det, scalar, unit_det
from .scan cimport Source


cdef enum Finish:
    BY_CHOLESKY
    BY_LU
    BY_QR


cdef struct Attempt:
    Det det
    int failed            # a Cholesky factorization broke down, or LD1 met a singular A
    Error error           # from the factorization of A
    Error frame_error     # from that of X
    double amplification  # how many times elimination enlarged the rounding errors
    bint runaway          # the entries of an LU factorization grew
    int* pivots


cdef inline void reset(Attempt* out) noexcept nogil:
    out.det, out.failed, out.amplification, out.runaway = unit_det(), 0, 1, False
    out.error = out.frame_error = Error(0, 0)


cdef int plain(Arena* arena, Source* source, scalar* A, bint definite,
               Attempt* out) except -1 nogil
cdef int legacy_definite(Arena* arena, Source* source, scalar* A, int p, scalar* X,
                         Attempt* out) except -1 nogil
cdef int legacy_general(Arena* arena, Source* source, scalar* A, int p, const scalar* X_left,
                        const scalar* X_right, Attempt* out) except -1 nogil
cdef int projection(Arena* arena, Source* source, scalar* A, int p, scalar* X_left,
                    scalar* X_right, bint orthonormal, Attempt* out) except -1 nogil
cdef int reflection(Arena* arena, Source* source, scalar* A, int p, scalar* X_left,
                    scalar* X_right, Finish how, Attempt* out) except -1 nogil
cdef int complement(Arena* arena, Source* source, scalar* A, int p, const scalar* X,
                    bint orthonormal, const scalar* U, bint definite, bint either,
                    Attempt* out) except -1 nogil
cdef int elimination(Arena* arena, Source* source, scalar* A, int p, const Elimination* left,
                     const Elimination* right, bint definite, Attempt* out) except -1 nogil
