/* The Gram matrix of columns of bytes, exactly, in integers: twice as fast as float32 by BLAS. */

#include "kernels.h"

#define HEIGHT 2048 /* rows at a time; 255² times this many fits 32 bits */
#define ACROSS 4    /* columns on one side of a tile of sums, */
#define DOWN 3      /* and on the other: 12 of AVX2's 16 registers */
#define BAND 72     /* columns that stay in the second-level cache; a multiple of both */
#define PITCH (HEIGHT + 32) /* between columns: at a power of two they would evict each other */

INLINE void add_tile(const int16_t *a, const int16_t *b, int64_t n, double *out, int64_t stride) {
    int32_t sums[DOWN][ACROSS] = {0};
    for (int64_t i = 0; i < n; i++)
#pragma GCC unroll 3
        for (int r = 0; r < DOWN; r++)
#pragma GCC unroll 4
            for (int c = 0; c < ACROSS; c++) sums[r][c] += a[r * PITCH + i] * b[c * PITCH + i];
    for (int r = 0; r < DOWN; r++)
        for (int c = 0; c < ACROSS; c++) out[r * stride + c] += sums[r][c];
}

/* Copies the rows `picked` of a tile's chosen columns. */
INLINE void copy_rows(const Tile *tile, const int32_t *places, int64_t count, const int64_t *picked,
                      int64_t n, int16_t *panel) {
    FOR_BLOCKS(tile, block) {
        for (int64_t j = 0; j < block->count; j++) {
            const int64_t c = PLACE(block, j);
            if (c == count) continue;
            const uint8_t *x = column(UINT8, block, j, picked[0] + tile->first - tile->offset);
            int16_t *restrict line = panel + c * PITCH;
            if (picked[n - 1] - picked[0] == n - 1)
                for (int64_t i = 0; i < n; i++) line[i] = x[i];
            else
                for (int64_t i = 0; i < n; i++) line[i] = x[picked[i] - picked[0]];
        }
    }
}

/* Adds BᵀB to the lower triangle of `out`, and to some entries above it. B has the ascending rows
 * `picked` as they are stored, then a column of ones, then zeros up to `size`, a multiple of 12.
 * Every block must be of bytes. Returns 1 if out of memory. */
VECTORISED int64_t byte_gram(MATRIX, const int64_t *picked, int64_t n, int64_t size, double *out) {
    int16_t *panel = aligned_alloc(64, size * PITCH * sizeof *panel);
    if (!panel) return 1;
    const Tile *tile = tiles;
    for (int64_t top = 0; top < n; top += HEIGHT) {
        const int64_t end = top + HEIGHT < n ? top + HEIGHT : n;
        memset(panel, 0, size * PITCH * sizeof *panel);
        for (int64_t low = top, high = top; low < end; low = high) {
            while (picked[low] >= tile->offset + tile->last - tile->first) tile++;
            while (high < end && picked[high] < tile->offset + tile->last - tile->first) high++;
            copy_rows(tile, places, count, picked + low, high - low, panel + (low - top));
        }
        for (int64_t i = 0; i < end - top; i++) panel[count * PITCH + i] = 1;
        const int64_t height = (end - top + 31) / 32 * 32;
        for (int64_t band = 0; band < size; band += BAND)
            for (int64_t r = band; r < size; r += DOWN)
                for (int64_t c = band; c < band + BAND && c < r + DOWN; c += ACROSS)
                    add_tile(panel + r * PITCH, panel + c * PITCH, height, out + r * size + c, size);
    }
    free(panel);
    return 0;
}
