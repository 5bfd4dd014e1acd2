from .basis cimport Elimination, Strided


cdef class Prepared:
    cdef Elimination basis
    cdef Strided view
    cdef readonly object X, order, B


cdef Prepared copy_of(X, const Elimination* basis)
