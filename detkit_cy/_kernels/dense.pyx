"""Dense linear algebra for the Python layers: tiled, counted, and on SciPy's thread pool.

Arguments are finite matrices of one BLAS type. Results are column-major, and so must be whatever
is changed in place.
"""

from libc.limits cimport INT_MAX

import numpy as np

from . cimport tiled
from .arena cimport Arena, close_arena, open_arena
from .householder cimport apply_q, qr
from .load cimport mirror_lower
from .scalars cimport Det, scalar, unit_det


cdef int extent(Py_ssize_t count) except -1:
    if count > INT_MAX:
        raise ValueError(f"A side of {count} is past LAPACK's 32-bit integers.")
    return count


cdef int order(array) except -1:
    if array.shape[0] != array.shape[1]:
        raise ValueError(f"Expected a square matrix, not {array.shape}.")
    return extent(array.shape[0])


cdef tuple operand(A, bint adjoint, dtype):
    """A column-major array and the BLAS flag that turns it into A or A^H, by a view if possible."""
    if A.dtype == dtype and A.flags.c_contiguous and not (adjoint and dtype.kind == "c"):
        return A.T, c"N" if adjoint else c"T"
    return np.asfortranarray(A, dtype), c"C" if adjoint else c"N"


def _gemm(const scalar[::1, :] A, char ta, const scalar[::1, :] B, char tb, scalar[::1, :] C):
    cdef int m = extent(C.shape[0]), n = extent(C.shape[1])
    cdef int k = extent(A.shape[1] if ta == c"N" else A.shape[0])
    with nogil:
        tiled.gemm(ta, tb, m, n, k, 1, &A[0, 0], A.shape[0], &B[0, 0], B.shape[0], 0, &C[0, 0], m)


def matmul(A, B, bint adjoint_a=False, bint adjoint_b=False):
    """Return A B, with A^H or B^H in their place on request."""
    m, k = A.shape[::-1] if adjoint_a else A.shape
    inner, n = B.shape[::-1] if adjoint_b else B.shape
    if k != inner:
        raise ValueError(f"Cannot multiply shapes {(m, k)} and {(inner, n)}.")
    dtype = np.result_type(A, B)
    if m * n * k == 0:
        return np.zeros((m, n), dtype, "F")
    C = np.empty((m, n), dtype, "F")
    _gemm(*operand(A, adjoint_a, dtype), *operand(B, adjoint_b, dtype), C)
    return C


def _herk(const scalar[::1, :] A, char t, scalar[::1, :] C):
    cdef int n = extent(C.shape[0]), k = extent(A.shape[1] if t == c"N" else A.shape[0])
    with nogil:
        tiled.herk(t, n, k, 1, &A[0, 0], A.shape[0], 0, &C[0, 0], n)
        mirror_lower(n, &C[0, 0], n)


def gram(A):
    """Return A^H A, both triangles."""
    C = np.zeros((A.shape[1], A.shape[1]), A.dtype, "F")
    if A.size:
        _herk(*operand(A, True, A.dtype), C)
    return C


def cholesky(scalar[::1, :] A):
    """A = L L^H in the lower triangle of A. Returns the failing minor's order, or 0."""
    cdef int failed = 0, n = order(A)
    if n:
        with nogil:
            failed = tiled.cholesky(n, &A[0, 0], n)
    return failed


def lu(scalar[::1, :] A):
    """P A = L U in place, for square A. Returns the pivots, counted from 1."""
    cdef int n = order(A)
    result = np.empty(n, np.intc)
    cdef int[::1] pivots = result
    if n:
        with nogil:
            tiled.lu(n, n, &A[0, 0], n, &pivots[0])
    return result


def _triangular(const scalar[:, :] L, scalar[::1, :] B, bint adjoint, bint solve):
    cdef int m = extent(B.shape[0]), n = extent(B.shape[1])
    cdef int ld = max(m, extent(L.strides[1] // <Py_ssize_t>sizeof(scalar)))
    cdef char t = c"C" if adjoint else c"N"
    with nogil:
        if solve:
            tiled.trsm(c"L", c"L", t, c"N", m, n, &L[0, 0], ld, &B[0, 0], m)
        else:
            tiled.trmm(c"L", c"L", t, c"N", m, n, &L[0, 0], ld, &B[0, 0], m)


cdef apply_lower(L, B, bint adjoint, bint solve):
    if order(L) != B.shape[0]:
        raise ValueError(f"Shapes {L.shape} and {B.shape} do not match.")
    B = np.array(B, np.result_type(L, B), order="F")
    if L.dtype != B.dtype or L.strides[0] != L.itemsize or L.strides[1] < len(L) * L.itemsize:
        L = np.asfortranarray(L, B.dtype)
    if B.size:
        _triangular(L, B, adjoint, solve)
    return B


def solve_lower(L, B, bint adjoint=False):
    """Return L^-1 B or L^-H B. Reads the lower triangle of L, which may be a column-major block."""
    return apply_lower(L, B, adjoint, True)


def multiply_lower(L, B, bint adjoint=False):
    """Return L B or L^H B, with L as in `solve_lower`."""
    return apply_lower(L, B, adjoint, False)


def _invert(scalar[::1, :] L, bint product):
    cdef int n = order(L)
    with nogil:
        tiled.trtri(n, &L[0, 0], n)
        if product:
            tiled.lauum(n, &L[0, 0], n)
            mirror_lower(n, &L[0, 0], n)


def lower_inverse(L):
    """Return L^-1, from the lower triangle of L."""
    result = np.triu(L.T).T
    if result.size:
        result = np.asfortranarray(result)
        _invert(result, False)
    return result


def cholesky_inverse(L):
    """Return (L L^H)^-1, both triangles, from the lower triangle of L."""
    result = np.array(L, order="F")
    if result.size:
        _invert(result, True)
    return result


def _qr(scalar[::1, :] X, scalar[::1, :] Q):
    cdef int n = extent(X.shape[0]), p = extent(X.shape[1]), count = extent(Q.shape[1])
    cdef Det det = unit_det()
    cdef Arena arena
    cdef scalar* T
    open_arena(&arena)
    try:
        with nogil:
            T = qr(&arena, n, p, &X[0, 0], n, &det)
            if count:
                apply_q(&arena, n, p, &X[0, 0], n, T, count, &Q[0, 0], n)
    finally:
        close_arena(&arena)


def householder_qr(X, Py_ssize_t start, Py_ssize_t stop):
    """Return the columns start..stop of the square Q, and the p x p R, of X = Q R."""
    n, p = X.shape
    if not (0 <= start <= stop <= n and p <= n):
        raise ValueError(f"X of shape {X.shape} has no columns {start}..{stop} of Q.")
    X, Q = np.array(X, order="F"), np.eye(n, stop - start, -start, X.dtype, order="F")
    if p:
        _qr(X, Q)
    return Q, np.triu(X[:p])
