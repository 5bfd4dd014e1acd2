/* The vector kernels for float64. Matrices are column-major.

   table.c is compiled once for each vector width, and each copy fills a table of its own. No kernel
   changes an entry outside the triangle or the block that it is given. */

#pragma once

#include <stddef.h>

struct symmetry_check {
    int n; /* at least `lanes` */
    const double *A;
    /* Entry (i, j) passes if it is below largest * roots[i] * roots[j] in size, and differs from
       entry (j, i) by less than skew * roots[i] * roots[j]. */
    const double *roots;
    double largest, skew;
    /* Unless `copy` is NULL, its lower triangle gets A[i, j] * scales[j] * scales[i] + lifts[j]. */
    const double *scales, *lifts;
    double *copy;
    ptrdiff_t ld;
};

struct triangle { /* entry (i, j) is entries[i * down + j * across] */
    int n;
    const double *entries;
    ptrdiff_t down, across;
    int upper;
    int unit; /* the diagonal stands for ones */
};

struct kernels {
    int lanes;

    /* Whether every entry passes. The copy is complete only if so. */
    int (*check_symmetry)(struct symmetry_check job, double *work);

    /* A = L L^T. Returns the order of the first minor that is not positive, or 0. */
    int (*cholesky)(int n, double *A, ptrdiff_t ld, double *work);

    /* B = B T^-T for m rows of B, and B = T^-1 B for m columns. */
    void (*solve_right)(struct triangle T, int m, double *B, ptrdiff_t ld, double *work);
    void (*solve_left)(struct triangle T, int m, double *B, ptrdiff_t ld, double *work);

    /* B = L^-1 B, where B is n x count. */
    void (*substitute)(int n, int count, const double *L, ptrdiff_t ld, double *B, ptrdiff_t ldb);

    /* L = L^-1, and L = the lower triangle of L^T L. */
    void (*invert)(int n, double *L, ptrdiff_t ld, double *work);
    void (*multiply_by_transpose)(int n, double *L, ptrdiff_t ld, double *work);

    /* B = A^T, where A is m x n. */
    void (*transpose)(int m, int n, const double *A, ptrdiff_t lda, double *B, ptrdiff_t ldb);

    /* The largest |x[i]|, and infinity if one is not finite. n is at least `lanes`. */
    double (*largest_entry)(int n, const double *x);
};

enum { CHECKED_ROWS = 512, CHECKED_COLUMNS = 64 }; /* of one tile of `check_symmetry` */

/* The entries of `work` for `check_symmetry`, at any width: one tile. */
static inline size_t check_entries(int n) {
    return (size_t)((n < CHECKED_ROWS ? n : CHECKED_ROWS) + 15) *
           (n < CHECKED_COLUMNS ? n + 7 : CHECKED_COLUMNS);
}

/* Those for `cholesky`: a packed triangle, padded by up to 7 rows, with whole diagonal blocks. */
static inline size_t packed_entries(int n) { return ((size_t)n + 7) * (n + 15) / 2; }

/* Those for the other kernels, which add two strips of up to 24 rows. */
static inline size_t triangle_entries(int n) { return packed_entries(n) + ((size_t)n + 7) * 48; }

/* The widest table that has at most `lanes` lanes and runs on this processor, or NULL. */
const struct kernels *widest_kernels(int lanes);
