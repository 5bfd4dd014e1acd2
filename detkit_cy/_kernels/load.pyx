"""Copy the scaled and permuted A into the working matrix, which may be A itself.

In place, a Hermitian A survives in its upper triangle and a saved diagonal while the lower
triangle is factored, so that a route which fails can be followed by another.

The factors of a short-range kernel decay into subnormal numbers, which are many times as slow. A
flush-to-zero flag would not reach BLAS's threads, and zeroed entries fill in again. So every entry
is lifted by a number far below rounding, whose square is still normal: the decay stops there.
"""

from .arena cimport Arena, take
from .scalars cimport at, conj, is_complex, prefetch, real, scalar, times
from .scan cimport OK, Claim, Source, lift_at, scan_and_copy, suitable_lift

cdef enum:
    BLOCK = 32


cdef struct Column:  # what `placed` does to the entries of one column
    double power, dither, lift


cdef int padded(int n, size_t itemsize) noexcept nogil:
    """A leading dimension of an odd number of cache lines, so that rows spread over the cache."""
    cdef int line = 64 // itemsize
    return max(n, 1) if n < 64 or n > 1 << 30 else ((n + line - 1) // line | 1) * line


cdef int attach(Arena* arena, Source* source, scalar* work, int ld, bint conjugate) except -1 nogil:
    """Name the working matrix. Call once, after `scan` and before any load."""
    cdef const scalar* A = <scalar*>source.data
    cdef scalar* diagonal
    cdef scalar mean
    cdef int i, j, n = source.n
    source.work, source.ldw, source.conjugate = work, ld, conjugate and is_complex(work)
    source.lift, source.intact = suitable_lift(source, work), False
    if source.skewed:
        for j in range(n):
            for i in range(j + 1):
                mean = times(A[at(i, j, n)], 0.5) + times(conj(A[at(j, i, n)]), 0.5)
                work[at(i, j, ld)] = mean
        source.data, source.ld = work, ld
    if source.hermitian and source.data == work:
        source.diagonal = diagonal = <scalar*>take(arena, n, sizeof(scalar))
        for i in range(n):
            diagonal[i] = work[at(i, i, ld)]
    return 0


cdef int scan_and_attach(Arena* arena, Source* source, const scalar* A, int n, Claim claim,
                         bint check, scalar* work, int ld, bint conjugate,
                         bint natural) except -1 nogil:
    """`scan`, then `attach` if the Status that it returns is OK.

    `natural` says that the first load is likely to be `load_lower`, with an order that moves few
    rows or none. The scan then copies the lower triangle in the same pass, where it can.
    """
    cdef scalar* copy = work if natural and work != A else NULL
    cdef int status = scan_and_copy(arena, source, A, n, claim, check, copy, ld)
    if status == OK:
        attach(arena, source, work, ld, conjugate)
        source.intact = work == A and not source.skewed
    return status


cdef double* ordered(Arena* arena, int n, double* values, const int* order) except NULL nogil:
    """values[order], where a NULL order is the natural one."""
    cdef double* result
    cdef int i
    if order == NULL:
        return values
    result = <double*>take(arena, n, sizeof(double))
    for i in range(n):
        result[i] = values[order[i]]
    return result


cdef inline void prefetch_column(int n, const scalar* column) noexcept nogil:
    """For a column that will be read in a shuffled order, which the processor cannot foresee."""
    cdef int i, line = 64 // sizeof(scalar)
    for i in range((n - 1) // line + 1):
        prefetch(column + i * line)


cdef inline Column column_at(const Source* source, int j) noexcept nogil:
    cdef double dither = source.dither[j] if source.dither else 1
    return Column(source.column_scale[j] / dither, dither, lift_at(source, j))


cdef inline scalar placed(scalar x, double row_scale, Column column) noexcept nogil:
    """The scaled and lifted entry. Both dithers are applied at once, in a single rounding."""
    cdef double scale = row_scale * column.dither
    if scalar is float or scalar is double:
        return <scalar>(x * column.power * scale + column.lift)
    else:
        x.real = x.real * column.power * scale + column.lift
        x.imag = x.imag * column.power * scale + column.lift
        return x


cdef inline void copy_column(const Source* source, int j, const scalar* entries, scalar* out,
                             int start, const int* order, const double* scale) noexcept nogil:
    """Place entries[order][start:], of column j of A, in out[start:]."""
    cdef Column column = column_at(source, j)
    cdef int i, n = source.n
    if order:
        for i in range(start, n):
            out[i] = placed(entries[order[i]], scale[i], column)
    else:
        for i in range(start, n):
            out[i] = placed(entries[i], scale[i], column)
    if source.conjugate:
        for i in range(start, n):
            out[i] = conj(out[i])


cdef void lower_from_upper(const Source* source, scalar* A, const int* order,
                           const double* scale) noexcept nogil:
    cdef int i, j, row, origin, top, left = 0, n = source.n, ld = source.ldw
    cdef Column column
    cdef scalar entry
    while left < n:
        top = left
        while top < n:
            for j in range(left, min(left + BLOCK, n)):
                origin = order[j] if order else j
                column = column_at(source, origin)
                for i in range(max(top, j + 1), min(top + BLOCK, n)):
                    row = order[i] if order else i
                    entry = A[at(min(row, origin), max(row, origin), ld)]
                    if (row > origin) != source.conjugate:
                        entry = conj(entry)
                    A[at(i, j, ld)] = placed(entry, scale[i], column)
            top += BLOCK
        left += BLOCK
    for j in range(n):
        origin = order[j] if order else j
        entry = (<scalar*>source.diagonal)[origin]
        A[at(j, j, ld)] = placed(entry, scale[j], column_at(source, origin))


cdef int reorder_lower(Arena* arena, const Source* source, scalar* work, const int* order,
                       const double* scale) except -1 nogil:
    """Load again those rows and columns of the lower triangle that `order` moves."""
    cdef int i, j, k, count = 0, passed = 0, n = source.n
    cdef int* moved = <int*>take(arena, n, sizeof(int))
    cdef const scalar* entries
    cdef scalar* out
    cdef Column column
    for i in range(n):
        moved[count] = i
        count += order[i] != i
    for j in range(n):
        entries = <scalar*>source.data + at(0, order[j], source.ld)
        out = work + at(0, j, source.ldw)
        if order[j] != j:
            prefetch_column(n, entries)
            copy_column(source, order[j], entries, out, j, order, scale)
            passed += 1
            continue
        column = column_at(source, j)
        for k in range(passed, count):
            i = moved[k]
            out[i] = placed(entries[order[i]], scale[i], column)
    return 0


cdef int load_lower(Arena* arena, Source* source, scalar* work,
                    const int* order) except -1 nogil:
    """The lower triangle of a Hermitian A, with rows and columns in `order`."""
    cdef int j, origin, n = source.n, ld = source.ldw
    cdef const scalar* A = <scalar*>source.data
    cdef const double* scale = ordered(arena, n, source.row_scale, order)
    cdef bint loaded = source.loaded, intact = source.intact
    source.loaded = source.intact = False
    if loaded:
        return reorder_lower(arena, source, work, order, scale) if order else 0
    if A == work and (order or not intact):
        lower_from_upper(source, work, order, scale)
    else:
        for j in range(n):
            if order and j + 1 < n:
                prefetch_column(n, A + at(0, order[j + 1], source.ld))
            origin = order[j] if order else j
            copy_column(source, origin, A + at(0, origin, source.ld), work + at(0, j, ld), j, order,
                        scale)
    if is_complex(work):
        for j in range(n):
            work[at(j, j, ld)] = <scalar>real(work[at(j, j, ld)])
    return 0


cdef void mirror_lower(int n, scalar* A, int ld) noexcept nogil:
    """Fill the upper triangle of a Hermitian matrix from its lower one."""
    cdef int i, j, left = 0
    while left < n:
        for i in range(left + 1, n):
            for j in range(left, min(left + 8, i)):
                A[at(j, i, ld)] = conj(A[at(i, j, ld)])
        left += 8


cdef int load_full(Arena* arena, Source* source, scalar* work, const int* rows,
                   const int* columns) except -1 nogil:
    """All of A, with its rows and columns in the given orders. In place, this is the last load."""
    cdef int i, j, start, origin, n = source.n, ld = source.ldw
    cdef const scalar* A = <scalar*>source.data
    cdef const double* scale = ordered(arena, n, source.row_scale, rows)
    cdef scalar* spare
    cdef char* done
    source.loaded = source.intact = False
    if A != work:
        for j in range(n):
            origin = columns[j] if columns else j
            if columns and j + 1 < n:
                prefetch_column(n, A + at(0, columns[j + 1], source.ld))
            copy_column(source, origin, A + at(0, origin, source.ld), work + at(0, j, ld), 0, rows,
                        scale)
        return 0
    if source.hermitian:
        load_lower(arena, source, work, rows)
        mirror_lower(n, work, ld)
        return 0

    # Follow each cycle of the column order, with its first column set aside.
    spare = <scalar*>take(arena, n, sizeof(scalar))
    done = <char*>take(arena, n, 1)
    for j in range(n):
        done[j] = False
    for start in range(n):
        if done[start]:
            continue
        for i in range(n):
            spare[i] = work[at(i, start, ld)]
        j = start
        while not done[j]:
            origin = columns[j] if columns else j
            copy_column(source, origin, spare if origin == start else work + at(0, origin, ld),
                        work + at(0, j, ld), 0, rows, scale)
            done[j] = True
            j = origin
    return 0


cdef void copy_matrix(int m, int n, const scalar* A, int lda, scalar* B, int ldb) noexcept nogil:
    """B = A."""
    cdef int i, j
    for j in range(n):
        for i in range(m):
            B[at(i, j, ldb)] = A[at(i, j, lda)]
