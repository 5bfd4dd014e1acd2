"""The elimination of X, kept for many calls."""

import numpy as np

from .arena cimport Arena, close_arena, open_arena
from .basis cimport Elimination, eliminate, log_gram
from .buffers cimport address, borrow_matrix
from .load cimport copy_matrix, padded
from .scalars cimport logarithm, scalar, wide


cdef int build(Prepared self, const double* scale, scalar* LU, int ld) except -1:
    cdef int* order = <int*>address(self.order)
    cdef Arena arena
    open_arena(&arena)
    try:
        with nogil:
            eliminate(&arena, &self.basis, &self.view, scale, LU, ld, order)
    finally:
        close_arena(&arena)
    return 0


cdef double gram(Prepared self, const wide* B) except? -1:
    cdef double value = 0
    cdef Arena arena
    open_arena(&arena)
    try:
        with nogil:
            log_gram(&arena, &self.basis, &self.view, B, &value)
    finally:
        close_arena(&arena)
    return value


cdef Prepared copy_of(X, const Elimination* basis):
    """Return an elimination of the float64 X that was made elsewhere, in memory of its own."""
    cdef Prepared copy = Prepared(X[:, :0])
    borrow_matrix(X, X.dtype, &copy.view)
    cdef int i, n = copy.view.n, p = copy.view.p
    copy.X, copy.B, copy.basis = X, np.empty((n - p, p), order="F"), basis[0]
    copy.basis.B, copy.basis.ld = address(copy.B), n - p
    copy.basis.order = <int*>address(copy.order)
    copy_matrix(n - p, p, <double*>basis.B, basis.ld, <double*>copy.basis.B, n - p)
    for i in range(n):
        copy.basis.order[i] = basis.order[i]
    return copy


cdef class Prepared:
    """(diag(scale) X)[order] = [I; B] X_1, for an aligned X with no more columns than rows.

    It keeps X without a copy, and never changes, so that threads can share it.
    """

    def __cinit__(self, X, const double[::1] scale=None):
        borrow_matrix(X, X.dtype, &self.view)
        cdef int n = self.view.n, p = self.view.p, ld = padded(n, X.itemsize)
        if p > n or (scale is not None and scale.shape[0] != n):
            raise ValueError(f"X has shape {X.shape}, which is wide or does not match the scale.")
        cdef const double* scaling = &scale[0] if scale is not None and n else NULL
        LU = np.empty((ld, p), X.dtype, "F")
        self.X, self.order, self.B = X, np.empty(n, np.intc), LU[p:n]
        cdef void* memory = address(LU)
        kind = X.dtype.char
        if kind == "d":
            build(self, scaling, <double*>memory, ld)
        elif kind == "f":
            build(self, scaling, <float*>memory, ld)
        elif kind == "D":
            build(self, scaling, <double complex*>memory, ld)
        elif kind == "F":
            build(self, scaling, <float complex*>memory, ld)
        else:
            raise TypeError(f"Expected a BLAS type, not {X.dtype}.")

    @property
    def suspect(self):
        """Whether X may be non-finite or lack full rank."""
        return self.basis.suspect

    @property
    def unstable(self):
        """Whether elimination broke down or grew, so that B is of no use."""
        return self.basis.unstable

    @property
    def log_det(self):
        """log |det X_1|."""
        return logarithm(&self.basis.det)

    def log_gram(self):
        """log det X^H X, in double precision and where no scale was given."""
        if self.X.dtype.char not in "dD":
            raise TypeError(f"Expected double precision, not {self.X.dtype}.")
        if self.X.dtype.char == "d":
            return gram(self, <double*>self.basis.B)
        return gram(self, <double complex*>self.basis.B)
