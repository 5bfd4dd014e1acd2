/* Square blocks of LANES x LANES entries, held in one vector for each column. */

#pragma once

#include <stddef.h>

#include "../simd.h"

/* An array stays in registers only if every index is a constant, which takes these two. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

enum { LINE = 8 }; /* the entries in a cache line */

/* What a comparison of two `lanes` gives: all bits set where it holds. */
typedef long long mask __attribute__((vector_size(8 * LANES)));

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#endif

/* The list f(0, x), f(1, x), ..., with one item for each lane. */
#if LANES == 8
#define EACH_LANE(f, x) f(0, x), f(1, x), f(2, x), f(3, x), f(4, x), f(5, x), f(6, x), f(7, x)
#elif LANES == 4
#define EACH_LANE(f, x) f(0, x), f(1, x), f(2, x), f(3, x)
#else
#define EACH_LANE(f, x) f(0, x), f(1, x)
#endif

INLINE int smaller(int a, int b) { return a < b ? a : b; }

INLINE lanes load(const double *from) { return *(const lanes *)from; }

INLINE void store(double *to, lanes x) { *(lanes *)to = x; }

INLINE lanes absolute(lanes x) { return (lanes)((mask)x & 0x7fffffffffffffff); }

INLINE lanes choose(mask where, lanes yes, lanes no) {
    return (lanes)((where & (mask)yes) | (~where & (mask)no));
}

/* first, first + 1, ... */
#define PLUS(lane, first) first + lane
INLINE lanes counting_from(double first) { return first + (lanes){EACH_LANE(PLUS, 0)}; }

/* Exchange the off-diagonal quarters of every square of 2 * size rows and columns. */
#define FROM_TOPS(lane, size) (lane & size ? LANES + lane - size : lane)
#define FROM_BOTTOMS(lane, size) (lane & size ? LANES + lane : lane + size)
#define EXCHANGE(block, size)                                                      \
    UNROLLED for (int j = 0; j < LANES; j++) {                                     \
        if (j & size) continue;                                                    \
        lanes left = block[j], right = block[j + size];                            \
        block[j] = SHUFFLE(left, right, EACH_LANE(FROM_TOPS, size));               \
        block[j + size] = SHUFFLE(left, right, EACH_LANE(FROM_BOTTOMS, size));     \
    }

/* The transpose of the block that starts at A. */
INLINE void load_transposed(const double *A, ptrdiff_t ld, lanes block[LANES]) {
    UNROLLED for (int j = 0; j < LANES; j++) block[j] = load(A + j * ld);
    EXCHANGE(block, 1)
#if LANES > 2
    EXCHANGE(block, 2)
#endif
#if LANES > 4
    EXCHANGE(block, 4)
#endif
}

/* Fetch the block LINE columns after the one at A. The processor cannot foresee short runs. */
INLINE void prefetch_block(const double *A, ptrdiff_t ld) {
    UNROLLED for (int j = LINE; j < LINE + LANES; j++) __builtin_prefetch(A + j * ld, 0, 2);
}
