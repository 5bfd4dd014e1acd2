"""A read-only look at A: is it finite, is it Hermitian, and what scaling suits it?"""

from libc.math cimport INFINITY, ldexp, sqrt

from detkit_cy._kernels cimport vectorized

from .arena cimport Arena, take
from .estimate cimport leeway, rounding, scatter
from .scalars cimport (Det, at, conj, epsilon, exponent_of, larger, prefetch, real, scalar, size,
                       stretch, taint, taxicab)
from .vectorized cimport SymmetryCheck

cdef enum:
    BLOCK = 32
    STRIP = 8
    TILE = 128
    EVEN = 256  # rows whose sizes differ by less than this factor share one scale
    DOMINANCE = 4  # no scaled entry of a definite matrix is larger
    MAX_EXPONENT = 1000
    MAX_SWEEPS = 16  # each halves the spread of the exponents


cdef struct Scan:
    double largest  # scaled, as is the next
    double skew     # the largest |a_ij - conj(a_ji)|, and infinity if one is not finite


cdef inline double inverse_root(double x) noexcept nogil:
    """A power of two near 1 / sqrt(x)."""
    return ldexp(1, -(exponent_of(x) >> 1))


cdef inline double spread(int n, const double* values, double* high) noexcept nogil:
    """The ratio of the largest value, stored in `high`, to the smallest positive one."""
    cdef double low = INFINITY
    cdef int i
    high[0] = 0
    for i in range(n):
        high[0] = larger(high[0], values[i])
        low = values[i] if 0 < values[i] < low else low
    return high[0] / low


cdef void scale_evenly(Source* source, double largest) noexcept nogil:
    cdef double scale = inverse_root(largest)
    cdef int i
    source.graded = False
    for i in range(source.n):
        source.row_scale[i] = source.column_scale[i] = scale


cdef bint scale_by_diagonal(Source* source, const scalar* A) noexcept nogil:
    """Scale as suits a positive definite matrix. Returns False if the diagonal rules one out."""
    cdef int i, n = source.n
    cdef double high
    cdef double* diagonal = source.row_size
    for i in range(n):
        diagonal[i] = real(A[at(i, i, n)])
        if not 0 < diagonal[i] < INFINITY:
            return False
    source.graded = spread(n, diagonal, &high) > EVEN
    if source.graded:
        for i in range(n):
            source.row_scale[i] = source.column_scale[i] = inverse_root(diagonal[i])
    else:
        scale_evenly(source, high)
    for i in range(n):
        source.row_size[i] = source.column_size[i] = sqrt(diagonal[i]) * source.row_scale[i]
    return True


cdef void compare(const scalar* A, int n, const double* scale, int top, int bottom, int left,
                  int right, Scan* found) noexcept nogil:
    """Compare a block of A with its mirror image, entry by entry."""
    cdef int i, j
    cdef scalar difference
    for j in range(left, right):
        for i in range(top, bottom):
            difference = A[at(i, j, n)] - conj(A[at(j, i, n)])
            found.largest = larger(size(A[at(i, j, n)]) * scale[i] * scale[j], found.largest)
            found.skew = larger(size(difference) * scale[i] * scale[j], found.skew)
            if taint(difference) != 0:
                found.skew = INFINITY


