"""gdet with its derivatives, which are the blocks of the inverse of [[A, X], [X^H, 0]].

That inverse is [[M, R], [L^H, *]]. Elimination leaves the factors of S = Z_l^H A Z_r, and with Y
the unit vectors at the pivots of X, where X has the rows X_1,

    M = Z_r S^-1 Z_l^H,    R = (Y - M A Y) X_1^-H,    L = (Y - M^H A^H Y) X_1^-H.

A `Restricted` that was whitened has, with V = L^-T Q for its own L, M = A^-1 - V V^T.
"""

from libc.math cimport INFINITY, isfinite

import numpy as np

from . cimport methods
from .arena cimport Arena, Mark, close_arena, open_arena, release, reserve, take
from .basis cimport Elimination, Strided, expand, new_basis
from .buffers cimport address, borrow_matrix
from .estimate cimport alarm, bound
from .householder cimport apply_q, qr
from .load cimport copy_matrix, load_full, mirror_lower, ordered, padded, scan_and_attach
from .methods cimport Attempt, reset
from .monitor cimport poll
from .prepared cimport Prepared
from .restricted cimport Restricted, dot, is_high_leverage, transpose_lower
from .routes cimport whitens_first
from .scalars cimport (Det, at, conj, logarithm, real, rescale, scalar, times, unit_det,
                       unit_phase)
from .scan cimport OK, UNKNOWN, Source, unscale
from .tiled cimport gemm, herk, lauum, lu, lu_solve, trmm, trsm, trtri

cdef object empty = np.empty

cpdef enum Verdict:
    SOUND
    DOUBTFUL  # the derivatives stand, but the value needs a closer look
    SINGULAR  # or not finite; there are no derivatives
    UNSTABLE  # the elimination of X grew; there are no derivatives

cdef struct Work:
    Arena* arena
    Source* source
    const Strided* X
    const Elimination* left
    const Elimination* right
    int n, p, q, ld


cdef inline void set_identity(int n, scalar* A, int ld) noexcept nogil:
    cdef int i, j
    for j in range(n):
        for i in range(n):
            A[at(i, j, ld)] = 1 if i == j else 0


cdef inline void mirror(int n, scalar* A, int ld) noexcept nogil:
    if scalar is double:
        transpose_lower(n, A, ld, A, ld)
    else:
        mirror_lower(n, A, ld)


cdef int invert_definite(Work* w, scalar* A) except -1 nogil:
    """From what a definite elimination leaves, S^-1 and Z^H A Y in the two lower blocks."""
    cdef scalar* S = A + at(w.p, w.p, w.ld)
    cdef int i, j
    for j in range(w.p):
        for i in range(j):
            A[at(i, j, w.ld)] = 0
    gemm(c"N", c"C", w.q, w.p, w.p, -1, <scalar*>w.left.B, w.left.ld, A, w.ld, 1, A + w.p, w.ld)
    trtri(w.q, S, w.ld)
    lauum(w.q, S, w.ld)
    mirror(w.q, S, w.ld)
    return 0


cdef int invert_unitary(Work* w, scalar* A, scalar* spare) except -1 nogil:
    """Form S again and invert it by QR, which cannot grow. Returns whether that was possible."""
    cdef int i, j, p = w.p, q = w.q, ld = w.ld
    cdef scalar* S = A + at(p, p, ld)
    cdef Det det = unit_det()
    load_full(w.arena, w.source, A, w.left.order, w.right.order)
    gemm(c"N", c"N", q, w.n, p, -1, <scalar*>w.left.B, w.left.ld, A, ld, 1, A + p, ld)
    gemm(c"N", c"C", q, q, p, -1, A + p, ld, <scalar*>w.right.B, w.right.ld, 1, S, ld)
    cdef const scalar* triangles = qr(w.arena, q, q, S, ld, &det)
    if det.mantissa == 0:
        return False
    set_identity(q, spare, q)
    trsm(c"L", c"U", c"C", c"N", q, q, S, ld, spare, q)
    apply_q(w.arena, q, q, S, ld, triangles, q, spare, q)
    for j in range(q):
        for i in range(q):
            S[at(i, j, ld)] = conj(spare[at(j, i, q)])
    return True


