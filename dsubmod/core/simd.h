/* The hot loops, compiled once per instruction set and chosen at run time.
 *
 * Every sum has the same order in every variant, so AVX2, AVX-512 and NEON agree bit for bit. The
 * portable variant agrees too, except for float products, which it fuses only on Arm.
 * A new loop needs a place in simd.c's LOOPS, and a trial in simd_check.c. */
#ifndef DSUBMOD_SIMD_H
#define DSUBMOD_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
    PANEL = 16,    /* columns interleaved in a packed panel: panel[feature * PANEL + column] */
    TILE_ROWS = 8, /* rows multiplied against the panels at once */
    BYTE_BIAS = 64, /* keeps a column's bytes from 1 to 127, so that no pair of products saturates */
    CODE_BLOCK = 32, /* a row of codes has a multiple of so many bytes */
};

/* What a dot product (or, for the euclidean kinds, a squared distance) is turned into. */
enum { DOT, COSINE, COSINE_DISTANCE, EUCLIDEAN, EUCLIDEAN_DISTANCE };

enum { SQRT, LOG, INVERSE, CAPPED };

/* One query's best columns so far, in the order met. Only scores above `threshold` can enter. */
typedef struct {
    float threshold;
    int32_t count;
} Shortlist;

/* Room for twice the list, so that pruning is rare, plus one unconditional vector store. */
static inline ptrdiff_t shortlist_capacity(ptrdiff_t k) {
    return k == 1 ? 1 : (2 * k + PANEL - 1) / PANEL * PANEL + 2 * PANEL;
}

typedef struct {
    const char *name;
    /* out[r * stride + c] = rows[r] . column c, for TILE_ROWS rows and n_panels panels. */
    void (*multiply)(const float *const *rows, const float *panels, ptrdiff_t n_panels,
                     ptrdiff_t n_features, float *out, ptrdiff_t stride);
    /* The same times scales[r], where each float's bytes hold two int16 features instead. With
       offsets they hold four: int8 in the rows, and int8 plus BYTE_BIAS in the panels. offsets[r]
       is what that bias adds to a product, which must itself fit int16.
       Rows past the first n_rows may be skipped. */
    void (*multiply_narrow)(const float *const *rows, const float *scales, const int32_t *offsets,
                            ptrdiff_t n_rows, const float *panels, ptrdiff_t n_panels,
                            ptrdiff_t n_words, float *out, ptrdiff_t stride);
    /* out[i] = query . the 4-bit codes of row rows[i]. May write up to 3 more. */
    void (*code_products)(const int8_t *query, const uint8_t *codes, ptrdiff_t n_bytes,
                          const int32_t *rows, ptrdiff_t n, int32_t *out);
    /* values += bias - shift, for n (a multiple of PANEL) values. Returns the highest. */
    float (*add_bias)(float *values, const float *bias, float shift, ptrdiff_t n);
    /* out[c] = the squared distance from x to column c of one panel, by direct differences. */
    void (*panel_distances)(const float *x, const float *panel, ptrdiff_t n_features, float *out);
    /* Offer the scores of n (a multiple of PANEL) columns to a shortlist of k. */
    void (*offer)(const float *scores, const int32_t *ids, ptrdiff_t n, ptrdiff_t k,
                  Shortlist *list, float *kept_scores, int32_t *kept_ids);
    /* Cut a shortlist to between k and k + slack entries. Ties keep the earliest. */
    void (*prune)(ptrdiff_t k, ptrdiff_t slack, Shortlist *list, float *scores, int32_t *ids);
    /* out[j] = x . rows[j], or their squared distance. */
    void (*compare)(const float *x, const float *rows, ptrdiff_t n, ptrdiff_t n_features,
                    int squared_distance, float *out);
    /* Products to squared distances, in place; -1 marks those lost to cancellation.
     * Returns the number marked. */
    int (*expand)(float *values, const float *norms, float norm, ptrdiff_t n);
    int (*any_above)(const float *values, ptrdiff_t n, float threshold);
    void (*finish)(const float *values, ptrdiff_t n, int kind, float gamma, float *out);
    /* Sum of weights * max(0, min(column, cap) - cover). cap and weights may be NULL. */
    double (*cover_gain)(const float *column, const float *cover, const float *cap,
                         const float *weights, ptrdiff_t n);
    /* List the entries above their cover, of n (a multiple of PANEL), and return their number.
     * Gives up past `most`, having written at most PANEL more. */
    ptrdiff_t (*list_above)(const float *column, const float *cover, const int32_t *ids,
                            ptrdiff_t n, ptrdiff_t most, float *kept_values, int32_t *kept_ids);
    /* cover_gain without a cap, in float32: twice as fast, but equal gains may not tie. */
    double (*rough_cover_gain)(const float *column, const float *cover, const float *weights,
                               ptrdiff_t n);
    /* Sum of weights * (concave(totals + row) - levels). */
    double (*concave_gain)(int kind, const float *row, const double *totals, const double *levels,
                           const double *caps, const double *weights, ptrdiff_t n);
    /* Product of 1 + row * rates. */
    double (*growth)(const float *row, const double *rates, ptrdiff_t n);
    double (*dot_mixed)(const float *a, const double *b, ptrdiff_t n);
    double (*dot_double)(const double *a, const double *b, ptrdiff_t n);
    /* out = row - centre. Returns the largest magnitude in it. */
    float (*subtract)(const float *row, const float *centre, ptrdiff_t n, float *out);
    /* out = values * factor, clipped to 127 either way and rounded, + bias. Returns its sum. */
    int32_t (*to_bytes)(const float *values, ptrdiff_t n, float factor, int32_t bias, int8_t *out);
    /* An orthogonal transform in place, of n values: a power of two, and at least PANEL. */
    void (*hadamard)(float *values, float *spare, ptrdiff_t n);
    /* Put new entries among n (a multiple of PANEL) descending ones, each after its equals, and
     * return the first place that changed, or n. scores[-1] is infinite; ids[-1] may be read. */
    ptrdiff_t (*insert)(const float *new_scores, const int32_t *new_ids, ptrdiff_t n_new,
                        ptrdiff_t n, float *scores, int32_t *ids);
    /* out[c * out_stride + r] = source[r * stride + c] */
    void (*transpose)(const float *source, ptrdiff_t stride, ptrdiff_t n_rows, ptrdiff_t n_columns,
                      float *out, ptrdiff_t out_stride);
} Loops;

