/* One pass of cyclic coordinate descent. inner/descent.py states the problem and the units. */

#include "kernels.h"

typedef struct { /* a row of `Descent.table` */
    double slope, curvature, unit, mean, l1, l2, lower, upper, centre;
} Coordinate;

typedef struct { /* one tile of one dense column */
    const void *values;
    int64_t kind;
} Strip;

typedef struct { /* `Descent.handle`. The columns are either strips, or packed. */
    const Coordinate *table;
    const double *root; /* √h */
    const Tile *tiles;
    const Strip *strips; /* (columns, tiles), or NULL */
    const int64_t *starts;
    const int32_t *rows;
    const float *values;
    int64_t tile_count, samples;
    /* For strips of bytes, a pass may work in float32, on r = √h e / level. */
    float *r;        /* or NULL */
    const float *h;  /* over level², the largest h; NULL if all are equal */
    const double *level;
} Columns;

/* Finds the dense strips. Those that are elsewhere stay NULL. */
void find_strips(MATRIX, Strip *strips) {
    FOR_TILES(tile) FOR_BLOCKS(tile, block) {
        for (int64_t j = 0; block->kind < SPARSE && j < block->count; j++) {
            const int64_t c = PLACE(block, j);
            const Strip strip = {column(block->kind, block, j, tile->first), block->kind};
            if (c != count) strips[c * tile_count + (tile - tiles)] = strip;
        }
    }
}

INLINE double strip_dot(int kind, const void *x, double centre, const double *root, const double *e,
                        int64_t n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < n; i++) sum += e[i] * root[i] * (value(kind, x, i) - centre);
    return sum;
}

INLINE void strip_add(int kind, const void *x, double centre, const double *root, double step,
                      double *restrict e, int64_t n) {
#pragma omp simd
    for (int64_t i = 0; i < n; i++) e[i] += step * root[i] * (value(kind, x, i) - centre);
}

INLINE double dense_dot(const Columns *a, int64_t c, const double *e) {
    double sum = 0;
    for (int64_t t = 0; t < a->tile_count; t++) {
        const Strip *strip = a->strips + c * a->tile_count + t;
        const int64_t at = a->tiles[t].offset, n = a->tiles[t].last - a->tiles[t].first;
        sum += BY_KIND(strip->kind, strip_dot, strip->values, a->table[c].centre, a->root + at, e + at, n);
    }
    return sum * a->table[c].unit;
}

INLINE void dense_add(const Columns *a, int64_t c, double step, double *e) {
    step *= a->table[c].unit;
    for (int64_t t = 0; t < a->tile_count; t++) {
        const Strip *strip = a->strips + c * a->tile_count + t;
        const int64_t at = a->tiles[t].offset, n = a->tiles[t].last - a->tiles[t].first;
        BY_KIND(strip->kind, strip_add, strip->values, a->table[c].centre, a->root + at, step, e + at, n);
    }
}

INLINE double sparse_dot(const Columns *a, int64_t c, const double *e) {
    const float *v = a->values;
    const int32_t *rows = a->rows;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    int64_t at = a->starts[c], end = a->starts[c + 1];
    for (; at + 4 <= end; at += 4) {
        s0 += v[at] * e[rows[at]];
        s1 += v[at + 1] * e[rows[at + 1]];
        s2 += v[at + 2] * e[rows[at + 2]];
        s3 += v[at + 3] * e[rows[at + 3]];
    }
    for (; at < end; at++) s0 += v[at] * e[rows[at]];
    return (s0 + s1) + (s2 + s3);
}

INLINE void sparse_add(const Columns *a, int64_t c, double step, double *restrict e) {
    const float *v = a->values;
    const int32_t *rows = a->rows;
#pragma GCC unroll 4
    for (int64_t at = a->starts[c], end = a->starts[c + 1]; at < end; at++) e[rows[at]] += step * v[at];
}

/* Adds `step` times column c to the predictions, and returns the product of column `next` with
 * them. One loop does both, so r is read once for each coordinate. Column `later` is fetched. */
INLINE double bytes_add_dot(const Columns *a, int64_t c, double step, int64_t next, int64_t later) {
    const float scaled = (float)(step * a->table[c].unit * *a->level);
    double product = 0;
    for (int64_t t = 0; t < a->tile_count; t++) {
        const uint8_t *x = a->strips[c * a->tile_count + t].values;
        const uint8_t *y = a->strips[next * a->tile_count + t].values;
        const uint8_t *z = a->strips[later * a->tile_count + t].values;
        const int64_t at = a->tiles[t].offset, n = a->tiles[t].last - a->tiles[t].first;
        const float *h = a->h ? a->h + at : NULL;
        float *r = a->r + at, sum = 0;
        const int64_t done = bytes_step(x, scaled, h, y, z, n, r, &sum);
#pragma omp simd reduction(+ : sum)
        for (int64_t i = done; i < n; i++) {
            r[i] += scaled * (h ? h[i] : 1.0f) * x[i];
            sum += r[i] * y[i];
        }
        product += sum;
    }
    return product * a->table[next].unit * *a->level;
}

/* The best value of a coordinate that is now w, where the smooth part has this slope. */
INLINE double best_value(const Coordinate *k, double w, double slope) {
    const double pull = k->curvature * w - slope;
    const double shrunk = pull > k->l1 ? pull - k->l1 : pull < -k->l1 ? pull + k->l1 : 0;
    const double loose = shrunk / (k->curvature + k->l2);
    return loose < k->lower ? k->lower : loose > k->upper ? k->upper : loose;
}

/* Visits the coordinates `order`. `e` holds the uncentred √h Aδ, then the mean shift t, then the
 * multiplier; `coupling` is the weight of t² less the 1 that centring takes away.
 * Returns Σ curvature × step², which is at most twice the gain. */
VECTORISED double descend_once(const Columns *a, const int64_t *order, int64_t count, double coupling,
                               double *w, double *e) {
    const double multiplier = e[a->samples + 1];
    double t = e[a->samples], gain = 0;
    double step = 0; /* in float32, that of the coordinate before, which r does not have yet */
    for (int64_t i = 0; a->r && i < a->samples; i++) a->r[i] = (float)(e[i] * a->root[i] / *a->level);
    for (int64_t n = 0; n < count; n++) {
        const int64_t c = order[n];
        const Coordinate *k = a->table + c;
        const int64_t before = order[n ? n - 1 : 0];
        const int64_t after = order[n + 1 < count ? n + 1 : n];
        const double product = a->r        ? bytes_add_dot(a, before, step, c, after)
                               : a->strips ? dense_dot(a, c, e)
                                           : sparse_dot(a, c, e);
        const double next = best_value(k, w[c], k->slope + product + k->mean * (coupling * t + multiplier));
        step = next - w[c];
        if (step == 0) continue;
        if (!a->strips) sparse_add(a, c, step, e);
        else if (!a->r) dense_add(a, c, step, e);
        w[c] = next;
        t += step * k->mean;
        gain += (k->curvature + k->l2) * step * step;
    }
    if (a->r && count) {
        bytes_add_dot(a, order[count - 1], step, order[count - 1], order[count - 1]);
        for (int64_t i = 0; i < a->samples; i++) e[i] = a->root[i] > 0 ? a->r[i] * *a->level / a->root[i] : 0;
    }
    e[a->samples] = t;
    return gain;
}