cdef inline bint matches(const scalar* A, int n, const double* scale, bint graded, int top,
                         int bottom, int left, Scan* found) noexcept nogil:
    """Whether STRIP columns of a block equal their mirror image, up to rounding.

    It sums the differences, which is faster than taking their maximum and lets no NaN slip by.
    An even scale is applied last, which also spares subnormal entries a slow product.
    """
    cdef double largest[STRIP]
    cdef double skew[STRIP]
    cdef const scalar* mirror
    cdef const scalar* row
    cdef bint equal = True
    cdef double inner, outer = 1 if graded else scale[0]
    cdef int i, k
    for k in range(STRIP):
        largest[k] = skew[k] = 0
    for i in range(top, bottom):
        row, mirror = A + at(i, left, n), A + at(left, i, n)
        prefetch(mirror + 3 * STRIP)
        prefetch(row + at(0, 2 * STRIP + (i & (STRIP - 1)), n))
        inner = scale[i] if graded else 1
        for k in range(STRIP):
            skew[k] += taxicab(row[at(0, k, n)] - conj(mirror[k])) * inner
            largest[k] = larger(largest[k], size(mirror[k]) * inner)
    for k in range(STRIP):
        found.largest = larger(found.largest, largest[k] * outer * scale[left + k])
        equal &= skew[k] * outer * scale[left + k] <= rounding(A)
    return equal


cdef Scan read_entries(int n, const scalar* A, const double* scale, bint graded,
                       double limit) noexcept nogil:
    """Compare the two triangles in tiles that fit the cache, until the skew passes `limit`."""
    cdef int j, first, top, bottom, right, left = 0
    cdef Scan found = Scan(0, 0)
    while left < n:
        top, right = left, left + min(<int>TILE, n - left)
        while top < n and found.skew <= limit:
            j, bottom = left, top + min(<int>TILE, n - top)
            while j < min(right, bottom):
                first = max(top, j)
                # With `graded` a constant, each call is compiled for its own case.
                if j + STRIP > n or not (
                    matches(A, n, scale, True, first, bottom, j, &found) if graded
                    else matches(A, n, scale, False, first, bottom, j, &found)
                ):
                    compare(A, n, scale, first, bottom, j, min(j + STRIP, n), &found)
                j += STRIP
            top = bottom
        left = right
    return found


cdef bint looks_definite(Source* source, const scalar* A) noexcept nogil:
    """Whether the first column and the subdiagonal are small enough for a definite matrix."""
    cdef int i, n = source.n
    cdef const double* scale = source.row_scale
    for i in range(1, n):
        if not size(A[i]) * scale[i] * scale[0] <= DOMINANCE:
            return False
        if not size(A[at(i, i - 1, n)]) * scale[i] * scale[i - 1] <= DOMINANCE:
            return False
    return True


cdef bint measure(Source* source, const scalar* A) noexcept nogil:
    """Store the largest scaled entry of each row and column. Returns whether A is finite."""
    cdef int i, j, k, n = source.n
    cdef double* rows = source.row_size
    cdef const double* scale = source.row_scale
    cdef const scalar* column
    cdef double entry, factor
    cdef double lanes[BLOCK]
    cdef double poison[BLOCK]
    for i in range(n):
        rows[i] = 0
    for k in range(BLOCK):
        poison[k] = 0
    for j in range(n):
        column, factor = A + at(0, j, n), source.column_scale[j]
        for k in range(min(<int>BLOCK, n)):
            lanes[k] = 0
        i = 0
        while i < n:
            for k in range(min(<int>BLOCK, n - i)):
                entry = size(column[i + k]) * scale[i + k] * factor
                rows[i + k] = larger(entry, rows[i + k])
                lanes[k] = larger(entry, lanes[k])
                poison[k] += taint(column[i + k])
            i += BLOCK
        entry = 0
        for k in range(min(<int>BLOCK, n)):
            entry = larger(lanes[k], entry)
        source.column_size[j] = entry
    for k in range(BLOCK):
        if poison[k] != 0:
            return False
    return True


cdef bint sweep(Source* source) noexcept nogil:
    """One step of Ruiz's equilibration. Returns False if there was nothing left to do."""
    cdef int i, shift, n = source.n
    cdef double row_high, column_high
    cdef double* rows = source.row_scale
    cdef double* columns = source.column_scale
    for i in range(n):
        if not (balanced(source.row_size[i]) and balanced(source.column_size[i])):
            break
    else:
        return False
    # Moving a common factor from one side to the other keeps both within range.
    spread(n, rows, &row_high)
    spread(n, columns, &column_high)
    shift = (exponent_of(row_high) - exponent_of(column_high)) // 2
    for i in range(n):
        rows[i] = rescaled(rows[i], source.row_size[i], -shift)
        columns[i] = rescaled(columns[i], source.column_size[i], shift)
    return True


