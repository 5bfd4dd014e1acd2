from .arena cimport Arena
from .scalars cimport Det, scalar


cdef enum Claim:  # what the caller says of A
    UNKNOWN
    DEFINITE
    GENERAL


cdef enum Status:
    OK
    NOT_FINITE     # A holds NaN or inf
    NOT_HERMITIAN
    NOT_DEFINITE
    SINGULAR       # the method needs an inverse of A, which has none
    BAD_X          # X holds NaN or inf, or may lack full rank: the caller must look closer


cdef struct Source:
    # The kernels work on R A C, where R and C are diagonal and hold powers of two, times
    # `dither` if there is one.
    void* data
    int n, ld
    double* row_scale
    double* column_scale
    double* row_size     # |R A C| is at most about row_size[i] column_size[j]
    double* column_size
    double* dither       # NULL, or numbers of 25 bits in [1, 2)
    bint graded          # else R = C is a multiple of the identity
    bint hermitian       # if so, R = C
    bint skewed          # Hermitian as claimed, but only roughly, so the triangles need averaging
    bint dominant        # the diagonal is positive and no entry is far above it
    int skew_row, skew_column

    # Set by the caller, and by `load`.
    double lift          # added to the scaled entries, to keep subnormal numbers out of the factors
    bint conjugate       # take conj(data), which for a row-major A is A^H
    void* work           # where the factors go; may be `data`
    int ldw
    void* diagonal       # of A, kept when `work` is `data`
    bint intact          # `work` is `data`, and its lower triangle is still that of A
    bint loaded          # `work` holds what `load_lower` would put there, in the natural order


cdef inline bint two_sided(const Source* source) noexcept nogil:
    """Whether R and C differ."""
    return source.graded and not source.hermitian and source.row_scale != source.column_scale


cdef inline double lift_at(const Source* source, int j) noexcept nogil:
    """The lift differs between columns, so that eliminating a constant does not cancel it."""
    return source.lift * (1 + <double>j / source.n)


cdef double suitable_lift(const Source* source, const scalar* tag) noexcept nogil
cdef int scan_and_copy(Arena* arena, Source* source, const scalar* A, int n, Claim claim,
                       bint check, scalar* work, int ld) except -1 nogil
cdef int scan(Arena* arena, Source* source, const scalar* A, int n, Claim claim,
              bint check) except -1 nogil
cdef void unscale(const Source* source, int p, Det* det) noexcept nogil
cdef Source* dithered(Arena* arena, Source* source) except NULL nogil
