/* Products of a vector with chosen columns of a chunk, as they are stored. Sums are in float64. */

#include "kernels.h"

#define MOST_LANES 8 /* vectors that share a pass over sparse columns: a cache line for each row */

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
INLINE double *level_table(const Tile *tile, const Block *block, int64_t per_level) {
    if (block->count > tile->last - tile->first) return NULL;
    return malloc(block->count * per_level * sizeof(double));
}

INLINE void codes_matvec(int kind, const Tile *tile, const Block *block, const int32_t *places,
                         const double *w, double *restrict out) {
    const int64_t first = tile->first, n = tile->last - first;
    double *table = level_table(tile, block, 1);
    if (!table) {
        for (int64_t i = 0; i < n; i++) out[i] += w[PLACE(block, code(kind, block, first + i))];
        return;
    }
    int has_weight = 0;
    for (int64_t level = 0; level < block->count; level++) {
        table[level] = w[PLACE(block, level)];
        has_weight |= table[level] != 0;
    }
    if (has_weight)
        for (int64_t i = 0; i < n; i++) out[i] += table[code(kind, block, first + i)];
    free(table);
}

/* out = A w + shift, plus the offsets if there are any. The spare entry of w is 0. */
VECTORISED void matvec(MATRIX, const double *w, double shift, int64_t has_offsets,
                       const double *offsets, double *out) {
    FOR_TILES(tile) {
        const int64_t n = tile->last - tile->first;
        double *own = out + tile->offset;
        for (int64_t i = 0; i < n; i++) own[i] = has_offsets ? offsets[tile->offset + i] + shift : shift;
        FOR_BLOCKS(tile, block) {
            if (block->kind < SPARSE) BY_KIND(block->kind, dense_matvec, tile, block, places, w, own);
            else if (block->kind == SPARSE) sparse_matvec(tile, block, places, w, own);
            else BY_CODES(block->kind, codes_matvec, tile, block, places, w, own);
        }
    }
}

typedef struct { /* vectors to multiply by, and their products, each `stride` after the last */
    int64_t count, stride, out_stride;
    const double *values; /* from the tile's first row on */
    double *out;
} Vectors;

#define CACHED_VALUES 32768 /* of all the vectors, for them to stay in the second-level cache */
#define LEAST_RUN 1024      /* rows: a shorter piece of a column is not worth fetching */

/* The products of `held` columns, from row `top` on, with all the vectors. */
INLINE void group_rmatvec(int kind, const void *const *x, const int64_t *group, int held,
                          int64_t top, int64_t n, Vectors v) {
    for (int64_t first = 0; first < v.count; first += BUNDLE) {
        const int vectors = v.count - first < BUNDLE ? v.count - first : BUNDLE;
        const double *bundle = v.values + first * v.stride + top;
        double sums[BUNDLE][GROUP] = {0};
        const int64_t done = group_dots(kind, x, bundle, v.stride, vectors, n, sums);
        for (int r = 0; r < vectors; r++) {
            const double *own = bundle + r * v.stride;
            double s0 = sums[r][0], s1 = sums[r][1], s2 = sums[r][2], s3 = sums[r][3];
#pragma omp simd reduction(+ : s0, s1, s2, s3)
            for (int64_t i = done; i < n; i++) {
                s0 += own[i] * value(kind, x[0], i);
                s1 += own[i] * value(kind, x[1], i);
                s2 += own[i] * value(kind, x[2], i);
                s3 += own[i] * value(kind, x[3], i);
            }
            const double totals[GROUP] = {s0, s1, s2, s3};
            for (int g = 0; g < held; g++) v.out[(first + r) * v.out_stride + group[g]] += totals[g];
        }
    }
}

INLINE void dense_rmatvec(int kind, const Tile *tile, const Block *block, const int32_t *places,
                          int64_t count, Vectors v) {
    const int64_t rows = tile->last - tile->first;
    const int64_t run = CACHED_VALUES / v.count / LEAST_RUN * LEAST_RUN + LEAST_RUN;
    for (int64_t top = 0; top < rows; top += run) {
        for (int64_t j = 0; j < block->count;) {
            const void *at[GROUP];
            int64_t group[GROUP];
            int held = 0;
            for (; j < block->count && held < GROUP; j++)
                if (PLACE(block, j) != count) {
                    at[held] = column(kind, block, j, tile->first + top);
                    group[held++] = PLACE(block, j);
                }
            if (!held) break;
            for (int g = held; g < GROUP; g++) at[g] = at[0];
            group_rmatvec(kind, at, group, held, top, rows - top < run ? rows - top : run, v);
        }
    }
}

