/* Values of any real type, on their way to the types of a slab.
 *
 * A `type` is a place in narrowing.py's SOURCE_TYPES. A stored type is known by its `size`:
 * 1 for uint8, 4 for float32 and 8 for float64. */

#include <stdint.h>

enum type { U8, I8, U16, I16, U32, I32, U64, I64, F32, F64 };

static inline int64_t size_of(int64_t type) {
    static const int64_t sizes[] = {1, 1, 2, 2, 4, 4, 8, 8, 4, 8};
    return sizes[type];
}

/* Whether the values that the stored type holds have the same bytes in both. */
static inline int same_bytes(int64_t type, int64_t size) {
    return size == 1 ? type == U8 || type == I8 : type == (size == 4 ? F32 : F64);
}

/* Copies `values` to `out`, whose type must hold them. */
__attribute__((visibility("hidden"))) void narrow(const void *values, int64_t type, int64_t count,
                                                  int64_t size, void *out);
