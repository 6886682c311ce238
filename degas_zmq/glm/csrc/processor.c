/* What the processor can do, in the table that `target_clones` and `__builtin_cpu_supports` read.
 *
 * A compiler's run-time library should fill it. That of Zig's Clang, which setup.py installs where
 * there is no compiler, leaves it empty, and every loop would run in its slowest version. The names
 * and bits are those of GCC's and LLVM's libraries. A feature that is not listed here reads as absent.
 */

#if defined(__clang__) && defined(__x86_64__) && defined(__ELF__)
#include <cpuid.h>

#define HIDDEN __attribute__((visibility("hidden")))
#define ALL(word, bits) (((word) & (bits)) == (bits))

HIDDEN struct {
    unsigned vendor, type, subtype, features;
} __cpu_model;
HIDDEN unsigned __cpu_features2[3];

enum { AVX2 = 1 << 10, FMA = 1 << 14, AVX512DQ = 1 << 22 }; /* in __cpu_model.features */
enum { X86_64_V3 = 1 << 1, X86_64_V4 = 1 << 2 };            /* in __cpu_features2[2] */
enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6 }; /* the registers that the system must save, in XCR0 */

/* The loader may call this before it has linked the library, so it calls nothing. */
HIDDEN __attribute__((constructor)) int __cpu_indicator_init(void) {
    unsigned highest, basic, extended, vendors, saved, a, b, c, d;
    __cpuid(0, highest, b, c, d);
    __cpuid(1, a, b, basic, d);
    if (highest < 7 || !ALL(basic, bit_OSXSAVE)) return 0;
    __cpuid_count(7, 0, a, extended, c, d);
    __cpuid(0x80000001, a, b, vendors, d);
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));

    int v3 = ALL(saved, YMM_STATE) && ALL(basic, bit_AVX | bit_FMA | bit_F16C | bit_MOVBE) &&
             ALL(extended, bit_AVX2 | bit_BMI | bit_BMI2) && ALL(vendors, bit_LZCNT);
    if (!v3) return 0;
    __cpu_model.features |= AVX2 | FMA;
    __cpu_features2[2] |= X86_64_V3;

    unsigned avx512 = bit_AVX512F | bit_AVX512BW | bit_AVX512CD | bit_AVX512DQ | bit_AVX512VL;
    if (!ALL(saved, ZMM_STATE) || !ALL(extended, avx512)) return 0;
    __cpu_model.features |= AVX512DQ;
    __cpu_features2[2] |= X86_64_V4;
    return 0;
}
#endif
