"""Every call of the float64 kernels in `vector/`, at the widest vectors that the processor has.

They stand in for BLAS and LAPACK on small and narrow blocks, with the conventions and the charges
of `blas`. None may be called where `lanes()` is 0.
"""

from libc.stddef cimport ptrdiff_t

from .arena cimport Arena, close_arena, open_arena, take
from .monitor cimport charge

cdef extern from "vector/table.h" nogil:
    cdef struct Triangle "triangle":
        int n
        const double* entries
        ptrdiff_t down, across
        bint upper, unit

    cdef struct Kernels "kernels":
        int lanes
        bint check_symmetry(SymmetryCheck job, double* work) noexcept nogil
        int cholesky(int n, double* A, ptrdiff_t ld, double* work) noexcept nogil
        void solve_right(Triangle T, int m, double* B, ptrdiff_t ld, double* work) noexcept nogil
        void solve_left(Triangle T, int m, double* B, ptrdiff_t ld, double* work) noexcept nogil
        void substitute(int n, int count, const double* L, ptrdiff_t ld, double* B,
                        ptrdiff_t ldb) noexcept nogil
        void invert(int n, double* L, ptrdiff_t ld, double* work) noexcept nogil
        void multiply_by_transpose(int n, double* L, ptrdiff_t ld, double* work) noexcept nogil
        void transpose(int m, int n, const double* A, ptrdiff_t lda, double* B,
                       ptrdiff_t ldb) noexcept nogil
        double largest_entry(int n, const double* x) noexcept nogil

    size_t check_entries(int n)
    size_t packed_entries(int n)
    size_t triangle_entries(int n)
    const Kernels* widest_kernels(int lanes)

cdef extern from *:
    """
    #if defined(_MSC_VER)
    #define _Thread_local __declspec(thread)
    #endif
    static _Thread_local int thread_limit = INT_MAX;
    """
    int thread_limit


cdef inline const Kernels* kernels() noexcept nogil:
    return widest_kernels(thread_limit)


cdef inline double* workspace(Arena* arena, size_t entries) except NULL nogil:
    """Open `arena`, and take memory from it that starts at a cache line."""
    open_arena(arena)
    cdef char* memory = <char*>take(arena, entries * sizeof(double) + 63, 1)
    return <double*>(memory + (-<size_t>memory) % 64)


cpdef int lanes() noexcept nogil:
    """The width of the kernels on this thread, or 0 if BLAS and LAPACK are to do everything."""
    cdef const Kernels* table = kernels()
    return table.lanes if table else 0


cpdef int limit_lanes(int most) noexcept nogil:
    """Use at most so many lanes on this thread, and no kernel for 0. Returns the limit before."""
    global thread_limit
    cdef int before = thread_limit
    thread_limit = most
    return before


cdef int check_symmetry(const SymmetryCheck* job) except -1 nogil:
    """Whether every entry of A passes, as table.h defines that."""
    cdef Arena arena
    cdef bint passed = kernels().check_symmetry(job[0], workspace(&arena, check_entries(job.n)))
    close_arena(&arena)
    return passed


cdef int potrf(int n, double* A, int ld) except -1 nogil:
    """A = L L^T. Returns the order of the first minor that is not positive, or 0."""
    cdef const Kernels* table = widest_kernels(min(thread_limit, max(n, 2)))  # that n can fill
    cdef Arena arena
    cdef int failed
    failed = table.cholesky(n, A, ld, workspace(&arena, packed_entries(n)))
    close_arena(&arena)
    n = failed or n
    charge(<double>n * n * n / 6)
    return failed


cdef int trsm(char side, char uplo, char t, char diag, int m, int n, const double* A, int lda,
              double* B, int ldb) except -1 nogil:
    """B = op(A)^-1 B or B op(A)^-1, with A triangular."""
    cdef bint left = side == c"L", as_stored = (t == c"N") == left
    cdef Triangle T = Triangle(m if left else n, A, 1 if as_stored else lda,
                               lda if as_stored else 1, (uplo == c"U") == as_stored, diag == c"U")
    cdef Arena arena
    cdef double* work = workspace(&arena, triangle_entries(T.n))
    if left:
        kernels().solve_left(T, n, B, ldb, work)
    else:
        kernels().solve_right(T, m, B, ldb, work)
    close_arena(&arena)
    return charge(<double>m * n * T.n / 2)


cdef int substitute(int n, int k, const double* L, int ld, double* B, int ldb) except -1 nogil:
    """B = L^-1 B, in one pass over the lower triangular L."""
    kernels().substitute(n, k, L, ld, B, ldb)
    return charge(<double>n * n * k / 2)


cdef int trtri(int n, double* L, int ld) except -1 nogil:
    """L = L^-1, for lower triangular L."""
    cdef Arena arena
    kernels().invert(n, L, ld, workspace(&arena, triangle_entries(n)))
    close_arena(&arena)
    return charge(<double>n * n * n / 6)


cdef int lauum(int n, double* L, int ld) except -1 nogil:
    """L = L^T L, for lower triangular L."""
    cdef Arena arena
    kernels().multiply_by_transpose(n, L, ld, workspace(&arena, triangle_entries(n)))
    close_arena(&arena)
    return charge(<double>n * n * n / 6)


cdef void transpose(int m, int n, const double* A, Py_ssize_t lda, double* B,
                    int ldb) noexcept nogil:
    """B = A^T, for an m x n matrix A."""
    kernels().transpose(m, n, A, lda, B, ldb)


cdef double largest_entry(int n, const double* x) noexcept nogil:
    """The largest of at least `lanes()` sizes, and infinity if an entry is not finite."""
    return kernels().largest_entry(n, x)
