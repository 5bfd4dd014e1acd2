/* Solves with a small triangle, its inverse, and its product with its transpose. */

#pragma once

#include "table.h"
#include "tiles.h"
#include "transpose.h"

/* The same triangle, with its rows and its columns in the reverse order. */
INLINE struct triangle reversed(struct triangle T) {
    T.entries += (T.n - 1) * (T.down + T.across);
    T.down = -T.down;
    T.across = -T.across;
    return T;
}

/* Pack a lower triangle, with the reciprocals of its diagonal if it is for a solve. */
static void pack_triangle(struct triangle L, int for_solve, lanes *packed) {
    int skip = padding(L.n);
    for (int top = 0; top < L.n + skip; top += LANES) {
        double *row = (double *)packed_row(packed, top);
        for (int j = skip; j < top; j++) {
            const double *from = L.entries + (top - skip) * L.down + (j - skip) * L.across;
            UNROLLED for (int i = 0; i < LANES; i++) row[j * LANES + i] = from[i * L.down];
        }
        UNROLLED for (int j = 0; j < LANES; j++) {
            if (top + j < skip) continue;
            const double *from = L.entries + (top + j - skip) * (L.down + L.across);
            double *to = row + (top + j) * LANES;
            store(to, (lanes){0});
            to[j] = L.unit ? 1 : for_solve ? 1 / from[0] : from[0];
            UNROLLED for (int i = j + 1; i < LANES; i++) to[i] = from[(i - j) * L.down];
        }
    }
}

/* B = B L^-T, for `height` rows of blocks whose padded columns before `first` are zero. The
   strip is packed after L. With `prefetch`, another strip follows it in B. */
static void solve_strip(int height, int n, int first, lanes *packed, double *B, ptrdiff_t ld,
                        int prefetch) {
    int skip = padding(n), order = n + skip;
    lanes *rows[HEIGHT];
    for (int v = 0; v < HEIGHT; v++) rows[v] = packed_row(packed, order) + v * order;
    for (int left = first; left < order; left += LANES) {
        double *column = B + (left ? left - skip : 0) * ld;
        for (int j = 0; prefetch && j < LANES - (left ? 0 : skip); j++)
            UNROLLED for (int i = STRIP; i < 2 * STRIP; i += LINE)
                __builtin_prefetch(column + j * ld + i, 1, 2);
        solve_blocks(height, left, first ? first : skip, packed_row(packed, left), rows, column,
                     ld);
    }
}

/* The place in `work` for a column-major strip, after the packed triangle and the packed strip. */
INLINE double *strip_buffer(int n, double *work) {
    int order = n + padding(n);
    return (double *)(packed_row((lanes *)work, order) + HEIGHT * order);
}

/* B = B T^-T for a buffer of `count` rows, which zeros fill up to whole blocks. */
static void solve_buffer(int count, int n, int upper, double *work) {
    double *buffer = strip_buffer(n, work);
    for (int i = count; i % LANES; i++)
        for (int j = 0; j < n; j++) buffer[i + j * STRIP] = 0;
    solve_strip((count + LANES - 1) / LANES, n, 0, (lanes *)work,
                buffer + (upper ? (n - 1) * STRIP : 0), upper ? -STRIP : STRIP, 0);
}

static void solve_right(struct triangle T, int m, double *B, ptrdiff_t ld, double *work) {
    int n = T.n, rest = m % LANES, whole = m - rest;
    double *start = B + (T.upper ? (n - 1) * ld : 0), *buffer = strip_buffer(n, work);
    pack_triangle(T.upper ? reversed(T) : T, 1, (lanes *)work);
    for (int top = 0; top < whole; top += STRIP)
        solve_strip(smaller(HEIGHT, (whole - top) / LANES), n, 0, (lanes *)work, start + top,
                    T.upper ? -ld : ld, m - top >= 2 * STRIP);
    if (!rest) return;
    for (int i = 0; i < rest; i++)
        for (int j = 0; j < n; j++) buffer[i + j * STRIP] = B[whole + i + j * ld];
    solve_buffer(rest, n, T.upper, work);
    for (int i = 0; i < rest; i++)
        for (int j = 0; j < n; j++) B[whole + i + j * ld] = buffer[i + j * STRIP];
}

