/* Products with chosen columns of the data, on the rows [first, last). Sums are in float64. */

#include "kernels.h"

INLINE void add_group(int kind, const Matrix *a, const int64_t *group, const double *w,
                      int64_t first, int64_t n, double *restrict out) {
    const void *at[GROUP];
    for (int g = 0; g < GROUP; g++) at[g] = column(kind, a, group[g], first);
    const double w0 = w[0], w1 = w[1], w2 = w[2], w3 = w[3];
    const int64_t done = kind == UINT8 ? bytes_add(at, w, n, out) : 0;
#pragma omp simd
    for (int64_t i = done; i < n; i++)
        out[i] += w0 * value(kind, at[0], i) + w1 * value(kind, at[1], i) +
                  w2 * value(kind, at[2], i) + w3 * value(kind, at[3], i);
}

INLINE void dense_matvec(int kind, const Matrix *a, const int64_t *columns, int64_t count,
                         const double *w, int64_t first, int64_t last, double *out) {
    for (int64_t c = 0; c < count;) {
        int64_t group[GROUP] = {0};
        double weights[GROUP] = {0};
        int held = 0;
        for (; c < count && held < GROUP; c++)
            if (w[c] != 0) group[held] = columns[c], weights[held++] = w[c];
        if (held) add_group(kind, a, group, weights, first, last - first, out);
    }
}

/* out += A w */
VECTORISED void matvec(const Matrix *a, const int64_t *columns, int64_t count, const double *w,
                       int64_t first, int64_t last, double *out) {
    if (a->kind != SPARSE) return BY_KIND(a->kind, dense_matvec, a, columns, count, w, first, last, out);
    const double *values = a->values;
    for (int64_t c = 0; c < count; c++)
        if (w[c] != 0)
            for (int64_t at = seek(a, columns[c], first), end = seek(a, columns[c], last); at < end; at++)
                out[a->rows[at] - first] += w[c] * values[at];
}

INLINE void dense_rmatvec(int kind, const Matrix *a, const int64_t *columns, int64_t count,
                          const double *v, int64_t vectors, int64_t first, int64_t last, double *out) {
    const int64_t n = last - first;
    for (int64_t c = 0; c < count; c += GROUP) {
        const void *at[GROUP];
        for (int g = 0; g < GROUP; g++) at[g] = column(kind, a, columns[c + g < count ? c + g : c], first);
        for (int64_t r = 0; r < vectors; r++) {
            const double *x = v + r * n;
            double sums[GROUP] = {0}, s0 = 0, s1 = 0, s2 = 0, s3 = 0;
            const int64_t done = kind == UINT8 ? bytes_dot(at, x, n, sums) : 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
            for (int64_t i = done; i < n; i++) {
                s0 += x[i] * value(kind, at[0], i), s1 += x[i] * value(kind, at[1], i);
                s2 += x[i] * value(kind, at[2], i), s3 += x[i] * value(kind, at[3], i);
            }
            sums[0] += s0, sums[1] += s1, sums[2] += s2, sums[3] += s3;
            for (int g = 0; g < GROUP && c + g < count; g++) out[r * count + c + g] = sums[g];
        }
    }
}

/* out[r] = Aᵀ v[r], for each of `vectors` rows of v */
VECTORISED void rmatvec(const Matrix *a, const int64_t *columns, int64_t count, const double *v,
                        int64_t vectors, int64_t first, int64_t last, double *out) {
    if (a->kind != SPARSE)
        return BY_KIND(a->kind, dense_rmatvec, a, columns, count, v, vectors, first, last, out);
    const double *values = a->values;
    for (int64_t c = 0; c < count; c++) {
        const int64_t begin = seek(a, columns[c], first), end = seek(a, columns[c], last);
        for (int64_t r = 0; r < vectors; r++) {
            const double *x = v + r * (last - first);
            double sum = 0;
            for (int64_t at = begin; at < end; at++) sum += values[at] * x[a->rows[at] - first];
            out[r * count + c] = sum;
        }
    }
}

INLINE double dense_squares(int kind, const Matrix *a, int64_t j, double centre, const double *h,
                            int64_t first, int64_t n) {
    const void *x = column(kind, a, j, first);
    double sum = 0;
    const int64_t done = kind == UINT8 ? bytes_squares(x, centre, h, n, &sum) : 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = done; i < n; i++) {
        double centred = value(kind, x, i) - centre;
        sum += h[i] * centred * centred;
    }
    return sum;
}

/* out[c] = Σ_i h_i (A_ic − centre_c)² */
VECTORISED void squares(const Matrix *a, const int64_t *columns, int64_t count, const double *centre,
                        const double *h, int64_t first, int64_t last, double *out) {
    const int64_t n = last - first;
    if (a->kind != SPARSE) {
        for (int64_t c = 0; c < count; c++)
            out[c] = BY_KIND(a->kind, dense_squares, a, columns[c], centre[c], h, first, n);
        return;
    }
    const double *values = a->values;
    double total = 0; /* summed in the order of a full column, which then leaves exactly nothing */
    for (int64_t i = 0; i < n; i++) total += h[i];
    for (int64_t c = 0; c < count; c++) {
        double sum = 0, covered = 0;
        for (int64_t at = seek(a, columns[c], first), end = seek(a, columns[c], last); at < end; at++) {
            double centred = values[at] - centre[c], weight = h[a->rows[at] - first];
            sum += weight * centred * centred, covered += weight;
        }
        out[c] = sum + centre[c] * centre[c] * fmax(total - covered, 0);
    }
}

