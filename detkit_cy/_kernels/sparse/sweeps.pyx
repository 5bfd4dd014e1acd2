"""Solves and products with a supernodal factor, where P S A S P^T = L L^H.

The right-hand sides are worked on a batch at a time, with the k entries of each row side by side.
To BLAS that is their transpose, so the factor acts from the right.
"""

from libc.math cimport fabs
from libc.string cimport memcpy, memset

import numpy as np

from .. cimport tiled
from ..buffers cimport address
from ..monitor cimport charge
from ..scalars cimport at, conj, larger, real, size, times, wide
from .layout cimport SLIM, Block, Layout, block_of, borrow_layout, poll_sometimes

cdef enum:
    BATCH = 64
    SMALL_SWEEP = 400  # up to this many multiply-adds, a call of BLAS costs more than it saves

cpdef enum Operation:
    WHITEN  # L^-1 P S B
    WHITEN_ADJOINT  # S P^T L^-H B
    SOLVE  # both in turn
    COLOR  # S^-1 P^T L B

cdef struct Batch:
    int k
    Py_ssize_t row_step, column_step  # in entries, alike for B and the result
    double negligible[2 * BATCH]  # for each real number of a row


cdef inline bint by_loops(const Block* b, int k) noexcept nogil:
    return b.width == 1 or <double>b.width * b.height * k <= SMALL_SWEEP


