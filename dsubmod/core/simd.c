/* Instantiates simd_loops.h for each instruction set, and says which ones can run here. */
#include "simd.h"

#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__ /* given a count, it leaves a block's loops rolled and their sums in memory */
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif

/* exp(-x) for x >= 0, to float precision, in operations that vectorise. */
INLINE float exp_negative(float x) {
    float clipped = x < 87.0f ? x : 87.0f;
    int32_t halvings = (int32_t)(clipped * 1.44269504f + 0.5f);
    float r = ((float)halvings * 0.693359375f - clipped) - (float)halvings * 2.12194440e-4f;
    float tail = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
    float series = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * tail)));
    int32_t bits = (127 - halvings) << 23;
    float scale;
    memcpy(&scale, &bits, 4);
    return x < 87.0f ? series * scale : 0.0f;
}

INLINE float clip_cosine(float cosine) { return cosine < -1.0f ? -1.0f : cosine; }

INLINE double sum_lanes(const double *lanes) {
    double total = 0;
    for (int lane = 0; lane < PANEL; lane++) total += lanes[lane];
    return total;
}

/* How many of the vectors that are left go into the next block. Two of 2 beat 3 and 1. */
INLINE ptrdiff_t block_vectors(ptrdiff_t left, ptrdiff_t most) {
    if (most == 4) return 4; /* a whole panel */
    return left == 4 ? 2 : left < most ? left : most;
}

#define VECTORS(width)                                                                            \
    typedef float Floats##width __attribute__((vector_size(4 * width), aligned(4), may_alias));   \
    typedef int32_t Ints##width __attribute__((vector_size(4 * width), aligned(4), may_alias))
VECTORS(4);
VECTORS(8);
VECTORS(16);
#define PASTE(a, b) a##b
#define OF_WIDTH(type, width) PASTE(type, width)
#define VECTOR OF_WIDTH(Floats, WIDTH)
#define PAIRS OF_WIDTH(Ints, WIDTH)
#define PER_PANEL (PANEL / WIDTH)
#define AT(pointer) (*(VECTOR *)(pointer))

