/* Descent over whole categorical columns. The package levels/ defines families and cells. */

#include "kernels.h"

typedef struct { /* one categorical column on one tile; a row of `Stripe.strips` */
    const void *codes;    /* from the tile's first row on */
    const int32_t *cells; /* of each code, within the column's family */
    int64_t kind, levels, rows;
    int64_t first_cell; /* the family's, among all cells */
} CodeStrip;

typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

#define COPIES 4 /* of a short table, in turns: an addition need not wait for the one before */

INLINE int64_t code_at(int kind, const void *codes, int64_t i) {
    const Block block = {.values = codes};
    return code(kind, &block, i);
}

INLINE void add_by_code(int kind, const CodeStrip *strip, const double *table, double *restrict u) {
    for (int64_t i = 0; i < strip->rows; i++) u[i] += table[code_at(kind, strip->codes, i)];
}

/* Adds to u the value of each row's cell, in each of one tile's `count` strips. */
void levels_predict(const CodeStrip *strips, int64_t count, const double *values, double *table,
                    double *u) {
    for (const CodeStrip *strip = strips; strip < strips + count; strip++) {
        const double *own = values + strip->first_cell;
        for (int64_t level = 0; level < strip->levels; level++) table[level] = own[strip->cells[level]];
        BY_CODES(strip->kind, add_by_code, strip, table, u);
    }
}

INLINE void step_and_sum(int next_kind, int last_kind, const CodeStrip *last, const CodeStrip *next,
                         const double *restrict steps, const double *restrict h,
                         double *restrict slopes, Pair *restrict sums) {
    const int copies = next_kind == CODES8 ? COPIES : 1;
    const void *from = last->codes, *to = next->codes;
    const int64_t rows = next->rows;
#pragma GCC unroll 4
    for (int64_t i = 0; i < rows; i++) {
        const double slope = slopes[i] + h[i] * steps[code_at(last_kind, from, i)];
        slopes[i] = slope;
        sums[code_at(next_kind, to, i) * copies + (i & (copies - 1))] += (Pair){slope, h[i]};
    }
}

INLINE void step_and_sum_from(int last_kind, const CodeStrip *last, const CodeStrip *next,
                              const double *steps, const double *h, double *slopes, Pair *sums) {
    BY_CODES(next->kind, step_and_sum, last_kind, last, next, steps, h, slopes, sums);
}

/* Moves the rows' slopes by the `steps` of the family `last`, and adds the new slopes and the
 * curvatures to the `sums` of the family `next`. One loop does both, so a row is read once for each
 * family. `strips` is (tiles, families). `room` has 3·COPIES values for each level of a strip. */
void levels_pass(const CodeStrip *strips, int64_t tiles, int64_t families, int64_t last, int64_t next,
                 const double *steps, const double *h, double *slopes, double *room, Pair *sums) {
    for (int64_t tile = 0; tile < tiles; tile++) {
        const CodeStrip *from = strips + tile * families + last, *to = strips + tile * families + next;
        const int copies = to->kind == CODES8 ? COPIES : 1;
        Pair *table = (Pair *)room;
        double *own_steps = room + 2 * copies * to->levels;
        memset(table, 0, copies * to->levels * sizeof *table);
        for (int64_t level = 0; level < from->levels; level++) own_steps[level] = steps[from->cells[level]];
        BY_CODES(from->kind, step_and_sum_from, from, to, own_steps, h, slopes, table);
        for (int64_t level = 0; level < to->levels; level++)
            for (int copy = 0; copy < copies; copy++) sums[to->cells[level]] += table[level * copies + copy];
        h += to->rows;
        slopes += to->rows;
    }
}

typedef struct { /* a row of `LevelDescent.terms` */
    double l1, l2, lower, upper;
} Term;

typedef struct { /* a row of `Family.ancestors` */
    int64_t first, count;  /* its coefficients */
    const int64_t *starts; /* (count + 1,), into `cells` */
    const int32_t *cells;  /* those under each coefficient */
} Ancestor;

typedef struct { /* a family's quadratic model. Its first `count` cells have a coefficient. */
    const Pair *sums; /* each cell's slope and curvature */
    const Term *terms;
    const double *w;
    double *shifts; /* what the ancestors' moves have added to each cell */
    int64_t count;
    double radius;
} Model;

INLINE double clipped(double x, double lower, double upper) {
    return x < lower ? lower : x > upper ? upper : x;
}

/* The minimiser over z of `slope·(z − w) + curvature·(z − w)² / 2` and the penalty, unbounded. */
INLINE double shrunk(const Term *term, double w, double slope, double curvature) {
    const double pull = curvature * w - slope;
    return (pull - clipped(pull, -term->l1, term->l1)) / (curvature + term->l2);
}

INLINE double confined(const Term *term, double w, double radius, double z) {
    return clipped(clipped(z, w - radius, w + radius), term->lower, term->upper);
}

typedef struct { /* of the model along an ancestor, while the levels under it follow at their best */
    double slope, curvature;
    double noise; /* the sum of the slope's terms, without their signs */
    double mass;  /* the curvature if no level followed */
    double reach; /* the largest coefficient that follows: beyond it, the curvature has changed */
} Profile;

