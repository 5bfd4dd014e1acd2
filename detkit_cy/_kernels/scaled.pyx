"""One dense matrix, scanned and scaled, for callers that keep its factors."""

import numpy as np

from . cimport methods
from .arena cimport Arena, close_arena, open_arena
from .buffers cimport address
from .estimate cimport bound, wants_dither
from .load cimport attach, padded
from .methods cimport Attempt, reset
from .prepared cimport Prepared
from .routes cimport ELIM, LEGACY, Routes, definite_routes, stands
from .scalars cimport logarithm, scalar
from .scan cimport DEFINITE, NOT_FINITE, NOT_HERMITIAN, UNKNOWN, Claim, Source, dithered, scan


cdef class Factored:
    """The factors of D A D in the lower triangle of `work`, and their estimated errors.

    `stands` says that no other route would do better, and `coherent` that dithering would.
    """

    cdef readonly object work
    cdef readonly double log_det, typical, bound
    cdef readonly bint stands, coherent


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
    def graded(self):
        """Whether the scale differs between rows, so that X needs pivots of its own."""
        return self.source.graded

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

    def routes(self, int p):
        """Return "whiten" and "eliminate", as far as they apply, in the order to try them."""
        cdef Routes routes = definite_routes(&self.source, p)
        return ["eliminate" if routes.methods[i] == ELIM else "whiten" for i in range(routes.count)]

    def factor(self, Prepared basis=None):
        """Return the Cholesky factorization of D A D, or None if it breaks down.

        With a basis, it is that of Z^H D A D Z, after the blocks T and W, in `basis.order`.
        """
        if self.A.dtype.char not in "dD" or self.fault or not self.source.hermitian:
            raise TypeError("Only a finite Hermitian matrix in double precision is factored here.")
        cdef int n = self.source.n, ld = padded(n, self.A.itemsize)
        if basis is not None and (basis.view.n != n or basis.X.dtype != self.A.dtype):
            raise ValueError("The basis does not match the matrix.")
        cdef Attempt out
        storage = np.zeros((ld, n), self.A.dtype, "F")
        cdef void* work = address(storage)
        cdef bint row_major = self.A.flags.c_contiguous
        if self.A.dtype.char == "d":
            run(self.source, <double*>work, ld, row_major, basis, &out)
        else:
            run(self.source, <double complex*>work, ld, row_major, basis, &out)
        if out.failed:
            return None
        cdef Factored result = Factored()
        result.work, result.log_det = storage[:n], logarithm(&out.det)
        result.typical = out.error.typical
        result.bound = bound(&out.error, n, self.source.dither != NULL)
        result.stands = stands(LEGACY if basis is None else ELIM, &out, n, <double*>NULL)
        result.coherent = wants_dither(&out.error, n, <double*>NULL)
        return result


cdef copied(const double* values, int n):
    return np.frombuffer((<char*>values)[:n * sizeof(double)]).copy()


cdef int run(Source source, scalar* work, int ld, bint row_major, Prepared basis,
             Attempt* out) except -1:
    cdef bint plain = basis is None
    cdef Arena arena
    open_arena(&arena)
    try:
        with nogil:
            reset(out)
            attach(&arena, &source, work, ld, row_major)
            if plain:
                methods.plain(&arena, &source, work, True, out)
            else:
                methods.elimination(&arena, &source, work, basis.view.p, &basis.basis, &basis.basis,
                                    True, out)
    finally:
        close_arena(&arena)
    return 0
