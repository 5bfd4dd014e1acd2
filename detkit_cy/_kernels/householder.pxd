from .arena cimport Arena
from .scalars cimport Det, scalar

cdef enum:
    PANEL = 32


cdef scalar* qr(Arena* arena, int m, int n, scalar* A, int ld, Det* det) except NULL nogil
cdef int apply_q(Arena* arena, int m, int n, const scalar* V, int ldv, const scalar* T, int count,
                 scalar* C, int ldc) except -1 nogil
cdef int compress_general(Arena* arena, int n, int p, const scalar* V_left, const scalar* T_left,
                          const scalar* V_right, const scalar* T_right, scalar* A,
                          int ld) except -1 nogil
cdef int compress_hermitian(Arena* arena, int n, int p, const scalar* reflectors,
                            const scalar* triangles, scalar* A, int ld) except -1 nogil
