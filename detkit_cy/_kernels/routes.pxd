from .arena cimport Arena
from .basis cimport Elimination, Strided
from .methods cimport Attempt
from .scalars cimport Det, scalar
from .scan cimport Claim, Source


cdef enum Method:
    AUTO
    LEGACY
    PROJ
    COMP
    ELIM
    COMPLEMENT  # COMP with a given basis


cdef struct Job:  # what all matrices of a stack share
    Strided X
    const Elimination* basis  # of X if prepared, in which case X is known to have full rank
    const void* complement    # Xp, column-major, or NULL
    Method method
    Claim claim
    bint orthonormal, check, in_place, row_major


cdef enum:
    COPIED = 128  # the order up to which A is copied in any case, which keeps every route open


cdef struct Routes:  # in the order in which they are tried
    int count
    Method[2] methods


cdef struct Result:
    Det det
    double error  # at most, in the logarithm
    bint spent    # A was overwritten where a second try would have helped


cdef bint whitens_first(int n, int p) noexcept nogil
cdef Routes definite_routes(const Source* source, int p) noexcept nogil
cdef bint stands(Method method, const Attempt* out, int n, const scalar* tag) noexcept nogil
cdef size_t usual_entries(const Job* job) noexcept nogil
cdef int evaluate(Arena* arena, const Job* job, scalar* A, Source* source,
                  Result* result) except -1 nogil