/* For the `lanes` vectors from `first` on, whose values for one row lie side by side in `rows`. */
INLINE void sparse_lanes(int lanes, const Tile *tile, const Block *block, const int32_t *places,
                         int64_t count, const double *rows, int64_t first, Vectors v) {
    const double *values = block->values;
    for (int64_t j = 0; j < block->count; j++) {
        const int64_t c = PLACE(block, j);
        if (c == count) continue;
        double sums[MOST_LANES] = {0};
        FOR_STORED(tile, block, j, at) {
            const double *row = rows + (block->rows[at] - tile->first) * lanes;
#pragma omp simd
            for (int lane = 0; lane < lanes; lane++) sums[lane] += values[at] * row[lane];
        }
        for (int lane = 0; lane < lanes && first + lane < v.count; lane++)
            v.out[(first + lane) * v.out_stride + c] += sums[lane];
    }
}

/* Several vectors are interleaved, so that an entry costs one look-up for them all. */
INLINE void sparse_rmatvec(const Tile *tile, const Block *block, const int32_t *places,
                           int64_t count, Vectors v) {
    const int64_t n = tile->last - tile->first;
    const int lanes = v.count > 2 ? MOST_LANES : 2;
    double *rows = v.count > 1 ? calloc(n * lanes, sizeof *rows) : NULL;
    if (!rows) {
        for (int64_t r = 0; r < v.count; r++)
            sparse_lanes(1, tile, block, places, count, v.values + r * v.stride, r, v);
        return;
    }
    for (int64_t first = 0; first < v.count; first += lanes) {
        for (int lane = 0; lane < lanes && first + lane < v.count; lane++)
            for (int64_t i = 0; i < n; i++) rows[i * lanes + lane] = v.values[(first + lane) * v.stride + i];
        if (lanes == 2) sparse_lanes(2, tile, block, places, count, rows, first, v);
        else sparse_lanes(MOST_LANES, tile, block, places, count, rows, first, v);
    }
    free(rows);
}

#define COPIES 4          /* of a table, in turns: an addition need not wait for the one before */
#define FEW_LEVELS 256    /* so many copies of a longer table would leave the cache */

typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

/* Sums x, and with two `lanes` also y, by their n codes. `table` is (levels, copies, lanes). */
INLINE void sum_by_code(int kind, int lanes, int copies, const void *codes, int64_t levels, int64_t n,
                        const double *x, const double *y, double *restrict table) {
    const Block block = {.values = codes};
    memset(table, 0, levels * copies * lanes * sizeof *table);
    int64_t i = 0;
    for (; i + COPIES <= n; i += COPIES)
#pragma GCC unroll 4
        for (int k = 0; k < COPIES; k++) {
            double *cell = table + (code(kind, &block, i + k) * copies + k % copies) * lanes;
            if (lanes == 1) *cell += x[i + k];
            else *(Pair *)cell += (Pair){x[i + k], y[i + k]};
        }
    for (; i < n; i++) {
        double *cell = table + code(kind, &block, i) * copies * lanes;
        cell[0] += x[i];
        if (lanes == 2) cell[1] += y[i];
    }
}

/* Adds a level of that table to column c of the products, for the vectors from `first` on. */
INLINE void add_level(int lanes, int copies, const double *table, int64_t level, int64_t c,
                      int64_t first, Vectors v) {
    for (int lane = 0; lane < lanes; lane++) {
        double sum = 0;
        for (int copy = 0; copy < copies; copy++) sum += table[(level * copies + copy) * lanes + lane];
        v.out[(first + lane) * v.out_stride + c] += sum;
    }
}

/* For the `lanes` vectors from `first` on, 1 or 2. */
INLINE void codes_lanes(int kind, int lanes, int copies, const Tile *tile, const Block *block,
                        const int32_t *places, double *table, int64_t first, Vectors v) {
    const void *codes = (const char *)block->values + tile->first * code_bytes(kind);
    const double *x = v.values + first * v.stride;
    sum_by_code(kind, lanes, copies, codes, block->count, tile->last - tile->first, x, x + v.stride, table);
    for (int64_t level = 0; level < block->count; level++)
        add_level(lanes, copies, table, level, PLACE(block, level), first, v);
}

