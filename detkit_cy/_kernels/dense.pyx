"""Dense linear algebra for the Python layers: tiled, counted, and on SciPy's thread pool.

Arguments are finite matrices of one BLAS type. Results are column-major, and so must be whatever
is changed in place. One function picks the type for all of them: a fused signature for each would
take longer to dispatch than a small product takes to compute.
"""

from libc.limits cimport INT_MAX

import numpy as np

from . cimport tiled
from .arena cimport Arena, close_arena, open_arena
from .basis cimport Strided
from .buffers cimport address, borrow_matrix
from .householder cimport apply_q, qr
from .load cimport copy_matrix, mirror_lower
from .scalars cimport Det, at, scalar, unit_det


cdef enum Task:
    PRODUCT         # C = op(A) op(B)
    GRAM            # C = op(A) op(A)^H
    SOLVE           # C = op(A)^-1 C, for a lower triangular A
    MULTIPLY        # C = op(A) C, likewise
    CHOLESKY        # C = L L^H becomes L
    LU              # P C = L U becomes L and U, with the pivots in B
    INVERT          # L becomes L^-1
    INVERT_PRODUCT  # L becomes (L L^H)^-1
    QR              # C = Q R is overwritten, A becomes R, and B becomes Q B


cdef struct Matrix:  # column-major
    void* data
    int rows, columns, ld
    char op


cdef Matrix NOTHING = Matrix(NULL, 0, 0, 1, c"N")


cdef Matrix borrow(array, dtype, char op=c"N") except *:
    """Describe a column-major array, or a block of one, which the caller keeps alive."""
    cdef Strided view
    cdef Py_ssize_t itemsize = dtype.itemsize, ld
    borrow_matrix(array, dtype, &view)
    ld = view.column_step // itemsize if view.p > 1 else view.n
    if view.n and view.p and not (
        (view.n == 1 or view.row_step == itemsize)
        and (view.p == 1 or (view.column_step == ld * itemsize and view.n <= ld <= INT_MAX))
    ):
        raise ValueError(f"Expected a column-major matrix, not the strides {array.strides}.")
    return Matrix(<void*>view.data, view.n, view.p, ld if view.n else 1, op)


cdef void clear_above(int n, scalar* A, int ld) noexcept nogil:
    cdef int i, j
    for j in range(n):
        for i in range(j):
            A[at(i, j, ld)] = 0


cdef int factor_qr(int n, int p, scalar* X, int ld, Matrix R, Matrix Q) except -1 nogil:
    cdef Det det = unit_det()
    cdef Arena arena
    cdef int j
    open_arena(&arena)
    try:
        apply_q(&arena, n, p, X, ld, qr(&arena, n, p, X, ld, &det), Q.columns, <scalar*>Q.data,
                Q.ld)
    finally:
        close_arena(&arena)
    for j in range(p):
        copy_matrix(j + 1, 1, X + at(0, j, ld), ld, <scalar*>R.data + at(0, j, R.ld), R.ld)
    return 0


cdef int perform(Task task, scalar* C, int m, int n, int ld, Matrix A, Matrix B) except -1 nogil:
    cdef const scalar* first = <scalar*>A.data
    cdef int k = A.columns if A.op == c"N" else A.rows
    if task == PRODUCT:
        tiled.gemm(A.op, B.op, m, n, k, 1, first, A.ld, <scalar*>B.data, B.ld, 0, C, ld)
    elif task == GRAM:
        tiled.herk(A.op, n, k, 1, first, A.ld, 0, C, ld)
        mirror_lower(n, C, ld)
    elif task == SOLVE:
        tiled.trsm(c"L", c"L", A.op, c"N", m, n, first, A.ld, C, ld)
    elif task == MULTIPLY:
        tiled.trmm(c"L", c"L", A.op, c"N", m, n, first, A.ld, C, ld)
    elif task == CHOLESKY:
        return tiled.cholesky(n, C, ld)
    elif task == LU:
        tiled.lu(n, n, C, ld, <int*>B.data)
    elif task == INVERT:
        clear_above(n, C, ld)
        tiled.trtri(n, C, ld)
    elif task == INVERT_PRODUCT:
        tiled.trtri(n, C, ld)
        tiled.lauum(n, C, ld)
        mirror_lower(n, C, ld)
    else:
        factor_qr(m, n, C, ld, A, B)
    return 0