cdef inline void flush_rows(const Batch* batch, wide* X, int count) noexcept nogil:
    """Cut off a solution that decays, before it reaches the slow subnormal numbers."""
    cdef int i, c, k = batch.k * (sizeof(wide) // sizeof(double))
    cdef double* row
    for i in range(count):
        row = <double*>X + at(0, i, k)
        for c in range(k):
            row[c] = 0 if fabs(row[c]) < batch.negligible[c] else row[c]


cdef inline void add_multiple(int k, wide a, const wide* x, wide* y) noexcept nogil:
    cdef int c
    for c in range(k):
        y[c] = y[c] + a * x[c]


cdef inline void stretch_row(int k, double a, wide* x) noexcept nogil:
    cdef int c
    for c in range(k):
        x[c] = times(x[c], a)


cdef inline wide dot(int n, const wide* x, const wide* y) noexcept nogil:
    cdef wide a = 0, b = 0, c = 0, d = 0
    cdef int i = 0
    while i + 4 <= n:
        a, b = a + x[i] * y[i], b + x[i + 1] * y[i + 1]
        c, d = c + x[i + 2] * y[i + 2], d + x[i + 3] * y[i + 3]
        i += 4
    while i < n:
        a = a + x[i] * y[i]
        i += 1
    return (a + b) + (c + d)


cdef inline wide* row_of(const Block* b, int i, wide* X, int k) noexcept nogil:
    """The row of X that goes with row i of the block."""
    return X + at(0, b.first + i if i < b.width else b.rows[i - b.width], k)


cdef inline void add_beneath(const Block* b, int k, const wide* work, wide* X) noexcept nogil:
    """Add the rows of `work` to those of X that lie beneath the triangle."""
    cdef int i, c
    cdef wide* row
    for i in range(b.below):
        row = X + at(0, b.rows[i], k)
        for c in range(k):
            row[c] = row[c] + work[at(c, i, k)]


cdef int forward(const Block* b, const wide* L, const Batch* batch, wide* X,
                 wide* work) except -1 nogil:
    """One supernode's part of X = L^-1 X."""
    cdef int i, j, k = batch.k
    cdef wide* top = X + at(0, b.first, k)
    cdef const wide* column
    if k == 1 and b.width > SLIM:
        memset(work, 0, b.below * sizeof(wide))
        for j in range(b.width):
            column = L + at(0, j, b.height)
            top[j] = times(top[j], 1 / real(column[j]))
            flush_rows(batch, top + j, 1)
            add_multiple(b.width - j - 1, -top[j], column + j + 1, top + j + 1)
            add_multiple(b.below, -top[j], column + b.width, work)
        add_beneath(b, 1, work, X)
    elif k == 1 or by_loops(b, k):
        for j in range(b.width):
            column = L + at(0, j, b.height)
            stretch_row(k, 1 / real(column[j]), top + at(0, j, k))
            flush_rows(batch, top + at(0, j, k), 1)
            for i in range(j + 1, b.height):
                add_multiple(k, -column[i], top + at(0, j, k), row_of(b, i, X, k))
    else:
        tiled.trsm(c"R", c"L", c"T", c"N", k, b.width, L, b.height, top, k)
        flush_rows(batch, top, b.width)
        tiled.gemm(c"N", c"T", k, b.below, b.width, -1, top, k, L + b.width, b.height, 0, work, k)
        add_beneath(b, k, work, X)
        return 0
    return charge(k * (b.width / 2.0 + b.below) * b.width)


cdef int backward(const Block* b, const wide* L, const Batch* batch, wide* X,
                  wide* work) except -1 nogil:
    """One supernode's part of X = L^-T X."""
    cdef int i, j, k = batch.k
    cdef wide* top = X + at(0, b.first, k)
    cdef const wide* column
    cdef wide known
    if k == 1:
        for i in range(b.below):
            work[i] = X[b.rows[i]]
        for j in range(b.width - 1, -1, -1):
            column = L + at(0, j, b.height)
            known = dot(b.width - j - 1, column + j + 1, top + j + 1)
            known = known + dot(b.below, column + b.width, work)
            top[j] = times(top[j] - known, 1 / real(column[j]))
            flush_rows(batch, top + j, 1)
    elif by_loops(b, k):
        for j in range(b.width - 1, -1, -1):
            column = L + at(0, j, b.height)
            for i in range(j + 1, b.height):
                add_multiple(k, -column[i], row_of(b, i, X, k), top + at(0, j, k))
            stretch_row(k, 1 / real(column[j]), top + at(0, j, k))
            flush_rows(batch, top + at(0, j, k), 1)
    else:
        for i in range(b.below):
            memcpy(work + at(0, i, k), X + at(0, b.rows[i], k), k * sizeof(wide))
        if b.below:
            tiled.gemm(c"N", c"N", k, b.width, b.below, -1, work, k, L + b.width, b.height, 1,
                       top, k)
        tiled.trsm(c"R", c"L", c"N", c"N", k, b.width, L, b.height, top, k)
        flush_rows(batch, top, b.width)
        return 0
    return charge(k * (b.width / 2.0 + b.below) * b.width)


cdef int multiply(const Block* b, const wide* L, int k, wide* X, wide* work) except -1 nogil:
    """One supernode's part of X = L X, after those of the later ones."""
    cdef int i, j
    cdef wide* top = X + at(0, b.first, k)
    if by_loops(b, k):
        for j in range(b.width - 1, -1, -1):
            for i in range(j + 1, b.height):
                add_multiple(k, L[at(i, j, b.height)], top + at(0, j, k), row_of(b, i, X, k))
            stretch_row(k, real(L[at(j, j, b.height)]), top + at(0, j, k))
        return charge(k * (b.width / 2.0 + b.below) * b.width)
    tiled.gemm(c"N", c"T", k, b.below, b.width, 1, top, k, L + b.width, b.height, 0, work, k)
    add_beneath(b, k, work, X)
    return tiled.trmm(c"R", c"L", c"T", c"N", k, b.width, L, b.height, top, k)


cdef void load(const Layout* layout, Batch* batch, const wide* B, const double* scale,
               wide* X) noexcept nogil:
    """X = P S B, or B if there is no `scale`. Finds what is negligible in each column."""
    cdef int i, c, k = batch.k, parts = sizeof(wide) // sizeof(double)
    cdef double peaks[BATCH]
    cdef double factor = 1
    cdef wide* row
    memset(peaks, 0, sizeof(peaks))
    for i in range(layout.n):
        row = X + at(0, layout.position[i] if scale else i, k)
        if scale:
            factor = scale[i]
        for c in range(k):
            row[c] = times(B[i * batch.row_step + c * batch.column_step], factor)
            peaks[c] = larger(size(row[c]), peaks[c])
    for c in range(parts * k):
        batch.negligible[c] = min(1e-200, 1e-100 * peaks[c // parts])


cdef void store(const Layout* layout, const Batch* batch, const wide* X, const double* scale,
                bint divide, wide* out) noexcept nogil:
    """out = S P^T X or S^-1 P^T X, or X if there is no `scale`."""
    cdef int i, c
    cdef double factor = 1
    cdef const wide* row
    for i in range(layout.n):
        row = X + at(0, layout.position[i] if scale else i, batch.k)
        if scale:
            factor = 1 / scale[i] if divide else scale[i]
        for c in range(batch.k):
            out[i * batch.row_step + c * batch.column_step] = times(row[c], factor)


cdef inline void conjugate(wide* X, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    if wide is not double:
        for i in range(count):
            X[i] = conj(X[i])


cdef int sweep(const Layout* layout, const wide* L, Operation operation, const Batch* batch,
               wide* X, wide* work) except -1 nogil:
    cdef Block b
    cdef int s
    if operation == WHITEN or operation == SOLVE:
        for s in range(layout.count):
            b = block_of(layout, s)
            forward(&b, L + b.start, batch, X, work)
            poll_sometimes(s)
    if operation == WHITEN_ADJOINT or operation == SOLVE:
        conjugate(X, at(0, layout.n, batch.k))
        for s in range(layout.count - 1, -1, -1):
            b = block_of(layout, s)
            backward(&b, L + b.start, batch, X, work)
            poll_sometimes(s)
        conjugate(X, at(0, layout.n, batch.k))
    if operation == COLOR:
        for s in range(layout.count - 1, -1, -1):
            b = block_of(layout, s)
            multiply(&b, L + b.start, batch.k, X, work)
            poll_sometimes(s)
    return 0


cdef apply_as(const wide* L, supernodes, scales, Operation operation, B, result):
    cdef Layout layout = borrow_layout(supernodes)
    cdef Py_ssize_t start = 0, count = B.shape[1]
    cdef Batch batch
    rows = np.empty((layout.n, min(count, <int>BATCH)), B.dtype)
    gathered = np.empty((layout.tallest, rows.shape[1]), B.dtype)
    cdef double* scale = <double*>address(scales)
    cdef const wide* source = <wide*>address(B)
    cdef wide* out = <wide*>address(result)
    cdef wide* X = <wide*>address(rows)
    cdef wide* work = <wide*>address(gathered)
    batch.row_step = count if B.flags.c_contiguous else 1
    batch.column_step = 1 if B.flags.c_contiguous else layout.n
    with nogil:
        while start < count:
            batch.k = min(count - start, <int>BATCH)
            load(&layout, &batch, source + start * batch.column_step,
                 scale if operation == WHITEN or operation == SOLVE else NULL, X)
            sweep(&layout, L, operation, &batch, X, work)
            store(&layout, &batch, X, NULL if operation == WHITEN else scale, operation == COLOR,
                  out + start * batch.column_step)
            start += batch.k


def apply(supernodes, blocks, scales, Operation operation, B):
    """Return the `Operation` on a matrix B, in the type of `blocks` and the memory order of B."""
    if B.ndim != 2 or len(B) != len(scales):
        raise ValueError(f"Expected a matrix with {len(scales)} rows, not the shape {B.shape}.")
    B = np.require(B, blocks.dtype, ["F" if B.flags.f_contiguous else "C", "A"])
    result = np.empty(B.shape, B.dtype, "C" if B.flags.c_contiguous else "F")
    if blocks.dtype.kind == "c":
        apply_as(<double complex*>address(blocks), supernodes, scales, operation, B, result)
    else:
        apply_as(<double*>address(blocks), supernodes, scales, operation, B, result)
    return result
