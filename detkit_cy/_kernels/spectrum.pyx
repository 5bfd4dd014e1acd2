"""The product of the non-zero eigenvalues.

Eigenvalues cannot tell which of them are zero: rounding scatters a Jordan block of size k to
eps^(1/k). Singular values can. If V spans the complement of ker A, then V^H A V has the same
non-zero eigenvalues, and repeating that (a staircase) ends in a non-singular core.

Each step amplifies the rounding in A, in some directions far more than in others. So a few random
perturbations of A are carried along to first order, and each singular value is judged against
what they do to it.
"""

from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, fabs, ldexp, sqrt
from libc.stdint cimport uint64_t

from numpy.linalg import LinAlgError

from . cimport blas, tiled
from .arena cimport Arena, Mark, close_arena, open_arena, release, take
from .estimate cimport SAFETY, alarm, lu_det
from .householder cimport qr
from .load cimport copy_matrix
from .scalars cimport (Det, abs2, at, conj, epsilon, exponent_of, is_complex, larger, logarithm,
                       modulus, multiply, rescale, scalar, size, times, unit_det, unit_phase)

DOUBTS = ("none", "no gap", "scaling", "triangular", "inaccurate")

cdef enum Doubt:
    NONE, NO_GAP, SCALING, TRIANGULAR, INACCURATE

cdef enum:
    PROBES = 4


cdef struct Rule:  # all but `slack` are relative to the norm of A
    double cut       # what is at most this is zero
    double slack     # widens the cut past the first step, where a zero is to be expected
    double low       # dropping more than this is doubtful
    double high      # keeping less than this is doubtful
    bint automatic   # the caller gave no rtol
    bint exact       # the caller did not call A noisier than rounding makes it


cdef struct Product:
    Det det
    int count
    Doubt doubt


cdef Rule choose_rule(int n, double eps, double rtol) noexcept nogil:
    cdef double rounding = larger(n, 16) * eps, margin = eps ** -0.125
    if rtol < 0:
        return Rule(rounding, sqrt(margin), 8 * sqrt(larger(n, 4)) * eps, margin * rounding, 1, 1)
    return Rule(rtol, 1, rtol, eps, 0, rtol <= rounding)


cdef inline double value_at(const scalar* tag, const void* values, int i) noexcept nogil:
    if scalar is float or scalar is floatcomplex:
        return (<const float*>values)[i]
    else:
        return (<const double*>values)[i]


cdef int converged(int info) except -1 nogil:
    if info:
        with gil:
            raise LinAlgError("LAPACK's iteration did not converge on A. Try its transpose.")
    return 0


cdef void judge(Product* out, const Rule* rule, scalar eigenvalue, double norm) noexcept nogil:
    """Take an accurately known eigenvalue into the product, unless it counts as zero."""
    cdef double length = modulus(eigenvalue)
    if length > rule.cut * norm:
        multiply(&out.det, eigenvalue)
        out.count += 1
    if rule.low * norm < length < rule.high * norm:
        out.doubt = NO_GAP


cdef void weigh_rounding(const scalar* tag, double norm, double least, double inverse_trace,
                         Product* out) noexcept nogil:
    """Doubt a product that rounding may have spoilt, given the sizes of the values in it.

    The least of them can be off by a rounding of the norm, and all alike by one of an entry.
    """
    cdef double error = <double>SAFETY * epsilon(tag) * (norm / least + inverse_trace)
    if out.doubt == NONE and error >= alarm(tag):
        out.doubt = INACCURATE


cdef int hermitian(Arena* arena, const Rule* rule, int n, scalar* A, Product* out) except -1 nogil:
    cdef int i, j, length
    cdef scalar best = 0
    cdef double* values = <double*>take(arena, 2 * <size_t>n, sizeof(double))
    cdef double norm, value, least = INFINITY, inverse_trace = 0
    for j in range(n):
        for i in range(j, n):
            A[at(i, j, n)] = times(A[at(i, j, n)] + conj(A[at(j, i, n)]), 0.5)
    blas.heevd(n, A, n, values, &best, -1, values + n)
    length = <int>(1.001 * size(best)) + 1
    cdef scalar* work = <scalar*>take(arena, length, sizeof(scalar))
    converged(blas.heevd(n, A, n, values, work, length, values + n))
    norm = larger(-value_at(A, values, 0), value_at(A, values, n - 1))
    for i in range(n):
        value = value_at(A, values, i)
        judge(out, rule, value, norm)
        if fabs(value) > rule.cut * norm:
            least, inverse_trace = min(least, fabs(value)), inverse_trace + 1 / fabs(value)
    weigh_rounding(A, norm, least, inverse_trace, out)
    return 0


