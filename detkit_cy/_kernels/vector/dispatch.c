/* Which table of kernels this processor can run. It is compiled for the oldest one. */

#include "table.h"

extern const struct kernels kernels_2, kernels_4, kernels_8;

const struct kernels *widest_kernels(int lanes) {
#if WIDEST >= 8
    if (lanes >= 8 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return &kernels_8;
#endif
#if WIDEST >= 4
    if (lanes >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &kernels_4;
#endif
#if WIDEST >= 2
    if (lanes >= 2) return &kernels_2;
#endif
    return NULL;
}
