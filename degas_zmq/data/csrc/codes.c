/* Columns of codes, which are integers of `size` bytes and not negative: see codes.py. */

#include <stdint.h>

#include "vectorised.h"

INLINE int64_t code_at(const void *codes, int64_t size, int64_t i) {
    return size == 1   ? ((const uint8_t *)codes)[i]
           : size == 2 ? ((const uint16_t *)codes)[i]
           : size == 4 ? ((const uint32_t *)codes)[i]
                       : ((const int64_t *)codes)[i];
}

INLINE void count_sized(const void *codes, int64_t size, int64_t rows, int64_t *restrict counts) {
#pragma GCC unroll 4
    for (int64_t i = 0; i < rows; i++) counts[code_at(codes, size, i)]++;
}

/* Adds the rows of each code to `counts`. */
void count_codes(const void *codes, int64_t size, int64_t rows, int64_t *counts) {
    if (size == 1) count_sized(codes, 1, rows, counts);
    else if (size == 2) count_sized(codes, 2, rows, counts);
    else if (size == 4) count_sized(codes, 4, rows, counts);
    else count_sized(codes, 8, rows, counts);
}

#define RECODE(T) \
    for (int64_t i = 0; i < rows; i++) ((T *)out)[i] = ((const T *)table)[code_at(codes, size, i)];

INLINE void recode_sized(const void *codes, int64_t size, int64_t rows, const void *table,
                         int64_t out_size, void *restrict out) {
    if (out_size == 1) { RECODE(uint8_t) }
    else if (out_size == 2) { RECODE(uint16_t) }
    else { RECODE(int32_t) }
}

/* out[i] = table[codes[i]]. Both `table` and `out` have values of `out_size` bytes. */
void recode(const void *codes, int64_t size, int64_t rows, const void *table, int64_t out_size,
            void *out) {
    if (size == 1) recode_sized(codes, 1, rows, table, out_size, out);
    else if (size == 2) recode_sized(codes, 2, rows, table, out_size, out);
    else if (size == 4) recode_sized(codes, 4, rows, table, out_size, out);
    else recode_sized(codes, 8, rows, table, out_size, out);
}
