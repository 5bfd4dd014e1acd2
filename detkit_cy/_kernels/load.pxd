from .arena cimport Arena
from .scalars cimport scalar
from .scan cimport Claim, Source


cdef int padded(int n, size_t itemsize) noexcept nogil
cdef int attach(Arena* arena, Source* source, scalar* work, int ld, bint conjugate) except -1 nogil
cdef int scan_and_attach(Arena* arena, Source* source, const scalar* A, int n, Claim claim,
                         bint check, scalar* work, int ld, bint conjugate,
                         bint natural) except -1 nogil
cdef double* ordered(Arena* arena, int n, double* values, const int* order) except NULL nogil
cdef int load_lower(Arena* arena, Source* source, scalar* work,
                    const int* order) except -1 nogil
cdef void mirror_lower(int n, scalar* A, int ld) noexcept nogil
cdef int load_full(Arena* arena, Source* source, scalar* work, const int* rows,
                   const int* columns) except -1 nogil
cdef void copy_matrix(int m, int n, const scalar* A, int lda, scalar* B, int ldb) noexcept nogil
