/* Solves min ½ zᵀHz − sᵀz + Σ l1_j |z_j| within bounds that allow 0, by an active-set method.
 *
 * R is the upper Cholesky factor of H on the active coordinates, by rows of length n. It is updated
 * as coordinates come and go, and kept between calls: while the support stands, a call costs two
 * triangular solves and one product with H. Any other coordinate is at zero or at a bound. */

#include "kernels.h"

#define LEAST_PIVOT 1e-8 /* of what it was: an update that leaves less has lost half the digits */
#define LEAST_NEW_PIVOT 1e-14 /* of H_jj: keeps R invertible when a copy of a column is admitted */
#define ROUNDING 1e-14 /* of a pull's terms: a smaller violation is not real */
#define MOST_IDLE_ROUNDS 3 /* without a lower objective; then rounding hides the gain */

/* A limit on the rounds ends any cycle that rounding might cause. */
#define ROUNDS_PER_COORDINATE 10
#define SPARE_ROUNDS 100

/* A round admits a few violators, and one more for every so many active coordinates. Fewer would
 * take more products with H; of more, many would have to be dismissed again. */
#define LEAST_ADMITTED 8
#define ACTIVE_PER_ADMITTED 8

typedef struct {
    int64_t n, count, *active;
    const double *H, *lower, *upper;
    double *R, *sign; /* sign[j]: ±1, or 0 for an active coordinate that may take either */
    int64_t held_count, *held; /* the coordinates at a bound other than zero */
} Factor;

/* b ← R⁻ᵀ b, for the leading `count` rows and columns of R. */
INLINE void solve_lower(const double *R, int64_t n, int64_t count, double *b) {
    for (int64_t i = 0; i < count; i++) {
        b[i] /= R[i * n + i];
        axpy(-b[i], R + i * n + i + 1, b + i + 1, count - i - 1);
    }
}

/* b ← (RᵀR)⁻¹ b */
VECTORISED void cholesky_solve(const double *R, int64_t n, int64_t count, double *b) {
    solve_lower(R, n, count, b);
    for (int64_t i = count - 1; i >= 0; i--)
        b[i] = (b[i] - dot(R + i * n + i + 1, b + i + 1, count - i - 1)) / R[i * n + i];
}

/* Makes R the factor of RᵀR + sign·xxᵀ, and overwrites x. Returns 0, with R spoilt, if that matrix
 * is not clearly positive definite. */
VECTORISED int64_t cholesky_update(double *R, int64_t n, int64_t count, double sign, double *x) {
    for (int64_t i = 0; i < count; i++) {
        double *restrict row = R + i * n;
        const double square = row[i] * row[i] + sign * x[i] * x[i];
        if (!(square > LEAST_PIVOT * row[i] * row[i])) return 0;
        const double c = sqrt(square) / row[i];
        const double s = x[i] / row[i];
        const double shrink = 1 / c;
        row[i] *= c;
        for (int64_t j = i + 1; j < count; j++) {
            row[j] = (row[j] + sign * s * x[j]) * shrink;
            x[j] = c * x[j] - s * row[j];
        }
    }
    return 1;
}

/* H += xxᵀ − yyᵀ */
VECTORISED void exchange_outer(double *H, int64_t n, const double *x, const double *y) {
    for (int64_t i = 0; i < n; i++)
        for (int64_t j = 0; j < n; j++) H[i * n + j] += x[i] * x[j] - y[i] * y[j];
}

/* Makes coordinate j active, and appends its column to R. `work` has room for n values. */
INLINE void admit(Factor *f, int64_t j, double sign, double *work) {
    const int64_t n = f->n;
    const int64_t k = f->count++;
    const double *h = f->H + j * n;
    for (int64_t i = 0; i < k; i++) work[i] = h[f->active[i]];
    solve_lower(f->R, n, k, work);
    for (int64_t i = 0; i < k; i++) f->R[i * n + k] = work[i];
    f->R[k * n + k] = sqrt(fmax(h[j] - dot(work, work, k), LEAST_NEW_PIVOT * h[j]));
    f->active[k] = j;
    f->sign[j] = sign;
}

/* Removes the p-th active coordinate; Givens rotations make R triangular again. */
INLINE void dismiss(Factor *f, int64_t p) {
    const int64_t n = f->n;
    const int64_t k = --f->count;
    memmove(f->active + p, f->active + p + 1, (k - p) * sizeof *f->active);
    for (int64_t i = 0; i <= k; i++) {
        int64_t from = i > p ? i - 1 : p;
        memmove(f->R + i * n + from, f->R + i * n + from + 1, (k - from) * sizeof *f->R);
    }
    for (int64_t i = p; i < k; i++) {
        double *restrict x = f->R + i * n, *restrict y = x + n;
        const double r = hypot(x[i], y[i]);
        const double c = x[i] / r;
        const double s = y[i] / r;
        for (int64_t j = i; j < k; j++) {
            double top = c * x[j] + s * y[j];
            y[j] = c * y[j] - s * x[j];
            x[j] = top;
        }
    }
}

/* The point of coordinate j's stretch, between zero and a bound, that is nearest to x. */
INLINE double nearest(const Factor *f, int64_t j, double x) {
    const double low = f->sign[j] > 0 ? 0 : f->lower[j];
    const double high = f->sign[j] < 0 ? 0 : f->upper[j];
    return x < low ? low : x > high ? high : x;
}

/* The sign that coordinate j takes when it becomes active, going `way` from zero. */
INLINE double sign_of(const Factor *f, const double *l1, int64_t j, double way) {
    if (l1[j] == 0 && f->lower[j] < 0 && f->upper[j] > 0) return 0;
    return way < 0 ? -1 : 1;
}

