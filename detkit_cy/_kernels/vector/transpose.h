/* The transposed copy of a matrix. */

#pragma once

#include "blocks.h"

/* A block that would cross an edge is moved back to end there. */
static void transpose(int m, int n, const double *A, ptrdiff_t lda, double *B, ptrdiff_t ldb) {
    if (m < LANES || n < LANES) {
        for (int j = 0; j < n; j++)
            for (int i = 0; i < m; i++) B[j + i * ldb] = A[i + j * lda];
        return;
    }
    for (int left = 0; left < n; left += LANES)
        for (int top = 0; top < m; top += LANES) {
            int i = smaller(top, m - LANES), j = smaller(left, n - LANES);
            lanes block[LANES];
            if (top % LINE == 0 && j + LINE + LANES <= n) prefetch_block(A + i + j * lda, lda);
            load_transposed(A + i + j * lda, lda, block);
            UNROLLED for (int k = 0; k < LANES; k++) store(B + j + (i + k) * ldb, block[k]);
        }
}