INLINE Profile profile(const Model *model, const int32_t *cells, int64_t count, double shift) {
    Profile sum = {0};
    for (int64_t n = 0; n < count; n++) {
        const int64_t cell = cells[n];
        double curvature = model->sums[cell][1];
        double slope = model->sums[cell][0] + curvature * (model->shifts[cell] + shift);
        sum.mass += curvature;
        if (cell < model->count) {
            const Term *term = model->terms + cell;
            const double w = model->w[cell];
            const double loose = shrunk(term, w, slope, curvature);
            const double z = confined(term, w, model->radius, loose);
            if (z == loose && (z != 0 || term->l1 == 0)) {
                slope = -copysign(term->l1, z) - term->l2 * z;
                curvature *= term->l2 / (curvature + term->l2);
                sum.reach = fabs(z) > sum.reach ? fabs(z) : sum.reach;
            } else {
                slope += curvature * (z - w);
            }
        }
        sum.slope += slope;
        sum.curvature += curvature;
        sum.noise += fabs(slope);
    }
    return sum;
}

/* The size of the least subgradient at w, where the loss has this slope. */
INLINE double error_of(const Term *term, double w, double slope) {
    slope += term->l2 * w;
    const double up = -(slope + (w < 0 ? -term->l1 : term->l1)) * (w < term->upper);
    const double down = (slope + (w > 0 ? term->l1 : -term->l1)) * (w > term->lower);
    const double error = up > down ? up : down;
    return error > 0 ? error : 0;
}

#define MOST_TRIALS 60
#define ROUNDING 1e-13  /* of a sum of slopes, as a share of its terms */
#define FLAT 1e-12      /* the least curvature that is assumed, as a share of the mass */
#define SETTLED 1e-3    /* a trial that adds this share to the whole move is the last */

/* The best value of an ancestor's coefficient that is now w. The profile is piecewise quadratic,
 * and may be flat for long stretches, so Newton's steps are kept within a bracket. */
INLINE double best_ancestor(const Model *model, const int32_t *cells, int64_t count, const Term *term,
                            double w) {
    double low = -INFINITY, high = INFINITY, z = w;
    for (int trial = 0; trial < MOST_TRIALS; trial++) {
        const Profile at = profile(model, cells, count, z - w);
        if (!(at.mass > 0) || error_of(term, z, at.slope) <= ROUNDING * at.noise) break;
        const double curvature = at.curvature + FLAT * at.mass;
        const double reach = at.reach > 0 ? 2 * at.reach + fabs(at.slope) / at.mass : INFINITY;
        double next = clipped(shrunk(term, z, at.slope, curvature), z - reach, z + reach);
        next = confined(term, w, model->radius, next);
        if (next == z) break;
        if (next > z) low = z;
        else high = z;
        if (next <= low || next >= high) next = low + (high - low) / 2;
        else if (fabs(next - z) <= SETTLED * fabs(z - w)) return next;
        z = next;
    }
    return z;
}

/* Adds a coefficient's error to the three tallies that `LevelDescent._gap` reads. */
INLINE void tally(const Term *term, double error, double curvature, double *tallies) {
    if (error == 0) return;
    if (term->l1 > 0) {
        if (error > tallies[0] * term->l1) tallies[0] = error / term->l1;
        tallies[1] += term->l2 > 0 ? error * error / (2 * term->l2) : INFINITY;
    } else {
        tallies[2] += error * error / (2 * (term->l2 > 0 ? term->l2 : curvature));
    }
}

/* Minimises a family's model, with no coefficient moving further than `radius` at a time. Each
 * ancestor in turn is solved together with the levels, `rounds` times. `steps` gets the change of
 * each cell's predictions. */
void levels_solve(const Pair *sums, int64_t cells, int64_t first, int64_t count,
                  const Ancestor *ancestors, int64_t ancestor_count, int64_t rounds, const Term *terms,
                  double radius, double *w, double *steps, double *tallies) {
    const Model model = {sums, terms + first, w + first, steps, count, radius};
    memset(steps, 0, cells * sizeof *steps);
    for (int64_t turn = 0; turn < rounds * ancestor_count; turn++) {
        const Ancestor *ancestor = ancestors + turn % ancestor_count;
        for (int64_t level = 0; level < ancestor->count; level++) {
            const int32_t *under = ancestor->cells + ancestor->starts[level];
            const int64_t size = ancestor->starts[level + 1] - ancestor->starts[level];
            const int64_t place = ancestor->first + level;
            const double best = best_ancestor(&model, under, size, terms + place, w[place]);
            const double move = best - w[place];
            w[place] = best;
            for (int64_t n = 0; move != 0 && n < size; n++) steps[under[n]] += move;
        }
    }
    for (int64_t cell = 0; cell < count; cell++) {
        const Term *term = model.terms + cell;
        const double slope = sums[cell][0], curvature = sums[cell][1], now = w[first + cell];
        tally(term, error_of(term, now, slope), curvature, tallies);
        const double loose = shrunk(term, now, slope + curvature * steps[cell], curvature);
        w[first + cell] = confined(term, now, radius, loose);
        steps[cell] += w[first + cell] - now;
    }
}

/* The same tallies, for `count` coefficients that are no levels. */
void levels_tally(const Term *terms, int64_t count, const double *errors, const double *curvatures,
                  double *tallies) {
    for (int64_t j = 0; j < count; j++) tally(terms + j, fabs(errors[j]), curvatures[j], tallies);
}
