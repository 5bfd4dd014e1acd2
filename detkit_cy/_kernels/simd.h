/* What Cython cannot say about vector instructions. */

/* Strict C forbids gcc to fuse a product with a sum. clang does so by itself. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#pragma GCC optimize("fp-contract=fast")
#endif

/* A CLONED function is compiled for several processors, and the loader picks one. That takes
   glibc's indirect functions; elsewhere there is the one version that the compiler's flags give.
   So there is with clang, whose release 14 miscompiles a call that precedes such a definition. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute) && !defined(__clang__)
#if !__has_attribute(target_clones)
#elif __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define CLONED __attribute__((target_clones("avx2", "default")))
#endif
#endif

/* `lanes` is LANES doubles, on which arithmetic acts one by one. A file that is compiled once for
   each vector width gets LANES from the build. */
#if !defined(__GNUC__)
#define LANES 1
typedef double lanes;
#else
#if defined(LANES)
#elif defined(CLONED) || defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#endif

#ifndef CLONED
#define CLONED
#endif
