/* One pass over a matrix that compares its triangles, bounds its entries and copies the lower.

   It goes by tiles of the lower triangle. The mirror image of a tile is first transposed into a
   buffer, so that both are read in the order of memory, and no stride can spoil the cache. A block
   that would cross an edge is moved back to end there, so that some entries are seen twice. */

#pragma once

#include "blocks.h"
#include "table.h"

/* Compare the block at (i, j) with `mirror`, and copy it on request. */
INLINE mask check_block(const struct symmetry_check *job, int copy, int i, int j,
                        const lanes *mirror) {
    const lanes roots = load(job->roots + i), scales = load(job->scales + i);
    const lanes largest = roots * job->largest, skew = roots * job->skew;
    mask passed = ~(mask){0};
    UNROLLED for (int k = 0; k < LANES; k++) {
        /* Scaling the bounds and not the entries spares subnormal entries a slow product. */
        lanes x = load(job->A + i + (ptrdiff_t)(j + k) * job->n);
        double root = job->roots[j + k];
        passed &= (absolute(x) < largest * root) & (absolute(x - mirror[k]) < skew * root);
        if (!copy) continue;
        double *to = job->copy + i + (j + k) * job->ld;
        x = x * job->scales[j + k] * scales + job->lifts[j + k];
        store(to, i >= j + LANES ? x : choose(counting_from(i) >= (double)(j + k), x, load(to)));
    }
    return passed;
}

INLINE int check_tile(const struct symmetry_check *job, int copy, int top, int left,
                      lanes *mirror) {
    const int n = job->n, last = n - LANES;
    const int bottom = top + smaller(CHECKED_ROWS, n - top);
    const int right = left + smaller(CHECKED_COLUMNS, n - left);
    const int blocks = (bottom - top + LANES - 1) / LANES | 1; /* odd, to spread over the cache */
    mask passed = ~(mask){0};
    for (int i = top; i < bottom; i += LANES)
        for (int j = left; j < right && j <= i; j += LANES) {
            const double *from = job->A + smaller(j, last) + (ptrdiff_t)smaller(i, last) * n;
            lanes block[LANES], *to = mirror + (j - left) * blocks + (i - top);
            if (j % LINE == 0 && i + LINE <= last) prefetch_block(from, n);
            load_transposed(from, n, block);
            UNROLLED for (int k = 0; k < LANES; k++) to[k] = block[k];
        }
    for (int j = left; j < right; j += LANES)
        for (int i = top > j ? top : j; i < bottom; i += LANES)
            passed &= check_block(job, copy, smaller(i, last), smaller(j, last),
                                  mirror + (j - left) * blocks + (i - top));
    for (int k = 0; k < LANES; k++)
        if (!passed[k]) return 0;
    return 1;
}

static int check_symmetry(struct symmetry_check job, double *work) {
    for (int left = 0; left < job.n; left += CHECKED_COLUMNS)
        for (int top = left; top < job.n; top += CHECKED_ROWS)
            if (!(job.copy ? check_tile(&job, 1, top, left, (lanes *)work)
                           : check_tile(&job, 0, top, left, (lanes *)work)))
                return 0;
    return 1;
}