/* A table of one set's loops. Some come from another set, where that makes no difference. */
#define LOOPS(label, set, narrow, codes, transpose)                                               \
    {label, multiply_##set, multiply_narrow_##narrow, code_products_##codes, add_bias_##set,      \
     panel_distances_##set, offer_##set, prune_##set, compare_##set, expand_##set,                \
     any_above_##set, finish_##set, cover_gain_##set, list_above_##set, rough_cover_gain_##set,   \
     concave_gain_##set, growth_##set, dot_mixed_##set, dot_double_##set, subtract_##set,         \
     to_bytes_##set, hadamard_##set, insert_##set, transpose}

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include "simd_arm.h"
#endif

#include "simd_codes.h"

static void transpose_singly(const float *source, ptrdiff_t stride, ptrdiff_t n_rows,
                             ptrdiff_t n_columns, float *out, ptrdiff_t out_stride) {
    for (ptrdiff_t c = 0; c < n_columns; c++)
        for (ptrdiff_t r = 0; r < n_rows; r++) out[c * out_stride + r] = source[r * stride + c];
}

#if defined(__x86_64__) || defined(__aarch64__)
static void transpose_in_fours(const float *source, ptrdiff_t stride, ptrdiff_t n_rows,
                               ptrdiff_t n_columns, float *out, ptrdiff_t out_stride) {
    ptrdiff_t whole_rows = n_rows / 4 * 4, whole_columns = n_columns / 4 * 4;
    for (ptrdiff_t c = 0; c < whole_columns; c += 4)
        for (ptrdiff_t r = 0; r < whole_rows; r += 4) {
            Floats4 v[4];
            for (int i = 0; i < 4; i++) v[i] = *(const Floats4 *)(source + (r + i) * stride + c);
#ifdef __x86_64__
            _MM_TRANSPOSE4_PS(v[0], v[1], v[2], v[3]);
#else
            float32x4x2_t even = vzipq_f32(v[0], v[2]), odd = vzipq_f32(v[1], v[3]);
            for (int i = 0; i < 2; i++) {
                v[2 * i] = vzip1q_f32(even.val[i], odd.val[i]);
                v[2 * i + 1] = vzip2q_f32(even.val[i], odd.val[i]);
            }
#endif
            for (int i = 0; i < 4; i++) *(Floats4 *)(out + (c + i) * out_stride + r) = v[i];
        }
    for (ptrdiff_t c = 0; c < n_columns; c++)
        for (ptrdiff_t r = c < whole_columns ? whole_rows : 0; r < n_rows; r++)
            out[c * out_stride + r] = source[r * stride + c];
}
#endif

#define NAME(function) function##_portable
#define TARGET
#define WIDTH 4
#define BLOCK_ROWS 4
#define FLOAT_VECTORS 3
#define NARROW_VECTORS 2 /* of 16 registers, 12 sums would leave none for a product on its way */
#ifdef __aarch64__
#define FMA(a, b, c) ((VECTOR)vfmaq_f32((float32x4_t)(c), (float32x4_t)(a), (float32x4_t)(b)))
#else
#define FMA(a, b, c) ((a) * (b) + (c))
#endif
#include "simd_loops.h"
const Loops portable_loops = LOOPS("portable", portable, portable, portable, transpose_singly);
#undef NAME

#if defined(__x86_64__)

/* For each 8-bit mask, its set lanes in order: AVX2 has no instruction that compresses. */
static uint8_t set_lanes[256][8];

__attribute__((constructor)) static void fill_set_lanes(void) {
    for (int mask = 0; mask < 256; mask++)
        for (int lane = 0, count = 0; lane < 8; lane++)
            if (mask >> lane & 1) set_lanes[mask][count++] = (uint8_t)lane;
}

#undef TARGET
#undef WIDTH
#undef FMA
#define NAME(function) function##_avx2
#define TARGET __attribute__((target("avx2,fma,popcnt")))
#define WIDTH 8
#define FMA _mm256_fmadd_ps
#include "simd_loops.h"
static const Loops avx2_loops = LOOPS("avx2", avx2, avx2, avx2, transpose_in_fours);

#undef NAME
#undef TARGET
#undef WIDTH
#undef FMA
#undef BLOCK_ROWS
#undef NARROW_VECTORS
#define NAME(function) function##_avx512
#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,fma,popcnt")))
#define WIDTH 16
#define FMA _mm512_fmadd_ps
#define BLOCK_ROWS 8
#define NARROW_VECTORS 3
#include "simd_loops.h"
static const Loops avx512_loops = LOOPS("avx512", avx512, avx512, avx2, transpose_in_fours);

#undef NAME
#undef TARGET
#define NAME(function) function##_vnni
#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,fma,popcnt")))
#define ADD_PAIRS "vpdpwssd %[b], %[a], %[sums]"
#define ADD_QUADS "vpdpbusd %[a], %[b], %[sums]"
#include "simd_narrow.h"

/* See simd_codes.h. High halves are multiplied in place, so their sums are 16 times too large. */
TARGET static void code_products_vnni(const int8_t *query, const uint8_t *codes, ptrdiff_t n_bytes,
                                      const int32_t *rows, ptrdiff_t n, int32_t *out) {
    if (n_bytes % sizeof(PAIRS)) {
        code_products_avx2(query, codes, n_bytes, rows, n, out);
        return;
    }
    for (ptrdiff_t i = 0; i < n; i += 4) {
        const uint8_t *row[4];
        PAIRS lows[4] = {0}, highs[4] = {0};
        __m256i totals[4];
        UNROLL for (int r = 0; r < 4; r++) row[r] = codes + rows[i + r < n ? i + r : i] * n_bytes;
        for (ptrdiff_t j = 0; j < n_bytes; j += sizeof(PAIRS)) {
            PAIRS for_lows, for_highs, both;
            memcpy(&for_lows, query + j, sizeof both);
            memcpy(&for_highs, query + n_bytes + j, sizeof both);
            UNROLL for (int r = 0; r < 4; r++) {
                memcpy(&both, row[r] + j, sizeof both);
                lows[r] = add_bytes_vnni(for_lows, both & 0x0F0F0F0F, lows[r]);
                highs[r] = add_bytes_vnni(for_highs, both & ~0x0F0F0F0F, highs[r]);
            }
        }
        UNROLL for (int r = 0; r < 4; r++) {
            union { PAIRS whole; __m256i half[2]; } sums = {lows[r] + (highs[r] >> 4)};
            totals[r] = _mm256_add_epi32(sums.half[0], sums.half[1]);
        }
        store_four_sums(totals, out + i);
    }
}

static const Loops vnni_loops = LOOPS("avx512-vnni", avx512, vnni, vnni, transpose_in_fours);

#elif defined(__aarch64__)

/* For each 4-bit mask, the bytes of its set lanes in order. */
static uint8_t set_bytes[16][16];

__attribute__((constructor)) static void fill_set_bytes(void) {
    for (int mask = 0; mask < 16; mask++)
        for (int byte = 0, count = 0; byte < 16; byte++)
            if (mask >> byte / 4 & 1) set_bytes[mask][count++] = (uint8_t)byte;
}

#undef FMA
#undef FLOAT_VECTORS
#undef NARROW_VECTORS
#define NAME(function) function##_neon
#define NEON
#define FMA(a, b, c) add_multiple(c, b, (a)[0]) /* all lanes of a are equal */
#define LOW_HALVES(words) vmovn_s32((int32x4_t)(words))
#define HIGH_HALVES(words) vshrn_n_s32((int32x4_t)(words), 16)
#define FLOAT_VECTORS 4
#define NARROW_VECTORS 4
#include "simd_loops.h"
static const Loops neon_loops = LOOPS("neon", neon, neon, neon, transpose_in_fours);

#undef NAME
#undef TARGET
#define NAME(function) function##_dotprod
#define TARGET DOTPROD
#define ADD_QUADS "sdot %[sums].4s, %[b].16b, %[a].4b[0]"
#include "simd_narrow.h"
static const Loops dotprod_loops =
    LOOPS("neon-dotprod", neon, dotprod, dotprod, transpose_in_fours);

#endif

const Loops *supported_loops(int rank) {
#if defined(__x86_64__)
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                 __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (avx512 && __builtin_cpu_supports("avx512vnni") && rank-- == 0) return &vnni_loops;
    if (avx512 && rank-- == 0) return &avx512_loops;
    if (avx2 && rank-- == 0) return &avx2_loops;
#elif defined(__aarch64__)
    if (has_dot_products() && rank-- == 0) return &dotprod_loops;
    if (rank-- == 0) return &neon_loops;
#endif
    return rank == 0 ? &portable_loops : NULL;
}
