/* Cyclic coordinate descent on a weighted Lasso, straight from the shared columns. */

#include "kernels.h"

/* Σ_i A_ij e_i */
INLINE double dense_dot(int kind, const Matrix *a, int64_t j, const double *e) {
    const void *x = column(kind, a, j, 0);
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < a->samples; i++) sum += e[i] * value(kind, x, i);
    return sum;
}

/* e_i += step h_i A_ij */
INLINE void dense_add(int kind, const Matrix *a, int64_t j, double step, const double *h,
                      double *restrict e) {
    const void *x = column(kind, a, j, 0);
    for (int64_t i = 0; i < a->samples; i++) e[i] += step * h[i] * value(kind, x, i);
}

INLINE double sparse_dot(const Matrix *a, int64_t j, const double *e) {
    const double *values = a->values;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    int64_t at = a->starts[j], end = a->starts[j + 1];
    for (; at + 4 <= end; at += 4) {
        s0 += values[at] * e[a->rows[at]], s1 += values[at + 1] * e[a->rows[at + 1]];
        s2 += values[at + 2] * e[a->rows[at + 2]], s3 += values[at + 3] * e[a->rows[at + 3]];
    }
    for (; at < end; at++) s0 += values[at] * e[a->rows[at]];
    return (s0 + s1) + (s2 + s3);
}

INLINE void sparse_add(const Matrix *a, int64_t j, double step, const double *h, double *restrict e) {
    const double *values = a->values;
    for (int64_t at = a->starts[j], end = a->starts[j + 1]; at < end; at++)
        e[a->rows[at]] += step * h[a->rows[at]] * values[at];
}

typedef struct { /* one row per coordinate, in the data's stored units */
    double slope, curvature, centre, l1, l2, bounded;
} Coordinate;

/* One pass over the coordinates `order`, for
 *     min  slopeᵀδ + ½ Σ_i h_i (Bδ)_i² + Σ l1 |w| + ½ Σ l2 w²,    δ = w − start, B = A − centre.
 * `e` is h Aδ, uncentred, and is kept current. Each centre is 0 or the h-weighted mean, so the
 * centred product is A_jᵀe − centre_j Σe. Returns Σ curvature × step², twice the least gain. */
VECTORISED double descend_once(const Matrix *a, const int64_t *columns, const Coordinate *table,
                               const int64_t *order, int64_t count, const double *h, double *w,
                               double *e) {
    double mass = 0, total = 0, gain = 0;
#pragma omp simd reduction(+ : mass, total)
    for (int64_t i = 0; i < a->samples; i++) mass += h[i], total += e[i];
    for (int64_t n = 0; n < count; n++) {
        const int64_t c = order[n], j = columns[c];
        const Coordinate *t = table + c;
        double product = a->kind == SPARSE ? sparse_dot(a, j, e) : BY_KIND(a->kind, dense_dot, a, j, e);
        double pull = t->curvature * w[c] - (t->slope + product - t->centre * total);
        double shrunk = pull > t->l1 ? pull - t->l1 : pull < -t->l1 && !t->bounded ? pull + t->l1 : 0;
        double next = shrunk / (t->curvature + t->l2), step = next - w[c];
        if (step == 0) continue;
        if (a->kind == SPARSE) sparse_add(a, j, step, h, e);
        else BY_KIND(a->kind, dense_add, a, j, step, h, e);
        w[c] = next, total += step * t->centre * mass, gain += (t->curvature + t->l2) * step * step;
    }
    return gain;
}