extern const Loops portable_loops;

/* The variants that this processor can run, fastest first; NULL past the last. */
const Loops *supported_loops(int rank);

/* The trials of simd_check.c, which one thread may run at a time. The first rounds are small. */
enum { QUICK_ROUNDS = 8 };

/* The name of a loop whose results differ from the portable one's in these rounds, or NULL. */
const char *differing_loop(const Loops *loops, int n_rounds);

/* A hash of all results in these rounds. It is the same for every processor and compiler. */
uint64_t hash_of_trials(const Loops *loops, int n_rounds);

/* log(x) for finite x > 0 to about 1e-15, else NaN. Unlike the library's, it vectorises. */
static inline __attribute__((always_inline)) double inline_log(double x) {
    uint64_t bits, exponent;
    double mantissa, power;
    memcpy(&bits, &x, 8);
    exponent = (bits + 0x00095f619980c433ULL) >> 52; /* leaves a mantissa in [0.707, 1.414) */
    bits -= (exponent - 1023) << 52;
    memcpy(&mantissa, &bits, 8);
    exponent |= 0x4330000000000000ULL; /* as a double: 2^52 + 1023 + the power of two */
    memcpy(&power, &exponent, 8);
    double z = (mantissa - 1) / (mantissa + 1), q = z * z, q2 = q * q, q4 = q2 * q2;
    double low = (1 + q * (1. / 3)) + q2 * (1. / 5 + q * (1. / 7));
    double high = (1. / 9 + q * (1. / 11)) + q2 * (1. / 13 + q * (1. / 15)) + q4 * (1. / 17);
    double result = (power - 4503599627371519.0) * 0.6931471805599453 + 2 * z * (low + q4 * high);
    return x > 0 ? result : NAN;
}

static inline __attribute__((always_inline)) double concave(int kind, double total, double cap) {
    switch (kind) {
    case SQRT: return sqrt(total);
    case LOG: return inline_log(1 + total);
    case INVERSE: return total / (1 + total);
    default: return total < cap ? total : cap;
    }
}

#endif
