/* Forward substitution for a few columns, in one pass over a triangle of any order. */

#pragma once

#include "blocks.h"

enum { BAND = 8 }; /* columns of the triangle that are applied together */

/* Solve for the first `width` rows of B, and subtract them from the rest, which fill vectors. */
INLINE void substitute_band(int width, int n, int count, const double *L, ptrdiff_t ld, double *B,
                            ptrdiff_t ldb) {
    double reciprocals[BAND] = {0};
    UNROLLED for (int j = 0; j < BAND; j++)
        if (j < width) reciprocals[j] = 1 / L[j + j * ld];
    for (int c = 0; c < count; c++) {
        double x[BAND] = {0}, *b = B + c * ldb;
        UNROLLED for (int i = 0; i < BAND; i++) {
            if (i >= width) break;
            double rest = b[i];
            UNROLLED for (int j = 0; j < i; j++) rest -= L[i + j * ld] * x[j];
            b[i] = x[i] = rest * reciprocals[i];
        }
    }
    for (int i = width; i < n; i += LANES) {
        lanes columns[BAND] = {{0}};
        UNROLLED for (int j = 0; j < BAND; j++)
            if (j < width) columns[j] = load(L + i + j * ld);
        for (int c = 0; c < count; c++) {
            double *b = B + c * ldb;
            lanes sum = columns[0] * b[0];
            UNROLLED for (int j = 1; j < BAND; j++)
                if (j < width) sum += columns[j] * b[j];
            store(b + i, load(b + i) - sum);
        }
    }
}

static void substitute(int n, int count, const double *L, ptrdiff_t ld, double *B, ptrdiff_t ldb) {
    int first = n % BAND;
    if (first) substitute_band(first, n, count, L, ld, B, ldb);
    for (int j = first; j < n; j += BAND)
        substitute_band(BAND, n - j, count, L + j + j * ld, ld, B + j, ldb);
}
