"""The entry points for a dense real covariance: its likelihood in one call, or its factors kept.

A failure is (fault, index in the stack, entry): a name from FAULTS, and for "not hermitian" where.
"""

from cpython.buffer cimport (PyBUF_C_CONTIGUOUS, PyBUF_STRIDES, PyBUF_WRITABLE,
                             PyBuffer_IsContiguous, PyBuffer_Release, PyObject_GetBuffer)
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN, isfinite, isnan

import numpy as np

from .arena cimport Arena, Mark, close_arena, open_arena, release, reserve, take
from .basis cimport Elimination, Strided, new_basis
from .buffers cimport address
from .estimate cimport alarm, bound
from .gradient cimport invert_restricted
from .load cimport copy_matrix, padded
from .monitor cimport poll
from .prepared cimport Prepared, copy_of
from .restricted cimport Restricted, dot, finish_solve, restrict, transpose_lower, whiten
from .scalars cimport at, logarithm
from .scan cimport NOT_DEFINITE, NOT_HERMITIAN, OK
from .tiled cimport gemm

cdef object ndarray = np.ndarray, empty = np.empty, float64 = np.dtype("d"), number = np.float64
cdef double LOG_2_PI = 1.8378770664093453

# Indexed by scan.Status.
cdef tuple FAULTS = (None, "not finite", "not hermitian", "not definite", None, "unstable")


cdef enum Part:  # the results for one matrix, all by rows
    VALUES        # k
    PRECISION     # M, n x n
    WEIGHTS       # M Y, n x k
    TREND         # R = A^-1 X (X^T A^-1 X)^-1, n x p
    COEFFICIENTS  # R^T Y, p x k
    PARTS


cdef struct Stack:
    const double* A
    Py_ssize_t count
    Strided X, Y
    const Elimination* basis  # NULL until X is eliminated
    double* parts[5]          # NULL for one that is not wanted
    Py_ssize_t sizes[5]


cdef struct Report:
    int status
    Py_ssize_t failed    # the first matrix that did
    int row, column      # where it is least symmetric
    Py_ssize_t doubtful  # the least accurate of the others
    double error         # its error at most if that is alarming, else 0


cdef inline bint is_double(array) except -1:
    return type(array) is ndarray and (array.dtype is float64 or array.dtype == float64)


cdef bint borrow_columns(array, Py_ssize_t n, Strided* out) except -1:
    """Describe `array`, if it is an aligned float64 vector or matrix of n rows."""
    cdef Py_buffer view
    if not is_double(array):
        return False
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef int axis, last = view.ndim - 1
    cdef bint fits = 0 <= last <= 1 and view.shape[0] == n and view.shape[last] <= INT_MAX
    for axis in range(view.ndim if view.len else 0):
        fits &= (<size_t>view.buf | (view.strides[axis] if view.shape[axis] > 1 else 0)) % 8 == 0
    if fits:
        out[0] = Strided(<char*>view.buf, view.strides[0], view.strides[last], n,
                         view.shape[1] if last else 1)
    PyBuffer_Release(&view)
    return fits


cdef Py_ssize_t borrow_matrices(A, Stack* stack) except -1:
    """Return the order of A if it is an aligned, contiguous float64 matrix or stack, or else 0."""
    cdef Py_buffer view
    cdef Py_ssize_t n = 0
    if not is_double(A):
        return 0
    PyObject_GetBuffer(A, &view, PyBUF_STRIDES)
    if (view.ndim >= 2 and PyBuffer_IsContiguous(&view, c"A" if view.ndim == 2 else c"C")
            and 0 < view.shape[view.ndim - 1] == view.shape[view.ndim - 2] <= INT_MAX
            and (<size_t>view.buf % 8 == 0 or not view.len)):
        n = view.shape[view.ndim - 1]
        stack.A, stack.count = <double*>view.buf, view.len // (8 * n * n)
    PyBuffer_Release(&view)
    return n


cdef double* borrow_result(array, Py_ssize_t size) except? NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)
    cdef bint fits = view.len == 8 * size and array.dtype == float64
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"Expected room for {size} doubles, not {array.shape} of {array.dtype}.")
    return <double*>view.buf


