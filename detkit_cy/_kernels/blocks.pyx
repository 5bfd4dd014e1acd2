"""Loops over dense blocks that lie one after another in a vector, each of them column-major."""

from libc.limits cimport INT_MAX
from libc.math cimport fabs, sqrt

import numpy as np

from . cimport tiled
from .buffers cimport address
from .load cimport mirror_lower
from .monitor cimport poll
from .scalars cimport at, conj, real, taxicab, wide

cpdef enum Task:
    CHECK          # fails unless A is finite and Hermitian
    FACTOR         # A = L L^H becomes L; fails unless A is positive definite
    INVERT         # L becomes (L L^H)^-1
    SOLVE          # B = L^-1 B
    SOLVE_ADJOINT  # B = L^-H B
    MULTIPLY       # out = A B


cdef bint is_skew(int m, const wide* A, double allowed) noexcept nogil:
    cdef int i, j
    cdef double limit
    for j in range(m):
        for i in range(j, m):
            limit = allowed * sqrt(fabs(real(A[at(i, i, m)]))) * sqrt(fabs(real(A[at(j, j, m)])))
            if not taxicab(A[at(i, j, m)] - conj(A[at(j, i, m)])) <= limit:
                return True
    return False


cdef int one_block(Task task, int m, wide* A, int k, wide* B, wide* out, int ld,
                   double allowed) except -1 nogil:
    """Returns whether it failed."""
    cdef int i, j
    if task == CHECK:
        return is_skew(m, A, allowed)
    if task == FACTOR:
        for j in range(m):
            for i in range(j):
                A[at(i, j, m)] = 0
        return tiled.cholesky(m, A, m) != 0
    if task == INVERT:
        tiled.trtri(m, A, m)
        tiled.lauum(m, A, m)
        mirror_lower(m, A, m)
    elif task == SOLVE:
        tiled.whiten(m, k, A, m, B, ld)
    elif task == SOLVE_ADJOINT:
        tiled.trsm(c"L", c"L", c"C", c"N", m, k, A, m, B, ld)
    else:
        tiled.gemm(c"N", c"N", m, k, m, 1, A, m, B, ld, 0, out, ld)
    return 0


cdef Py_ssize_t loop(Task task, Py_ssize_t count, const Py_ssize_t* sizes, wide* A, int k, wide* B,
                     wide* out, int ld, double allowed) except -2 nogil:
    cdef Py_ssize_t index, m
    for index in range(count):
        m = sizes[index]
        if m and one_block(task, m, A, k, B, out, ld, allowed):
            return index
        A += m * m
        if k:
            B, out = B + m, out + m
        if index % 65536 == 65535:
            poll()
    return -1


def each_block(Task task, sizes, data, B=None, out=None, double allowed=0):
    """Do `task` to each block and its rows of B, in place. Returns the first that fails, or -1.

    `data` is float64 or complex128, as are the column-major B and `out`. `allowed` is the
    asymmetry that passes, relative to the diagonal.
    """
    sizes = np.ascontiguousarray(sizes, np.intp)
    n = sizes.sum()
    B = np.empty((n, 0), data.dtype) if B is None else B
    out = B if out is None else out
    if (data.dtype.char not in "dD" or data.shape != ((sizes * sizes).sum(),)
            or sizes.min(initial=0) < 0 or max(B.shape) > INT_MAX or out.shape != (n, B.shape[1])
            or len(B) != n or not data.dtype == B.dtype == out.dtype
            or not (data.flags.f_contiguous and B.flags.f_contiguous and out.flags.f_contiguous)):
        raise ValueError("The blocks, their sizes and the right-hand sides do not match.")
    cdef Py_ssize_t failed, count = len(sizes)
    cdef int k = B.shape[1], ld = n
    cdef const Py_ssize_t* orders = <Py_ssize_t*>address(sizes)
    cdef void* blocks = address(data)
    cdef void* right = address(B)
    cdef void* result = address(out)
    cdef bint is_real = data.dtype.kind == "f"
    with nogil:
        if is_real:
            failed = loop(task, count, orders, <double*>blocks, k, <double*>right,
                          <double*>result, ld, allowed)
        else:
            failed = loop(task, count, orders, <double complex*>blocks, k, <double complex*>right,
                          <double complex*>result, ld, allowed)
    return failed
