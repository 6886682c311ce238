/* The hottest loops, for 8-bit data on x86-64, where compilers widen bytes to float64 poorly. */

#include "kernels.h"

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,fma")))
#define LANES 8
#define WIDEN(p) _mm512_cvtepi64_pd(_mm512_cvtepu8_epi64(_mm_loadl_epi64((const __m128i *)(p))))
#include "bytes.h"

#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define WIDEN(p) _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128(four_bytes(p))))
INLINE int32_t four_bytes(const uint8_t *p) {
    int32_t word;
    return memcpy(&word, p, 4), word;
}
#include "bytes.h"

#define BEST(name, ...)                                                      \
    (__builtin_cpu_supports("avx512dq") ? name##_avx512(__VA_ARGS__)         \
     : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? name##_avx2(__VA_ARGS__) : 0)
#else
#define BEST(name, ...) 0
#endif

int64_t bytes_add(const void *const *x, const double *w, int64_t n, double *out) {
    return BEST(add, (const uint8_t *const *)x, w, n, out);
}

int64_t bytes_dot(const void *const *x, const double *v, int64_t n, double *sums) {
    return BEST(dot, (const uint8_t *const *)x, v, n, sums);
}

int64_t bytes_squares(const void *x, double centre, const double *h, int64_t n, double *sum) {
    return BEST(squares, x, centre, h, n, sum);
}
