/* Copies chosen columns of a chunk into a dense panel, compressed columns or a Gram matrix.
 *
 * The stored data is only read, and the caller provides every output. kernels.h explains MATRIX. */

#include "kernels.h"

typedef struct { /* out[c][i] = unit_c root_i (A[picked_i][c] − centre_c), for one tile's picks */
    const double *centre, *unit, *root;
    const int64_t *picked; /* ascending rows of the chunk */
    int64_t n, narrow, stride;
    void *out;    /* float32 if `narrow`, else float64 */
    double *line; /* room for n values */
} Panel;

/* Writes `line`, scaled, as column c of the panel. */
INLINE void put_line(const Panel *p, int64_t c) {
    const double unit = p->unit[c];
    const double *restrict line = p->line;
    const double *restrict root = p->root;
    if (p->narrow) {
        float *restrict out = (float *)p->out + c * p->stride;
        for (int64_t i = 0; i < p->n; i++) out[i] = (float)(unit * root[i] * line[i]);
    } else {
        double *restrict out = (double *)p->out + c * p->stride;
        for (int64_t i = 0; i < p->n; i++) out[i] = unit * root[i] * line[i];
    }
}

/* Fills `line` with the picked rows of a block's dense column j, less `centre`. Adding `shift`
 * turns a row of the chunk into a row of the slab. */
INLINE void dense_line(int kind, const Panel *p, const Block *block, int64_t j, int64_t shift,
                       double centre) {
    const int64_t *picked = p->picked;
    const int64_t n = p->n;
    const void *x = column(kind, block, j, picked[0] + shift);
    double *restrict line = p->line;
    if (picked[n - 1] - picked[0] == n - 1)
        for (int64_t i = 0; i < n; i++) line[i] = value(kind, x, i) - centre;
    else
        for (int64_t i = 0; i < n; i++) line[i] = value(kind, x, picked[i] - picked[0]) - centre;
}

/* Does the same for a compressed column, by walking its rows beside the picked ones. */
INLINE void sparse_line(const Panel *p, const Tile *tile, const Block *block, int64_t j,
                        int64_t shift, double centre) {
    const double *values = block->values;
    int64_t at = seek(tile, block, j, p->picked[0] + shift);
    const int64_t end = block->starts[j + 1];
    for (int64_t i = 0; i < p->n; i++) {
        const int64_t row = p->picked[i] + shift;
        while (at < end && block->rows[at] < row) at++;
        p->line[i] = (at < end && block->rows[at] == row ? values[at] : 0) - centre;
    }
}

/* Fills the panel with one tile's picks. `done` has room for a flag for each column. */
INLINE void gather_tile(const Panel *p, const Tile *tile, const int32_t *places, int64_t count,
                        uint8_t *done) {
    const int64_t shift = tile->first - tile->offset;
    memset(done, 0, count);
    FOR_BLOCKS(tile, block) {
        for (int64_t j = 0; block->kind <= SPARSE && j < block->count; j++) {
            const int64_t c = PLACE(block, j);
            if (c == count) continue;
            if (block->kind == SPARSE) sparse_line(p, tile, block, j, shift, p->centre[c]);
            else BY_KIND(block->kind, dense_line, p, block, j, shift, p->centre[c]);
            put_line(p, c);
            done[c] = 1;
        }
    }
    for (int64_t c = 0; c < count; c++) { /* absent columns, and levels, start as zeros */
        if (done[c]) continue;
        for (int64_t i = 0; i < p->n; i++) p->line[i] = -p->centre[c];
        put_line(p, c);
    }
    FOR_BLOCKS(tile, block) {
        for (int64_t i = 0; block->kind > SPARSE && i < p->n; i++) {
            const int64_t c = PLACE(block, code(block->kind, block, p->picked[i] + shift));
            if (c == count) continue;
            const double entry = p->unit[c] * p->root[i] * (1 - p->centre[c]);
            if (p->narrow) ((float *)p->out)[c * p->stride + i] = (float)entry;
            else ((double *)p->out)[c * p->stride + i] = entry;
        }
    }
}