cdef inline double entry(const Strided* Y, int i, int j) noexcept nogil:
    return (<const double*>(Y.data + i * Y.row_step + j * Y.column_step))[0]


cdef bint is_finite(const Strided* Y) noexcept nogil:
    cdef int i, j
    for j in range(Y.p):
        for i in range(Y.n):
            if not isfinite(entry(Y, i, j)):
                return False
    return True


cdef int definite_restriction(Arena* arena, Restricted* r, const double* A, const Strided* X,
                              const Elimination* basis, double* work, int ld) except -1 nogil:
    """As `restrict`, and refuse what is singular to working precision."""
    cdef int status = restrict(arena, r, A, X, basis, work, ld)
    return NOT_DEFINITE if status == OK and not r.error.typical < alarm(work) else status


cdef inline double error_bound(const Restricted* r) noexcept nogil:
    return bound(&r.error, r.n, r.source.dither != NULL)


cdef double* store_values(Arena* arena, const Restricted* r, const Strided* Y,
                          double* values) except NULL nogil:
    """Write the log-likelihood of each column, and return the whitened columns."""
    cdef double* W = <double*>take(arena, <size_t>r.n * Y.p, sizeof(double))
    cdef double form, constant = (r.n - r.p) * LOG_2_PI + logarithm(&r.det)
    cdef int c
    whiten(arena, r, Y, W)
    for c in range(Y.p):
        form = dot(r.n, W + at(0, c, r.n), W + at(0, c, r.n))
        values[c] = -INFINITY if isnan(form) else -(constant + form) / 2  # NaN from an overflow
    return W


cdef int store_parts(Arena* arena, const Restricted* r, const Strided* Y,
                     double** parts) except -1 nogil:
    """Write what is wanted of one matrix. The factors are lost if that includes M."""
    cdef int i, c, n = r.n, p = r.p, k = Y.p
    cdef double* W = store_values(arena, r, Y, parts[<int>VALUES])
    if parts[<int>PRECISION] == NULL:
        return 0
    finish_solve(arena, r, k, W)
    for c in range(k):
        for i in range(n):
            parts[<int>WEIGHTS][at(c, i, k)], W[at(i, c, n)] = W[at(i, c, n)], entry(Y, i, c)
    invert_restricted(arena, r, r.work, parts[<int>PRECISION], parts[<int>TREND])
    if parts[<int>TREND] != NULL:
        gemm(c"C", c"C", k, p, n, 1, W, n, parts[<int>TREND], p, 0, parts[<int>COEFFICIENTS], k)
    return 0


cdef int loop(Arena* arena, Stack* stack, Report* report) except -1 nogil:
    """Fill in all the parts, with NaN for a matrix that fails. Returns 0 if X is in doubt."""
    cdef int j, status, n = stack.X.n, ld = padded(n, sizeof(double))
    cdef size_t columns = 32 + 5 * <size_t>stack.X.p + stack.Y.p
    cdef Py_ssize_t i, k
    cdef double* parts[5]
    cdef Restricted r
    reserve(arena, (at(0, n, ld) + (n + 32) * columns) * sizeof(double))
    cdef double* work = <double*>take(arena, at(0, n, ld), sizeof(double))
    if stack.basis == NULL:
        stack.basis = new_basis(arena, &stack.X, NULL, work)
        if stack.basis.suspect:
            return 0
    cdef Mark mark = arena.top
    for k in range(stack.count):
        for j in range(<int>PARTS):
            parts[j] = stack.parts[j] + k * stack.sizes[j] if stack.parts[j] else NULL
        status = definite_restriction(arena, &r, stack.A + k * at(0, n, n), &stack.X, stack.basis,
                                      work, ld)
        if status == OK:
            store_parts(arena, &r, &stack.Y, parts)
            if error_bound(&r) >= alarm(work) and error_bound(&r) > report.error:
                report.doubtful, report.error = k, error_bound(&r)
        else:
            for j in range(<int>PARTS):
                for i in range(stack.sizes[j] if parts[j] else 0):
                    parts[j][i] = NAN
            if report.status == OK:
                note_failure(report, status, k, &r)
        release(arena, mark)
        if k % 4096 == 4095:
            poll()
    return 1


