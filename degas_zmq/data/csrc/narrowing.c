/* Which stored type holds a run of values, and the copy into it: see narrowing.py. */

#include "narrowing.h"

#include <float.h>
#include <math.h>

#include "vectorised.h"

/* BODY(C's type, an integer as wide, the test for a byte), for the run's type. A flag as wide as
 * the values keeps the vectorised loops from packing and unpacking. */
#define FOR_TYPE(BODY)                                    \
    switch (type) {                                       \
    case U8: BODY(uint8_t, uint8_t, IS_BYTE) break;       \
    case I8: BODY(int8_t, uint8_t, IS_BYTE) break;        \
    case U16: BODY(uint16_t, uint16_t, IS_BYTE) break;    \
    case I16: BODY(int16_t, uint16_t, IS_BYTE) break;     \
    case U32: BODY(uint32_t, uint32_t, IS_BYTE) break;    \
    case I32: BODY(int32_t, uint32_t, IS_BYTE) break;     \
    case U64: BODY(uint64_t, uint64_t, IS_BYTE) break;    \
    case I64: BODY(int64_t, uint64_t, IS_BYTE) break;     \
    case F32: BODY(float, uint32_t, float_is_byte) break; \
    default: BODY(double, uint64_t, double_is_byte)       \
    }

#define IS_BYTE(x) ((x) == (uint8_t)(x))
#define IN_RANGE(x) (((x) >= 0) & ((x) <= 255))

/* Adding the power of two at which the spacing of floats is 1 rounds away a fraction. A cast would
 * be undefined for a value out of range. */
INLINE int float_is_byte(float x) { return IN_RANGE(x) & ((float)(x + 0x1p23f) - 0x1p23f == x); }
INLINE int double_is_byte(double x) { return IN_RANGE(x) & ((double)(x + 0x1p52) - 0x1p52 == x); }
INLINE int is_float(double x) { return ((double)(float)x == x) & (fabs(x) <= FLT_MAX); }
INLINE int is_finite(double x) { return fabs(x) <= DBL_MAX; }

#define ALL(T, FLAG, TEST)                                                           \
    {                                                                                \
        FLAG failed = 0;                                                             \
        for (int64_t i = 0; i < count; i++) failed |= !TEST(((const T *)values)[i]); \
        return !failed;                                                              \
    }
#define HOLDS(T, FLAG, BYTE_TEST)          \
    if (size == 1) ALL(T, FLAG, BYTE_TEST) \
    if (size == 4) ALL(T, FLAG, is_float)  \
    ALL(T, FLAG, is_finite)

/* Whether all `values` are finite, and the stored type of `size` bytes holds them exactly. */
VECTORISED int64_t holds(const void *values, int64_t type, int64_t count, int64_t size) {
    FOR_TYPE(HOLDS)
}

#define COPY(T, STORED) \
    for (int64_t i = 0; i < count; i++) ((STORED *)out)[i] = (STORED)((const T *)values)[i];
#define NARROW(T, FLAG, BYTE_TEST)       \
    if (size == 1) { COPY(T, uint8_t) }  \
    else if (size == 4) { COPY(T, float) } \
    else { COPY(T, double) }

VECTORISED static void copy_run(const void *restrict values, int64_t type, int64_t count,
                                int64_t size, void *restrict out) {
    FOR_TYPE(NARROW)
}

void narrow(const void *values, int64_t type, int64_t count, int64_t size, void *out) {
    copy_run(values, type, count, size, out);
}
