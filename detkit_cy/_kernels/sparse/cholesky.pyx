"""The supernodal Cholesky factorization. Each block is factored, then taken off its ancestors."""

from libc.math cimport INFINITY, ldexp, sqrt
from libc.stdint cimport int64_t

import numpy as np

from .. cimport tiled
from ..buffers cimport address
from ..monitor cimport charge
from ..scalars cimport Det, at, conj, exponent_of, logarithm, real, stretch, times, unit_det, wide
from .layout cimport (
    PANEL, SLIM, Block, Layout, block_of, borrow_layout, column_of, flush, lift, poll_sometimes,
)

cdef enum:
    SMALL_UPDATE = 400  # up to this many multiply-adds, a call of BLAS costs more than it saves
    SMALL_TRIANGLE = 48  # up to this order, gemm forms a square sooner than herk does half of it

cdef struct Entries:
    int64_t count
    const int* rows
    const int* columns
    const int64_t* places


cdef bint find_scale(int n, const Entries* entries, const wide* values, double* diagonal,
                     double* scale) noexcept nogil:
    """Sum the diagonal, and find powers of two that bring it near 1. False if there are none."""
    cdef int64_t e
    cdef int i
    for e in range(entries.count):
        if entries.rows[e] == entries.columns[e]:
            diagonal[entries.rows[e]] += real(values[e])
    for i in range(n):
        if not 0 < diagonal[i] < INFINITY:
            return False
        scale[i] = ldexp(1, -(exponent_of(diagonal[i]) >> 1))
    return True


cdef void assemble(const Layout* layout, const Entries* entries, const wide* values,
                   const double* scale, wide* L) noexcept nogil:
    cdef int64_t e
    cdef int i, j
    cdef wide value
    for e in range(entries.count):
        i, j = entries.rows[e], entries.columns[e]
        value = times(times(values[e], scale[i]), scale[j])
        if wide is not double and layout.position[i] < layout.position[j]:
            value = conj(value)
        L[entries.places[e]] = L[entries.places[e]] + value


cdef int factor_block(const Block* b, wide* L) except -1 nogil:
    """Factor the triangle and solve for the rows beneath. Returns how many pivots are positive."""
    cdef int i, j, k, failed
    cdef double pivot, inverse
    cdef wide* column
    cdef wide multiplier
    if b.width > SLIM:
        lift(L, at(0, b.width, b.height))
        failed = tiled.cholesky(b.width, L, b.height)
        for j in range(failed - 1 if failed else b.width):
            if not real(L[at(j, j, b.height)]) > 0:  # BLAS may let a NaN pass
                return j
        if failed:
            return failed - 1
        tiled.trsm(c"R", c"L", c"C", c"N", b.below, b.width, L, b.height, L + b.width, b.height)
    else:
        for j in range(b.width):
            column = L + at(0, j, b.height)
            for k in range(j):
                multiplier = conj(L[at(j, k, b.height)])
                for i in range(j, b.height):
                    column[i] = column[i] - L[at(i, k, b.height)] * multiplier
            pivot = real(column[j])
            if not pivot > 0:
                return j
            pivot = sqrt(pivot)
            inverse = 1 / pivot
            column[j] = pivot
            for i in range(j + 1, b.height):
                column[i] = times(column[i], inverse)
        charge(b.width * b.width * (b.width / 6.0 + b.below / 2.0))
    flush(L, at(0, b.width, b.height))
    return b.width


cdef int update_by_loops(const Layout* layout, const Block* b, wide* L,
                         int* places) except -1 nogil:
    cdef Block target = b[0]
    cdef wide* column
    cdef const wide* source
    cdef wide multiplier
    cdef int c, k, r
    for c in range(b.below):
        column = L + column_of(layout, b, c, &target, places)
        for k in range(b.width):
            source = L + b.start + at(b.width, k, b.height)
            multiplier = conj(source[c])
            for r in range(c, b.below):
                column[places[r]] = column[places[r]] - source[r] * multiplier
    return charge(<double>b.below * b.below * b.width / 2)


