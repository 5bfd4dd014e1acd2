/* The largest entry of a vector. */

#pragma once

#include <math.h>

#include "blocks.h"

enum { CHAINS = 4 }; /* independent maxima, which hide the latency of a comparison */

static double largest_entry(int n, const double *x) {
    lanes maxima[CHAINS] = {{0}};
    mask finite = ~(mask){0};
    for (int i = 0; i < n; i += CHAINS * LANES)
        UNROLLED for (int k = 0; k < CHAINS; k++) {
            lanes sizes = absolute(load(x + smaller(i + k * LANES, n - LANES)));
            maxima[k] = choose(sizes > maxima[k], sizes, maxima[k]);
            finite &= sizes < (double)INFINITY;
        }
    UNROLLED for (int k = 1; k < CHAINS; k++)
        maxima[0] = choose(maxima[k] > maxima[0], maxima[k], maxima[0]);
    maxima[0] = choose(finite, maxima[0], (lanes){0} + (double)INFINITY);
    double largest = 0;
    UNROLLED for (int k = 0; k < LANES; k++)
        largest = maxima[0][k] > largest ? maxima[0][k] : largest;
    return largest;
}
