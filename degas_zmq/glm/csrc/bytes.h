/* Included by bytes.c once for each instruction set. kernels.h says what the functions do. */

typedef double NAME(Pack) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define PACK NAME(Pack)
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

TARGET static int64_t NAME(dot)(const uint8_t *const *x, const double *v, int64_t n, double *sums) {
    PACK s[GROUP] = {0};
    int64_t i = 0;
    for (; i + 64 <= n; i += 64) {
        for (int g = 0; g < GROUP; g++) __builtin_prefetch(x[g] + i + AHEAD);
#pragma GCC unroll 2
        for (int64_t k = i; k < i + 64; k += LANES)
            for (int g = 0; g < GROUP; g++) s[g] += *(const PACK *)(v + k) * WIDEN(x[g] + k);
    }
    for (int g = 0; g < GROUP; g++)
        for (int lane = 0; lane < LANES; lane++) sums[g] += s[g][lane];
    return i;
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
#undef PACK
