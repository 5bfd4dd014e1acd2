"""The Schur recursion, which yields T = P D^-1 P^H column by column from two vectors.

P is lower triangular, with the pivots D on its diagonal. It is never stored: each strip of a panel
is applied to the right-hand sides while it is in the cache. The rotations are in the mixed form,
which is backward stable (Bojanczyk, Brent, de Hoog and Sweet, 1995). But an error in the vectors
adds up along each diagonal of T, to as much as n times Cholesky's. Where that matters, each vector
is held as a coarse part, short enough for its products to be exact, and a fine remainder.
"""

from libc.limits cimport INT_MAX
from libc.math cimport ldexp, sqrt
from libc.string cimport memmove, memset

import numpy as np

from .monitor cimport charge
from .scalars cimport at, conj, exponent_of, modulus, real, times, wide
from .tiled cimport gemm, trmm, trsm

cdef enum:
    WIDTH = 32
    HEIGHT = 520  # not a power of two, whose columns would share cache sets
    BITS = 24     # of a coarse part

cpdef enum Mode:
    SOLVE
    SOLVE_ADJOINT
    MULTIPLY

PANEL = WIDTH
COARSE_BITS = BITS


cdef inline wide rounded(wide x, double shift) noexcept nogil:
    """Round x to the precision of the larger number `shift`."""
    if wide is double:
        return (x + shift) - shift
    else:
        x.real = (x.real + shift) - shift
        x.imag = (x.imag + shift) - shift
        return x


cdef inline wide flush(wide x) noexcept nogil:
    """Round x to a multiple of about 1e-60, so that no product of such numbers is subnormal."""
    return rounded(x, 1e-44)


cdef inline double coarse_shift(double bound) noexcept nogil:
    """The shift that leaves BITS bits of a number within the bound."""
    return ldexp(1.5, 52 - BITS + exponent_of(bound))


cdef inline void rotate(int count, wide rho, double shrink, wide* u, wide* v,
                        wide* column) noexcept nogil:
    cdef wide fresh, rho_bar = conj(rho)
    cdef int i
    for i in range(count):
        fresh = u[i] - rho_bar * v[i]
        v[i] = flush(times(v[i], shrink) - rho * fresh)
        u[i] = fresh
        column[i] = fresh


cdef inline void subtract(wide* coarse, wide* fine, wide rho, wide rho_fine, wide x, wide x_fine,
                          double shift) noexcept nogil:
    """coarse + fine -= (rho + rho_fine) (x + x_fine)."""
    cdef wide exact = coarse[0] - rho * x
    cdef wide rest = fine[0] - rho * x_fine - rho_fine * (x + x_fine)
    cdef wide total = rounded(exact + rest, shift)
    coarse[0], fine[0] = total, flush((exact - total) + rest)


cdef void rotate_finely(int count, wide rho, wide rho_fine, double shift, wide* u, wide* v,
                        Py_ssize_t fine, wide* column) noexcept nogil:
    cdef wide a, a_fine, b, b_fine
    cdef int i
    for i in range(count):
        a, a_fine, b, b_fine = u[i], u[fine + i], v[i], v[fine + i]
        subtract(&a, &a_fine, conj(rho), conj(rho_fine), b, b_fine, shift)
        subtract(&b, &b_fine, rho, rho_fine, u[i], u[fine + i], shift)
        u[i], u[fine + i], v[i], v[fine + i], column[i] = a, a_fine, b, b_fine, a + a_fine