cdef inline bint balanced(double largest) noexcept nogil:
    return largest == 0 or 0.25 <= largest <= 4


cdef inline double rescaled(double scale, double largest, int shift) noexcept nogil:
    cdef int exponent = exponent_of(scale) - 1 - (exponent_of(largest) >> 1) + shift
    return ldexp(1, max(-MAX_EXPONENT, min(exponent, <int>MAX_EXPONENT)))


cdef bint equilibrate(Source* source, const scalar* A, bint by_diagonal) noexcept nogil:
    """Scale so that every row and column peaks near 1. Returns whether A is finite."""
    cdef int i, n = source.n
    cdef double high, rows, columns
    if by_diagonal and source.graded:
        if not measure(source, A):
            return False
        spread(n, source.row_size, &high)
        if high <= 16:
            return True
    scale_evenly(source, 1)
    if not measure(source, A):
        return False
    rows, columns = spread(n, source.row_size, &high), spread(n, source.column_size, &high)
    if larger(rows, columns) <= EVEN:
        scale_evenly(source, high)
        for i in range(n):
            source.row_size[i] = source.row_size[i] * source.row_scale[i] * source.row_scale[i]
            source.column_size[i] = (
                source.column_size[i] * source.row_scale[i] * source.row_scale[i]
            )
        return True
    source.graded = True
    for _ in range(MAX_SWEEPS):
        if not sweep(source):
            break
        measure(source, A)
    return True


cdef void locate_skew(Source* source, const scalar* A, const double* scale) noexcept nogil:
    cdef int i, j, n = source.n
    cdef double gap, worst = -1
    for j in range(n):
        for i in range(j, n):
            gap = size(A[at(i, j, n)] - conj(A[at(j, i, n)])) * scale[i] * scale[j]
            if gap > worst:
                worst, source.skew_row, source.skew_column = gap, i, j


cdef double suitable_lift(const Source* source, const scalar* tag) noexcept nogil:
    """What `load` adds to the scaled entries."""
    cdef int i
    if source.n <= BLOCK:
        return 0
    for i in range(source.n):  # an error estimate would not see what it does to a row of zeros
        if source.row_size[i] * source.column_size[i] < 1e-4:
            return 0
    return 1e-30 if epsilon(tag) < 1e-10 else 1e-12


cdef int passes_at_once(Arena* arena, Source* source, const scalar* A, scalar* work,
                        int ld) except -1 nogil:
    """Whether the vector kernel finds A symmetric and dominant. If so, it has loaded any `work`."""
    cdef int i, n = source.n
    cdef SymmetryCheck job
    cdef double* roots
    cdef double* lifts
    if scalar is not double:
        return False
    else:
        if n < 2 * STRIP or not vectorized.lanes():  # a smaller A is not worth the setup
            return False
        roots = <double*>take(arena, 2 * <size_t>n, sizeof(double))
        lifts, source.lift = roots + n, suitable_lift(source, A)
        for i in range(n):
            roots[i], lifts[i] = 1 / source.row_scale[i], lift_at(source, i)
        job = SymmetryCheck(n, A, roots, DOMINANCE, rounding(A), source.row_scale, lifts, work, ld)
        if not vectorized.check_symmetry(&job):
            return False
        source.loaded = work != NULL
        return True


cdef int scan(Arena* arena, Source* source, const scalar* A, int n, Claim claim,
              bint check) except -1 nogil:
    """Fill in `source` for the contiguous n x n matrix A, and return a Status."""
    return scan_and_copy(arena, source, A, n, claim, check, <scalar*>NULL, 0)