INLINE void codes_vectors(int kind, int copies, const Tile *tile, const Block *block,
                          const int32_t *places, double *table, Vectors v) {
    int64_t r = 0;
    for (; r + 2 <= v.count; r += 2) codes_lanes(kind, 2, copies, tile, block, places, table, r, v);
    if (r < v.count) codes_lanes(kind, 1, copies, tile, block, places, table, r, v);
}

#define LOOKED_UP 1024 /* rows at a time */

/* The columns of n rows from `first` on. Each look-up may miss the cache, and in a loop of its own
 * the processor waits for many of them at once. */
INLINE void look_up(int kind, const Block *block, const int32_t *places, int64_t first, int64_t n,
                    int32_t *restrict found) {
    for (int64_t i = 0; i < n; i++) found[i] = block->features[code(kind, block, first + i)];
    for (int64_t i = 0; i < n; i++) found[i] = places[found[i] + 1];
}

INLINE void codes_rmatvec(int kind, const Tile *tile, const Block *block, const int32_t *places,
                          int64_t count, Vectors v) {
    const int64_t first = tile->first, n = tile->last - first;
    double *table = level_table(tile, block, 2 * (block->count <= FEW_LEVELS ? COPIES : 1));
    if (!table) {
        for (int64_t top = 0; top < n; top += LOOKED_UP) {
            const int64_t size = n - top < LOOKED_UP ? n - top : LOOKED_UP;
            int32_t found[LOOKED_UP];
            look_up(kind, block, places, first + top, size, found);
            for (int64_t r = 0; r < v.count; r++)
                for (int64_t i = 0; i < size; i++)
                    v.out[r * v.out_stride + found[i]] += v.values[r * v.stride + top + i];
        }
        return;
    }
    if (has_chosen(block, places, count)) {
        if (block->count <= FEW_LEVELS) codes_vectors(kind, COPIES, tile, block, places, table, v);
        else codes_vectors(kind, 1, tile, block, places, table, v);
    }
    free(table);
}

#define MOST_CROSSED 8 /* columns; as many of two levels have FEW_LEVELS combinations */

typedef struct { /* categorical columns whose combinations of levels fit one byte */
    const Block *blocks[MOST_CROSSED];
    int count;
    int64_t combinations;
} Crossing;

/* One pass sums the vectors by combination, and each column's sums are margins of that table.
 * Returns 0, having done nothing, if there is no memory for it. */
INLINE int crossed_rmatvec(const Crossing *crossing, const Tile *tile, const int32_t *places,
                           Vectors v) {
    const int64_t n = tile->last - tile->first, cells = crossing->combinations;
    uint8_t *restrict codes = calloc(n, 1);
    if (!codes) return 0;
    for (int b = 0; b < crossing->count; b++) {
        const uint8_t *restrict own = (const uint8_t *)crossing->blocks[b]->values + tile->first;
        const uint8_t levels = crossing->blocks[b]->count;
#pragma omp simd
        for (int64_t i = 0; i < n; i++) codes[i] = codes[i] * levels + own[i];
    }
    double table[FEW_LEVELS * COPIES * 2];
    for (int64_t first = 0; first < v.count; first += 2) {
        const int lanes = v.count - first > 1 ? 2 : 1;
        const double *x = v.values + first * v.stride;
        if (lanes == 2) sum_by_code(CODES8, 2, COPIES, codes, cells, n, x, x + v.stride, table);
        else sum_by_code(CODES8, 1, COPIES, codes, cells, n, x, x, table);
        for (int64_t cell = 0; cell < cells; cell++) {
            int64_t rest = cell;
            for (int b = crossing->count - 1; b >= 0; b--) {
                const Block *block = crossing->blocks[b];
                add_level(lanes, COPIES, table, cell, PLACE(block, rest % block->count), first, v);
                rest /= block->count;
            }
        }
    }
    free(codes);
    return 1;
}

/* Does the products of the columns that have been collected, and empties the crossing. */
INLINE void flush_crossing(Crossing *crossing, const Tile *tile, const int32_t *places,
                           int64_t count, Vectors v) {
    if (crossing->count < 2 || !crossed_rmatvec(crossing, tile, places, v))
        for (int b = 0; b < crossing->count; b++)
            codes_rmatvec(CODES8, tile, crossing->blocks[b], places, count, v);
    *crossing = (Crossing){.combinations = 1};
}

#define ROWS_PER_CELL 16 /* of a crossing's table; with fewer, its margins cost more than it saves */

