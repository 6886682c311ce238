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

#define BUNDLE 3 /* vectors per pass over a group: their sums fill 12 of AVX2's 16 registers */

/* From wide.c. Each does as many of the n values as suit it, perhaps none, and returns how many. */

/* out += Σ_g w[g] x[g] */
int64_t bytes_add(const void *const *x, const double *w, int64_t n, double *out);
/* sum += Σ h (x − centre)² */
int64_t bytes_squares(const void *x, double centre, const double *h, int64_t n, double *sum);
/* r += step · h ∘ x, and then sum += next · r. A NULL h is all ones. `later` is only fetched. */
int64_t bytes_step(const uint8_t *x, float step, const float *h, const uint8_t *next,
                   const uint8_t *later, int64_t n, float *r, float *sum);
/* sums[r][g] += x[g] · v[r], for up to BUNDLE vectors that lie `stride` apart */
int64_t group_dots(int kind, const void *const *x, const double *v, int64_t stride, int vectors,
                   int64_t n, double sums[][GROUP]);

/* KINDS in matrix/chunks.py: dense values, compressed columns, and categorical codes. */
enum { UINT8, FLOAT32, FLOAT64, SPARSE, CODES8, CODES16, CODES32 };

typedef struct { /* a block of a slab's columns; data/slabs.py describes the arrays */
    int64_t kind, count, stride;
    const int64_t *features; /* of each of the `count` columns or levels */
    const void *values;      /* or the codes */
    const int32_t *rows;
    const int64_t *starts;
} Block;

typedef struct { /* the rows [first, last) of a slab, which are a chunk's rows from `offset` on */
    const Block *blocks;
    int64_t block_count, slab_rows, first, last, offset;
} Tile;

/* The arguments that every product starts with: a chunk of rows, and `count` chosen columns.
 * Feature j is the column `places[j + 1]`; for those not chosen, and for j = -1, that is `count`.
 * So arrays with a value for each column have a spare one at the end. */
#define MATRIX const Tile *tiles, int64_t tile_count, const int32_t *places, int64_t count
#define PLACE(block, j) places[(block)->features[j] + 1]

#define FOR_BLOCKS(tile, block) \
    for (const Block *block = (tile)->blocks; block < (tile)->blocks + (tile)->block_count; block++)
#define FOR_TILES(tile) for (const Tile *tile = tiles; tile < tiles + tile_count; tile++)

/* Calls `function` with the kind as a constant, so that each gets a loop of its own. */
#define BY_KIND(kind, function, ...)                         \
    ((kind) == UINT8     ? function(UINT8, __VA_ARGS__)      \
     : (kind) == FLOAT32 ? function(FLOAT32, __VA_ARGS__)    \
                         : function(FLOAT64, __VA_ARGS__))
#define BY_CODES(kind, function, ...)                        \
    ((kind) == CODES8    ? function(CODES8, __VA_ARGS__)     \
     : (kind) == CODES16 ? function(CODES16, __VA_ARGS__)    \
                         : function(CODES32, __VA_ARGS__))

INLINE int64_t value_bytes(int kind) { return kind == UINT8 ? 1 : kind == FLOAT32 ? 4 : 8; }

INLINE int64_t code_bytes(int kind) { return kind == CODES8 ? 1 : kind == CODES16 ? 2 : 4; }

/* Dense column j, from the row `first` on. */
INLINE const void *column(int kind, const Block *block, int64_t j, int64_t first) {
    return (const char *)block->values + (j * block->stride + first) * value_bytes(kind);
}

INLINE double value(int kind, const void *values, int64_t i) {
    return kind == UINT8     ? (double)(int32_t)((const uint8_t *)values)[i]
           : kind == FLOAT32 ? (double)((const float *)values)[i]
                             : ((const double *)values)[i];
}

INLINE int64_t code(int kind, const Block *block, int64_t i) {
    return kind == CODES8    ? ((const uint8_t *)block->values)[i]
           : kind == CODES16 ? ((const uint16_t *)block->values)[i]
                             : ((const int32_t *)block->values)[i];
}

/* Whether any of a block's columns or levels is chosen. */
INLINE int has_chosen(const Block *block, const int32_t *places, int64_t count) {
    for (int64_t j = 0; j < block->count; j++)
        if (PLACE(block, j) != count) return 1;
    return 0;
}

/* The position of sparse column j's first entry in a row at or after `row`. */
INLINE int64_t seek(const Tile *tile, const Block *block, int64_t j, int64_t row) {
    int64_t low = block->starts[j], count = block->starts[j + 1] - low;
    if (row == 0 || count == 0) return low;
    if (row == tile->slab_rows) return low + count;
    for (; count > 1; count -= count / 2)
        low += block->rows[low + count / 2 - 1] < row ? count / 2 : 0;
    return low + (block->rows[low] < row);
}

#define FOR_STORED(tile, block, j, at)                                                          \
    for (int64_t at = seek(tile, block, j, (tile)->first), end = seek(tile, block, j, (tile)->last); \
         at < end; at++)

/* Runs the statements for each non-zero entry `x` of a block in a chosen column `c` and a row `i`
 * of the chunk for which `wanted` holds. Within a column, the rows ascend. */
#define FOR_ENTRIES(tile, block, wanted, ...)                                    \
    do {                                                                         \
        const int64_t shift = (tile)->offset - (tile)->first;                    \
        const int kind = (block)->kind;                                          \
        if (kind > SPARSE) {                                                     \
            if (!has_chosen(block, places, count)) break;                        \
            for (int64_t row = (tile)->first; row < (tile)->last; row++) {       \
                const int64_t i = row + shift;                                   \
                if (!(wanted)) continue;                                         \
                const int64_t c = PLACE(block, code(kind, block, row));          \
                const double x = 1;                                              \
                if (c != count) { (void)i, (void)x; __VA_ARGS__ }                \
            }                                                                    \
            break;                                                               \
        }                                                                        \
        for (int64_t j = 0; j < (block)->count; j++) {                           \
            const int64_t c = PLACE(block, j);                                   \
            if (c == count) continue;                                            \
            if (kind == SPARSE) {                                                \
                FOR_STORED(tile, block, j, at) {                                 \
                    const int64_t i = (block)->rows[at] + shift;                 \
                    const double x = ((const double *)(block)->values)[at];      \
                    if (wanted) { (void)i, (void)x; __VA_ARGS__ }                \
                }                                                                \
                continue;                                                        \
            }                                                                    \
            const void *dense = column(kind, block, j, 0);                       \
            for (int64_t row = (tile)->first; row < (tile)->last; row++) {       \
                const int64_t i = row + shift;                                   \
                if (!(wanted)) continue;                                         \
                const double x = value(kind, dense, row);                        \
                if (x != 0) { __VA_ARGS__ }                                      \
            }                                                                    \
        }                                                                        \
    } while (0)

INLINE double dot(const double *x, const double *y, int64_t n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

INLINE void axpy(double a, const double *restrict x, double *restrict y, int64_t n) {
    for (int64_t i = 0; i < n; i++) y[i] += a * x[i];
}