cdef void note_failure(Report* report, int status, Py_ssize_t index,
                       const Restricted* r) noexcept nogil:
    report.status, report.failed = status, index
    if status == NOT_HERMITIAN:
        report.row, report.column = r.source.skew_row, r.source.skew_column


cdef failure_in(const Report* report):
    if report.status == OK:
        return None
    return FAULTS[report.status], report.failed, (report.row, report.column)


def log_likelihood(A, X, y, tuple out, Py_ssize_t largest):
    """Return (values, failure, doubt) for a matrix or a stack, with NaN for one that fails.

    X is None, a `Prepared` or an array. `doubt` is None, or the index of the least accurate matrix
    and its alarming error. `out` is empty, or C-contiguous room for the first 1, 3 or 5 `Part`s.

    The result is None, before A is read, unless the arguments are float64 arrays that fit each
    other, with a finite y, an X of full rank beyond doubt, and an order of at most `largest`.
    """
    cdef Stack stack
    cdef Py_ssize_t n = borrow_matrices(A, &stack)
    stack.X, stack.basis = Strided(NULL, 0, 0, n, 0), NULL
    if type(X) is Prepared:
        stack.basis, X = &(<Prepared>X).basis, (<Prepared>X).X
    if not (0 < n <= largest and (X is None or borrow_columns(X, n, &stack.X)) and stack.X.p < n
            and borrow_columns(y, n, &stack.Y) and is_finite(&stack.Y)):
        return None
    if len(out) not in (0, 1, 3, 5):
        raise ValueError(f"Expected room for 1, 3 or 5 parts, not {len(out)}.")

    cdef Py_ssize_t j, p = stack.X.p, k = stack.Y.p
    cdef double value = 0
    cdef bint single = not out and A.ndim == 2 and y.ndim == 1
    if not (out or single):
        out = (empty(A.shape[:A.ndim - 2] + y.shape[1:]),)
    stack.sizes[:] = [k, n * n, n * k, n * p, p * k]
    stack.parts[:] = [&value, NULL, NULL, NULL, NULL]
    for j in range(len(out)):
        stack.parts[j] = borrow_result(out[j], stack.count * stack.sizes[j])

    cdef Report report = Report(OK, 0, 0, 0, 0, 0)
    cdef bint done
    cdef Arena arena
    open_arena(&arena)
    try:
        with nogil:
            done = loop(&arena, &stack, &report)
    finally:
        close_arena(&arena)
    if not done:
        return None
    doubt = (report.doubtful, report.error) if report.error else None
    return number(value) if single else out[0], failure_in(&report), doubt


cdef enum Verb:
    WHITEN
    SOLVE
    LIKELIHOOD