cdef int scan_and_copy(Arena* arena, Source* source, const scalar* A, int n, Claim claim,
                       bint check, scalar* work, int ld) except -1 nogil:
    """As `scan`. If the same pass can load `work`, which is NULL or apart from A, it does."""
    cdef double* scale
    cdef double allowed = leeway(A) if claim == DEFINITE else rounding(A)
    cdef bint by_diagonal, trusted = claim == DEFINITE and not check
    cdef Scan found = Scan(0, 0)
    cdef int i
    source.data, source.n, source.ld = <void*>A, n, n
    source.row_scale = <double*>take(arena, 5 * <size_t>n, sizeof(double))
    source.column_scale, source.row_size = source.row_scale + n, source.row_scale + 2 * n
    source.column_size, scale = source.row_scale + 3 * n, source.row_scale + 4 * n
    source.dither = NULL
    source.hermitian = source.dominant = source.skewed = source.intact = source.loaded = False

    # A definite matrix peaks on its diagonal, so that one pass settles the common case.
    by_diagonal = scale_by_diagonal(source, A)
    if by_diagonal and claim != GENERAL and looks_definite(source, A):
        if (source.graded or not trusted) and not passes_at_once(arena, source, A, work, ld):
            found = read_entries(n, A, source.row_scale, source.graded, allowed)
        if found.skew <= allowed and found.largest <= DOMINANCE:
            source.hermitian = source.dominant = True
            source.skewed = found.skew > rounding(A)
            return OK

    if not equilibrate(source, A, by_diagonal):
        return NOT_FINITE
    for i in range(n):
        source.row_size[i] = sqrt(source.row_size[i])
        source.column_size[i] = sqrt(source.column_size[i])
        scale[i] = ldexp(
            1, (exponent_of(source.row_scale[i]) + exponent_of(source.column_scale[i]) - 2) >> 1
        )
    if claim == GENERAL:
        return OK
    found = Scan(0, 0) if trusted else read_entries(n, A, scale, source.graded, allowed)
    if found.skew <= allowed:
        source.hermitian, source.skewed = True, found.skew > rounding(A)
        source.row_scale = source.column_scale = scale
    elif claim == DEFINITE:
        locate_skew(source, A, scale)
        return NOT_HERMITIAN
    return OK


cdef void unscale(const Source* source, int p, Det* det) noexcept nogil:
    """Turn the gdet of R A C into that of A. The p columns of X were scaled only if A is graded."""
    cdef int i
    if source.graded:
        for i in range(source.n):
            stretch(det, 1 / source.row_scale[i])
            stretch(det, 1 / source.column_scale[i])
    else:
        det.exponent -= 2 * <Py_ssize_t>(source.n - p) * (exponent_of(source.row_scale[0]) - 1)
    if source.hermitian:
        det.phase = det.phase.real


cdef Source* dithered(Arena* arena, Source* source) except NULL nogil:
    """A with a scale of its own for every row, so that equal entries round independently."""
    cdef Source* new = <Source*>take(arena, 1, sizeof(Source))
    cdef unsigned int state = 1
    cdef int i, n = source.n
    source.intact = source.loaded = False  # the two share `work`
    new[0] = source[0]
    new.graded, new.dither = True, <double*>take(arena, 5 * <size_t>n, sizeof(double))
    new.row_size, new.column_size = new.dither + n, new.dither + 2 * n
    new.row_scale = new.dither + 3 * n
    new.column_scale = new.row_scale + (n if two_sided(source) else 0)
    for i in range(n):
        new.dither[i] = 1 + scatter(&state)
        new.row_size[i] = source.row_size[i] * new.dither[i]
        new.column_size[i] = source.column_size[i] * new.dither[i]
        new.row_scale[i] = source.row_scale[i] * new.dither[i]
        new.column_scale[i] = source.column_scale[i] * new.dither[i]
    return new
