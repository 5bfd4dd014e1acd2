"""Every call of the float64 kernels in `vector/`, at the widest vectors that the processor has.

They stand in for BLAS and LAPACK on small and narrow blocks, with the conventions and the charges
of `blas`. None may be called where `lanes()` is 0.
"""

from libc.limits cimport INT_MAX
from libc.stddef cimport ptrdiff_t

from .arena cimport Arena, close_arena, open_arena, take
from .monitor cimport charge
from .scalars cimport at

cdef extern from "vector/table.h" nogil:
    cdef struct Kernels "kernels":
        int lanes
        bint check_symmetry(SymmetryCheck job, double* work) noexcept nogil
        int cholesky(int n, double* A, ptrdiff_t ld, double* work) noexcept nogil
        void solve_right(int m, int n, const double* L, ptrdiff_t down, ptrdiff_t across, bint unit,
                         double* B, ptrdiff_t ld, double* work) noexcept nogil
        void substitute(int n, int count, const double* L, ptrdiff_t ld, double* B,
                        ptrdiff_t ldb) noexcept nogil

    size_t check_entries(int n)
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
    cdef Arena arena
    cdef int failed
    failed = kernels().cholesky(n, A, ld, workspace(&arena, triangle_entries(n)))
    close_arena(&arena)
    n = failed or n
    charge(<double>n * n * n / 6)
    return failed


cdef int trsm(char side, char uplo, char t, char diag, int m, int n, const double* A, int lda,
              double* B, int ldb) except -1 nogil:
    """B = B op(A)^-1, with A triangular."""
    cdef ptrdiff_t down = lda if t == c"N" else 1, across = 1 if t == c"N" else lda, step = ldb
    cdef Arena arena
    if (uplo == c"L") == (t == c"N"):  # op(A)^T is lower triangular in the reverse order
        A, B = A + at(n - 1, n - 1, lda), B + at(0, n - 1, ldb)
        down, across, step = -down, -across, -step
    kernels().solve_right(m, n, A, down, across, diag == c"U", B, step,
                          workspace(&arena, triangle_entries(n)))
    close_arena(&arena)
    return charge(<double>m * n * n / 2)


cdef int substitute(int n, int k, const double* L, int ld, double* B, int ldb) except -1 nogil:
    """B = L^-1 B, in one pass over the lower triangular L."""
    kernels().substitute(n, k, L, ld, B, ldb)
    return charge(<double>n * n * k / 2)
