/* What the compiled loops share. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* One build serves every x86-64 processor: the loader picks a version of each marked function.
 * An older Clang may not export the function's plain name, which is the one that Python looks up. */
#if defined(__x86_64__) && defined(__GLIBC__) && (__GNUC__ >= 12 || __clang_major__ >= 19)
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

#define GROUP 4 /* dense columns per pass over a vector */

/* From bytes.c. Each does as many of the n values as suit it, perhaps none, and returns how many:
 * out += Σ_g w[g] x[g];  sums[g] += x[g]·v;  sum += Σ h (x − centre)². */
int64_t bytes_add(const void *const *x, const double *w, int64_t n, double *out);
int64_t bytes_dot(const void *const *x, const double *v, int64_t n, double *sums);
int64_t bytes_squares(const void *x, double centre, const double *h, int64_t n, double *sum);

enum { UINT8, FLOAT32, FLOAT64, SPARSE }; /* KINDS in data/store.py */

typedef struct { /* `Design.handle` */
    int64_t kind, samples, stride;
    const void *values;
    const int32_t *rows;
    const int64_t *starts;
} Matrix;

/* Calls `function` with the dense kind as a constant, so that each gets a loop of its own. */
#define BY_KIND(kind, function, ...)                         \
    ((kind) == UINT8     ? function(UINT8, __VA_ARGS__)      \
     : (kind) == FLOAT32 ? function(FLOAT32, __VA_ARGS__)    \
                         : function(FLOAT64, __VA_ARGS__))

INLINE const void *column(int kind, const Matrix *a, int64_t j, int64_t first) {
    int64_t size = kind == UINT8 ? 1 : kind == FLOAT32 ? 4 : 8;
    return (const char *)a->values + (j * a->stride + first) * size;
}

INLINE double value(int kind, const void *values, int64_t i) {
    return kind == UINT8     ? (double)(int32_t)((const uint8_t *)values)[i]
           : kind == FLOAT32 ? (double)((const float *)values)[i]
                             : ((const double *)values)[i];
}

/* The position of sparse column j's first entry in a row at or after `row`. */
INLINE int64_t seek(const Matrix *a, int64_t j, int64_t row) {
    int64_t low = a->starts[j], count = a->starts[j + 1] - low;
    if (row == 0 || count == 0) return low;
    if (row == a->samples) return low + count;
    for (; count > 1; count -= count / 2) low += a->rows[low + count / 2 - 1] < row ? count / 2 : 0;
    return low + (a->rows[low] < row);
}

INLINE double dot(const double *x, const double *y, int64_t n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

INLINE void axpy(double a, const double *restrict x, double *restrict y, int64_t n) {
    for (int64_t i = 0; i < n; i++) y[i] += a * x[i];
}