cdef int invert(Work* w, scalar* A, scalar* spare, Attempt* out) except -1 nogil:
    """Eliminate, and leave S^-1 in the place of S. Returns whether there is one."""
    cdef scalar* S = A + at(w.p, w.p, w.ld)
    if w.source.hermitian:
        reset(out)
        methods.elimination(w.arena, w.source, A, w.p, w.left, w.right, True, out)
        if not out.failed:
            invert_definite(w, A)
            return True
    reset(out)
    methods.elimination(w.arena, w.source, A, w.p, w.left, w.right, False, out)
    if out.runaway or out.det.mantissa == 0:
        out.error.worst = INFINITY
        if not invert_unitary(w, A, spare):
            return False
    else:
        set_identity(w.q, spare, w.q)
        lu_solve(w.q, w.q, S, w.ld, out.pivots, spare, w.q)
        copy_matrix(w.q, w.q, spare, w.q, S, w.ld)
    if w.source.hermitian:
        mirror(w.q, S, w.ld)
    return True


cdef int store_border(Work* w, const Elimination* basis, const double* scale, scalar* G,
                      scalar* out) except -1 nogil:
    """Write R or L by rows, from the last q columns of the p x n G, its adjoint before X_1^-1."""
    cdef int i, j, row, p = w.p
    cdef scalar* X_1 = <scalar*>take(w.arena, <size_t>p * p, sizeof(scalar))
    cdef int* pivots = <int*>take(w.arena, p, sizeof(int))
    cdef bint graded = w.source.graded  # or else the basis is that of X as it is
    cdef const char* entry
    set_identity(p, G, p)
    gemm(c"N", c"N", p, p, w.q, -1, G + at(0, p, p), p, <scalar*>basis.B, basis.ld, 1, G, p)
    for i in range(p):
        row = basis.order[i]
        for j in range(p):
            entry = w.X.data + row * w.X.row_step + j * w.X.column_step
            X_1[at(i, j, p)] = times((<const scalar*>entry)[0], scale[row] if graded else 1)
    lu(p, p, X_1, p, pivots)
    lu_solve(p, w.n, X_1, p, pivots, G, p)
    for i in range(w.n):
        row = basis.order[i]
        for j in range(p):
            out[at(j, row, p)] = times(conj(G[at(j, i, p)]), scale[row] if graded else 1)
    return 0


cdef int store_borders(Work* w, scalar* A, scalar* R, scalar* L) except -1 nogil:
    cdef int p = w.p, q = w.q, ld = w.ld
    cdef const scalar* inverse = A + at(p, p, ld)
    cdef scalar* upper = A + at(0, p, ld)
    cdef scalar* G = <scalar*>take(w.arena, <size_t>p * w.n, sizeof(scalar))
    gemm(c"C", c"C", p, q, q, -1, A + p, ld, inverse, ld, 0, G + at(0, p, p), p)
    store_border(w, w.right, w.source.column_scale, G, R)
    if w.source.hermitian:
        if L != NULL:
            copy_matrix(p, w.n, R, p, L, p)
        return 0
    gemm(c"N", c"C", p, q, p, -1, A, ld, <scalar*>w.right.B, w.right.ld, 1, upper, ld)
    gemm(c"N", c"N", p, q, q, -1, upper, ld, inverse, ld, 0, G + at(0, p, p), p)
    return store_border(w, w.left, w.source.row_scale, G, L)


cdef int store_hermitian(Work* w, const scalar* A, const int* order, scalar* M) except -1 nogil:
    """Write M by rows, from the whole of a scaled one in `order`, which moves few of them."""
    cdef int i, j, k, moved = 0, n = w.n
    cdef const double* scale = ordered(w.arena, n, w.source.row_scale, order)
    cdef int* places = <int*>take(w.arena, n, sizeof(int))
    cdef const scalar* column
    cdef scalar* row
    cdef double factor
    for i in range(n if order else 0):
        places[moved] = i
        moved += order[i] != i
    for j in range(n):
        column, row, factor = A + at(0, j, w.ld), M + at(0, order[j] if order else j, n), scale[j]
        for i in range(n):
            row[i] = rescale(conj(column[i]), factor, scale[i])
        for k in range(moved):
            i = places[k]
            row[order[i]] = rescale(conj(column[i]), factor, scale[i])
    return 0


