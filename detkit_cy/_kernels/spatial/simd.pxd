# Vector instructions, through simd.h.

cdef extern from "../simd.h":
    # The return type of a function that is compiled once for each kind of processor.
    ctypedef void cloned "CLONED void"
    # Cython takes this for one double. It can be neither compared nor assigned a number.
    ctypedef double lanes
    const int LANES
