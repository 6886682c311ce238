/* Turning rows into the shuffled columns of a slab: see shards/blocks.py. */

#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "mix.h"
#include "narrowing.h"
#include "vectorised.h"

#define LINE 64               /* bytes of a cache line */
#define TILE 64               /* rows at a time: as bytes, they fill a line of each column */
#define BAND_BYTES 2048       /* of a stored row at a time: less would defeat the prefetcher */
#define SHORT_BYTES (1 << 17) /* two columns of this size fit the second cache */
#define CACHE_BYTES (8 << 20) /* what is fetched beyond this would evict what came first */
#define AHEAD 32              /* steps between asking for a line and needing it */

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

/* These write whole lines past the cache, which spares reading each line first. */

INLINE void stream_bytes(const uint8_t *const *rows, int64_t column, uint8_t *out, int64_t step) {
    __m128i lines[16][TILE / 16];
    for (int i = 0; i < TILE / 16; i++) turn16(rows + 16 * i, column, (uint8_t *)&lines[0][i], TILE);
    for (int j = 0; j < 16; j++)
        for (int i = 0; i < TILE / 16; i++) _mm_stream_si128((__m128i *)(out + j * step) + i, lines[j][i]);
}

INLINE void stream_column(const uint8_t *const *rows, int64_t column, int64_t size, uint8_t *out) {
    for (int64_t i = 0; i < TILE; i += 16 / size) {
        uint8_t piece[16];
        for (int64_t k = 0; k < 16 / size; k++) memcpy(piece + k * size, rows[i + k] + column * size, size);
        _mm_stream_si128((__m128i *)(out + i * size), _mm_loadu_si128((const __m128i *)piece));
    }
}
#endif

/* out[j][i] = rows[i][j] for i < count, j < width. */
INLINE void turn(const uint8_t *const *rows, int64_t count, int64_t width, int64_t size,
                 uint8_t *out, int64_t step) {
    int64_t j = 0;
#ifdef __SSE2__
    const int64_t across = size == 1 ? 16 : 1;
    if (count == TILE && ((uintptr_t)out | (uintptr_t)step) % LINE == 0)
        for (; j + across <= width; j += across) {
            if (size == 1) stream_bytes(rows, j, out + j * step, step);
            else stream_column(rows, j, size, out + j * step);
        }
#endif
    for (; j < width; j++)
        for (int64_t i = 0; i < count; i++)
            memcpy(out + j * step + i * size, rows[i] + j * size, size);
}

/* Asks for these bytes to be brought into the cache. */
INLINE void fetch(const uint8_t *start, int64_t size) {
    for (int64_t at = 0; at < size; at += LINE) __builtin_prefetch(start + at, 0, 2);
}

/* Has the kernel provide all these pages at once, which is quicker than a fault for each. */
static void populate(uintptr_t start, int64_t size) {
#ifdef MADV_POPULATE_WRITE
    madvise((void *)(start & ~(uintptr_t)4095), size + (start & 4095), MADV_POPULATE_WRITE);
#endif
}

/* out[j][i] = source[order[i]][j] for i < count, j < width. Steps are in bytes, and the values of
 * a source row are adjacent. `type` and `size` are as in narrowing.h. */
void transpose(const uint8_t *source, int64_t type, int64_t row_step, const int32_t *order,
               int64_t count, int64_t width, int64_t size, uint8_t *out, int64_t step) {
    static _Thread_local uint8_t narrowed[TILE][BAND_BYTES + LINE]; /* padded, to use all cache sets */
    for (int64_t first = 0; first < width; first += BAND_BYTES / size) {
        int64_t band = width - first < BAND_BYTES / size ? width - first : BAND_BYTES / size;
        const uint8_t *corner = source + first * size_of(type);
        if (count * size > step / 2) populate((uintptr_t)(out + first * step), (band - 1) * step);
        for (int64_t top = 0; top < count; top += TILE) {
            const uint8_t *rows[TILE];
            int64_t height = count - top < TILE ? count - top : TILE;
            for (int64_t i = 0; i < height; i++) {
                rows[i] = corner + order[top + i] * row_step;
                if (same_bytes(type, size)) continue;
                narrow(rows[i], type, band, size, narrowed[i]);
                rows[i] = narrowed[i];
            }
            uint8_t *target = out + first * step + top * size;
            if (size == 1) turn(rows, height, band, 1, target, step);
            else if (size == 4) turn(rows, height, band, 4, target, step);
            else turn(rows, height, band, 8, target, step);
        }
    }
#ifdef __SSE2__
    _mm_sfence();
#endif
}