INLINE void tile_rmatvec(const Tile *tile, const int32_t *places, int64_t count, Vectors v) {
    const int64_t affordable = (tile->last - tile->first) / ROWS_PER_CELL;
    const int64_t most = affordable < FEW_LEVELS ? affordable : FEW_LEVELS;
    Crossing crossing = {.combinations = 1};
    FOR_BLOCKS(tile, block) {
        if (block->kind < SPARSE) {
            BY_KIND(block->kind, dense_rmatvec, tile, block, places, count, v);
        } else if (block->kind == SPARSE) {
            sparse_rmatvec(tile, block, places, count, v);
        } else if (block->kind != CODES8 || 2 * block->count > most) {
            BY_CODES(block->kind, codes_rmatvec, tile, block, places, count, v);
        } else if (has_chosen(block, places, count)) {
            if (crossing.count == MOST_CROSSED || crossing.combinations * block->count > most)
                flush_crossing(&crossing, tile, places, count, v);
            crossing.blocks[crossing.count++] = block;
            crossing.combinations *= block->count;
        }
    }
    flush_crossing(&crossing, tile, places, count, v);
}

#define SUM_LANES 32 /* partial sums: they keep the adders busy, and the rounding small */

INLINE double sum_of(const double *x, int64_t n) {
    double lanes[SUM_LANES] = {0}, sum = 0;
    int64_t i = 0;
    for (; i + SUM_LANES <= n; i += SUM_LANES)
        for (int lane = 0; lane < SUM_LANES; lane++) lanes[lane] += x[i + lane];
    for (; i < n; i++) sum += x[i];
    for (int lane = 0; lane < SUM_LANES; lane++) sum += lanes[lane];
    return sum;
}

/* out[r] += Aᵀ v[r], for v of shape (vectors, rows) and out of shape (vectors, count + 1).
 * The spare entry of out[r] becomes the sum of v[r]. */
VECTORISED void rmatvec(MATRIX, const double *v, int64_t vectors, int64_t rows, double *out) {
    FOR_TILES(tile) {
        const Vectors own = {vectors, rows, count + 1, v + tile->offset, out};
        tile_rmatvec(tile, places, count, own);
    }
    for (int64_t r = 0; r < vectors; r++) out[r * (count + 1) + count] = sum_of(v + r * rows, rows);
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
        squares += own * centred * centred;
        weight += own;
        entries += own > 0;
    }
    out->squares += squares;
    out->weight += weight;
    out->entries += entries;
}

INLINE void tally_codes(int kind, const Tile *tile, const Block *block, const int32_t *places,
                        int64_t count, const double *centre, const double *h, Tally *out) {
    double *table = level_table(tile, block, 2);
    if (!table) {
        FOR_ENTRIES(tile, block, h[i] > 0,
            out[c].squares += h[i] * (1 - centre[c]) * (1 - centre[c]);
            out[c].weight += h[i];
            out[c].entries += 1;
        );
        return;
    }
    memset(table, 0, 2 * block->count * sizeof *table);
    for (int64_t row = tile->first; row < tile->last; row++) {
        const double own = h[row - tile->first + tile->offset];
        double *cell = table + 2 * code(kind, block, row);
        cell[0] += own;
        cell[1] += own > 0;
    }
    for (int64_t level = 0; level < block->count; level++) {
        const int64_t c = PLACE(block, level);
        if (c == count) continue;
        out[c].squares += table[2 * level] * (1 - centre[c]) * (1 - centre[c]);
        out[c].weight += table[2 * level];
        out[c].entries += table[2 * level + 1];
    }
    free(table);
}

/* Adds Σ h (x − centre)², Σ h and the number of the entries x that are stored in each column. */
VECTORISED void tally_squares(MATRIX, const double *centre, const double *h, Tally *out) {
    FOR_TILES(tile) {
        const int64_t n = tile->last - tile->first;
        const double *own = h + tile->offset;
        double weight = 0, entries = 0;
#pragma omp simd reduction(+ : weight, entries)
        for (int64_t i = 0; i < n; i++) {
            weight += own[i];
            entries += own[i] > 0;
        }
        FOR_BLOCKS(tile, block) {
            if (block->kind > SPARSE) {
                BY_CODES(block->kind, tally_codes, tile, block, places, count, centre, h, out);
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
                    sum += v;
                    sum_of_squares += v * v;
                }
                sums[c] += sum;
                squares[c] += sum_of_squares;
            }
        }
    }
}