cdef int update_by_panels(const Layout* layout, const Block* b, wide* L, int* places,
                          wide* work) except -1 nogil:
    cdef Block target = b[0]
    cdef wide* column
    cdef const wide* source
    cdef const wide* product
    cdef int c, r, width, height, top, start = 0
    while start < b.below:
        height = b.below - start
        width = min(height, <int>PANEL)
        source = L + b.start + b.width + start
        top = width if width > SMALL_TRIANGLE else 0
        tiled.herk(c"N", top, b.width, 1, source, b.height, 0, work, height)
        tiled.gemm(c"N", c"C", height - top, width, b.width, 1, source + top, b.height, source,
                   b.height, 0, work + top, height)
        for c in range(start, start + width):
            column = L + column_of(layout, b, c, &target, places)
            product = work + at(0, c - start, height)
            for r in range(c, b.below):
                column[places[r]] = column[places[r]] - product[r - start]
        start += width
    return 0


cdef int factor_blocks(const Layout* layout, wide* L, int* places, wide* work,
                       double* roots) except -1 nogil:
    """Returns how many pivots are positive, and writes their roots by the matrix's own rows."""
    cdef int s, j, done
    cdef Block b
    for s in range(layout.count):
        b = block_of(layout, s)
        done = factor_block(&b, L + b.start)
        for j in range(done):
            roots[layout.order[b.first + j]] = real(L[b.start + at(j, j, b.height)])
        if done < b.width:
            return b.first + done
        if b.width == 1 or <double>b.below * b.below * b.width <= 2 * SMALL_UPDATE:
            update_by_loops(layout, &b, L, places)
        else:
            update_by_panels(layout, &b, L, places, work)
        poll_sometimes(s)
    return layout.n


cdef tuple factor_as(wide* L, supernodes, const Entries* entries, values):
    cdef Layout layout = borrow_layout(supernodes)
    cdef int i, done = 0, n = layout.n
    cdef Det det = unit_det()
    diagonals, scales, all_roots = np.zeros(n), np.empty(n), np.full(n, np.inf)
    indices = np.empty(layout.tallest, np.intc)
    panel = np.empty(at(0, min(layout.tallest, <int>PANEL), layout.tallest), values.dtype)
    cdef double* diagonal = <double*>address(diagonals)
    cdef double* scale = <double*>address(scales)
    cdef double* roots = <double*>address(all_roots)
    cdef const wide* numbers = <wide*>address(values)
    cdef int* places = <int*>address(indices)
    cdef wide* work = <wide*>address(panel)
    if not find_scale(n, entries, numbers, diagonal, scale):
        all_roots[~(np.isfinite(diagonals) & (diagonals > 0))] = 0
        return None, diagonals, scales, all_roots
    with nogil:
        assemble(&layout, entries, numbers, scale, L)
        done = factor_blocks(&layout, L, places, work, roots)
    if done < n:
        roots[layout.order[done]] = 0
        return None, diagonals, scales, all_roots
    for i in range(n):
        stretch(&det, roots[i] / scale[i])
    return 2 * logarithm(&det), diagonals, scales, all_roots


def factor(supernodes, rows, columns, places, values, blocks):
    """Factor S A S into `blocks`, which hold zeros. A is one triangle, at `symbolic.locate` places.

    Returns log det A, and by the rows of A: its diagonal, that of S, and that of the factor. If A
    is not positive definite, the first is None, and the last is 0 where it failed and infinite
    where it did not get.
    """
    cdef Entries entries
    entries.count, entries.places = len(values), <int64_t*>address(places)
    entries.rows, entries.columns = <int*>address(rows), <int*>address(columns)
    if values.dtype.kind == "c":
        return factor_as(<double complex*>address(blocks), supernodes, &entries, values)
    return factor_as(<double*>address(blocks), supernodes, &entries, values)
