/* Products of a vector with chosen columns of a chunk, as they are stored. Sums are in float64. */

#include "kernels.h"

INLINE void dense_matvec(int kind, const Tile *tile, const Block *block, const int32_t *places,
                         const double *w, double *restrict out) {
    const int64_t n = tile->last - tile->first;
    for (int64_t j = 0; j < block->count;) {
        const void *at[GROUP];
        double weights[GROUP] = {0};
        int held = 0;
        for (; j < block->count && held < GROUP; j++)
            if (w[PLACE(block, j)] != 0) {
                at[held] = column(kind, block, j, tile->first);
                weights[held++] = w[PLACE(block, j)];
            }
        if (!held) break;
        for (int g = held; g < GROUP; g++) at[g] = at[0];
        const double w0 = weights[0], w1 = weights[1], w2 = weights[2], w3 = weights[3];
        const int64_t done = kind == UINT8 ? bytes_add(at, weights, n, out) : 0;
#pragma omp simd
        for (int64_t i = done; i < n; i++)
            out[i] += w0 * value(kind, at[0], i) + w1 * value(kind, at[1], i) +
                      w2 * value(kind, at[2], i) + w3 * value(kind, at[3], i);
    }
}

INLINE void sparse_matvec(const Tile *tile, const Block *block, const int32_t *places,
                          const double *w, double *restrict out) {
    const double *values = block->values;
    for (int64_t j = 0; j < block->count; j++) {
        const double weight = w[PLACE(block, j)];
        if (weight != 0)
            FOR_STORED(tile, block, j, at) out[block->rows[at] - tile->first] += weight * values[at];
    }
}

/* Where rows outnumber levels, a table by level saves two look-ups a row. NULL: go without. */
INLINE double *level_table(const Tile *tile, const Block *block, int64_t vectors) {
    if (block->count > tile->last - tile->first) return NULL;
    return calloc(block->count * vectors, sizeof(double));
}

INLINE void codes_matvec(int kind, const Tile *tile, const Block *block, const int32_t *places,
                         const double *w, double *restrict out) {
    const int64_t first = tile->first, n = tile->last - first;
    double *table = level_table(tile, block, 1);
    if (!table) {
        for (int64_t i = 0; i < n; i++) out[i] += w[PLACE(block, code(kind, block, first + i))];
        return;
    }
    for (int64_t level = 0; level < block->count; level++) table[level] = w[PLACE(block, level)];
    for (int64_t i = 0; i < n; i++) out[i] += table[code(kind, block, first + i)];
    free(table);
}

/* out += A w. The spare entry of w is 0. */
VECTORISED void matvec(MATRIX, const double *w, double *out) {
    FOR_TILES(tile) FOR_BLOCKS(tile, block) {
        double *own = out + tile->offset;
        if (block->kind < SPARSE) BY_KIND(block->kind, dense_matvec, tile, block, places, w, own);
        else if (block->kind == SPARSE) sparse_matvec(tile, block, places, w, own);
        else BY_CODES(block->kind, codes_matvec, tile, block, places, w, own);
    }
}

typedef struct { /* vectors to multiply by, and their products, each `stride` after the last */
    int64_t count, stride, out_stride;
    const double *values; /* from the tile's first row on */
    double *out;
} Vectors;

INLINE void dense_rmatvec(int kind, const Tile *tile, const Block *block, const int32_t *places,
                          int64_t count, Vectors v) {
    const int64_t n = tile->last - tile->first;
    for (int64_t j = 0; j < block->count;) {
        const void *at[GROUP];
        int64_t group[GROUP];
        int held = 0;
        for (; j < block->count && held < GROUP; j++)
            if (PLACE(block, j) != count) {
                at[held] = column(kind, block, j, tile->first);
                group[held++] = PLACE(block, j);
            }
        if (!held) break;
        for (int g = held; g < GROUP; g++) at[g] = at[0];
        for (int64_t r = 0; r < v.count; r++) {
            const double *x = v.values + r * v.stride;
            double sums[GROUP] = {0}, s0 = 0, s1 = 0, s2 = 0, s3 = 0;
            const int64_t done = kind == UINT8 ? bytes_dot(at, x, n, sums) : 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
            for (int64_t i = done; i < n; i++) {
                s0 += x[i] * value(kind, at[0], i), s1 += x[i] * value(kind, at[1], i);
                s2 += x[i] * value(kind, at[2], i), s3 += x[i] * value(kind, at[3], i);
            }
            sums[0] += s0, sums[1] += s1, sums[2] += s2, sums[3] += s3;
            for (int g = 0; g < held; g++) v.out[r * v.out_stride + group[g]] += sums[g];
        }
    }
}

INLINE void sparse_rmatvec(const Tile *tile, const Block *block, const int32_t *places,
                           int64_t count, Vectors v) {
    const double *values = block->values;
    for (int64_t j = 0; j < block->count; j++) {
        const int64_t c = PLACE(block, j);
        if (c == count) continue;
        const int64_t begin = seek(tile, block, j, tile->first), end = seek(tile, block, j, tile->last);
        for (int64_t r = 0; r < v.count; r++) {
            const double *x = v.values + r * v.stride;
            double sum = 0;
            for (int64_t at = begin; at < end; at++) sum += values[at] * x[block->rows[at] - tile->first];
            v.out[r * v.out_stride + c] += sum;
        }
    }
}

