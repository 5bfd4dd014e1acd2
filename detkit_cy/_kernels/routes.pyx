"""Which algorithm runs on one matrix, and what follows when it fails or loses accuracy."""

from libc.math cimport INFINITY, fabs

from detkit_cy._kernels cimport methods, vectorized

from .arena cimport Arena, Mark, release, take
from .basis cimport Elimination, Strided, expand, gather, new_basis
from .estimate cimport Error, alarm, bound, margin, tolerance, wants_dither, worsen
from .load cimport padded, scan_and_attach
from .methods cimport BY_CHOLESKY, BY_LU, BY_QR, Attempt, Finish, reset
from .scalars cimport (Det, combine, epsilon, larger, logarithm, modulus, scalar, unit_det,
                       unit_phase)
from .scan cimport (BAD_X, DEFINITE, NOT_DEFINITE, OK, SINGULAR, Source, dithered, two_sided,
                    unscale)

cdef enum:
    FEW = 16    # with at most n / FEW columns in X, factoring A is most of any route's work
    SMALL = 32  # up to this order, a route costs by its calls and not by its arithmetic
    THIN = 8    # likewise with at most so many columns in X
    MILD = 6    # an amplification that no other route would improve on

# The error for each row, in double precision, within which `auto` need not match the other routes.
cdef double PER_ROW = 1e-12


cdef struct Run:
    Arena* arena
    const Job* job
    Source* source
    const Elimination* left  # NULL until `prepare` has run
    const Elimination* right
    Attempt* out
    bint spent               # both triangles of A are overwritten
    Method method            # of the last attempt, as is the next
    Finish how


cdef inline bint is_double(const scalar* tag) noexcept nogil:
    return epsilon(tag) < 1e-10


