/* One pass of cyclic coordinate descent. descent.py states the problem and the units. */

#include "kernels.h"

typedef struct { /* a row of `Descent.table` */
    double slope, curvature, unit, mean, l1, l2, bounded, centre;
} Coordinate;

typedef struct { /* `Descent.handle` */
    const Matrix *a;
    const int64_t *columns;
    const Coordinate *table;
    const double *root;    /* √h */
    const int64_t *starts; /* the packed columns, if the data is sparse */
    int32_t *rows;
    float *values;
} Block;

/* Copies sparse columns side by side, scaled and in float32: a pass then takes half the time.
 * A column with a centre has room for every row. */
void pack_columns(const Block *b, int64_t count) {
    const double *values = b->a->values;
    for (int64_t c = 0; c < count; c++) {
        const Coordinate *k = b->table + c;
        int64_t at = b->a->starts[b->columns[c]], end = b->a->starts[b->columns[c] + 1];
        for (int64_t to = b->starts[c]; to < b->starts[c + 1]; to++) {
            const int32_t row = k->centre != 0 ? to - b->starts[c] : b->a->rows[at];
            const double stored = at < end && b->a->rows[at] == row ? values[at++] : 0;
            b->rows[to] = row;
            b->values[to] = (float)((stored - k->centre) * k->unit * b->root[row]);
        }
    }
}

INLINE double dense_dot(int kind, const Block *b, int64_t c, const double *e) {
    const void *x = column(kind, b->a, b->columns[c], 0);
    double sum = 0, centre = b->table[c].centre;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < b->a->samples; i++) sum += e[i] * b->root[i] * (value(kind, x, i) - centre);
    return sum * b->table[c].unit;
}

INLINE void dense_add(int kind, const Block *b, int64_t c, double step, double *restrict e) {
    const void *x = column(kind, b->a, b->columns[c], 0);
    const double centre = b->table[c].centre;
    step *= b->table[c].unit;
#pragma omp simd
    for (int64_t i = 0; i < b->a->samples; i++) e[i] += step * b->root[i] * (value(kind, x, i) - centre);
}

INLINE double sparse_dot(const Block *b, int64_t c, const double *e) {
    const float *v = b->values;
    const int32_t *rows = b->rows;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    int64_t at = b->starts[c], end = b->starts[c + 1];
    for (; at + 4 <= end; at += 4) {
        s0 += v[at] * e[rows[at]], s1 += v[at + 1] * e[rows[at + 1]];
        s2 += v[at + 2] * e[rows[at + 2]], s3 += v[at + 3] * e[rows[at + 3]];
    }
    for (; at < end; at++) s0 += v[at] * e[rows[at]];
    return (s0 + s1) + (s2 + s3);
}

INLINE void sparse_add(const Block *b, int64_t c, double step, double *restrict e) {
    const float *v = b->values;
    const int32_t *rows = b->rows;
#pragma GCC unroll 4
    for (int64_t at = b->starts[c], end = b->starts[c + 1]; at < end; at++) e[rows[at]] += step * v[at];
}

/* Visits the coordinates `order`. `e` holds the uncentred √h Aδ, then the mean shift t, then the
 * multiplier; `coupling` is the weight of t² less the 1 that centring takes away.
 * Returns Σ curvature × step², which is at most twice the gain. */
VECTORISED double descend_once(const Block *b, const int64_t *order, int64_t count, double coupling,
                               double *w, double *e) {
    const int kind = b->a->kind;
    double *shift = e + b->a->samples, multiplier = shift[1], t = *shift, gain = 0;
    for (int64_t n = 0; n < count; n++) {
        const int64_t c = order[n];
        const Coordinate *k = b->table + c;
        double product = kind == SPARSE ? sparse_dot(b, c, e) : BY_KIND(kind, dense_dot, b, c, e);
        double pull = k->curvature * w[c] - (k->slope + product + k->mean * (coupling * t + multiplier));
        double shrunk = pull > k->l1 ? pull - k->l1 : pull < -k->l1 && !k->bounded ? pull + k->l1 : 0;
        double next = shrunk / (k->curvature + k->l2), step = next - w[c];
        if (step == 0) continue;
        if (kind == SPARSE) sparse_add(b, c, step, e);
        else BY_KIND(kind, dense_add, b, c, step, e);
        w[c] = next, t += step * k->mean, gain += (k->curvature + k->l2) * step * step;
    }
    *shift = t;
    return gain;
}