INLINE void codes_rmatvec(int kind, const Tile *tile, const Block *block, const int32_t *places,
                          Vectors v) {
    const int64_t first = tile->first, n = tile->last - first;
    double *tables = level_table(tile, block, v.count);
    for (int64_t r = 0; r < v.count; r++) {
        const double *x = v.values + r * v.stride;
        double *out = v.out + r * v.out_stride;
        if (!tables) {
            for (int64_t i = 0; i < n; i++) out[PLACE(block, code(kind, block, first + i))] += x[i];
            continue;
        }
        double *table = tables + r * block->count;
        for (int64_t i = 0; i < n; i++) table[code(kind, block, first + i)] += x[i];
        for (int64_t level = 0; level < block->count; level++) out[PLACE(block, level)] += table[level];
    }
    free(tables);
}

/* out[r] += Aᵀ v[r], for v of shape (vectors, rows) and out of shape (vectors, count + 1) */
VECTORISED void rmatvec(MATRIX, const double *v, int64_t vectors, int64_t rows, double *out) {
    FOR_TILES(tile) FOR_BLOCKS(tile, block) {
        const Vectors own = {vectors, rows, count + 1, v + tile->offset, out};
        if (block->kind < SPARSE) BY_KIND(block->kind, dense_rmatvec, tile, block, places, count, own);
        else if (block->kind == SPARSE) sparse_rmatvec(tile, block, places, count, own);
        else BY_CODES(block->kind, codes_rmatvec, tile, block, places, own);
    }
}

typedef struct { /* of a column's stored entries in rows with h > 0 */
    double squares, weight, entries;
} Tally;

INLINE double dense_squares(int kind, const void *x, double centre, const double *h, int64_t n) {
    double sum = 0;
    const int64_t done = kind == UINT8 ? bytes_squares(x, centre, h, n, &sum) : 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = done; i < n; i++) {
        double centred = value(kind, x, i) - centre;
        sum += h[i] * centred * centred;
    }
    return sum;
}

INLINE void tally_sparse(const Tile *tile, const Block *block, int64_t j, double centre,
                         const double *h, Tally *out) {
    const double *values = block->values;
    double squares = 0, weight = 0;
    int64_t entries = 0;
    FOR_STORED(tile, block, j, at) {
        const double own = h[block->rows[at] - tile->first], centred = values[at] - centre;
        squares += own * centred * centred, weight += own, entries += own > 0;
    }
    out->squares += squares, out->weight += weight, out->entries += entries;
}

/* Adds Σ h (x − centre)², Σ h and the number of the entries x that are stored in each column. */
VECTORISED void tally_squares(MATRIX, const double *centre, const double *h, Tally *out) {
    FOR_TILES(tile) {
        const int64_t n = tile->last - tile->first;
        const double *own = h + tile->offset;
        double weight = 0, entries = 0;
#pragma omp simd reduction(+ : weight, entries)
        for (int64_t i = 0; i < n; i++) weight += own[i], entries += own[i] > 0;
        FOR_BLOCKS(tile, block) {
            if (block->kind > SPARSE) {
                FOR_ENTRIES(tile, block, h[i] > 0,
                    out[c].squares += h[i] * (x - centre[c]) * (x - centre[c]);
                    out[c].weight += h[i];
                    out[c].entries += 1;
                );
                continue;
            }
            for (int64_t j = 0; j < block->count; j++) {
                const int64_t c = PLACE(block, j);
                if (c == count) continue;
                if (block->kind == SPARSE) {
                    tally_sparse(tile, block, j, centre[c], own, out + c);
                    continue;
                }
                const void *x = column(block->kind, block, j, tile->first);
                out[c].squares += BY_KIND(block->kind, dense_squares, x, centre[c], own, n);
                out[c].weight += weight;
                out[c].entries += entries;
            }
        }
    }
}

#define BYTE_RUN (1 << 15) /* few enough bytes for 32-bit sums of their squares */

/* Adds Σ x and Σ x² of each column, exactly. Every block must be of bytes. */
VECTORISED void byte_sums(MATRIX, double *sums, double *squares) {
    FOR_TILES(tile) FOR_BLOCKS(tile, block) {
        for (int64_t j = 0; j < block->count; j++) {
            const int64_t c = PLACE(block, j);
            const uint8_t *x = column(UINT8, block, j, 0);
            for (int64_t top = tile->first; c != count && top < tile->last; top += BYTE_RUN) {
                const int64_t end = top + BYTE_RUN < tile->last ? top + BYTE_RUN : tile->last;
                int32_t sum = 0, sum_of_squares = 0;
                for (int64_t i = top; i < end; i++) {
                    int16_t v = x[i];
                    sum += v, sum_of_squares += v * v;
                }
                sums[c] += sum, squares[c] += sum_of_squares;
            }
        }
    }
}