cdef int store_precision(Work* w, scalar* A, scalar* M) except -1 nogil:
    """Write M by rows. It takes the place of the other three blocks first."""
    cdef int i, j, row, column, p = w.p, q = w.q, ld = w.ld
    cdef const scalar* inverse = A + at(p, p, ld)
    cdef const scalar* right = <scalar*>w.right.B
    cdef const double* rows = w.source.column_scale
    cdef const double* columns = w.source.row_scale
    gemm(c"N", c"N", q, p, q, -1, inverse, ld, <scalar*>w.left.B, w.left.ld, 0, A + p, ld)
    gemm(c"C", c"N", p, p, q, -1, right, w.right.ld, A + p, ld, 0, A, ld)
    if w.source.hermitian:
        for j in range(p):  # S^-1 has both its triangles already
            for i in range(j + 1, w.n):
                A[at(j, i, ld)] = conj(A[at(i, j, ld)])
        for j in range(w.n):
            A[at(j, j, ld)] = <scalar>real(A[at(j, j, ld)])
        return store_hermitian(w, A, w.left.order, M)
    gemm(c"C", c"N", p, q, q, -1, right, w.right.ld, inverse, ld, 0, A + at(0, p, ld), ld)
    for i in range(w.n):
        row = w.right.order[i]
        for j in range(w.n):
            column = w.left.order[j]
            M[at(column, row, w.n)] = rescale(A[at(i, j, ld)], rows[row], columns[column])
    return 0


cdef int mend_high_leverage(Work* w, const Restricted* r, double* Z) except -1 nogil:
    """Recompute, from F^T M = 0, the rows and columns of the scaled M that have cancelled."""
    cdef int i, j, pivot, n = w.n
    cdef double* F = NULL
    cdef double* column = NULL
    for j in range(w.p):
        if not is_high_leverage(r, j):
            continue
        if F == NULL:
            F = <double*>take(w.arena, <size_t>n * (w.p + 1), sizeof(double))
            column = F + at(0, w.p, n)
            expand(r.basis, n, w.p, F)
        pivot = r.basis.order[j]
        F[at(pivot, j, n)] = 0
        gemm(c"N", c"N", n, 1, n, -1, Z, w.ld, F + at(0, j, n), n, 0, column, n)
        column[pivot] = -dot(n, column, F + at(0, j, n))
        for i in range(n):
            Z[at(i, pivot, w.ld)] = Z[at(pivot, i, w.ld)] = column[i]
    return 0


cdef int invert_whitened(Work* w, const Restricted* r, double* L, double* M,
                         double* R) except -1 nogil:
    cdef int i, j, n = w.n, p = w.p
    cdef double* V = <double*>take(w.arena, 2 * <size_t>n * p, sizeof(double))
    cdef double* G = V + at(0, p, n)
    copy_matrix(n, p, r.Q, n, V, n)
    trtri(n, L, w.ld)
    trmm(c"L", c"L", c"C", c"N", n, p, L, w.ld, V, n)
    lauum(n, L, w.ld)
    if p:
        herk(c"N", n, p, -1, V, n, 1, L, w.ld)
    mirror(n, L, w.ld)
    mend_high_leverage(w, r, L)
    store_hermitian(w, L, NULL, M)
    if R == NULL or p == 0:
        return 0
    trsm(c"R", c"U", c"C", c"N", n, p, r.R, p, V, n)
    for i in range(p, n):
        for j in range(p):
            G[at(j, i, p)] = V[at(r.basis.order[i], j, n)]
    return store_border(w, r.basis, w.source.row_scale, G, R)


cdef int invert_restricted(Arena* arena, const Restricted* r, double* factors, double* M,
                           double* R) except -1 nogil:
    """Write M, and R unless it is NULL. `factors` is `r.work` or a copy, and is overwritten."""
    cdef Work w = Work(arena, r.source, r.X, r.basis, r.basis, r.n, r.p, r.n - r.p, r.ld)
    if not r.eliminated:
        return invert_whitened(&w, r, factors, M, R)
    invert_definite(&w, factors)
    if R != NULL and r.p:
        store_borders(&w, factors, R, <double*>NULL)
    return store_precision(&w, factors, M)


cdef int differentiate(Work* w, const scalar* given, scalar* M, scalar* R, scalar* L,
                       Det* det) except -1 nogil:
    """One column-major matrix. Returns a Verdict."""
    cdef Source* source = w.source
    cdef Attempt out
    cdef scalar* A = <scalar*>take(w.arena, <size_t>w.ld * w.n, sizeof(scalar))
    if scan_and_attach(w.arena, source, given, w.n, UNKNOWN, True, A, w.ld, False,
                       whitens_first(w.n, w.p)) != OK:
        return SINGULAR
    if source.graded:
        w.left = w.right = new_basis(w.arena, w.X, source.row_scale, A)
        if not source.hermitian:
            w.right = new_basis(w.arena, w.X, source.column_scale, A)
    if w.left.unstable or w.right.unstable:
        return UNSTABLE
    if not invert(w, A, M, &out):
        return SINGULAR
    if w.p:
        store_borders(w, A, R, L)
    store_precision(w, A, M)

    det[0] = out.det
    unscale(source, w.p, det)
    if isfinite(det.mantissa) and bound(&out.error, w.n, False) < alarm(A):
        return SOUND
    return DOUBTFUL


