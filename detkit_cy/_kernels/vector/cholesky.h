/* The left-looking Cholesky factorization of a small matrix. */

#pragma once

#include <math.h>

#include "tiles.h"

/* Factor the diagonal block at A, in the padded columns from `left`, and append it to its packed
   row. Returns the column, counted from 1 in the block, whose pivot is not positive, or 0. */
static int factor_block(int left, int skip, lanes *row, double *A, ptrdiff_t ld) {
    const lanes index = counting_from(0), zero = {0};
    int absent = left ? 0 : skip;
    lanes columns[LANES], sums[1][LANES] = {{{0}}};
    UNROLLED for (int j = 0; j < LANES; j++)
        columns[j] = choose(index >= (double)j, load(A + j * ld), zero);
    for (int first = skip; first < left; first = run_end(first)) {
        subtract_products(1, sums, &row, row, first, smaller(run_end(first), left));
        UNROLLED for (int j = 0; j < LANES; j++) {
            columns[j] += sums[0][j];
            sums[0][j] = zero;
        }
    }
    UNROLLED for (int j = 0; j < LANES; j++) {
        if (j < absent) continue;
        lanes x = columns[j] + sums[0][j];
        if (!(x[j] > 0)) return j + 1;
        double root = sqrt(x[j]), reciprocal = 1 / root;
        x *= reciprocal;
        UNROLLED for (int k = j + 1; k < LANES; k++) sums[0][k] -= x * x[k];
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
