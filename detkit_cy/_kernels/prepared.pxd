from .basis cimport Basis, Strided


cdef class Prepared:
    cdef Basis basis
    cdef Strided view
    cdef readonly object X, order, B