/* Fills out[c][at + i] as `Panel` says, for i < n. `line` and `done` are room to work in. */
VECTORISED void gather(MATRIX, const double *centre, const double *unit, const int64_t *picked,
                       const double *root, int64_t n, double *line, uint8_t *done, int64_t narrow,
                       void *out, int64_t stride, int64_t at) {
    int64_t low = 0;
    FOR_TILES(tile) {
        int64_t high = low;
        while (high < n && picked[high] < tile->offset + tile->last - tile->first) high++;
        void *own = (char *)out + (at + low) * (narrow ? sizeof(float) : sizeof(double));
        const Panel panel = {centre, unit, root + low, picked + low, high - low,
                             narrow, stride, own, line};
        if (high > low) gather_tile(&panel, tile, places, count, done);
        low = high;
    }
}

/* counts[c] += the entries that `compress` writes for column c. `full`: no factor is 0. */
void count_entries(MATRIX, const double *factors, int64_t full, int64_t *counts) {
    FOR_TILES(tile) FOR_BLOCKS(tile, block) {
        if (block->kind != SPARSE || !full) {
            FOR_ENTRIES(tile, block, factors[i] != 0, counts[c]++;);
            continue;
        }
        for (int64_t j = 0; j < block->count; j++) {
            const int64_t c = PLACE(block, j);
            if (c == count) continue;
            counts[c] += seek(tile, block, j, tile->last) - seek(tile, block, j, tile->first);
        }
    }
}

/* Writes each entry x of column c and row i as x unit_c factor_i, unless the factor is 0, at
 * ends[c], which moves on. `values` is float32 if `narrow`, else float64. */
void compress(MATRIX, const double *restrict factors, const double *restrict unit,
              int64_t *restrict ends, int32_t *restrict rows, int64_t narrow, void *restrict values) {
    FOR_TILES(tile) FOR_BLOCKS(tile, block) FOR_ENTRIES(tile, block, factors[i] != 0,
        const int64_t to = ends[c]++;
        rows[to] = (int32_t)i;
        if (narrow) ((float *)values)[to] = (float)(x * unit[c] * factors[i]);
        else ((double *)values)[to] = x * unit[c] * factors[i];
    );
}

#define GRAM_ROWS 16384 /* regrouped by row at a time, which bounds the memory */

typedef struct {
    int64_t column;
    double value;
} Entry;

/* Does `sparse_gram` for one tile. Each entry is appended to its row, and multiplied with those
 * that are there, itself included. Row i's entries lie in by_row[starts[i]] up to ends[i]. */
static int64_t sparse_gram_tile(const Tile *tile, const int32_t *places, int64_t count,
                                const double *h, double *out) {
    const int64_t n = tile->last - tile->first;
    int64_t *starts = calloc(2 * n + 1, sizeof *starts);
    if (!starts) return 1;
    int64_t *ends = starts + n + 1;
    FOR_BLOCKS(tile, block) FOR_ENTRIES(tile, block, h[i] != 0, starts[i + 1]++;);
    for (int64_t i = 0; i < n; i++) {
        starts[i + 1] += starts[i];
        ends[i] = starts[i];
    }
    Entry *by_row = malloc((starts[n] + 1) * sizeof *by_row);
    if (!by_row) {
        free(starts);
        return 1;
    }
    FOR_BLOCKS(tile, block) FOR_ENTRIES(tile, block, h[i] != 0,
        const double weight = h[i] * x;
        by_row[ends[i]++] = ((Entry){c, x});
        for (int64_t e = starts[i]; e < ends[i]; e++)
            out[c * count + by_row[e].column] += weight * by_row[e].value;
    );
    free(starts);
    free(by_row);
    return 0;
}

/* Adds Aᵀ diag(h) A to `out`, each pair of columns in only one of its two places.
 * Returns 1 if out of memory. */
int64_t sparse_gram(MATRIX, const double *h, double *out) {
    FOR_TILES(tile) {
        for (int64_t top = tile->first; top < tile->last; top += GRAM_ROWS) {
            const int64_t end = top + GRAM_ROWS < tile->last ? top + GRAM_ROWS : tile->last;
            const Tile part = {tile->blocks, tile->block_count, tile->slab_rows, top, end, 0};
            if (sparse_gram_tile(&part, places, count, h + tile->offset + top - tile->first, out))
                return 1;
        }
    }
    return 0;
}
