/* Included by wide.c once for each instruction set. kernels.h says what the functions do. */

typedef double NAME(Pack) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef float NAME(Singles) __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
#define PACK NAME(Pack)
#define SINGLES NAME(Singles)
#define LINE 64   /* bytes of a cache line */
#define AHEAD 512 /* bytes; a column's range is too short for the hardware to see it coming */

TARGET static int64_t NAME(add)(const uint8_t *const *x, const double *w, int64_t n, double *out) {
    const uint8_t *a = x[0], *b = x[1], *c = x[2], *d = x[3];
    const double wa = w[0], wb = w[1], wc = w[2], wd = w[3];
    int64_t i = 0;
    for (; i + LANES <= n; i += LANES)
        *(PACK *)(out + i) = *(PACK *)(out + i) + wa * WIDEN(a + i) + wb * WIDEN(b + i) +
                             wc * WIDEN(c + i) + wd * WIDEN(d + i);
    return i;
}

TARGET INLINE PACK NAME(load)(int kind, const void *x, int64_t i) {
    if (kind == UINT8) return (PACK)WIDEN((const uint8_t *)x + i);
    if (kind == FLOAT32) return (PACK)WIDEN_SINGLES((const float *)x + i);
    return *(const PACK *)((const double *)x + i);
}

/* `kind` and `vectors` are constants, so that all the sums are registers. */
TARGET INLINE int64_t NAME(dots_of)(int kind, int vectors, const void *const *x, const double *v,
                                    int64_t stride, int64_t n, double sums[][GROUP]) {
    const int64_t line = LINE / value_bytes(kind);
    PACK s[BUNDLE][GROUP] = {0};
    int64_t i = 0;
    for (; i + line <= n; i += line) {
        for (int g = 0; g < GROUP; g++) __builtin_prefetch((const char *)x[g] + i * value_bytes(kind) + AHEAD);
#pragma GCC unroll 2
        for (int64_t k = i; k < i + line; k += LANES) {
#pragma GCC unroll 4
            for (int g = 0; g < GROUP; g++) {
                const PACK values = NAME(load)(kind, x[g], k);
#pragma GCC unroll 3
                for (int r = 0; r < vectors; r++) s[r][g] += *(const PACK *)(v + r * stride + k) * values;
            }
        }
    }
#pragma GCC unroll 3
    for (int r = 0; r < vectors; r++)
#pragma GCC unroll 4
        for (int g = 0; g < GROUP; g++) {
            const PACK total = s[r][g];
            for (int lane = 0; lane < LANES; lane++) sums[r][g] += total[lane];
        }
    return i;
}

TARGET static int64_t NAME(dots)(int kind, const void *const *x, const double *v, int64_t stride,
                                 int vectors, int64_t n, double sums[][GROUP]) {
    if (vectors == 1) return BY_KIND(kind, NAME(dots_of), 1, x, v, stride, n, sums);
    if (vectors == 2) return BY_KIND(kind, NAME(dots_of), 2, x, v, stride, n, sums);
    return BY_KIND(kind, NAME(dots_of), BUNDLE, x, v, stride, n, sums);
}

TARGET INLINE int64_t NAME(step_of)(int weighted, const uint8_t *x, float step, const float *h,
                                    const uint8_t *next, const uint8_t *later, int64_t n, float *r, float *sum) {
    SINGLES s[4] = {0};
    int64_t i = 0;
    for (; i + 8 * LANES <= n; i += 8 * LANES) {
        __builtin_prefetch(later + i);
#pragma GCC unroll 4
        for (int k = 0; k < 4; k++) {
            const int64_t at = i + 2 * LANES * k;
            SINGLES change = (SINGLES)TO_SINGLES(x + at);
            if (weighted) change *= *(const SINGLES *)(h + at);
            const SINGLES moved = *(SINGLES *)(r + at) + step * change;
            *(SINGLES *)(r + at) = moved;
            s[k] += moved * (SINGLES)TO_SINGLES(next + at);
        }
    }
    const SINGLES total = (s[0] + s[1]) + (s[2] + s[3]);
    for (int lane = 0; lane < 2 * LANES; lane++) *sum += total[lane];
    return i;
}

TARGET static int64_t NAME(step)(const uint8_t *x, float step, const float *h, const uint8_t *next,
                                 const uint8_t *later, int64_t n, float *r, float *sum) {
    if (h) return NAME(step_of)(1, x, step, h, next, later, n, r, sum);
    return NAME(step_of)(0, x, step, h, next, later, n, r, sum);
}

TARGET static int64_t NAME(squares)(const uint8_t *x, double centre, const double *h, int64_t n,
                                    double *sum) {
    PACK s[4] = {0};
    int64_t i = 0;
    for (; i + 4 * LANES <= n; i += 4 * LANES)
        for (int k = 0; k < 4; k++) {
            PACK centred = WIDEN(x + i + k * LANES) - centre;
            s[k] += *(const PACK *)(h + i + k * LANES) * centred * centred;
        }
    for (int lane = 0; lane < LANES; lane++) *sum += s[0][lane] + s[1][lane] + s[2][lane] + s[3][lane];
    return i;
}

#undef NAME
#undef TARGET
#undef LANES
#undef WIDEN
#undef WIDEN_SINGLES
#undef TO_SINGLES
#undef PACK
#undef SINGLES