/* Moves z to the minimum on its face, where the active coordinates keep their signs and the others
 * their values. A coordinate that reaches zero or a bound on the way is dismissed. */
INLINE void descend(Factor *f, const double *s, const double *l1, double *z, double *target) {
    for (;;) {
        for (int64_t i = 0; i < f->count; i++) {
            int64_t j = f->active[i];
            target[i] = s[j] - l1[j] * f->sign[j];
            for (int64_t k = 0; k < f->held_count; k++)
                target[i] -= f->H[j * f->n + f->held[k]] * z[f->held[k]];
        }
        cholesky_solve(f->R, f->n, f->count, target);
        double step = 1;
        int64_t blocking = -1;
        for (int64_t i = 0; i < f->count; i++) {
            int64_t j = f->active[i];
            const double end = nearest(f, j, target[i]);
            if (end == target[i]) continue;
            const double reach = (z[j] - end) / (z[j] - target[i]);
            if (reach <= step) {
                step = reach;
                blocking = i;
            }
        }
        for (int64_t i = f->count - 1; i >= 0; i--) {
            int64_t j = f->active[i];
            z[j] = blocking < 0 ? target[i] : z[j] + step * (target[i] - z[j]);
            const double end = nearest(f, j, target[i]);
            const int passed = target[i] < end ? z[j] <= end : target[i] > end && z[j] >= end;
            if (i != blocking && !passed) continue;
            z[j] = end;
            if (end != 0) f->held[f->held_count++] = j;
            dismiss(f, i);
        }
        if (blocking < 0) return;
    }
}

typedef struct { /* an inactive coordinate j whose move would lower the objective */
    double excess;
    int64_t j;
} Violator;

static int worst_first(const void *a, const void *b) {
    const Violator *x = a, *y = b;
    if (x->excess != y->excess) return x->excess < y->excess ? 1 : -1;
    return x->j > y->j ? 1 : -1;
}

/* The first `count` entries of `active` are factored, and elsewhere z is zero or at a bound.
 * Writes Hz to `product`; `work` holds 5n values. Returns the new count. */
VECTORISED int64_t minimise(int64_t n, const double *H, const double *s, const double *l1,
                            const double *lower, const double *upper, double *z, double *R,
                            int64_t *active, int64_t count, double *product, double *work) {
    /* In units of n, `work` holds scratch (1), the signs (1), the violators (2) and `held` (1).
     * Outside `descend` and `admit`, the scratch marks the active coordinates. */
    Factor f = {.n = n, .count = count, .active = active, .H = H, .lower = lower, .upper = upper,
                .R = R, .sign = work + n, .held_count = 0, .held = (int64_t *)(work + 4 * n)};
    Violator *violators = (Violator *)(work + 2 * n);
    memset(work, 0, n * sizeof *work);
    for (int64_t i = 0; i < count; i++) {
        int64_t j = active[i];
        const double open_side = upper[j] > 0 ? 1 : -1;
        f.sign[j] = sign_of(&f, l1, j, z[j] != 0 ? z[j] : open_side);
        work[j] = 1;
    }
    for (int64_t j = 0; j < n; j++)
        if (z[j] != 0 && !work[j]) f.held[f.held_count++] = j;
    double lowest = INFINITY;
    int64_t idle = 0;
    for (int64_t round = 0;; round++) {
        descend(&f, s, l1, z, work);
        memset(product, 0, n * sizeof *product);
        memset(work, 0, n * sizeof *work);
        double objective = 0;
        for (int64_t i = 0; i < f.count; i++) {
            int64_t j = active[i];
            axpy(z[j], H + j * n, product, n);
            objective += l1[j] * fabs(z[j]) - s[j] * z[j];
            work[j] = 1;
        }
        /* That is twice the value on a face, but for the held coordinates' part. */
        for (int64_t k = 0; k < f.held_count; k++)
            axpy(z[f.held[k]], H + f.held[k] * n, product, n);
        for (int64_t k = 0; k < f.held_count; k++) {
            int64_t j = f.held[k];
            objective += 2 * l1[j] * fabs(z[j]) + (product[j] - 2 * s[j]) * z[j];
        }
        int64_t found = 0;
        for (int64_t j = 0; j < n; j++) {
            const double pull = s[j] - product[j];
            const double room = pull > 0 ? upper[j] : lower[j];
            const double inwards = l1[j] - (z[j] > 0 ? pull : -pull); /* from a bound */
            const double excess = z[j] != 0 ? inwards : room != 0 ? fabs(pull) - l1[j] : 0;
            if (!work[j] && excess > ROUNDING * (fabs(s[j]) + fabs(product[j])))
                violators[found++] = (Violator){excess / sqrt(H[j * n + j]), j};
        }
        /* Every round lowers the objective, until rounding hides the gain. */
        idle = objective < lowest ? 0 : idle + 1;
        lowest = fmin(lowest, objective);
        if (!found || idle > MOST_IDLE_ROUNDS) return f.count;
        if (round > ROUNDS_PER_COORDINATE * n + SPARE_ROUNDS) return f.count;
        qsort(violators, found, sizeof *violators, worst_first);
        const int64_t most = LEAST_ADMITTED + f.count / ACTIVE_PER_ADMITTED;
        for (int64_t v = 0; v < found && v < most; v++) {
            int64_t j = violators[v].j;
            admit(&f, j, sign_of(&f, l1, j, z[j] != 0 ? z[j] : s[j] - product[j]), work);
            for (int64_t k = 0; k < f.held_count; k++)
                if (f.held[k] == j) f.held[k] = f.held[--f.held_count];
        }
    }
}
