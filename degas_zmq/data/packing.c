/* Turning rows into the shuffled columns of a slab: see shards/columns.py. */

#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "mix.h"

#define TILE 64
#define CACHE_BYTES (8 << 20)

#ifdef __SSE2__
/* Four rounds of interleaving transpose 16 x 16 bytes. */
static inline void turn16(const uint8_t *const *rows, int64_t column, uint8_t *out, int64_t step) {
    __m128i a[16], b[16];
    for (int i = 0; i < 16; i++) a[i] = _mm_loadu_si128((const __m128i *)(rows[i] + column));
#pragma GCC unroll 4
    for (int round = 0; round < 4; round++) {
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++) {
            b[2 * i] = _mm_unpacklo_epi8(a[i], a[i + 8]);
            b[2 * i + 1] = _mm_unpackhi_epi8(a[i], a[i + 8]);
        }
        memcpy(a, b, sizeof a);
    }
    for (int i = 0; i < 16; i++) _mm_storeu_si128((__m128i *)(out + i * step), a[i]);
}
#endif

static inline __attribute__((always_inline)) void turn(const uint8_t *const *rows, int64_t count,
                                                       int64_t first, int64_t last, int64_t size,
                                                       uint8_t *out, int64_t step) {
    int64_t j = first;
#ifdef __SSE2__
    if (size == 1 && count == TILE)
        for (; j + 16 <= last; j += 16)
            for (int i = 0; i < TILE; i += 16) turn16(rows + i, j, out + j * step + i, step);
#endif
    for (; j < last; j++)
        for (int64_t i = 0; i < count; i++)
            memcpy(out + j * step + i * size, rows[i] + j * size, size);
}

/* Has the kernel provide all these pages at once, which is quicker than a fault for each. */
static void populate(uintptr_t start, int64_t size) {
#ifdef MADV_POPULATE_WRITE
    madvise((void *)(start & ~(uintptr_t)4095), size + (start & 4095), MADV_POPULATE_WRITE);
#endif
}

/* out[j][i] = source[order[i]][j] for i < count, j < width. Steps are in bytes, `size` is that of
 * a value, and the values of a source row are adjacent. */
void transpose(const uint8_t *source, int64_t row_step, const int64_t *order, int64_t count,
               int64_t width, int64_t size, uint8_t *out, int64_t step) {
    const int64_t band = 512 / size; /* columns at a time: their pages stay in the TLB */
    for (int64_t first = 0; first < width; first += band) {
        int64_t last = first + band < width ? first + band : width;
        if (count * size > step / 2) populate((uintptr_t)(out + first * step), (last - first - 1) * step);
        for (int64_t top = 0; top < count; top += TILE) {
            const uint8_t *rows[TILE];
            int64_t height = count - top < TILE ? count - top : TILE;
            for (int64_t i = 0; i < height; i++) rows[i] = source + order[top + i] * row_step;
            for (int64_t i = top + TILE; i < top + 2 * TILE && i < count; i++)
                for (int64_t at = first * size; at < last * size + 63; at += 64)
                    __builtin_prefetch(source + order[i] * row_step + at);
            uint8_t *target = out + top * size;
            if (size == 1) turn(rows, height, first, last, 1, target, step);
            else if (size == 4) turn(rows, height, first, last, 4, target, step);
            else turn(rows, height, first, last, 8, target, step);
        }
    }
}

static inline __attribute__((always_inline)) void take_sized(const uint8_t *restrict source, int64_t size,
                                                             const int64_t *order, int64_t count,
                                                             uint8_t *restrict out) {
    for (int64_t at = 0; at < count * size && at < CACHE_BYTES; at += 64) __builtin_prefetch(source + at, 0, 2);
#pragma GCC unroll 8
    for (int64_t i = 0; i < count; i++) memcpy(out + i * size, source + order[i] * size, size);
}

/* out[i] = source[order[i]], for a permutation `order` and values of `size` bytes. The source is
 * first fetched in order, which is far quicker than missing the cache at random. */
void take(const uint8_t *source, int64_t size, const int64_t *order, int64_t count, uint8_t *out) {
    if (size == 1) take_sized(source, 1, order, count, out);
    else if (size == 2) take_sized(source, 2, order, count, out);
    else if (size == 4) take_sized(source, 4, order, count, out);
    else take_sized(source, 8, order, count, out);
}

/* The Fisher-Yates shuffle of 0 to count - 1. Each pair of `seed` and `stream` gives its own. */
void shuffle(int64_t seed, int64_t stream, int64_t count, int64_t *order) {
    uint64_t state = mix(mix((uint64_t)seed + GOLDEN) + (uint64_t)stream);
    for (int64_t i = 0; i < count; i++) {
        int64_t other = (int64_t)((unsigned __int128)mix(state += GOLDEN) * (uint64_t)(i + 1) >> 64);
        order[i] = other == i ? i : order[other];
        order[other] = i;
    }
}

/* Adds the entries of column j to counts[j + 1]. The lowest index is -1. */
void count_columns(const int32_t *indices, int64_t entries, int64_t *counts) {
    for (int64_t at = 0; at < entries; at++) counts[indices[at] + 1]++;
}

/* Sparse rows, taken in `order`, as sparse columns. Column j is written from next[j + 1] on. */
void scatter_rows(const int64_t *indptr, const int32_t *indices, const double *values,
                  const int64_t *order, int64_t count, int64_t *next, int32_t *out_rows,
                  double *out_values) {
    for (int64_t i = 0; i < count; i++)
        for (int64_t at = indptr[order[i]]; at < indptr[order[i] + 1]; at++) {
            int64_t slot = next[indices[at] + 1]++;
            out_rows[slot] = (int32_t)i;
            out_values[slot] = values[at];
        }
}
