/* What is summed over the rows while they are converted: see shards/digest.py and shards/sums.py. */

#include <string.h>

#include "mix.h"
#include "vectorised.h"

#define TILE 16384 /* rows whose hashes stay in the cache; fewer would read columns in short runs */
#define LANES 16  /* independent sums, which hide the latency of an addition */
#define PRIME ((UINT64_C(1) << 61) - 1)

/* A value's share of its row's hash. It is 0 for 0, and the same in every type that holds it. */
INLINE uint64_t of_float(float value, uint64_t key) {
    uint32_t bits;
    value += 0.0f; /* -0 is 0 */
    memcpy(&bits, &value, sizeof bits);
    return (uint64_t)bits * (uint32_t)(key | 1);
}

INLINE uint64_t of_double(double value, uint64_t key) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    uint64_t wide = (uint64_t)(uint32_t)bits * (uint32_t)(key >> 32 | 1) +
                    (bits >> 32) * (uint32_t)(key >> 16 | 1);
    uint64_t is_narrow = -(uint64_t)((double)(float)value == value);
    return (of_float((float)value, key) & is_narrow) | (wide & ~is_narrow);
}

INLINE uint64_t key_of(int64_t column) { return mix((uint64_t)(column + 2) * GOLDEN); }

#define GROUP 4 /* columns for each pass over the hashes */

INLINE uint64_t of_stored(int64_t size, const void *column, int64_t i, uint64_t key) {
    return size == 1   ? of_float((float)(int32_t)((const uint8_t *)column)[i], key)
           : size == 4 ? of_float(((const float *)column)[i], key)
                       : of_double(((const double *)column)[i], key);
}

INLINE void hash_columns(int64_t size, int count, const char *values, int64_t stride,
                         const int64_t *columns, int64_t top, int64_t end, uint64_t *restrict hashes) {
    uint64_t keys[GROUP];
    for (int g = 0; g < count; g++) keys[g] = key_of(columns[g]);
    for (int64_t i = top; i < end; i++) {
        uint64_t sum = 0;
        for (int g = 0; g < count; g++) sum += of_stored(size, values + g * stride * size, i, keys[g]);
        hashes[i] += sum;
    }
}

INLINE void hash_tile(int64_t size, const char *values, int64_t stride, const int64_t *columns,
                      int64_t width, int64_t top, int64_t end, uint64_t *restrict hashes) {
    int64_t j = 0;
    for (; j + GROUP <= width; j += GROUP)
        hash_columns(size, GROUP, values + j * stride * size, stride, columns + j, top, end, hashes);
    for (; j < width; j++)
        hash_columns(size, 1, values + j * stride * size, stride, columns + j, top, end, hashes);
}

/* Adds values[j][i] to hashes[i]. A value has `size` bytes: uint8, float or double. */
VECTORISED void hash_dense(const void *values, int64_t size, int64_t stride, const int64_t *columns,
                           int64_t width, int64_t rows, uint64_t *restrict hashes) {
    for (int64_t top = 0; top < rows; top += TILE) {
        int64_t end = top + TILE < rows ? top + TILE : rows;
        if (size == 1) hash_tile(1, values, stride, columns, width, top, end, hashes);
        else if (size == 4) hash_tile(4, values, stride, columns, width, top, end, hashes);
        else hash_tile(8, values, stride, columns, width, top, end, hashes);
    }
}

void hash_sparse(const int64_t *starts, const int32_t *rows, const double *values,
                 const int64_t *columns, int64_t width, uint64_t *hashes) {
    for (int64_t j = 0; j < width; j++) {
        uint64_t key = key_of(columns[j]);
        for (int64_t at = starts[j]; at < starts[j + 1]; at++)
            hashes[rows[at]] += of_double(values[at], key);
    }
}

/* Adds the hash of each row's level. Codes have `size` bytes. */
void hash_codes(const void *codes, int64_t size, int64_t rows, const uint64_t *levels,
                int64_t column, uint64_t *hashes) {
    uint64_t key = key_of(column) | 1;
    for (int64_t i = 0; i < rows; i++) {
        int64_t code = size == 1   ? ((const uint8_t *)codes)[i]
                       : size == 2 ? ((const uint16_t *)codes)[i]
                                   : ((const int32_t *)codes)[i];
        hashes[i] += levels[code] * key;
    }
}

/* The polynomial with these coefficients, highest first, at `point` and modulo PRIME. */
int64_t chain_hashes(const uint64_t *hashes, int64_t rows, int64_t point) {
    uint64_t value = 0;
    for (int64_t i = 0; i < rows; i++) {
        unsigned __int128 product = (unsigned __int128)value * (uint64_t)point;
        value = ((uint64_t)product & PRIME) + (uint64_t)(product >> 61) + (mix(hashes[i]) >> 4);
        value = (value & PRIME) + (value >> 61);
    }
    return (int64_t)(value % PRIME);
}

/* Knuth's two-sum: `low` collects what `high` cannot hold. */
INLINE void add(double *high, double *low, double term) {
    double sum = *high + term, taken = sum - *high;
    *low += (*high - (sum - taken)) + (term - taken);
    *high = sum;
}

/* out[0] + out[1] = Σ factor × values, to twice the precision of a double. `factor` is a power
 * of two. Values are floats or doubles, by `size`. */
VECTORISED void long_sum(const void *values, int64_t size, int64_t count, double factor, double *out) {
    const float *floats = values;
    const double *doubles = values;
    double high[LANES] = {0}, low[LANES] = {0};
    int64_t i = 0;
    if (size == 4)
        for (; i + LANES <= count; i += LANES) {
#pragma omp simd
            for (int k = 0; k < LANES; k++) add(&high[k], &low[k], factor * floats[i + k]);
        }
    else
        for (; i + LANES <= count; i += LANES) {
#pragma omp simd
            for (int k = 0; k < LANES; k++) add(&high[k], &low[k], factor * doubles[i + k]);
        }
    out[0] = out[1] = 0;
    for (; i < count; i++) add(&out[0], &out[1], factor * (size == 4 ? floats[i] : doubles[i]));
    for (int k = 0; k < LANES; k++) {
        add(&out[0], &out[1], high[k]);
        out[1] += low[k];
    }
}