cdef class Factors:
    """A contiguous float64 A, factored on the complement of X. It does not refer to A.

    Unless there is a `failure`, the lower triangle of `work` holds the factors that
    `restricted.pxd` describes. `typical` and `bound` are the errors of `log_gdet`.
    """

    cdef Arena arena
    cdef Restricted r
    cdef Prepared X
    cdef object diagonal
    cdef readonly object work, failure
    cdef readonly double log_gdet, typical, bound
    cdef readonly bint eliminated

    def __cinit__(self, A, Prepared X not None):
        open_arena(&self.arena)
        cdef Stack stack
        cdef int status, n = X.view.n, ld = padded(n, sizeof(double))
        if not (0 < borrow_matrices(A, &stack) == n and stack.count == 1 and is_double(X.X)):
            raise ValueError(f"Expected a contiguous float64 matrix that fits X, not {A.shape}.")
        storage = empty((ld, n), float64, "F")
        cdef double* work = <double*>address(storage)
        cdef Report report = Report(OK, 0, 0, 0, 0, 0)
        self.X, self.work = X, storage[:n] if ld > n else storage
        with nogil:
            status = restrict(&self.arena, &self.r, stack.A, &X.view, &X.basis, work, ld)
        note_failure(&report, status, 0, &self.r)
        self.failure = failure_in(&report)
        if status == OK:
            self.log_gdet, self.eliminated = logarithm(&self.r.det), self.r.eliminated
            self.typical, self.bound = self.r.error.typical, error_bound(&self.r)

    def __dealloc__(self):
        close_arena(&self.arena)

    cdef int require_factors(self) except -1:
        if self.failure is not None:
            raise ValueError(f"There are no factors: the matrix is {self.failure[0]}.")
        return 0

    def scaling(self):
        """Return the diagonal of D, and whether it went into the basis, as an uneven one does."""
        self.require_factors()
        scale = empty(self.r.n)
        copy_matrix(self.r.n, 1, self.r.source.row_scale, 1, <double*>address(scale), 1)
        return scale, self.r.source.graded

    def prepared(self):
        """Return the elimination of X that the factors are in terms of."""
        self.require_factors()
        return self.X if self.r.basis == &self.X.basis else copy_of(self.X.X, self.r.basis)

    def whiten(self, Y):
        """Return an n x k W with W^T W = Y^T M Y. After elimination its first p rows are zero."""
        return self.apply(WHITEN, Y)

    def solve(self, Y):
        """Return M Y."""
        return self.apply(SOLVE, Y)

    def log_likelihood(self, Y):
        """Return the restricted log-likelihood of each column of a finite Y."""
        return self.apply(LIKELIHOOD, Y)

    cdef apply(self, Verb verb, Y):
        cdef Strided view
        self.require_factors()
        if not borrow_columns(Y, self.r.n, &view):
            Y = np.asarray(Y).astype(float64, casting="safe")
            if not borrow_columns(Y, self.r.n, &view):
                raise ValueError(f"Expected {self.r.n} rows, not {Y.shape}.")
        result = empty(view.p) if verb == LIKELIHOOD else empty((view.n, view.p), float64, "F")
        cdef double* out = <double*>address(result)
        cdef Arena arena
        open_arena(&arena)
        try:
            with nogil:
                if verb == LIKELIHOOD:
                    store_values(&arena, &self.r, &view, out)
                else:
                    whiten(&arena, &self.r, &view, out)
                if verb == SOLVE:
                    finish_solve(&arena, &self.r, view.p, out)
        finally:
            close_arena(&arena)
        return result

    def precision(self):
        """Return M."""
        self.require_factors()
        cdef int j, n = self.r.n, ld = self.r.ld
        result, spare = empty((n, n), float64, "F"), empty((ld, n), float64, "F")
        cdef double* M = <double*>address(result)
        cdef double* factors = <double*>address(spare)
        cdef Arena arena
        open_arena(&arena)
        try:
            with nogil:
                for j in range(n):
                    copy_matrix(n - j, 1, self.r.work + at(j, j, ld), ld, factors + at(j, j, ld),
                                ld)
                invert_restricted(&arena, &self.r, factors, M, NULL)
        finally:
            close_arena(&arena)
        return result

    def keep(self, A):
        """Store the A that was factored in the triangle that the factors leave free."""
        cdef Stack stack
        self.require_factors()
        if borrow_matrices(A, &stack) != self.r.n or stack.count != 1:
            raise ValueError(f"Expected the matrix that was factored, not {A.shape}.")
        if not self.r.source.skewed:  # or else the mean of its two triangles is there already
            with nogil:
                transpose_lower(self.r.n, stack.A, self.r.n, self.r.work, self.r.ld)
        self.diagonal = A.diagonal().copy()

    def kept(self, const Py_ssize_t[:] rows):
        """Return A[rows][:, rows], after `keep`."""
        cdef int i, j, m = rows.shape[0]
        if self.diagonal is None or (m and not 0 <= np.min(rows) <= np.max(rows) < self.r.n):
            raise ValueError("Expected positions in a matrix that was kept.")
        result = empty((m, m))
        cdef double* out = <double*>address(result)
        cdef const double* diagonal = <double*>address(self.diagonal)
        cdef Py_ssize_t low, high
        with nogil:
            for j in range(m):
                for i in range(j, m):
                    low, high = min(rows[i], rows[j]), max(rows[i], rows[j])
                    out[at(i, j, m)] = (
                        diagonal[low] if low == high else self.r.work[at(low, high, self.r.ld)]
                    )
            transpose_lower(m, out, m, out, m)
        return result