INLINE void dense_gather(int kind, const Matrix *a, int64_t j, double centre, const int64_t *picked,
                         int64_t n, double *restrict line) {
    const void *x = column(kind, a, j, picked[0]);
    if (picked[n - 1] - picked[0] == n - 1)
        for (int64_t i = 0; i < n; i++) line[i] = value(kind, x, i) - centre;
    else
        for (int64_t i = 0; i < n; i++) line[i] = value(kind, x, picked[i] - picked[0]) - centre;
}

INLINE void sparse_gather(const Matrix *a, int64_t j, double centre, const int64_t *picked, int64_t n,
                          double *restrict line) {
    const double *values = a->values;
    int64_t at = seek(a, j, picked[0]), end = a->starts[j + 1];
    for (int64_t i = 0; i < n; i++) {
        while (at < end && a->rows[at] < picked[i]) at++;
        line[i] = (at < end && a->rows[at] == picked[i] ? values[at] : 0) - centre;
    }
}

/* out[c][i] = unit_c root_i (A[picked_i][c] − centre_c), for n > 0 ascending rows `picked`.
 * `out` is float32 if `narrow`, else float64. `line` is room for n values. */
VECTORISED void gather(const Matrix *a, const int64_t *columns, int64_t count, const double *centre,
                       const double *unit, const int64_t *picked, const double *root, int64_t n,
                       double *restrict line, int64_t narrow, void *restrict out) {
    for (int64_t c = 0; c < count; c++) {
        if (a->kind == SPARSE) sparse_gather(a, columns[c], centre[c], picked, n, line);
        else BY_KIND(a->kind, dense_gather, a, columns[c], centre[c], picked, n, line);
        const double u = unit[c];
        if (narrow) for (int64_t i = 0; i < n; i++) ((float *)out)[c * n + i] = (float)(u * root[i] * line[i]);
        else for (int64_t i = 0; i < n; i++) ((double *)out)[c * n + i] = u * root[i] * line[i];
    }
}

INLINE void sum_bytes(const uint8_t *x, int64_t n, int64_t *sum, int64_t *sum_of_squares) {
    for (int64_t top = 0; top < n; top += 1 << 15) { /* few enough for 32-bit sums */
        int32_t s = 0, q = 0;
        for (int64_t i = top, end = n < top + (1 << 15) ? n : top + (1 << 15); i < end; i++) {
            int16_t v = x[i];
            s += v, q += v * v;
        }
        *sum += s, *sum_of_squares += q;
    }
}

/* Unweighted means and variances of the 8-bit columns [first, last), in one pass of integers. */
VECTORISED void byte_moments(const Matrix *a, int64_t first, int64_t last, double *mean, double *variance) {
    const int64_t n = a->samples;
    for (int64_t j = first; j < last; j++) {
        int64_t sum = 0, sum_of_squares = 0;
        sum_bytes(column(UINT8, a, j, 0), n, &sum, &sum_of_squares);
        const int64_t whole = sum / n; /* taken out first, so that nothing cancels */
        const double rest = (double)(sum % n) / n;
        mean[j - first] = whole + rest;
        variance[j - first] = (double)(sum_of_squares - 2 * whole * sum + n * whole * whole) / n - rest * rest;
    }
}

/* The upper triangle of Aᵀ diag(h) A, added to `out`, for sparse A. Returns 1 if out of memory. */
int64_t sparse_gram(const Matrix *a, const int64_t *columns, int64_t count, const double *h,
                    int64_t first, int64_t last, double *out) {
    typedef struct { int64_t column; double value; } Entry;
    const double *values = a->values;
    const int64_t n = last - first;
    int64_t *ends = calloc(n + 1, sizeof *ends);
    if (!ends) return 1;
    for (int64_t c = 0; c < count; c++)
        for (int64_t at = seek(a, columns[c], first), end = seek(a, columns[c], last); at < end; at++)
            ends[a->rows[at] - first + 1]++;
    for (int64_t i = 0; i < n; i++) ends[i + 1] += ends[i];
    Entry *by_row = malloc((ends[n] + 1) * sizeof *by_row);
    if (!by_row) return free(ends), 1;
    /* Going backwards, a row holds just the columns from c on when column c reaches it. */
    int64_t *heads = malloc((n + 1) * sizeof *heads);
    if (!heads) return free(ends), free(by_row), 1;
    memcpy(heads, ends + 1, n * sizeof *heads);
    for (int64_t c = count - 1; c >= 0; c--)
        for (int64_t at = seek(a, columns[c], first), end = seek(a, columns[c], last); at < end; at++) {
            const int64_t i = a->rows[at] - first;
            const double weight = h[i] * values[at];
            by_row[--heads[i]] = (Entry){c, values[at]};
            for (int64_t e = heads[i]; e < ends[i + 1]; e++)
                out[c * count + by_row[e].column] += weight * by_row[e].value;
        }
    free(ends), free(by_row), free(heads);
    return 0;
}
