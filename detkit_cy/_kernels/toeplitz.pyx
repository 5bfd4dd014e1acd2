"""The Schur recursion, which yields T = P D^-1 P^H column by column from two vectors.

P is lower triangular, with the pivots D on its diagonal. It is never stored: each strip of a panel
is applied to the right-hand sides while it is in the cache. The rotations are in the mixed form,
which is about as stable as Cholesky (Bojanczyk, Brent, de Hoog and Sweet, 1995).
"""

from libc.limits cimport INT_MAX
from libc.string cimport memmove, memset

import numpy as np

from .monitor cimport charge
from .scalars cimport at, conj, modulus, real, times
from .tiled cimport gemm, trmm, trsm

ctypedef fused wide:
    double
    double complex

cdef enum:
    WIDTH = 32
    HEIGHT = 520  # not a power of two, whose columns would share cache sets

cpdef enum Mode:
    SOLVE
    SOLVE_ADJOINT
    MULTIPLY

PANEL = WIDTH


cdef inline wide flush(wide x) noexcept nogil:
    """Round x to a multiple of about 1e-60, so that no product of such numbers is subnormal."""
    if wide is double:
        return (x + 1e-44) - 1e-44
    else:
        x.real = (x.real + 1e-44) - 1e-44
        x.imag = (x.imag + 1e-44) - 1e-44
        return x


cdef inline void rotate(int count, wide rho, double shrink, wide* u, wide* v,
                        wide* column) noexcept nogil:
    cdef wide fresh, rho_bar = conj(rho)
    cdef int i
    for i in range(count):
        fresh = u[i] - rho_bar * v[i]
        v[i] = flush(times(v[i], shrink) - rho * fresh)
        u[i] = fresh
        column[i] = fresh


cdef int panel(int width, int height, wide* u, wide* v, double* pivots, Mode mode, int k, wide* B,
               int ld, wide* strip) except -1 nogil:
    """Apply the next `width` columns of P to B. Returns the failing column, from 1, or 0."""
    cdef wide corner[WIDTH * WIDTH]
    cdef wide rho[WIDTH]
    cdef double shrink[WIDTH]
    cdef double length
    cdef wide* top = strip + HEIGHT * WIDTH
    cdef int i, j, rows, row = width
    for j in range(width):
        rho[j] = flush(v[j] / real(u[0]))
        length = modulus(rho[j])
        shrink[j] = (1 - length) * (1 + length)
        pivots[j] = real(u[0]) * shrink[j]
        if not pivots[j] > 1e-40:
            return j + 1
        u[0] = pivots[j]
        corner[j + j * WIDTH] = pivots[j]
        rotate(width - j - 1, rho[j], shrink[j], u + 1, v + j + 1, &corner[j + 1 + j * WIDTH])

    if k and mode == SOLVE:
        trsm(c"L", c"L", c"N", c"N", width, k, &corner[0], WIDTH, B, ld)
    for j in range(k):
        for i in range(width):
            top[at(i, j, WIDTH)] = flush(B[at(i, j, ld)])

    while row < height:
        rows = min(<int>HEIGHT, height - row)
        for j in range(width):
            rotate(rows, rho[j], shrink[j], u + row - j, v + row, strip + j * HEIGHT)
        charge(3.0 * rows * width)
        if k and mode == SOLVE_ADJOINT:
            gemm(c"C", c"N", width, k, rows, -1, strip, HEIGHT, B + row, ld, 1, top, WIDTH)
        elif k:
            gemm(c"N", c"N", rows, k, width, -1 if mode == SOLVE else 1, strip, HEIGHT, top, WIDTH,
                 1, B + row, ld)
        row += rows

    if k and mode == SOLVE_ADJOINT:
        trsm(c"L", c"L", c"C", c"N", width, k, &corner[0], WIDTH, top, WIDTH)
    elif k and mode == MULTIPLY:
        trmm(c"L", c"L", c"N", c"N", width, k, &corner[0], WIDTH, top, WIDTH)
    for j in range(k):
        for i in range(width):
            B[at(i, j, ld)] = flush(top[at(i, j, WIDTH)])
    return 0


def sweep(wide[:, ::1] state, Py_ssize_t start, Py_ssize_t stop, double[::1] pivots,
          wide[::1, :] B, Mode mode):
    """Advance `state` from column `start` to `stop`, and apply those columns of P to B in place.

    At column 0 both rows of `state` hold the first column of T, less any zeros at its end, and
    then PANEL zeros; the second has 0 in place of the diagonal. T and B should peak near 1.
    SOLVE takes the panels in order. The other modes need them in reverse, so one call at a time.
    Fills in `pivots`, and returns the order of the first minor that is not positive, or 0.
    """
    cdef Py_ssize_t n = pivots.shape[0], length = state.shape[1]
    if not (0 <= start <= stop <= n <= INT_MAX and B.shape[0] == n and B.shape[1] <= INT_MAX):
        raise ValueError(f"Columns {start}..{stop} of {n} do not match {B.shape[0]} rows.")
    if state.shape[0] != 2 or length <= WIDTH or (mode != SOLVE and stop - start > WIDTH):
        raise ValueError("Expected two padded generators, and one panel at a time in reverse.")
    cdef int width, failed = 0, k = B.shape[1]
    cdef wide[::1] strip = np.empty((HEIGHT + <Py_ssize_t>k) * WIDTH, np.asarray(state).dtype)
    cdef wide* v = &state[1, 0]
    with nogil:
        while start < stop:
            width = min(<Py_ssize_t>WIDTH, stop - start)
            failed = panel(width, min(length, n - start), &state[0, 0], v, &pivots[start], mode, k,
                           &B[start, 0] if k else v, n, &strip[0])
            if failed:
                break
            memmove(v, v + width, (length - width) * sizeof(wide))
            memset(v + length - width, 0, width * sizeof(wide))
            start += width
    return start + failed if failed else 0
