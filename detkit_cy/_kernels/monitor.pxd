cdef int charge(double multiply_adds) except -1 nogil
cdef int poll() except -1 nogil
cdef int tile_size() noexcept nogil
