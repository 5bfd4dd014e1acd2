"""Householder QR in panels, and the compression of a matrix onto the complement of a frame."""

from detkit_cy._kernels cimport blas

from .arena cimport Arena, take
from .load cimport copy_matrix
from .scalars cimport Det, at, conj, multiply, scalar
from .tiled cimport gemm, hemm, her2k, larfb, trmm


cdef scalar* qr(Arena* arena, int m, int n, scalar* A, int ld, Det* det) except NULL nogil:
    """A = Q R for m >= n, and det *= det Q det R, with Q square.

    Returns the triangular factors of the panels' reflectors, side by side in PANEL rows.
    """
    cdef scalar* T = <scalar*>take(arena, <size_t>PANEL * n, sizeof(scalar))
    cdef scalar* work = <scalar*>take(arena, <size_t>min(n, <int>PANEL) * n, sizeof(scalar))
    cdef scalar tau
    cdef int k, j = 0
    while j < n:
        k = min(<int>PANEL, n - j)
        blas.geqrt(m - j, k, A + at(j, j, ld), ld, T + at(0, j, PANEL), PANEL, work)
        if j + k < n:
            larfb(c"L", c"C", m - j, n - j - k, k, A + at(j, j, ld), ld, T + at(0, j, PANEL),
                  PANEL, A + at(j, j + k, ld), ld, work)
        j += k
    for j in range(n):
        multiply(det, A[at(j, j, ld)])
        tau = T[at(j % PANEL, j, PANEL)]
        if tau != 0:  # det(I - tau v v^H) = -tau / conj(tau)
            multiply(det, -tau / conj(tau))
    return T


cdef int apply_q(Arena* arena, int m, int n, const scalar* V, int ldv, const scalar* T, int count,
                 scalar* C, int ldc) except -1 nogil:
    """C = Q C, for the Q of an m x n matrix and `count` columns of C."""
    cdef scalar* work = <scalar*>take(arena, <size_t>PANEL * count, sizeof(scalar))
    cdef int j = (n - 1) // PANEL * PANEL
    while j >= 0 and n > 0 and count > 0:
        larfb(c"L", c"N", m - j, count, min(<int>PANEL, n - j), V + at(j, j, ldv), ldv,
              T + at(0, j, PANEL), PANEL, C + j, ldc, work)
        j -= PANEL
    return 0


cdef int compress_general(Arena* arena, int n, int p, const scalar* V_left, const scalar* T_left,
                          const scalar* V_right, const scalar* T_right, scalar* A,
                          int ld) except -1 nogil:
    """Leave the trailing n - p rows and columns of Q_left^H A Q_right in those of A."""
    cdef scalar* work = <scalar*>take(arena, <size_t>min(p, <int>PANEL) * n, sizeof(scalar))
    cdef int k, j = 0
    while j < p < n:
        k = min(<int>PANEL, p - j)
        larfb(c"R", c"N", n - j, n - j, k, V_right + at(j, j, n), n,
              T_right + at(0, j, PANEL), PANEL, A + at(j, j, ld), ld, work)
        larfb(c"L", c"C", n - j, n - j - k, k, V_left + at(j, j, n), n,
              T_left + at(0, j, PANEL), PANEL, A + at(j, j + k, ld), ld, work)
        j += k
    return 0


cdef int compress_hermitian(Arena* arena, int n, int p, const scalar* reflectors,
                            const scalar* triangles, scalar* A, int ld) except -1 nogil:
    """As `compress_general` with one Q, on the lower triangle and at half the cost.

    For a panel H = I - V T V^H, put Y = A V T and W = Y - V T^H V^H Y / 2.
    Then H^H A H = A - V W^H - W V^H.
    """
    cdef int width = min(p, <int>PANEL)
    cdef scalar* V = <scalar*>take(arena, <size_t>width * n, sizeof(scalar))
    cdef scalar* W = <scalar*>take(arena, <size_t>width * n, sizeof(scalar))
    cdef scalar* core = <scalar*>take(arena, width * width, sizeof(scalar))
    cdef const scalar* T
    cdef int i, c, k, m, j = 0
    while j < p < n:
        k, m, T = min(width, p - j), n - j, triangles + at(0, j, PANEL)
        copy_matrix(m, k, reflectors + at(j, j, n), n, V, m)
        for c in range(k):
            for i in range(c + 1):
                V[at(i, c, m)] = 1 if i == c else 0
        hemm(m, k, A + at(j, j, ld), ld, V, m, 0, W, m)
        trmm(c"R", c"U", c"N", c"N", m, k, T, PANEL, W, m)
        gemm(c"C", c"N", k, k, m, 1, V, m, W, m, 0, core, k)
        trmm(c"L", c"U", c"C", c"N", k, k, T, PANEL, core, k)
        gemm(c"N", c"N", m - k, k, k, -0.5, V + k, m, core, k, 1, W + k, m)
        her2k(m - k, k, V + k, m, W + k, m, A + at(j + k, j + k, ld), ld)
        j += k
    return 0