cdef struct Stack:
    Py_ssize_t count
    Strided X
    const Elimination* basis  # NULL if X is yet to be eliminated
    double* values
    double complex* signs
    int* verdicts
    void* M
    void* R
    void* L


cdef int loop(const scalar* A, const Stack* stack) except -2:
    """Returns the worst Verdict, or -1 if the rank of a plain X is in doubt."""
    cdef int worst = SOUND, n = stack.X.n, p = stack.X.p
    cdef Py_ssize_t k, square = at(0, n, n), border = at(0, p, n)
    cdef const Elimination* basis = stack.basis
    cdef Arena arena
    cdef Source source
    cdef Mark mark
    cdef Det det
    cdef Work w = Work(&arena, &source, &stack.X, NULL, NULL, n, p, n - p,
                       padded(n, sizeof(scalar)))
    open_arena(&arena)
    try:
        with nogil:
            reserve(&arena, (at(0, n, w.ld) + at(0, 32 + 4 * p, n + 32)) * sizeof(scalar))
            if basis == NULL:
                basis = new_basis(&arena, &stack.X, NULL, A)
                if basis.suspect:
                    return -1
            mark = arena.top
            for k in range(stack.count):
                w.left = w.right = basis
                det = unit_det()
                stack.verdicts[k] = SOUND if n == 0 else differentiate(
                    &w, A + k * square, <scalar*>stack.M + k * square,
                    <scalar*>stack.R + k * border, <scalar*>stack.L + k * border, &det
                )
                release(&arena, mark)
                worst = max(worst, stack.verdicts[k])
                stack.values[k], stack.signs[k] = logarithm(&det), unit_phase(&det)
                if k % 4096 == 4095:
                    poll()
    finally:
        close_arena(&arena)
    return worst


def bordered_inverse(A, X):
    """Return (log |gdet|, its sign, M, R, L, verdicts) for the transposes of a C-contiguous stack.

    X is a `Prepared` of full rank or an aligned matrix, of the dtype of A. The result is None if
    the rank of such a matrix is in doubt. `verdicts` is None if all are SOUND. The matrices that
    are returned are C-contiguous, and the value and the sign of a single A are numbers.
    """
    cdef Stack stack
    cdef double value = 0
    cdef double complex sign = 0
    cdef int worst, verdict = SOUND
    dtype, flags = A.dtype, A.flags
    cdef tuple shape = A.shape, leading = shape[:len(shape) - 2]
    stack.basis = NULL
    if type(X) is Prepared:
        stack.basis, X = &(<Prepared>X).basis, (<Prepared>X).X
    borrow_matrix(X, dtype, &stack.X)
    cdef int n = stack.X.n, p = stack.X.p
    if not (shape[len(leading):] == (n, n) and p <= n and flags.c_contiguous and flags.aligned):
        raise ValueError(f"Expected contiguous matrices that fit X, not {shape}.")

    M, R, L = empty(shape, dtype), empty((*leading, n, p), dtype), empty((*leading, n, p), dtype)
    stack.M, stack.R, stack.L = address(M), address(R), address(L)
    stack.count, stack.values, stack.signs, stack.verdicts = 1, &value, &sign, &verdict
    values = signs = verdicts = None
    if leading:
        values, signs, verdicts = empty(leading), empty(leading, complex), empty(leading, np.intc)
        stack.values, stack.signs = <double*>address(values), <double complex*>address(signs)
        stack.count, stack.verdicts = values.size, <int*>address(verdicts)

    cdef const void* data = address(A)
    cdef Py_UCS4 kind = dtype.char
    if kind == "d":
        worst = loop(<const double*>data, &stack)
    elif kind == "f":
        worst = loop(<const float*>data, &stack)
    elif kind == "D":
        worst = loop(<const double complex*>data, &stack)
    elif kind == "F":
        worst = loop(<const float complex*>data, &stack)
    else:
        raise TypeError(f"Expected a BLAS type, not {dtype}.")
    if worst < 0:
        return None
    if not leading:
        values, signs = value, sign
    if kind in "fd":
        signs = signs.real.copy() if leading else signs.real
    if worst == SOUND:
        return values, signs, M, R, L, None
    return values, signs, M, R, L, verdicts if leading else np.array(verdict)
