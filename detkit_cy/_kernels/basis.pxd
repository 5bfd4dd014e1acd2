from .arena cimport Arena
from .scalars cimport Det, scalar


cdef struct Strided:  # a borrowed n x p matrix, with steps in bytes
    const char* data
    Py_ssize_t row_step, column_step
    int n, p


cdef struct Elimination:  # X[order] = [I; B] X_1, with X_1 chosen by partial pivoting
    void* B
    int ld
    int* order
    Det det        # of X_1
    bint odd       # the parity of `order`
    bint suspect   # X may be non-finite or lack full rank
    bint unstable  # elimination broke down or grew, so that B and `det` are of no use


cdef bint gather(const Strided* X, const double* scale, scalar* out, int ld,
                 Det* det) noexcept nogil
cdef int eliminate(Arena* arena, Elimination* basis, const Strided* X, const double* scale,
                   scalar* LU, int ld, int* order) except -1 nogil
cdef const Elimination* new_basis(Arena* arena, const Strided* X, const double* scale,
                                  const scalar* tag) except NULL nogil
cdef void expand(const Elimination* basis, int n, int p, scalar* out) noexcept nogil
cdef int log_gram(Arena* arena, const Elimination* basis, const Strided* X, const scalar* B,
                  double* value) except -1 nogil
