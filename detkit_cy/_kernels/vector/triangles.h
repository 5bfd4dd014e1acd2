/* The Cholesky factorization of a small matrix, and solves with a small triangle.

   Both go by tiles of up to HEIGHT blocks, one above the other, which stay in registers while the
   columns to their left are subtracted. Those columns are read from a packed copy, in which each
   row of blocks is contiguous. The packed diagonal holds reciprocals.

   An order that is no multiple of LANES is padded at its start, where the padding takes no
   arithmetic: the first `skip` rows and columns do not exist. */

#pragma once

#include <math.h>

#include "blocks.h"

enum { HEIGHT = LANES == 2 ? 6 : 3, STRIP = HEIGHT * LANES };

INLINE int padding(int n) { return -n & (LANES - 1); }

/* The packed row of blocks that starts at row i of the padded triangle. */
INLINE lanes *packed_row(lanes *packed, int i) { return packed + i * (i / LANES + 1) / 2; }

/* tile -= rows[:, first:last] pivot_row[:, first:last]^T. */
INLINE void subtract_products(int height, lanes tile[][LANES], lanes *const rows[],
                              const lanes *pivot_row, int first, int last) {
    for (int k = first; k < last; k++) {
        const double *multipliers = (const double *)(pivot_row + k);
        lanes column[HEIGHT];
        UNROLLED for (int v = 0; v < height; v++) column[v] = rows[v][k];
        UNROLLED for (int j = 0; j < LANES; j++)
            UNROLLED for (int v = 0; v < height; v++) tile[v][j] -= column[v] * multipliers[j];
    }
}

/* Solve for the tile in the padded columns from `left`, and append it to the packed `rows`.
   B is the first of its columns that exists. */
INLINE void solve_tile(int height, int absent, int left, int skip, const lanes *pivot_row, lanes *const rows[],
                       double *B, ptrdiff_t ld) {
    const double *diagonal = (const double *)(pivot_row + left);
    lanes tile[HEIGHT][LANES];
    UNROLLED for (int j = 0; j < LANES; j++) {
        const double *column = B + (j < absent ? 0 : j - absent) * ld;
        UNROLLED for (int v = 0; v < height; v++) tile[v][j] = load(column + v * LANES);
    }
    subtract_products(height, tile, rows, pivot_row, skip, left);
    UNROLLED for (int v = 0; v < height; v++) {
        UNROLLED for (int j = 0; j < LANES; j++) {
            if (j < absent) continue;
            lanes x = tile[v][j] * diagonal[j * LANES + j];
            rows[v][left + j] = x;
            store(B + (j - absent) * ld + v * LANES, x);
            UNROLLED for (int k = j + 1; k < LANES; k++) tile[v][k] -= x * diagonal[j * LANES + k];
        }
    }
}

/* `solve_tile`, compiled for each height. */
static void solve_blocks(int height, int left, int skip, const lanes *pivot_row,
                         lanes *const rows[], double *B, ptrdiff_t ld) {
    if (left < skip) {
        for (int v = 0; v < height; v++)
            solve_tile(1, skip, 0, skip, pivot_row, rows + v, B + v * LANES, ld);
        return;
    }
    if (height == HEIGHT) {
        solve_tile(HEIGHT, 0, left, skip, pivot_row, rows, B, ld);
        return;
    }
    for (; height > 1; height -= 2, rows += 2, B += 2 * LANES)
        solve_tile(2, 0, left, skip, pivot_row, rows, B, ld);
    if (height) solve_tile(1, 0, left, skip, pivot_row, rows, B, ld);
}

/* Factor the diagonal block at A, in the padded columns from `left`, and append it to its packed
   row. Returns the column, counted from 1 in the block, whose pivot is not positive, or 0. */
static int factor_block(int left, int skip, lanes *row, double *A, ptrdiff_t ld) {
    const lanes index = counting_from(0), zero = {0};
    int absent = left ? 0 : skip;
    lanes block[1][LANES], *columns = block[0];
    UNROLLED for (int j = 0; j < LANES; j++)
        columns[j] = choose(index >= (double)j, load(A + j * ld), zero);
    subtract_products(1, block, &row, row, skip, left);
    UNROLLED for (int j = 0; j < LANES; j++) {
        if (j < absent) continue;
        if (!(columns[j][j] > 0)) return j + 1;
        double root = sqrt(columns[j][j]), reciprocal = 1 / root;
        lanes x = columns[j] * reciprocal;
        UNROLLED for (int k = j + 1; k < LANES; k++) columns[k] -= x * x[k];
        store(A + j * ld, choose(index > (double)j, x, load(A + j * ld)));
        row[left + j] = x;
        A[j + j * ld] = root;
        ((double *)(row + left + j))[j] = reciprocal;
    }
    return 0;
}