INLINE void take_sized(const uint8_t *restrict source, int64_t size, const int32_t *order,
                       int64_t count, uint8_t *restrict out) {
#pragma GCC unroll 8
    for (int64_t i = 0; i < count; i++) memcpy(out + i * size, source + order[i] * size, size);
}

INLINE void take_run(const uint8_t *source, int64_t size, const int32_t *order, int64_t count,
                     uint8_t *out) {
    if (size == 1) take_sized(source, 1, order, count, out);
    else if (size == 2) take_sized(source, 2, order, count, out);
    else if (size == 4) take_sized(source, 4, order, count, out);
    else take_sized(source, 8, order, count, out);
}

/* out[i] = source[order[i]], for a permutation `order` and values of `size` bytes. The source is
 * first fetched in order, which is far quicker than missing the cache at random. */
void take(const uint8_t *source, int64_t size, const int32_t *order, int64_t count, uint8_t *out) {
    fetch(source, count * size < CACHE_BYTES ? count * size : CACHE_BYTES);
    take_run(source, size, order, count, out);
}

/* As `transpose`, for a source in which the values of a column are adjacent. `scratch` has room
 * for one stored column. */
void take_columns(const uint8_t *source, int64_t type, int64_t column_step, const int32_t *order,
                  int64_t count, int64_t width, int64_t size, uint8_t *out, int64_t step,
                  uint8_t *scratch) {
    for (int64_t j = 0; j < width; j++) {
        const uint8_t *column = source + j * column_step;
        if (!same_bytes(type, size)) {
            narrow(column, type, count, size, scratch);
            column = scratch;
        }
        if (count * size_of(type) > SHORT_BYTES || j + 1 == width) {
            take(column, size, order, count, out + j * step);
            continue;
        }
        const uint8_t *next = source + (j + 1) * column_step; /* arrives while this one is taken */
        for (int64_t top = 0; top < count; top += TILE) {
            int64_t height = count - top < TILE ? count - top : TILE;
            fetch(next + top * size_of(type), height * size_of(type));
            take_run(column, size, order + top, height, out + j * step + top * size);
        }
    }
}

/* The place, from 0 to i, with which the shuffle swaps place i. */
INLINE int64_t partner(uint64_t start, int64_t i) {
    uint64_t draw = mix(start + (uint64_t)(i + 1) * GOLDEN);
    return (int64_t)((unsigned __int128)draw * (uint64_t)(i + 1) >> 64);
}

/* The Fisher-Yates shuffle of 0 to count - 1. Each pair of `seed` and `stream` gives its own. */
void shuffle(int64_t seed, int64_t stream, int64_t count, int32_t *order) {
    uint64_t start = mix(mix((uint64_t)seed + GOLDEN) + (uint64_t)stream);
    int64_t coming[AHEAD];
    for (int64_t i = 0; i < AHEAD; i++) coming[i] = partner(start, i);
    for (int64_t i = 0; i < count; i++) {
        int64_t other = coming[i % AHEAD];
        coming[i % AHEAD] = partner(start, i + AHEAD);
        if (i + AHEAD < count) __builtin_prefetch(order + coming[i % AHEAD], 1);
        order[i] = other == i ? (int32_t)i : order[other];
        order[other] = (int32_t)i;
    }
}

/* Adds the entries of column j to counts[j + 1]. The lowest index is -1. */
void count_columns(const int32_t *indices, int64_t entries, int64_t *counts) {
    for (int64_t at = 0; at < entries; at++) counts[indices[at] + 1]++;
}

/* Sparse rows, taken in `order`, as sparse columns. Column j is written from next[j + 1] on. */
void scatter_rows(const int64_t *indptr, const int32_t *indices, const double *values,
                  const int32_t *order, int64_t count, int64_t *next, int32_t *out_rows,
                  double *out_values) {
    for (int64_t i = 0; i < count; i++)
        for (int64_t at = indptr[order[i]], end = indptr[order[i] + 1]; at < end; at++) {
            if (at + AHEAD / 2 < end) {
                int64_t later = next[indices[at + AHEAD / 2] + 1];
                __builtin_prefetch(out_rows + later, 1);
                __builtin_prefetch(out_values + later, 1);
            }
            int64_t slot = next[indices[at] + 1]++;
            out_rows[slot] = (int32_t)i;
            out_values[slot] = values[at];
        }
}
