"""One dense matrix, scanned and scaled: its symmetry, its units and its Cholesky factor."""

import numpy as np

from . cimport methods
from .arena cimport Arena, Mark, close_arena, open_arena, release
from .buffers cimport address
from .estimate cimport bound, wants_dither
from .load cimport attach, padded
from .methods cimport Attempt, reset
from .scalars cimport at, conj, is_complex, logarithm, scalar, wide
from .scan cimport (DEFINITE, NOT_FINITE, NOT_HERMITIAN, OK, UNKNOWN, Claim, Source, dithered,
                    scan)

cdef enum:
    STRIP = 8


cdef class Factored:
    """The Cholesky factor of D A D in the lower triangle of `work`, and its estimated errors.

    `coherent` says that dithering would lower them.
    """

    cdef readonly object work
    cdef readonly double log_det, typical, bound
    cdef readonly bint coherent


cdef class ScaledMatrix:
    """A square A of a BLAS type, which stands for D A D with D = diag(`scale`).

    `fault` is None, "not finite" or, if A is claimed definite, "not hermitian", at `skew_entry`.
    """

    cdef Arena arena
    cdef Source source
    cdef object A
    cdef readonly object fault

    def __cinit__(self, A, bint definite):
        open_arena(&self.arena)
        if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
            raise ValueError(f"Expected a square matrix, not {A.shape}.")
        self.A = A = A if A.flags.forc else np.array(A)
        cdef void* data = address(A)
        cdef int n = len(A), status
        cdef Claim claim = DEFINITE if definite else UNKNOWN
        cdef Py_UCS4 kind = A.dtype.char
        if kind not in "fdFD":
            raise TypeError(f"Expected a BLAS type, not {A.dtype}.")
        with nogil:
            if kind == "d":
                status = scan(&self.arena, &self.source, <double*>data, n, claim, True)
            elif kind == "f":
                status = scan(&self.arena, &self.source, <float*>data, n, claim, True)
            elif kind == "D":
                status = scan(&self.arena, &self.source, <double complex*>data, n, claim, True)
            else:
                status = scan(&self.arena, &self.source, <float complex*>data, n, claim, True)
        self.fault = {NOT_FINITE: "not finite", NOT_HERMITIAN: "not hermitian"}.get(status)

    def __dealloc__(self):
        close_arena(&self.arena)

    @property
    def skew_entry(self):
        return self.source.skew_row, self.source.skew_column

    @property
    def scale(self):
        return copied(self.source.row_scale, self.source.n)

    @property
    def column_scale(self):
        """The scale of the other side, which differs only if A is not Hermitian."""
        return copied(self.source.column_scale, self.source.n)

    def dither(self):
        """Change the scale, once, so that equal entries round independently."""
        if self.fault is None and self.source.dither == NULL:
            self.source = dithered(&self.arena, &self.source)[0]

    def factor(self):
        """Return the Cholesky factorization of D A D, or None if it breaks down."""
        if self.A.dtype.char not in "dD" or self.fault or not self.source.hermitian:
            raise TypeError("Only a finite Hermitian matrix in double precision is factored here.")
        cdef int n = self.source.n, ld = padded(n, self.A.itemsize)
        cdef Attempt out
        storage = np.zeros((ld, n), self.A.dtype, "F")
        cdef void* work = address(storage)
        cdef bint row_major = self.A.flags.c_contiguous
        if self.A.dtype.char == "d":
            run(self.source, <double*>work, ld, row_major, &out)
        else:
            run(self.source, <double complex*>work, ld, row_major, &out)
        if out.failed:
            return None
        cdef Factored result = Factored()
        result.work, result.log_det = storage[:n], logarithm(&out.det)
        result.typical = out.error.typical
        result.bound = bound(&out.error, n, self.source.dither != NULL)
        result.coherent = wants_dither(&out.error, n, <double*>NULL)
        return result


cdef copied(const double* values, int n):
    return np.frombuffer((<char*>values)[:n * sizeof(double)]).copy()


cdef int run(Source source, wide* work, int ld, bint row_major, Attempt* out) except -1:
    cdef Arena arena
    open_arena(&arena)
    try:
        with nogil:
            reset(out)
            attach(&arena, &source, work, ld, row_major)
            methods.plain(&arena, &source, work, True, out)
    finally:
        close_arena(&arena)
    return 0


cdef void average_triangles(int n, wide* A) noexcept nogil:
    cdef int i, j, left = 0
    cdef wide mean
    while left < n:
        for i in range(left, n):
            for j in range(left, min(left + STRIP, i + 1)):
                mean = 0.5 * (A[at(i, j, n)] + conj(A[at(j, i, n)]))
                A[at(i, j, n)], A[at(j, i, n)] = mean, conj(mean)
        left += STRIP


cdef int average_stack(const scalar* given, void* copy, int n, Py_ssize_t count) except -1:
    """`copy` is in double precision."""
    cdef Py_ssize_t k, entries = at(0, n, n)
    cdef bint hermitian
    cdef Source source
    cdef Arena arena
    open_arena(&arena)
    cdef Mark empty = arena.top
    try:
        with nogil:
            for k in range(count):
                hermitian = scan(&arena, &source, given + k * entries, n, DEFINITE, True) == OK
                if hermitian and is_complex(given):
                    average_triangles(n, <double complex*>copy + k * entries)
                elif hermitian:
                    average_triangles(n, <double*>copy + k * entries)
                release(&arena, empty)
    finally:
        close_arena(&arena)
    return 0


def widened(A):
    """Return a matrix or a stack of a BLAS type in double precision.

    A matrix that is Hermitian by the standard of single precision becomes exactly so, since its
    rounding would otherwise count as an asymmetry. Any other keeps its entries.
    """
    cdef Py_UCS4 kind = A.dtype.char
    if kind in "dD":
        return A
    if kind not in "fF" or A.ndim < 2 or A.shape[A.ndim - 2] != A.shape[A.ndim - 1]:
        raise ValueError(f"Expected square matrices of a BLAS type, not {A.shape} of {A.dtype}.")
    if not (A.flags.aligned and A.dtype.isnative and A.flags.c_contiguous):
        A = np.array(A, A.dtype.char, order="C")
    copy = A.astype("d" if kind == "f" else "D")
    cdef int n = A.shape[A.ndim - 1]
    cdef Py_ssize_t count = A.size // at(0, n, n) if n else 0
    if kind == "f":
        average_stack(<const float*>address(A), address(copy), n, count)
    else:
        average_stack(<const float complex*>address(A), address(copy), n, count)
    return copy