cdef bint whitens_first(int n, int p) noexcept nogil:
    """Whether LD1 is the first route for an A that looks definite."""
    return p < n and (n <= SMALL or p <= max(n // FEW, <int>THIN))


cdef Routes definite_routes(const Source* source, int p) noexcept nogil:
    """LD1 on a well-conditioned frame is backward stable, but needs all of A definite."""
    cdef Routes routes
    cdef bint whiten_first = whitens_first(source.n, p)
    routes.count = 2 if source.dominant else 1
    routes.methods[0] = LEGACY if source.dominant and whiten_first else ELIM
    routes.methods[1] = ELIM if whiten_first else LEGACY
    return routes


cdef bint stands(Method method, const Attempt* out, int n, const scalar* tag) noexcept nogil:
    """Whether an attempt by LEGACY or ELIM was accurate, or as accurate as any other could be."""
    cdef double error = larger(out.error.typical, out.frame_error.typical)
    if out.failed or out.runaway:
        return False
    if method == LEGACY:
        return margin(n) * error < alarm(tag)
    if error <= (min(PER_ROW * max(n, 250), tolerance(tag)) if is_double(tag) else tolerance(tag)):
        return True
    return out.amplification <= MILD or error > 10 * alarm(tag) * out.amplification  # or hopeless


cdef int prepare(Run* run, const scalar* tag) except -1 nogil:
    """Find pivots that suit A: those of a Design do, unless A is graded. Returns a Status."""
    cdef const Source* source = run.source
    cdef const Strided* X = &run.job.X
    cdef bint vetted = run.job.basis != NULL or run.left != NULL
    if run.job.basis and not source.graded:
        run.left = run.right = run.job.basis
        return OK
    run.left = run.right = new_basis(run.arena, X, source.row_scale if source.graded else NULL, tag)
    if two_sided(run.source):
        run.right = new_basis(run.arena, X, source.column_scale, tag)
    return BAD_X if not vetted and (run.left.suspect or run.right.suspect) else OK


cdef scalar* frame(Run* run, const Elimination* basis, const double* scale, Det* det,
                   const scalar* tag) except NULL nogil:
    """An n x p basis F of the scaled X = F T, well conditioned if `basis` allows; det = det T."""
    cdef int n = run.source.n, p = run.job.X.p
    cdef scalar* F = <scalar*>take(run.arena, <size_t>n * p, sizeof(scalar))
    det[0] = unit_det()
    if basis and not basis.unstable:
        det[0] = basis.det
        expand(basis, n, p, F)
    elif not gather(&run.job.X, scale if run.source.graded else NULL, F, n, det):
        det.mantissa = 0
    return F


cdef int compute(Run* run, scalar* A, Method method, Finish how) except -1 nogil:
    cdef Arena* arena = run.arena
    cdef Source* source = run.source
    cdef const Job* job = run.job
    cdef Attempt* out = run.out
    cdef int p = job.X.p
    cdef bint definite = how == BY_CHOLESKY
    cdef bint orthonormal = job.orthonormal and run.left == NULL
    cdef Det left, right
    cdef scalar* X_left
    cdef scalar* X_right
    reset(out)
    if method == ELIM and not (run.left.unstable or run.right.unstable):
        return methods.elimination(arena, source, A, p, run.left, run.right, definite, out)

    if orthonormal:
        X_left = X_right = <scalar*>take(arena, <size_t>source.n * p, sizeof(scalar))
        left = unit_det()
        if not gather(&job.X, NULL, X_left, source.n, NULL):
            left.mantissa = 0
    else:
        X_left = X_right = frame(run, run.left, source.row_scale, &left, A)
    if two_sided(run.source):
        X_right = frame(run, run.right, source.column_scale, &right, A)
    combine(&out.det, &left, &right if two_sided(run.source) else &left)
    if out.det.mantissa == 0:
        out.frame_error = Error(INFINITY, INFINITY)
    elif method == LEGACY and definite:
        methods.legacy_definite(arena, source, A, p, X_left, out)
    elif method == LEGACY:
        methods.legacy_general(arena, source, A, p, X_left, X_right, out)
    elif method == PROJ:
        methods.projection(arena, source, A, p, X_left, X_right, orthonormal, out)
    elif method == COMPLEMENT:
        methods.complement(arena, source, A, p, X_left, orthonormal, <scalar*>job.complement,
                           definite, job.claim != DEFINITE, out)
    else:
        methods.reflection(arena, source, A, p, X_left, X_right, how, out)
    return 0


cdef int attempt(Run* run, scalar* A, Method method, Finish how) except -1 nogil:
    """Run one algorithm from the start, and give back its memory.

    A lift that could have changed the result, as that of a singular A, is dropped for a second run.
    """
    cdef Mark mark = run.arena.top
    cdef Source* source = run.source
    cdef const Attempt* out = run.out
    run.method, run.how = method, how
    run.spent = source.data == A and (how != BY_CHOLESKY or method == COMPLEMENT)
    # That run is impossible if A is spent, and likely for a covariance that had no Cholesky factor.
    if run.spent or (source.dominant and how != BY_CHOLESKY and method != PROJ):
        source.lift = 0
    compute(run, A, method, how)
    release(run.arena, mark)
    if source.lift and not out.runaway and (
        out.det.mantissa == 0
        or larger(out.error.worst, out.frame_error.worst) * source.lift > alarm(A) * epsilon(A)
    ):
        source.lift = 0
        attempt(run, A, method, how)
    return 0


cdef int automatic(Run* run, scalar* A) except -1 nogil:
    """The fastest route first, and more careful ones only as the error estimate asks."""
    cdef Attempt* out = run.out
    cdef Source* source = run.source
    cdef int i, n = source.n, p = run.job.X.p
    cdef bint claimed = run.job.claim == DEFINITE, definite = claimed
    cdef bint amplified = False
    cdef Routes routes = definite_routes(source, p)
    if source.hermitian:
        for i in range(routes.count):
            attempt(run, A, routes.methods[i], BY_CHOLESKY)
            if stands(routes.methods[i], out, n, A):
                return OK
            definite |= not out.failed
            amplified |= out.amplification > MILD
        if definite:
            attempt(run, A, COMP, BY_CHOLESKY)
            if claimed or not out.failed:
                return NOT_DEFINITE if out.failed else OK
    # The careful route is the first where it is the only one, since LU in place destroys all of A.
    # So it is where it costs little more, since an indefinite kernel is seldom well conditioned.
    if amplified and p <= n // (2 * FEW) and source.data != A:
        if not source.dither:
            run.source = dithered(run.arena, source)
            prepare(run, A)
    elif source.data != A:
        attempt(run, A, ELIM, BY_LU)
        if stands(ELIM, out, n, A):
            return OK
    return general(run, A, COMP)


cdef int general(Run* run, scalar* A, Method method) except -1 nogil:
    """The given algorithm with LU, and QR in its place if that grows."""
    attempt(run, A, method, BY_LU)
    if run.out.runaway and not run.spent:
        attempt(run, A, COMP, BY_QR)
    return SINGULAR if run.out.failed else OK


cdef int chosen(Run* run, scalar* A, Method method) except -1 nogil:
    """The given algorithm: with Cholesky where that works, else with LU."""
    if run.source.hermitian and method != PROJ:
        attempt(run, A, method, BY_CHOLESKY)
        if run.job.claim == DEFINITE or not run.out.failed:
            return NOT_DEFINITE if run.out.failed else OK
    return general(run, A, method)


cdef int dispatch(Run* run, scalar* A) except -1 nogil:
    cdef Method method = run.job.method
    cdef int status
    if run.job.X.p == 0:
        return chosen(run, A, LEGACY)
    if method == COMP and run.job.complement and not run.source.graded:
        method = COMPLEMENT
    # The paper's algorithms first take X as it is, provided that a second try is possible.
    if method not in (AUTO, ELIM) and not (run.source.graded or run.source.data == A):
        status = chosen(run, A, method)
        if (status == OK and run.out.det.mantissa != 0
                and run.out.frame_error.typical <= tolerance(A) / 100):
            return OK
    status = prepare(run, A)
    if status != OK:
        return status
    return automatic(run, A) if method == AUTO else chosen(run, A, method)


cdef size_t usual_entries(const Job* job) noexcept nogil:
    """About how much memory the default route takes, in entries of A."""
    cdef size_t n = job.X.n, p = job.X.p
    cdef size_t columns = 32 + (0 if job.in_place else n) + (0 if job.basis else p)
    return (n + 32) * columns + (n - p + p // 8) * p


cdef int repeat(Run* run, scalar* A) except -1 nogil:
    """Make the last attempt again, on another scaling of A. Returns a Status."""
    cdef int status = prepare(run, A)
    if status == OK:
        attempt(run, A, COMP if run.method == COMPLEMENT else run.method, run.how)
    return NOT_DEFINITE if run.out.failed else status


cdef int solve(Run* run, Source* source, bint again, scalar* A, Result* result) except -1 nogil:
    """Compute from one scaling of A, and take the scaling out of the determinant."""
    cdef Attempt* out = run.out
    cdef int status, n = source.n
    run.source = source
    reset(out)
    status = repeat(run, A) if again else dispatch(run, A)
    source = run.source
    unscale(source, run.job.X.p, &out.det)
    if run.job.row_major and not source.hermitian:
        out.det.phase = out.det.phase.conjugate()
    worsen(&out.error, out.frame_error)
    result[0] = Result(out.det, bound(&out.error, n, source.dither != NULL),
                       run.spent and out.runaway)
    return status


cdef bint dithers_first(const Job* job, const scalar* tag) noexcept nogil:
    """In single precision most large matrices would need the second run, so it is the first."""
    cdef bint loses_design = job.basis != NULL and job.X.p > job.X.n // FEW
    return not is_double(tag) and job.method == AUTO and job.X.n > COPIED and not loses_design


cdef void reconcile(Result* plain, const Result* other, const scalar* tag) noexcept nogil:
    """Take the dithered result, unless it confirms the plain one, which may be exact."""
    cdef double gap = (fabs(logarithm(&other.det) - logarithm(&plain.det))
                       + modulus(unit_phase(&other.det) - unit_phase(&plain.det)))
    if gap <= other.error / 2 and not other.error < alarm(tag) <= other.error + gap:
        plain.error = other.error + gap
    else:
        plain[0] = other[0]


cdef int solve_and_confirm(Run* run, scalar* A, Result* result) except -1 nogil:
    """Solve, and do so under a dither too if equal entries may have rounded alike."""
    cdef Source* source = run.source
    cdef Result other
    cdef int status, other_status = -1
    if dithers_first(run.job, A):
        other_status = solve(run, dithered(run.arena, source), False, A, &other)
        if run.spent or other_status == BAD_X or (other_status == OK and other.error < alarm(A)):
            result[0] = Result(other.det, other.error, run.spent)
            return other_status

    status = solve(run, source, False, A, result)
    if status == OK and not run.source.dither and wants_dither(&run.out.error, source.n, A):
        result.spent |= run.spent
        if other_status < 0 and not run.spent:
            other_status = solve(run, dithered(run.arena, source), True, A, &other)
        if other_status == OK:
            reconcile(result, &other, A)
    return status


cdef bint keeps_most_rows(const Job* job) noexcept nogil:
    """Whether the first route moves so few rows of A that the scan should copy it."""
    cdef int n = job.X.n, p = job.X.p
    if job.method == AUTO:
        return whitens_first(n, p) or p <= n // 8
    return job.method == LEGACY


cdef int evaluate(Arena* arena, const Job* job, scalar* A, Source* source,
                  Result* result) except -1 nogil:
    """Leave gdet of one contiguous matrix in `result`, and return a Status."""
    cdef int status, limit, n = job.X.n, ld = n if job.in_place else padded(n, sizeof(scalar))
    cdef scalar* work = A if job.in_place else <scalar*>take(arena, <size_t>ld * n, sizeof(scalar))
    cdef Attempt out
    cdef Run run = Run(arena, job, source, NULL, NULL, &out, False, AUTO, BY_LU)
    result[0] = Result(unit_det(), 0, False)
    status = scan_and_attach(arena, source, A, n, job.claim, job.check, work, ld, job.row_major,
                             keeps_most_rows(job))
    if status != OK or n == 0:
        return status
    if job.method in (AUTO, ELIM):
        return solve_and_confirm(&run, work, result)
    limit = vectorized.limit_lanes(0)  # the paper's algorithms are those of BLAS and LAPACK
    try:
        return solve_and_confirm(&run, work, result)
    finally:
        vectorized.limit_lanes(limit)