cdef int svd(Arena* arena, int n, const scalar* A, double* values, scalar* U,
             scalar* VH) except -1 nogil:
    """Decompose A, which is left intact. With U = NULL, find the values alone."""
    cdef Mark mark = arena.top
    cdef char job = c"N" if U == NULL else c"S"
    cdef size_t entries = <size_t>n * n
    cdef size_t reals = 7 * n + (5 * entries if U != NULL else 0) if is_complex(A) else 0
    cdef scalar best = 0
    cdef int i, length
    if U != NULL and 5.01 * entries > INT_MAX:
        with gil:
            raise ValueError(
                f"A is singular, not Hermitian and of order {n:,}, which is past the workspace "
                "that LAPACK's 32-bit integers allow. Split it into independent blocks."
            )
    cdef scalar* copy = <scalar*>take(arena, entries, sizeof(scalar))
    cdef void* found = take(arena, n, sizeof(double))
    cdef void* rwork = take(arena, reals, sizeof(scalar) // 2)
    cdef int* iwork = <int*>take(arena, 8 * <size_t>n, sizeof(int))
    copy_matrix(n, n, A, n, copy, n)
    blas.gesdd(job, n, copy, n, found, U, VH, &best, -1, rwork, iwork)
    length = <int>(1.001 * size(best)) + 1
    cdef scalar* work = <scalar*>take(arena, length, sizeof(scalar))
    converged(blas.gesdd(job, n, copy, n, found, U, VH, work, length, rwork, iwork))
    for i in range(n):
        values[i] = value_at(A, found, i)
    release(arena, mark)
    return 0


cdef void fill_with_noise(size_t count, scalar* E) noexcept nogil:
    """Uniform numbers of variance 1, the same on every call."""
    cdef uint64_t state = 1
    cdef size_t i
    for i in range(count):
        state = state * 6364136223846793005ULL + 1442695040888963407ULL
        E[i] = <scalar>(((state >> 11) / 9007199254740992.0 - 0.5) * sqrt(12))


cdef int measure(int n, scalar* probes, size_t step, const scalar* U, const scalar* VH,
                 scalar* spare, double* gains) except -1 nogil:
    """Replace each probe E by E V, and set gains[i] to the typical size of u_i^H E v_i."""
    cdef int i, j, probe
    cdef scalar change
    for j in range(n):
        gains[j] = 0
    for probe in range(PROBES):
        tiled.gemm(c"N", c"C", n, n, n, 1, probes + probe * step, n, VH, n, 0, spare, n)
        copy_matrix(n, n, spare, n, probes + probe * step, n)
        for j in range(n):
            change = 0
            for i in range(n):
                change = change + conj(U[at(i, j, n)]) * spare[at(i, j, n)]
            gains[j] += abs2(change) / <int>PROBES
    for j in range(n):
        gains[j] = larger(1, sqrt(gains[j]))
    return 0


cdef int compress(int n, int rank, scalar* A, scalar* probes, size_t step, scalar* U,
                  const double* values, const scalar* VH, scalar* spare) except -1 nogil:
    """Replace A by V_1^H A V_1, and each probe (given as E V) by the change it makes in that.

    For A = U_1 S V_1^H with kernel V_0, that is V_1^H E V_1 + S^-1 U_1^H E V_0 V_0^H A V_1.
    """
    cdef int i, j, probe, nullity = n - rank
    cdef scalar* tilt = spare + at(0, rank, n)
    cdef scalar* E
    tiled.gemm(c"N", c"N", n, rank, n, 1, VH, n, U, n, 0, spare, n)
    for j in range(rank):
        for i in range(n):
            spare[at(i, j, n)] = times(spare[at(i, j, n)], values[j])
            U[at(i, j, n)] = times(U[at(i, j, n)], 1 / values[j])
    for probe in range(PROBES):
        E = probes + probe * step
        tiled.gemm(c"C", c"N", rank, nullity, n, 1, U, n, E + at(0, rank, n), n, 0, tilt, n)
        tiled.gemm(c"N", c"N", rank, rank, n, 1, VH, n, E, n, 0, A, rank)
        tiled.gemm(c"N", c"N", rank, rank, nullity, 1, tilt, n, spare + rank, n, 1, A, rank)
        copy_matrix(rank, rank, A, rank, E, rank)
    copy_matrix(rank, rank, spare, n, A, rank)
    return 0


cdef int decide(const Rule* rule, int n, const double* values, const double* gains, double norm,
                double previous, Product* out) noexcept nogil:
    """Return the rank at one step. `previous` is the least value kept before, or 0 at the first."""
    cdef int rank = n
    cdef double value, cut = rule.cut
    while rank:
        value = values[rank - 1]
        if previous:
            # Past half of the digits first order is no guide, and a value that the compression
            # did not shrink was already found to be non-zero.
            cut = min(rule.slack * rule.cut * gains[rank - 1], sqrt(rule.cut), previous / norm / 2)
        if value > cut * norm:
            break
        rank -= 1
        if not previous and value > rule.low * norm:
            out.doubt = NO_GAP
    return rank


cdef bint is_shaky(const Rule* rule, int rank, const double* values, const double* gains,
                   double norm) noexcept nogil:
    """Tell whether a value that was kept lies close to its noise."""
    cdef int i
    for i in range(rank):
        if not values[i] >= rule.high * gains[i] * norm:
            return True
    return False


cdef double complex trace(int n, const scalar* A, int ld) noexcept nogil:
    cdef double complex total = 0
    cdef int i
    for i in range(n):
        total = total + <double complex>A[at(i, i, ld)]
    return total


cdef int core_det(Arena* arena, int n, scalar* A, int ld, double norm, Det* det) except -1 nogil:
    """det A by LU, or by QR if the entries of LU grow well past the norm of A."""
    cdef scalar* copy = <scalar*>take(arena, <size_t>n * n, sizeof(scalar))
    copy_matrix(n, n, A, ld, copy, n)
    det[0] = unit_det()
    if lu_det(n, n, copy, n, <int*>take(arena, n, sizeof(int)), det) > 4 * norm:
        det[0] = unit_det()
        qr(arena, n, n, A, ld, det)
    return 0


cdef int staircase(Arena* arena, const Rule* rule, int n, scalar* A, Product* out) except -1 nogil:
    cdef Mark mark = arena.top
    cdef size_t step = <size_t>n * n
    cdef double* values = <double*>take(arena, 2 * <size_t>n, sizeof(double))
    cdef double* gains = values + n
    cdef scalar* U = NULL
    cdef scalar* VH
    cdef scalar* spare
    cdef scalar* probes
    cdef double complex total = trace(n, A, n)
    cdef double norm, previous, least = 0, inverse_trace = 0
    cdef int i, rank
    cdef bint shaky = False
    svd(arena, n, A, values, U, U)
    for i in range(n):
        gains[i] = 1
    norm = values[0]
    rank = decide(rule, n, values, gains, norm, 0, out)
    if rank < n:
        U = <scalar*>take(arena, (3 + PROBES) * step, sizeof(scalar))
        VH, spare, probes = U + step, U + 2 * step, U + 3 * step
        fill_with_noise(PROBES * step, probes)
        svd(arena, n, A, values, U, VH)
        measure(n, probes, step, U, VH, spare, gains)
        while rank and values[rank - 1] == 0:
            rank -= 1
        while 0 < rank < n:
            shaky |= is_shaky(rule, rank, values, gains, norm)
            least = least or values[rank - 1]
            compress(n, rank, A, probes, step, U, values, VH, spare)
            n, previous = rank, values[rank - 1]
            svd(arena, n, A, values, U, VH)
            measure(n, probes, step, U, VH, spare, gains)
            rank = decide(rule, n, values, gains, norm, previous, out)
    # A small eigenvalue beside a Jordan block makes the steps shaky. That did no harm if it is
    # still in the core, and what was deflated has a trace of zero.
    if shaky and not (
        rank and values[rank - 1] < 16 * least
        and modulus(total - trace(rank, A, n)) <= rule.slack * rule.cut * norm
    ) or is_shaky(rule, rank, values, gains, norm):
        out.doubt = NO_GAP
    for i in range(rank):
        inverse_trace += 1 / values[i]
    weigh_rounding(A, norm, values[rank - 1] if rank else INFINITY, inverse_trace, out)
    core_det(arena, rank, A, n, norm, &out.det)
    out.count = rank
    release(arena, mark)
    return 0


cdef bint balance(int n, scalar* A) noexcept nogil:
    """Even out rows and columns by a diagonal similarity. Tell whether that shrank A by much."""
    cdef int i, j, _sweep
    cdef double row, column, factor, before = 0, after = 0
    cdef bint changed
    for j in range(n):
        for i in range(n):
            before += size(A[at(i, j, n)])
    for _sweep in range(50):
        changed, after = False, 0
        for j in range(n):
            row = column = 0
            for i in range(n):
                row += size(A[at(j, i, n)])
                column += size(A[at(i, j, n)])
            after += column
            if row and column and not column / 4 < row < 4 * column:
                changed, factor = True, ldexp(1, (exponent_of(row) - exponent_of(column)) // 2)
                for i in range(n):
                    if i != j:
                        A[at(i, j, n)] = times(A[at(i, j, n)], factor)
                        A[at(j, i, n)] = times(A[at(j, i, n)], 1 / factor)
        if not changed:
            break
    return after < before / 16


cdef int normalize(int n, const scalar* A, scalar* out) noexcept nogil:
    """Set out = A / 2^e, with its largest entry near 1, and return e."""
    cdef size_t i, entries = <size_t>n * n
    cdef double largest = 0
    for i in range(entries):
        largest = larger(largest, size(A[i]))
    cdef int exponent = exponent_of(largest), half = exponent // 2
    cdef double first = ldexp(1, -half), second = ldexp(1, half - exponent)
    for i in range(entries):
        out[i] = rescale(A[i], first, second)
    return exponent


cdef int pseudo_det(Arena* arena, const Rule* rule, int n, const scalar* given,
                    Product* out) except -1 nogil:
    cdef scalar* A = <scalar*>take(arena, <size_t>n * n, sizeof(scalar))
    cdef int i, j, exponent = normalize(n, given, A)
    cdef double column, longest = 0, skew = 0
    cdef bint upper = False, lower = False
    cdef Product other = Product(unit_det(), 0, NONE)
    cdef Rule trusting = rule[0]
    for j in range(n):
        column = 0
        for i in range(n):
            column += abs2(A[at(i, j, n)])
        longest = larger(longest, sqrt(column))
        for i in range(j, n):
            skew += abs2(A[at(i, j, n)] - conj(A[at(j, i, n)]))
            lower |= i > j and A[at(i, j, n)] != 0
            upper |= i > j and A[at(j, i, n)] != 0

    if not (upper and lower) and rule.exact:
        if not rule.automatic:
            trusting.high = 0
        for i in range(n):
            judge(out, &trusting, A[at(i, i, n)], longest)
        if rule.automatic and out.count and (upper or lower):
            staircase(arena, rule, n, A, &other)
            if other.count != out.count:
                out.doubt = TRIANGULAR
    elif sqrt(skew) <= min(rule.cut, rule.high) / 2 * longest:
        hermitian(arena, rule, n, A, out)
    else:
        staircase(arena, rule, n, A, out)
        # Rows and columns in very different units can hide eigenvalues below the cut.
        if rule.automatic and (out.count < n or out.doubt != NONE):
            normalize(n, given, A)
            if balance(n, A):
                staircase(arena, rule, n, A, &other)
                if other.count == out.count:
                    out[0] = other
                else:
                    out.doubt = SCALING
    out.det.exponent += <Py_ssize_t>exponent * out.count
    return 0


def pseudo_logdets(const scalar[:, :, ::1] A, double rtol, double[::1] values,
                   double complex[::1] signs, unsigned char[::1] doubts):
    """Fill in log |pdet|, its sign and an index into DOUBTS for each of the finite matrices A.

    A negative `rtol` asks for the default.
    """
    cdef Py_ssize_t i, count = A.shape[0]
    cdef int n = A.shape[1]
    cdef Arena arena
    cdef Product product
    if not (n == A.shape[1] == A.shape[2] and count == len(values) == len(signs) == len(doubts)):
        raise ValueError("Expected square matrices, and a place for each result.")
    cdef Rule rule = choose_rule(n, epsilon(<scalar*>NULL), rtol)
    open_arena(&arena)
    try:
        with nogil:
            for i in range(count):
                product = Product(unit_det(), 0, NONE)
                if n:
                    # The rows of a matrix are the columns of its transpose, which has its pdet.
                    pseudo_det(&arena, &rule, n, &A[i, 0, 0], &product)
                    close_arena(&arena)
                values[i], signs[i] = logarithm(&product.det), unit_phase(&product.det)
                doubts[i] = product.doubt if product.det.mantissa else NO_GAP
    finally:
        close_arena(&arena)
