/* Marks for the loops whose speed depends on the compiler. */

#define INLINE static inline __attribute__((always_inline))

/* Compiled twice. The loader picks AVX2 where the processor has it. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif
