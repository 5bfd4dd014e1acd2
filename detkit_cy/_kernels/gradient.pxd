from .arena cimport Arena
from .restricted cimport Restricted


cdef int invert_restricted(Arena* arena, const Restricted* r, double* factors, double* M,
                           double* R) except -1 nogil
