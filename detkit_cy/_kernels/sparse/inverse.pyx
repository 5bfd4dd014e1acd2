"""The entries of the inverse on the pattern of its Cholesky factor, by Takahashi's recurrence.

For a supernode with the columns S and the rows R beneath, and V = -L[R, S] L[S, S]^-1,

    Z[R, S] = Z[R, R] V,    Z[S, S] = (L[S, S] L[S, S]^H)^-1 + V^H Z[R, S].

Z[R, R] lies within the blocks of its ancestors, so the supernodes are taken from the last.
"""

from libc.string cimport memcpy

import numpy as np

from .. cimport tiled
from ..buffers cimport address
from ..monitor cimport charge
from ..scalars cimport at, conj, real, times, wide
from .layout cimport (
    PANEL, SLIM, Block, Layout, block_of, borrow_layout, column_of, flush, lift, poll_sometimes,
)

cdef enum:
    SMALL_PRODUCT = 600  # up to this many multiply-adds, a call of BLAS costs more than it saves
    SMALL_TRIANGLE = 16  # up to this order, loops invert a triangle sooner than LAPACK


cdef int find_multipliers(const Block* b, const wide* L, wide* Z, wide* V) except -1 nogil:
    """V, and in the triangle of Z a copy of that of L which is safe from subnormal numbers."""
    cdef int j, k, r
    cdef wide* column
    cdef double inverse
    for j in range(b.width):
        memcpy(Z + at(j, j, b.height), L + at(j, j, b.height), (b.width - j) * sizeof(wide))
        if b.width > SLIM:
            lift(Z + at(j + 1, j, b.height), b.width - j - 1)
        for r in range(b.below):
            V[at(r, j, b.below)] = -L[at(b.width + r, j, b.height)]
    if b.width > SLIM:
        tiled.trsm(c"R", c"L", c"N", c"N", b.below, b.width, Z, b.height, V, b.below)
        flush(V, at(0, b.width, b.below))
        return 0
    for j in range(b.width - 1, -1, -1):
        column, inverse = V + at(0, j, b.below), 1 / real(L[at(j, j, b.height)])
        for k in range(j + 1, b.width):
            for r in range(b.below):
                column[r] = column[r] - V[at(r, k, b.below)] * L[at(k, j, b.height)]
        for r in range(b.below):
            column[r] = times(column[r], inverse)
    return 0


cdef int multiply_by_loops(const Layout* layout, const Block* b, wide* Z, const wide* V,
                           int* places) except -1 nogil:
    """Z[R, S] = Z[R, R] V, onto zeros."""
    cdef Block target = b[0]
    cdef const wide* column
    cdef const wide* v
    cdef wide* out
    cdef wide entry, total, multiplier
    cdef int c, k, r
    for c in range(b.below):
        column = Z + column_of(layout, b, c, &target, places)
        for k in range(b.width):
            v, out = V + at(0, k, b.below), Z + b.start + at(b.width, k, b.height)
            multiplier = v[c]
            total = column[places[c]] * multiplier
            for r in range(c + 1, b.below):
                entry = column[places[r]]
                out[r] = out[r] + entry * multiplier
                total = total + conj(entry) * v[r]
            out[c] = out[c] + total
    return charge(<double>b.below * b.below * b.width)


cdef int multiply_by_panels(const Layout* layout, const Block* b, wide* Z, const wide* V,
                            int* places, wide* work) except -1 nogil:
    """As `multiply_by_loops`."""
    cdef Block target = b[0]
    cdef const wide* column
    cdef wide* gathered
    cdef wide* out
    cdef int c, r, width, height, start = 0
    while start < b.below:
        height = b.below - start
        width = min(height, <int>PANEL)
        for c in range(start, start + width):
            column = Z + column_of(layout, b, c, &target, places)
            gathered = work + at(0, c - start, height)
            for r in range(c, b.below):
                gathered[r - start] = column[places[r]]
        out = Z + b.start + b.width + start
        tiled.hemm(width, b.width, work, height, V + start, b.below, 1, out, b.height)
        if height > width:
            tiled.gemm(c"N", c"N", height - width, b.width, width, 1, work + width, height,
                       V + start, b.below, 1, out + width, b.height)
            tiled.gemm(c"C", c"N", width, b.width, height - width, 1, work + width, height,
                       V + start + width, b.below, 1, out, b.height)
        start += width
    return 0


