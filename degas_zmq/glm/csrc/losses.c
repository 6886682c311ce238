/* The exponential and the logistic loss, in loops that the compiler can vectorise.
 *
 * Without AVX-512, NumPy calls the C library for each value, which then costs more than a pass over
 * a table's features. These functions are within two units of the last place. */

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

/* For |x| ≤ MAX_EXPONENT: 2^k times the Taylor series at the rest, which is under ln 2 / 2. */
INLINE double exponential(double x) {
    const double rounded = x * M_LOG2E + ROUNDER;
    const double k = rounded - ROUNDER;
    const double r = x - k * LN2_HIGH - k * LN2_LOW;
    const double r2 = r * r, r4 = r2 * r2;
    const double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    const double middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    const double high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    const double series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
    return series * from_bits((bits_of(rounded) + 1023) << 52);
}

/* log(1 + x) for x ≥ 0. The sum is 2^k·m with m near 1, and log m = 2 artanh((m − 1) / (m + 1)). */
INLINE double log_of_one_plus(double x) {
    const double sum = 1 + x;
    const uint64_t exponent = (bits_of(sum) - ROOT_HALF_BITS) >> 52;
    const double k = from_bits(bits_of(ROUNDER) + exponent) - ROUNDER;
    const double m = from_bits(bits_of(sum) - (exponent << 52));
    const double lost = (x - (sum - 1)) * from_bits((1023 - exponent) << 52); /* by the sum, in m */
    const double s = ((m - 1) + lost) / (m + 1);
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
    for (int64_t i = 0; i < n; i++) out[i] = exponential(within(rate * x[i], limit));
}

/* `Logistic.measure`, whose docstring has the four tallies. */
VECTORISED void logistic_measure(const double *u, const double *y, const double *weights, int64_t n,
                                 double long_odds, double *values, double *slopes, double *tallies) {
    double positive = 0, negative = 0, long_loss = 0, errors = 0;
#pragma omp simd reduction(+ : positive, negative, long_loss, errors)
    for (int64_t i = 0; i < n; i++) {
        const double error = -y[i] * u[i];
        const double held = within(error, MAX_EXPONENT);
        const double odds = exponential(held) * (error < -MAX_EXPONENT ? 0.0 : 1.0);
        const double beyond = error - held;
        const double value = log_of_one_plus(odds) + (beyond > 0 ? beyond : 0);
        const double is_long = odds > long_odds ? 1.0 : 0.0;
        const double half = weights[i] * (odds * (1 - is_long)) / 2;
        values[i] = value;
        slopes[i] = -y[i] * odds / (1 + odds);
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
