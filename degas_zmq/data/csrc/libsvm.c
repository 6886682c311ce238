/* Parses LIBSVM text: `label [qid:n] index:value ... [# comment]` on each line.
 *
 * The text is whole lines, so it ends with '\n'. No loop here steps over a '\n' without
 * comparing with the end, which is why none of the others needs a bound. */
#define _GNU_SOURCE
#include <float.h>
#include <locale.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __APPLE__
#include <xlocale.h>
#endif

/* formats/libsvm.py has a message for each fault, in this order, and the same fields. */
enum fault { NONE, BAD_LABEL, BAD_PAIR, BAD_VALUE, TOO_LARGE, TOO_SMALL, REPEATED, UNORDERED, MIXED };

struct progress {
    int64_t lines, rows, entries, labelled; /* so far */
    int64_t lowest, highest;                /* of the indices seen */
    int64_t least, most;                    /* of the indices allowed */
    int64_t offset;                         /* of the token at fault */
};

static const double POWERS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

static locale_t c_locale;

__attribute__((constructor)) static void make_locale(void) {
    c_locale = newlocale(LC_ALL_MASK, "C", (locale_t)0);
}

static inline bool is_digit(char c) { return (unsigned char)(c - '0') < 10; }
static inline bool is_blank(char c) { return c == ' ' || c == '\t'; }
static inline bool ends_line(char c) { return c == '\n' || c == '#'; }
static inline bool ends_token(char c) { return is_blank(c) || ends_line(c); }

static inline const char *skip_blanks(const char *p) {
    while (is_blank(*p)) p++;
    return p;
}

/* Appends digits to `number`, which wraps after 19 of them. */
static inline const char *digits(const char *p, uint64_t *number) {
    uint64_t n = *number;
    for (; is_digit(*p); p++) n = 10 * n + (uint64_t)(*p - '0');
    *number = n;
    return p;
}

/* Reads digits as a number that sticks once it is past any index or exponent. */
static inline const char *bounded(const char *p, int64_t *number) {
    int64_t n = 0;
    for (; is_digit(*p); p++)
        if (n < INT64_C(1) << 40) n = 10 * n + (*p - '0');
    *number = n;
    return p;
}

/* mantissa × 10^exponent, where one operation on exact operands rounds it correctly. */
static inline bool scale_exactly(uint64_t mantissa, int64_t exponent, double *value) {
    if (exponent < -22 || exponent > 22) return false;
    double power = POWERS[exponent < 0 ? -exponent : exponent];
    if (FLT_EVAL_METHOD == 0 && mantissa <= UINT64_C(1) << 53) {
        *value = exponent < 0 ? (double)mantissa / power : (double)mantissa * power;
        return true;
    }
#if defined(__x86_64__) && LDBL_MANT_DIG == 64
    /* Rounding to 64 bits and then to 53 errs only if the first lands midway between doubles. */
    long double wide = exponent < 0 ? (long double)mantissa / power : (long double)mantissa * power;
    uint64_t bits;
    memcpy(&bits, &wide, sizeof bits);
    *value = (double)wide;
    return (bits & 0x7FF) != 0x400;
#else
    return false;
#endif
}

/* Reads a finite decimal number that fills its token. Returns its end, or NULL. */
static inline const char *number(const char *p, double *value) {
    bool negative = *p == '-';
    p += negative || *p == '+';
    const char *start = p;
    uint64_t mantissa = 0;
    int64_t exponent = 0;
    p = digits(p, &mantissa);
    int64_t count = p - start;
    if (*p == '.') {
        const char *fraction = ++p;
        p = digits(p, &mantissa);
        exponent = fraction - p;
        count -= exponent;
    }
    if (count == 0) return NULL;
    if (*p == 'e' || *p == 'E') {
        bool down = *++p == '-';
        p += down || *p == '+';
        if (!is_digit(*p)) return NULL;
        int64_t written;
        p = bounded(p, &written);
        exponent += down ? -written : written;
    }
    if (!ends_token(*p)) return NULL;
    if (count > 19)
        for (const char *q = start; *q == '0' || *q == '.'; q++) count -= *q == '0';
    if (count > 19 || !scale_exactly(mantissa, exponent, value)) {
        *value = strtod_l(start, NULL, c_locale);
        if (!isfinite(*value)) return NULL;
    }
    if (negative) *value = -*value;
    return p;
}

static const char *skip_query(const char *p) {
    if (strncmp(p, "qid:", 4) != 0) return p;
    while (!ends_token(*p)) p++;
    return skip_blanks(p);
}

/* Reads one sample. Leaves `*at` where it ends, or on the token at fault. */
static inline enum fault sample(const char **at, struct progress *seen, double *label,
                                int32_t *indices, double *values) {
    int64_t index, previous = -1;
    const char *p = *at;
    bool labelled = *bounded(p, &index) != ':' && skip_query(p) == p;
    if (labelled && !(p = number(p, label))) return BAD_LABEL;
    if (seen->rows > 0 && labelled != seen->labelled) return MIXED;
    seen->labelled = labelled;
    for (p = skip_query(skip_blanks(p)); !ends_line(*p); p = skip_blanks(p)) {
        *at = p;
        p = bounded(p, &index);
        if (p == *at || *p != ':') return BAD_PAIR;
        if (index > seen->most) return TOO_LARGE;
        if (index < seen->least) return TOO_SMALL;
        if (index <= previous) return index == previous ? REPEATED : UNORDERED;
        if (!(p = number(p + 1, &values[seen->entries]))) return BAD_VALUE;
        indices[seen->entries++] = (int32_t)index;
        if (index < seen->lowest) seen->lowest = index;
        previous = index;
    }
    if (previous > seen->highest) seen->highest = previous;
    *at = p;
    return NONE;
}

/* How often `byte` occurs: line feeds bound the rows, and colons the entries. */
int64_t libsvm_count(const char *text, int64_t length, int64_t byte) {
    int64_t total = 0, i = 0;
    for (; i + 128 <= length; i += 128) {
        uint8_t run = 0; /* narrow, so that the loop is vectorised bytewise */
        for (int k = 0; k < 128; k++) run += text[i + k] == (char)byte;
        total += run;
    }
    for (; i < length; i++) total += text[i] == (char)byte;
    return total;
}

/* Appends the samples of `text` to the arrays, which have room for those bounds. */
int64_t libsvm_parse(const char *text, int64_t length, struct progress *progress, double *labels,
                     int64_t *indptr, int32_t *indices, double *values) {
    struct progress seen = *progress;
    const char *p = text, *end = text + length;
    enum fault fault = NONE;
    while (p < end) {
        seen.lines++;
        p = skip_blanks(p);
        if (!ends_line(*p)) {
            if ((fault = sample(&p, &seen, &labels[seen.rows], indices, values))) break;
            indptr[++seen.rows] = seen.entries;
        }
        p = (const char *)memchr(p, '\n', (size_t)(end - p)) + 1;
    }
    seen.offset = p - text;
    *progress = seen;
    return fault;
}