cdef int invert_triangle(int n, wide* Z, int ld) except -1 nogil:
    """Z = (Z Z^H)^-1, in the lower triangle."""
    cdef wide column[SMALL_TRIANGLE]
    cdef wide total, corner
    cdef double inverse
    cdef int i, j, k
    if n > SMALL_TRIANGLE:
        tiled.trtri(n, Z, ld)
        return tiled.lauum(n, Z, ld)
    for j in range(n - 1, -1, -1):
        inverse = 1 / real(Z[at(j, j, ld)])
        for i in range(j + 1, n):
            column[i] = times(Z[at(i, j, ld)], -inverse)
        corner = inverse * inverse
        for i in range(j + 1, n):
            total = 0
            for k in range(j + 1, i):
                total = total + Z[at(i, k, ld)] * column[k]
            for k in range(i, n):
                total = total + conj(Z[at(k, i, ld)]) * column[k]
            Z[at(i, j, ld)] = total
            corner = corner + conj(total) * column[i]
        Z[at(j, j, ld)] = real(corner)
    return 0


cdef int finish_triangle(const Block* b, wide* Z, const wide* V) except -1 nogil:
    """Z[S, S], from the copy of L[S, S] in its place."""
    cdef int i, r, width, j = 0
    cdef wide total
    invert_triangle(b.width, Z, b.height)
    if <double>b.width * b.width * b.below > SMALL_PRODUCT:
        while j < b.width:
            width = min(b.width - j, <int>PANEL)
            tiled.gemm(c"C", c"N", b.width - j, width, b.below, 1, V + at(0, j, b.below), b.below,
                       Z + at(b.width, j, b.height), b.height, 1, Z + at(j, j, b.height), b.height)
            j += width
    elif b.below:
        for j in range(b.width):
            for i in range(j, b.width):
                total = Z[at(i, j, b.height)]
                for r in range(b.below):
                    total = total + conj(V[at(r, i, b.below)]) * Z[at(b.width + r, j, b.height)]
                Z[at(i, j, b.height)] = total
    for j in range(b.width):
        Z[at(j, j, b.height)] = real(Z[at(j, j, b.height)])
    flush(Z, at(0, b.width, b.height))
    return 0


cdef invert_as(const wide* L, supernodes, inverse):
    cdef Layout layout = borrow_layout(supernodes)
    cdef Py_ssize_t largest = 0
    cdef Block b
    cdef int s
    for s in range(layout.count):
        b = block_of(&layout, s)
        largest = max(largest, at(0, b.width, b.below))
    indices, multipliers = np.empty(layout.tallest, np.intc), np.empty(largest, inverse.dtype)
    panel = np.empty(at(0, min(layout.tallest, <int>PANEL), layout.tallest), inverse.dtype)
    cdef wide* Z = <wide*>address(inverse)
    cdef wide* V = <wide*>address(multipliers)
    cdef wide* work = <wide*>address(panel)
    cdef int* places = <int*>address(indices)
    with nogil:
        for s in range(layout.count - 1, -1, -1):
            b = block_of(&layout, s)
            find_multipliers(&b, L + b.start, Z + b.start, V)
            if b.width == 1 or <double>b.below * b.below * b.width <= SMALL_PRODUCT:
                multiply_by_loops(&layout, &b, Z, V, places)
            else:
                multiply_by_panels(&layout, &b, Z, V, places, work)
            finish_triangle(&b, Z + b.start, V)
            poll_sometimes(s)


def selected_inverse(supernodes, blocks):
    """Return the entries of (L L^H)^-1, stored as those of L are in `blocks`."""
    inverse = np.zeros(len(blocks), blocks.dtype)
    if blocks.dtype.kind == "c":
        invert_as(<double complex*>address(blocks), supernodes, inverse)
    else:
        invert_as(<double*>address(blocks), supernodes, inverse)
    return inverse