static void solve_left(struct triangle T, int m, double *B, ptrdiff_t ld, double *work) {
    double *buffer = strip_buffer(T.n, work);
    pack_triangle(T.upper ? reversed(T) : T, 1, (lanes *)work);
    for (int left = 0; left < m; left += STRIP) {
        int count = smaller(STRIP, m - left);
        transpose(T.n, count, B + left * ld, ld, buffer, STRIP);
        solve_buffer(count, T.n, T.upper, work);
        transpose(count, T.n, buffer, STRIP, B + left * ld, ld);
    }
}

/* L^T in the reverse order, which is lower triangular again. */
INLINE struct triangle reversed_transpose(int n, const double *L, ptrdiff_t ld) {
    return reversed((struct triangle){.n = n, .entries = L, .down = ld, .across = 1});
}

/* Solve X L = I by strips of rows, each of which ends at the diagonal. */
static void invert(int n, double *L, ptrdiff_t ld, double *work) {
    const lanes zero = {0};
    int order = n + padding(n);
    double *buffer = strip_buffer(n, work);
    pack_triangle(reversed_transpose(n, L, ld), 1, (lanes *)work);
    for (int top = 0; top < n; top += STRIP) {
        int bottom = smaller(top + STRIP, order), end = smaller(bottom, n);
        for (int j = 0; j < end; j++)
            UNROLLED for (int i = 0; i < STRIP; i += LANES)
                store(buffer + i + j * STRIP,
                      choose(counting_from(top + i) == (double)j, zero + 1, zero));
        solve_strip((bottom - top) / LANES, n, order - bottom, (lanes *)work,
                    buffer + (n - 1) * STRIP, -STRIP, 0);
        for (int j = 0; j < end; j++)
            for (int i = j > top ? j : top; i < end; i++)
                L[i + j * ld] = buffer[i - top + j * STRIP];
    }
}

/* Store the block (top, left) of R R^T, whose entry (i, j) belongs at corner[-j - i * ld]. */
static void store_reversed(const lanes *block, int top, int left, double *corner, ptrdiff_t ld) {
    if (left < 0 || top == left) {
        UNROLLED for (int j = 0; j < LANES; j++)
            UNROLLED for (int i = 0; i < LANES; i++)
                if (left + j >= 0 && top + i >= left + j)
                    corner[-(left + j) - (top + i) * ld] = block[j][i];
        return;
    }
    lanes rows[LANES];
    load_transposed((const double *)(block + LANES - 1), -LANES, rows);
    UNROLLED for (int i = 0; i < LANES; i++)
        store(corner - (left + LANES - 1) - (top + i) * ld, rows[i]);
}

/* L^T L is R R^T in the reverse order, for R = `reversed_transpose` of L. */
static void multiply_by_transpose(int n, double *L, ptrdiff_t ld, double *work) {
    int skip = padding(n), order = n + skip;
    lanes *packed = (lanes *)work, *rows[HEIGHT];
    pack_triangle(reversed_transpose(n, L, ld), 0, packed);
    for (int left = 0; left < order; left += LANES)
        for (int top = left; top < order; top += STRIP) {
            int height = smaller(HEIGHT, (order - top) / LANES);
            lanes negated[LANES][HEIGHT] = {{{0}}}, block[LANES];
            for (int v = 0; v < height; v++) rows[v] = packed_row(packed, top + v * LANES);
            update_blocks(height, skip, left + LANES, packed_row(packed, left), rows,
                          (double *)negated, STRIP);
            for (int v = 0; v < height; v++) {
                UNROLLED for (int j = 0; j < LANES; j++) block[j] = 0 - negated[j][v];
                store_reversed(block, top + v * LANES - skip, left - skip, L + (n - 1) * (ld + 1),
                               ld);
            }
        }
}