/* `factor_block` for a first block that lacks some rows, through a whole one. */
static int factor_corner(int skip, lanes *row, double *A, ptrdiff_t ld) {
    double block[LANES][LANES] = {{0}};
    UNROLLED for (int j = 1; j < LANES; j++)
        UNROLLED for (int i = j; i < LANES; i++)
            if (j >= skip) block[j][i] = A[i - skip + (j - skip) * ld];
    int failed = factor_block(0, skip, row, (double *)block, LANES);
    UNROLLED for (int j = 1; j < LANES; j++)
        UNROLLED for (int i = j; i < LANES; i++)
            if (j >= skip) A[i - skip + (j - skip) * ld] = block[j][i];
    return failed;
}

static int cholesky(int n, double *A, ptrdiff_t ld, double *work) {
    lanes *packed = (lanes *)work, *rows[HEIGHT];
    int skip = padding(n), order = n + skip;
    for (int left = 0; left < order; left += LANES) {
        lanes *pivot_row = packed_row(packed, left);
        double *column = A + (left ? left - skip : 0) * ld;
        int failed = left < skip ? factor_corner(skip, pivot_row, A, ld)
                                 : factor_block(left, skip, pivot_row, column + left - skip, ld);
        if (failed) return left - skip + failed;
        for (int top = left + LANES; top < order; top += STRIP) {
            int height = smaller(HEIGHT, (order - top) / LANES);
            for (int v = 0; v < height; v++) rows[v] = packed_row(packed, top + v * LANES);
            solve_blocks(height, left, skip, pivot_row, rows, column + top - skip, ld);
        }
    }
    return 0;
}

/* Pack the lower triangle whose entry (i, j) is L[i * down + j * across]. */
static void pack_triangle(int n, const double *L, ptrdiff_t down, ptrdiff_t across, int unit,
                          lanes *packed) {
    int skip = padding(n);
    for (int top = 0; top < n + skip; top += LANES) {
        double *row = (double *)packed_row(packed, top);
        for (int j = skip; j < top; j++) {
            const double *from = L + (top - skip) * down + (j - skip) * across;
            UNROLLED for (int i = 0; i < LANES; i++) row[j * LANES + i] = from[i * down];
        }
        for (int j = top ? top : skip; j < top + LANES; j++) {
            const double *from = L + (j - skip) * (down + across);
            double *to = row + j * LANES + j - top;
            to[0] = unit ? 1 : 1 / from[0];
            for (int i = 1; i < top + LANES - j; i++) to[i] = from[i * down];
        }
    }
}

/* B = B L^-T for `height` rows of blocks. The rows `ahead` further down are prefetched. */
static void solve_strip(int height, int n, lanes *packed, lanes *const rows[], double *B,
                        ptrdiff_t ld, int ahead) {
    int skip = padding(n);
    for (int left = 0; left < n + skip; left += LANES) {
        double *column = B + (left ? left - skip : 0) * ld;
        for (int j = 0; ahead && j < LANES - (left ? 0 : skip); j++)
            UNROLLED for (int i = 0; i < STRIP; i += LINE)
                __builtin_prefetch(column + j * ld + ahead + i, 1, 2);
        solve_blocks(height, left, skip, packed_row(packed, left), rows, column, ld);
    }
}

static void solve_right(int m, int n, const double *L, ptrdiff_t down, ptrdiff_t across, int unit,
                        double *B, ptrdiff_t ld, double *work) {
    int order = n + padding(n), whole = m - m % LANES;
    lanes *packed = (lanes *)work, *rows[HEIGHT];
    for (int v = 0; v < HEIGHT; v++) rows[v] = packed_row(packed, order) + v * order;
    pack_triangle(n, L, down, across, unit, packed);
    for (int top = 0; top < whole; top += STRIP)
        solve_strip(smaller(HEIGHT, (whole - top) / LANES), n, packed, rows, B + top, ld,
                    top + 2 * STRIP <= m ? STRIP : 0);
    if (whole == m) return;

    /* The last rows are solved in a copy that zeros fill up to a block. */
    double *rest = (double *)rows[1];
    for (int j = 0; j < n; j++)
        UNROLLED for (int i = 0; i < LANES; i++)
            rest[j * LANES + i] = whole + i < m ? B[whole + i + j * ld] : 0;
    solve_strip(1, n, packed, rows, rest, LANES, 0);
    for (int j = 0; j < n; j++)
        UNROLLED for (int i = 0; i < LANES; i++)
            if (whole + i < m) B[whole + i + j * ld] = rest[j * LANES + i];
}
