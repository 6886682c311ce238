/* The hottest loops, written out for the wide registers of x86-64.
 *
 * Compilers widen bytes poorly, and do not keep a tile of sums in registers. wide.h has the loops,
 * and is included once for each instruction set. Elsewhere the callers' plain loops do all. */

#include "kernels.h"

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,fma")))
#define LANES 8
#define WIDEN(p) _mm512_cvtepi64_pd(_mm512_cvtepu8_epi64(_mm_loadl_epi64((const __m128i *)(p))))
#define WIDEN_SINGLES(p) _mm512_cvtps_pd(_mm256_loadu_ps(p))
#define TO_SINGLES(p) _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i *)(p))))
#include "wide.h"

#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define WIDEN(p) _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128(four_bytes(p))))
#define WIDEN_SINGLES(p) _mm256_cvtps_pd(_mm_loadu_ps(p))
#define TO_SINGLES(p) _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)(p))))
INLINE int32_t four_bytes(const uint8_t *p) {
    int32_t word;
    memcpy(&word, p, 4);
    return word;
}
#include "wide.h"

#define BEST(name, ...)                                                      \
    (__builtin_cpu_supports("avx512dq") ? name##_avx512(__VA_ARGS__)         \
     : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? name##_avx2(__VA_ARGS__) : 0)
#else
#define BEST(name, ...) 0
#endif

int64_t bytes_add(const void *const *x, const double *w, int64_t n, double *out) {
    return BEST(add, (const uint8_t *const *)x, w, n, out);
}

int64_t bytes_squares(const void *x, double centre, const double *h, int64_t n, double *sum) {
    return BEST(squares, x, centre, h, n, sum);
}

int64_t bytes_step(const uint8_t *x, float step, const float *h, const uint8_t *next,
                   const uint8_t *later, int64_t n, float *r, float *sum) {
    return BEST(step, x, step, h, next, later, n, r, sum);
}

int64_t group_dots(int kind, const void *const *x, const double *v, int64_t stride, int vectors,
                   int64_t n, double sums[][GROUP]) {
    return BEST(dots, kind, x, v, stride, vectors, n, sums);
}