cdef int panel(int width, int height, wide* u, wide* v, Py_ssize_t fine, double* pivots, Mode mode,
               int k, wide* B, int ld, wide* strip) except -1 nogil:
    """Apply the next `width` columns of P to B. Returns the failing column, from 1, or 0.

    The fine parts of u and v lie `fine` entries further on, unless that is 0.
    """
    cdef wide corner[WIDTH * WIDTH]
    cdef wide rho[WIDTH]
    cdef wide rho_fine[WIDTH]
    cdef double shrink[WIDTH]
    cdef double shift[WIDTH]
    cdef double pivot, length
    cdef wide* top = strip + HEIGHT * WIDTH
    cdef wide* column
    cdef int i, j, rows, row = width
    for j in range(width):
        column = &corner[j + j * WIDTH]
        pivot = real(u[0] + u[fine] if fine else u[0])
        rho[j] = flush((v[j] + v[fine + j] if fine else v[j]) / pivot)
        length = modulus(rho[j])
        shrink[j] = (1 - length) * (1 + length)
        pivots[j] = pivot * shrink[j]
        if not pivots[j] > 1e-40:
            return j + 1
        if fine:  # no entry of a column exceeds the root of its pivot, if T peaks at 1
            shift[j] = coarse_shift(sqrt(pivots[j]))
            rho[j] = rounded(rho[j], coarse_shift(1))
            rho_fine[j] = flush(((v[j] - rho[j] * u[0]) + (v[fine + j] - rho[j] * u[fine])) / pivot)
            rotate_finely(width - j, rho[j], rho_fine[j], shift[j], u, v + j, fine, column)
            pivots[j] = real(column[0])
            if not pivots[j] > 1e-40:
                return j + 1
        else:
            u[0] = pivots[j]
            rotate(width - j - 1, rho[j], shrink[j], u + 1, v + j + 1, column + 1)
        column[0] = pivots[j]

    if k and mode == SOLVE:
        trsm(c"L", c"L", c"N", c"N", width, k, &corner[0], WIDTH, B, ld)
    for j in range(k):
        for i in range(width):
            top[at(i, j, WIDTH)] = flush(B[at(i, j, ld)])

    while row < height:
        rows = min(<int>HEIGHT, height - row)
        for j in range(width):
            column = strip + j * HEIGHT
            if fine:
                rotate_finely(rows, rho[j], rho_fine[j], shift[j], u + row - j, v + row, fine,
                              column)
            else:
                rotate(rows, rho[j], shrink[j], u + row - j, v + row, column)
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

    At column 0 two rows of `state` hold the first column of T, less any zeros at its end, and
    then PANEL zeros; the second has 0 in place of the diagonal. T and B should peak near 1.
    If these are rounded to COARSE_BITS binary places, two more rows hold the remainders.
    SOLVE takes the panels in order. The other modes need them in reverse, so one call at a time.
    Fills in `pivots`, and returns the order of the first minor that is not positive, or 0.
    """
    cdef Py_ssize_t n = pivots.shape[0], length = state.shape[1], row
    cdef Py_ssize_t fine = (state.shape[0] - 2) * length
    if not (0 <= start <= stop <= n <= INT_MAX and B.shape[0] == n and B.shape[1] <= INT_MAX):
        raise ValueError(f"Columns {start}..{stop} of {n} do not match {B.shape[0]} rows.")
    if state.shape[0] not in (2, 4) or length <= WIDTH or (mode != SOLVE and stop - start > WIDTH):
        raise ValueError("Expected two padded generators, and one panel at a time in reverse.")
    cdef int width, failed = 0, k = B.shape[1]
    cdef wide[::1] strip = np.empty((HEIGHT + <Py_ssize_t>k) * WIDTH, np.asarray(state).dtype)
    cdef wide* u = &state[0, 0]
    cdef wide* v = u + length
    with nogil:
        while start < stop:
            width = min(<Py_ssize_t>WIDTH, stop - start)
            failed = panel(width, min(length, n - start), u, v, fine, &pivots[start], mode, k,
                           &B[start, 0] if k else v, n, &strip[0])
            if failed:
                break
            for row in range(1, state.shape[0], 2):
                memmove(&state[row, 0], &state[row, width], (length - width) * sizeof(wide))
                memset(&state[row, length - width], 0, width * sizeof(wide))
            start += width
    return start + failed if failed else 0