cdef int run(Task task, result, Matrix A, Matrix B) except -1:
    """Do the task with `result` as its C, whose type A and B must have."""
    dtype = result.dtype
    cdef Py_UCS4 kind = dtype.char
    if kind not in "fdFD" or not (dtype.isnative and result.flags.writeable):
        raise TypeError(f"Expected a writeable array of a BLAS type, not {dtype}.")
    cdef Matrix C = borrow(result, dtype)
    if C.rows == 0 or C.columns == 0:
        return 0
    with nogil:
        if kind == "d":
            return perform(task, <double*>C.data, C.rows, C.columns, C.ld, A, B)
        if kind == "f":
            return perform(task, <float*>C.data, C.rows, C.columns, C.ld, A, B)
        if kind == "D":
            return perform(task, <double complex*>C.data, C.rows, C.columns, C.ld, A, B)
        return perform(task, <float complex*>C.data, C.rows, C.columns, C.ld, A, B)


cdef square(A):
    if A.shape != (len(A), len(A)):
        raise ValueError(f"Expected a square matrix, not {A.shape}.")
    return A


cdef tuple operand(A, bint adjoint, dtype):
    """A column-major array and the BLAS flag that turns it into A or A^H, by a view if possible."""
    if A.dtype == dtype and A.flags.c_contiguous and not (adjoint and dtype.kind == "c"):
        return A.T, c"N" if adjoint else c"T"
    return np.asfortranarray(A, dtype), c"C" if adjoint else c"N"


def matmul(A, B, bint adjoint_a=False, bint adjoint_b=False):
    """Return A B, with A^H or B^H in their place on request."""
    m, k = A.shape[::-1] if adjoint_a else A.shape
    inner, n = B.shape[::-1] if adjoint_b else B.shape
    if k != inner:
        raise ValueError(f"Cannot multiply shapes {(m, k)} and {(inner, n)}.")
    dtype = np.result_type(A, B)
    if m * n * k == 0:
        return np.zeros((m, n), dtype, "F")
    (A, op_a), (B, op_b) = operand(A, adjoint_a, dtype), operand(B, adjoint_b, dtype)
    C = np.empty((m, n), dtype, "F")
    run(PRODUCT, C, borrow(A, dtype, op_a), borrow(B, dtype, op_b))
    return C


def gram(A):
    """Return A^H A, both triangles."""
    C = np.zeros((A.shape[1], A.shape[1]), A.dtype, "F")
    if A.size:
        A, op = operand(A, True, A.dtype)
        run(GRAM, C, borrow(A, A.dtype, op), NOTHING)
    return C


def cholesky(A):
    """A = L L^H in the lower triangle of A. Returns the failing minor's order, or 0."""
    return run(CHOLESKY, square(A), NOTHING, NOTHING)


def lu(A):
    """P A = L U in place, for square A. Returns the pivots, counted from 1."""
    pivots = np.empty(len(A), np.intc)
    run(LU, square(A), NOTHING, Matrix(address(pivots), 0, 0, 1, c"N"))
    return pivots


cdef apply_lower(Task task, L, B, bint adjoint):
    if len(square(L)) != len(B):
        raise ValueError(f"Shapes {L.shape} and {B.shape} do not match.")
    B = np.array(B, np.result_type(L, B), order="F")
    ld, rest = divmod(L.strides[1], L.itemsize)
    if L.dtype != B.dtype or L.strides[0] != L.itemsize or ld < len(L) or rest:
        L = np.asfortranarray(L, B.dtype)
    run(task, B, borrow(L, B.dtype, c"C" if adjoint else c"N"), NOTHING)
    return B


def solve_lower(L, B, bint adjoint=False):
    """Return L^-1 B or L^-H B. Reads the lower triangle of L, which may be a column-major block."""
    return apply_lower(SOLVE, L, B, adjoint)


def multiply_lower(L, B, bint adjoint=False):
    """Return L B or L^H B, with L as in `solve_lower`."""
    return apply_lower(MULTIPLY, L, B, adjoint)


def lower_inverse(L):
    """Return L^-1, from the lower triangle of L."""
    result = np.array(square(L), order="F")
    run(INVERT, result, NOTHING, NOTHING)
    return result


def cholesky_inverse(L):
    """Return (L L^H)^-1, both triangles, from the lower triangle of L."""
    result = np.array(square(L), order="F")
    run(INVERT_PRODUCT, result, NOTHING, NOTHING)
    return result


def householder_qr(X, Py_ssize_t start, Py_ssize_t stop):
    """Return the columns start..stop of the square Q, and the p x p R, of X = Q R."""
    n, p = X.shape
    if not (0 <= start <= stop <= n and p <= n):
        raise ValueError(f"X of shape {X.shape} has no columns {start}..{stop} of Q.")
    dtype = X.dtype
    Q, R = np.eye(n, stop - start, -start, dtype, order="F"), np.zeros((p, p), dtype, "F")
    run(QR, np.array(X, order="F"), borrow(R, dtype), borrow(Q, dtype))
    return Q, R
