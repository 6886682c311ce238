/* The exponential, and the losses that are made of it, in loops that the compiler can vectorise.
 *
 * Without AVX-512, NumPy calls the C library for each value, which then costs more than a pass over
 * a table's features. These functions are within two units of the last place. */

#include <float.h>

#include "kernels.h"

#define LN2_HIGH 0x1.62e42fee00000p-1 /* its product with an exponent is exact */
#define LN2_LOW 0x1.a39ef35793c76p-33
#define ROUNDER 0x1.8p52 /* added to a number, it leaves the nearest integer in the low bits */
#define ROOT_HALF_BITS 0x3fe6a09e667f3bcdULL
#define MAX_EXPONENT 700.0 /* as in losses/logistic.py */

INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* exp(x) − `less`, which is 0 or 1, for |x| ≤ MAX_EXPONENT. It is 2^k times the Taylor series at the
 * rest of x, which is under ln 2 / 2. */
INLINE double exp_less(double x, double less) {
    const double rounded = x * M_LOG2E + ROUNDER;
    const double k = rounded - ROUNDER;
    const double r = x - k * LN2_HIGH - k * LN2_LOW;
    const double r2 = r * r, r4 = r2 * r2;
    const double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    const double middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    const double high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    const double series = r + r2 * (low + r4 * (middle + r4 * high));
    const double power = from_bits((bits_of(rounded) + 1023) << 52);
    return power * series + (power - less);
}

/* log(x + lost), for a normal x > 0 and what its rounding has lost. x is 2^k·m with m near 1, and
 * log m = 2 artanh((m − 1) / (m + 1)). */
INLINE double logarithm(double x, double lost) {
    const uint64_t biased = (bits_of(x) + (bits_of(1.0) - ROOT_HALF_BITS)) >> 52; /* k + 1023 */
    const double k = from_bits(bits_of(ROUNDER) + biased) - (ROUNDER + 1023);
    const double shrink = from_bits((2046 - biased) << 52);
    const double m = x * shrink;
    const double s = ((m - 1) + lost * shrink) / (m + 1);
    const double q = s * s, q2 = q * q, q4 = q2 * q2;
    const double low = (1. / 3 + q * (1. / 5)) + q2 * (1. / 7 + q * (1. / 9));
    const double middle = (1. / 11 + q * (1. / 13)) + q2 * (1. / 15 + q * (1. / 17));
    const double series = low + q4 * (middle + q4 * (1. / 19 + q * (1. / 21)));
    return k * LN2_HIGH + (2 * s + (2 * s * q * series + k * LN2_LOW));
}

INLINE double within(double x, double limit) {
    const double below = x > limit ? limit : x;
    return below < -limit ? -limit : below;
}

/* out = exp(rate · x), with the exponent held within ±limit, which is at most MAX_EXPONENT. */
VECTORISED void limited_exp(const double *x, int64_t n, double rate, double limit, double *out) {
#pragma omp simd
    for (int64_t i = 0; i < n; i++) out[i] = exp_less(within(rate * x[i], limit), 0);
}

/* `Logistic.derivatives` */
VECTORISED void logistic_derivatives(const double *u, const double *y, int64_t n, double *slopes,
                                     double *curvatures) {
#pragma omp simd
    for (int64_t i = 0; i < n; i++) {
        const double odds_on = exp_less(within(y[i] * u[i], MAX_EXPONENT), 0);
        const double wrong = 1 / (1 + odds_on);
        slopes[i] = -y[i] * wrong;
        curvatures[i] = wrong * (odds_on * wrong);
    }
}

/* `Logistic.measure`, whose docstring has the four tallies. */
VECTORISED void logistic_measure(const double *u, const double *y, const double *weights, int64_t n,
                                 double long_odds, double *values, double *slopes, double *tallies) {
    double positive = 0, negative = 0, long_loss = 0, errors = 0;
#pragma omp simd reduction(+ : positive, negative, long_loss, errors)
    for (int64_t i = 0; i < n; i++) {
        const double error = -y[i] * u[i];
        const double held = within(error, MAX_EXPONENT);
        const double odds = exp_less(held, 0) * (error < -MAX_EXPONENT ? 0.0 : 1.0);
        const double beyond = error - held;
        const double sum = 1 + odds;
        const double value = logarithm(sum, odds - (sum - 1)) + (beyond > 0 ? beyond : 0);
        const double is_long = odds > long_odds ? 1.0 : 0.0;
        const double half = weights[i] * (odds * (1 - is_long)) / 2;
        values[i] = value;
        slopes[i] = -y[i] * odds / sum;
        positive += half * (1 + y[i]);
        negative += half * (1 - y[i]);
        long_loss += is_long * weights[i] * value;
        errors += (error >= 0 ? 1.0 : 0.0) * (weights[i] > 0 ? 1.0 : 0.0);
    }
    tallies[0] = positive;
    tallies[1] = negative;
    tallies[2] = long_loss;
    tallies[3] = errors;
}

