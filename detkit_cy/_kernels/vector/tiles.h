/* The step that the factorization, the solves and the inverses share.

   They go by tiles of up to HEIGHT blocks, one above the other, which stay in registers while the
   columns to their left are subtracted. Those columns are read from a packed copy, in which each
   row of blocks is contiguous. For a solve, the packed diagonal holds reciprocals.

   An order that is no multiple of LANES is padded at its start, where the padding takes no
   arithmetic: the first `skip` rows and columns do not exist. */

#pragma once

#include "blocks.h"

enum { HEIGHT = LANES == 2 ? 6 : 3, STRIP = HEIGHT * LANES };

/* Products are summed from zero in runs of columns, and each sum is subtracted once, as in BLAS.
   A large entry would otherwise be rounded once for each small product. The first runs are short,
   because the first columns take away most of a smooth kernel. */
INLINE int run_end(int first) { return first + (first < 32 ? 16 : first < 64 ? 32 : 64); }

INLINE int padding(int n) { return -n & (LANES - 1); }

/* The packed row of blocks that starts at row i of the padded triangle. */
INLINE lanes *packed_row(lanes *packed, int i) { return packed + i * (i / LANES + 1) / 2; }

/* tile -= rows[:, first:last] pivot_row[:, first:last]^T, for first < last. */
INLINE void subtract_products(int height, lanes tile[][LANES], lanes *const rows[],
                              const lanes *pivot_row, int first, int last) {
    ptrdiff_t k = first;
    do {
        const double *multipliers = (const double *)(pivot_row + k);
        lanes column[HEIGHT];
        UNROLLED for (int v = 0; v < height; v++) column[v] = rows[v][k];
        UNROLLED for (int j = 0; j < LANES; j++)
            UNROLLED for (int v = 0; v < height; v++) tile[v][j] -= column[v] * multipliers[j];
    } while (++k < last);
}

/* B -= rows[:, first:last] pivot_row[:, first:last]^T, for first < last. */
INLINE void update_tile(int height, int first, int last, const lanes *pivot_row,
                        lanes *const rows[], double *B, ptrdiff_t ld) {
    lanes sums[HEIGHT][LANES];
    UNROLLED for (int v = 0; v < height; v++)
        UNROLLED for (int j = 0; j < LANES; j++) sums[v][j] = (lanes){0};
    subtract_products(height, sums, rows, pivot_row, first, last);
    UNROLLED for (int j = 0; j < LANES; j++, B += ld)
        UNROLLED for (int v = 0; v < height; v++)
            store(B + v * LANES, load(B + v * LANES) + sums[v][j]);
}

/* The sums of a whole tile need nearly all registers, which gcc allots well only in a function
   that does nothing else. */
static __attribute__((noinline)) void update_whole_tile(int first, int last, const lanes *pivot_row,
                                                        lanes *const rows[], double *B,
                                                        ptrdiff_t ld) {
    update_tile(HEIGHT, first, last, pivot_row, rows, B, ld);
}

/* `update_tile` for any height, run by run. */
static void update_blocks(int height, int first, int last, const lanes *pivot_row,
                          lanes *const rows[], double *B, ptrdiff_t ld) {
    for (; first < last; first = run_end(first)) {
        int v = 0, end = smaller(run_end(first), last);
        if (height == HEIGHT) {
            update_whole_tile(first, end, pivot_row, rows, B, ld);
            continue;
        }
        for (; v + 2 <= height; v += 2)
            update_tile(2, first, end, pivot_row, rows + v, B + v * LANES, ld);
        if (v < height) update_tile(1, first, end, pivot_row, rows + v, B + v * LANES, ld);
    }
}

/* Solve one block with a packed diagonal block, and write it to `packed` too. Its first `absent`
   columns are padding, and B is the next. */
INLINE void solve_block(int absent, const double *diagonal, lanes *packed, double *B,
                        ptrdiff_t ld) {
    lanes block[LANES];
    UNROLLED for (int j = 0; j < LANES; j++)
        block[j] = load(B + (j < absent ? 0 : j - absent) * ld);
    UNROLLED for (int j = 0; j < LANES; j++) {
        if (j < absent) continue;
        lanes x = block[j] * diagonal[j * LANES + j];
        packed[j] = x;
        store(B + (j - absent) * ld, x);
        UNROLLED for (int k = j + 1; k < LANES; k++) block[k] -= x * diagonal[j * LANES + k];
    }
}

/* Solve for the tile B in the padded columns from `left`, and append it to the packed `rows`.
   The columns before `skip` are padding or zero. */
static void solve_blocks(int height, int left, int skip, const lanes *pivot_row,
                         lanes *const rows[], double *B, ptrdiff_t ld) {
    const double *diagonal = (const double *)(pivot_row + left);
    update_blocks(height, skip, left, pivot_row, rows, B, ld);
    for (int v = 0; v < height; v++)
        if (left < skip)
            solve_block(skip, diagonal, rows[v], B + v * LANES, ld);
        else
            solve_block(0, diagonal, rows[v] + left, B + v * LANES, ld);
}
