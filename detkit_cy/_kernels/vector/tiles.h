/* The step that the factorization, the solves and the inverses share.

   They go by tiles of up to HEIGHT blocks, one above the other, which stay in registers while the
   columns to their left are subtracted. Those columns are read from a packed copy, in which each
   row of blocks is contiguous. For a solve, the packed diagonal holds reciprocals.

   An order that is no multiple of LANES is padded at its start, where the padding takes no
   arithmetic: the first `skip` rows and columns do not exist. */

#pragma once

#include "blocks.h"

enum { HEIGHT = LANES == 2 ? 6 : 3, STRIP = HEIGHT * LANES };

/* Products are summed from zero in runs of this many, and each sum is subtracted once, as in BLAS.
   A large entry would otherwise be rounded once for each small product. */
enum { RUN = 64 };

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
   Its first `absent` columns are padding, and B is the next. Products start at column `skip`. */
INLINE void solve_tile(int height, int absent, int left, int skip, const lanes *pivot_row, lanes *const rows[],
                       double *B, ptrdiff_t ld) {
    const double *diagonal = (const double *)(pivot_row + left);
    lanes tile[HEIGHT][LANES];
    for (int first = skip;; first += RUN) {
        UNROLLED for (int j = 0; j < LANES; j++)
            UNROLLED for (int v = 0; v < height; v++) tile[v][j] = (lanes){0};
        subtract_products(height, tile, rows, pivot_row, first, smaller(first + RUN, left));
        UNROLLED for (int j = 0; j < LANES; j++) {
            const double *column = B + (j < absent ? 0 : j - absent) * ld;
            UNROLLED for (int v = 0; v < height; v++) tile[v][j] += load(column + v * LANES);
        }
        if (first + RUN >= left) break;
        UNROLLED for (int j = 0; j < LANES; j++)
            UNROLLED for (int v = 0; v < height; v++) store(B + j * ld + v * LANES, tile[v][j]);
    }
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