/* `_weigh` of objective/evaluation.py. `slopes` is (outputs, n); two `groups` need one output. */
VECTORISED void weigh(const double *values, const double *slopes, const double *weights,
                      int64_t has_test, const double *test, int64_t n, int64_t outputs,
                      int64_t groups, double *restrict out, double *sums) {
    double loss = 0, score = 0;
    if (groups == 2) {
#pragma omp simd reduction(+ : loss, score)
        for (int64_t i = 0; i < n; i++) {
            const double slope = weights[i] * slopes[i];
            const double negative = slope < 0 ? slope : 0;
            out[i] = negative;
            out[n + i] = slope - negative;
            loss += weights[i] * values[i];
            score += test[i] * values[i];
        }
    } else {
        for (int64_t k = 0; k < outputs; k++)
            for (int64_t i = 0; i < n; i++) out[k * n + i] = weights[i] * slopes[k * n + i];
        loss = dot(weights, values, n);
        score = has_test ? dot(test, values, n) : 0;
    }
    sums[0] += loss;
    sums[1] += has_test ? score : 0;
}

#define RUN 512 /* samples at a time: their positive targets are packed, to be vectorised too */

typedef struct { /* losses/log_link.py has the formulas */
    double a, b, limit, lowest, highest, least_target;
} LogLink;

/* The integral of exp(rate·t) from 0 to x. */
INLINE double growth(int is_curved, double rate, double x) {
    return is_curved ? exp_less(within(rate * x, MAX_EXPONENT), 1) / rate : x;
}

/* `has_a` and `has_b` are constants, so that a Poisson or gamma loss computes one exponential. */
INLINE double log_link_run(int has_a, int has_b, LogLink k, const double *u, const double *y,
                           const double *weights, int n, double *values, double *slopes) {
    double tally = 0;
#pragma omp simd reduction(+ : tally)
    for (int i = 0; i < n; i++) {
        const double A = has_a ? exp_less(within(k.a * u[i], k.limit), 0) : 1;
        const double B = y[i] * (has_b ? exp_less(within(-k.b * u[i], k.limit), 0) : 1);
        slopes[i] = A - B;
        values[i] = has_a ? A * (1 / k.a) : 0;
        tally += weights[i] * ((A - B) * (A - B) / (k.a * A + k.b * B));
    }
    int places[RUN], count = 0;
#pragma GCC unroll 4
    for (int i = 0; i < n; i++) {
        places[count] = i;
        count += y[i] > k.least_target;
    }
    double packed_u[RUN], packed_y[RUN];
    for (int i = 0; i < count; i++) {
        packed_u[i] = u[places[i]];
        packed_y[i] = y[places[i]];
    }
#pragma omp simd
    for (int i = 0; i < count; i++) {
        const double log_y = logarithm(packed_y[i] > DBL_MIN ? packed_y[i] : DBL_MIN, 0);
        const double below = packed_u[i] > k.highest ? k.highest : packed_u[i];
        const double excess = (below < k.lowest ? k.lowest : below) - log_y;
        const double size = !has_a ? 1 : has_b ? exp_less(within(k.a * log_y, MAX_EXPONENT), 0) : packed_y[i];
        const double value = size * (growth(has_a, k.a, excess) - growth(has_b, -k.b, excess));
        packed_u[i] = value > 0 ? value : 0;
    }
    for (int i = 0; i < count; i++) values[places[i]] = packed_u[i];
    return tally;
}

/* `LogLink.measure`. Returns its tally. */
VECTORISED double log_link_measure(const LogLink *k, const double *u, const double *y,
                                   const double *weights, int64_t n, double *values, double *slopes) {
    double tally = 0;
    for (int64_t i = 0; i < n; i += RUN) {
        const int run = n - i < RUN ? n - i : RUN;
        if (k->b == 0) tally += log_link_run(1, 0, *k, u + i, y + i, weights + i, run, values + i, slopes + i);
        else if (k->a == 0) tally += log_link_run(0, 1, *k, u + i, y + i, weights + i, run, values + i, slopes + i);
        else tally += log_link_run(1, 1, *k, u + i, y + i, weights + i, run, values + i, slopes + i);
    }
    return tally;
}
