/* Instantiates simd_loops.h for each instruction set, and says which ones can run here. */
#include "simd.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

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

#include "simd_codes.h"

#define CODE_PRODUCTS code_products_portable
#define NAME(function) function##_portable
#define LABEL "portable"
#define TARGET
#define WIDTH 4
#define BLOCK_ROWS 4
#ifdef __aarch64__
#include <arm_neon.h>
#define FMA(a, b, c) ((VECTOR)vfmaq_f32((float32x4_t)(c), (float32x4_t)(a), (float32x4_t)(b)))
#else
#define FMA(a, b, c) ((a) * (b) + (c))
#endif
#include "simd_loops.h"

#ifdef __x86_64__
#include <immintrin.h>

/* For each 8-bit mask, its set lanes in order: AVX2 has no instruction that compresses. */
static uint8_t set_lanes[256][8];

__attribute__((constructor)) static void fill_set_lanes(void) {
    for (int mask = 0; mask < 256; mask++)
        for (int lane = 0, count = 0; lane < 8; lane++)
            if (mask >> lane & 1) set_lanes[mask][count++] = (uint8_t)lane;
}

#undef CODE_PRODUCTS
#define CODE_PRODUCTS code_products_avx2
#define MULTIPLY_THEN_ADD "vpmaddwd %[b], %[a], %[spare]\n\tvpaddd %[spare], %[sums], %[sums]"

#define NAME(function) function##_avx2
#define LABEL "avx2"
#define TARGET __attribute__((target("avx2,fma,popcnt")))
#define WIDTH 8
#define BLOCK_ROWS 4
#define FMA _mm256_fmadd_ps
#define ADD_PAIRS MULTIPLY_THEN_ADD
#include "simd_loops.h"

#define NAME(function) function##_avx512
#define LABEL "avx512"
#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,fma,popcnt")))
#define WIDTH 16
#define BLOCK_ROWS 8
#define FMA _mm512_fmadd_ps
#define ADD_PAIRS MULTIPLY_THEN_ADD
#include "simd_loops.h"

#define NAME(function) function##_vnni
#define LABEL "avx512-vnni"
#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,fma,popcnt")))
#define WIDTH 16
#define BLOCK_ROWS 8
#define FMA _mm512_fmadd_ps
#define ADD_PAIRS "vpdpwssd %[b], %[a], %[sums]"
#include "simd_loops.h"
#endif

const Loops *supported_loops(int rank) {
#ifdef __x86_64__
    int avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                 __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (avx512 && __builtin_cpu_supports("avx512vnni") && rank-- == 0) return &loops_vnni;
    if (avx512 && rank-- == 0) return &loops_avx512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && rank-- == 0)
        return &loops_avx2;
#endif
    return rank == 0 ? &loops_portable : NULL;
}

void transpose_block(const float *source, ptrdiff_t stride, ptrdiff_t n_rows, ptrdiff_t n_columns,
                     float *out, ptrdiff_t out_stride) {
    ptrdiff_t whole_rows = 0, whole_columns = 0;
#ifdef __x86_64__
    whole_rows = n_rows / 4 * 4;
    whole_columns = n_columns / 4 * 4;
    for (ptrdiff_t c = 0; c < whole_columns; c += 4)
        for (ptrdiff_t r = 0; r < whole_rows; r += 4) {
            __m128 v[4];
            for (int i = 0; i < 4; i++) v[i] = _mm_loadu_ps(source + (r + i) * stride + c);
            _MM_TRANSPOSE4_PS(v[0], v[1], v[2], v[3]);
            for (int i = 0; i < 4; i++) _mm_storeu_ps(out + (c + i) * out_stride + r, v[i]);
        }
#endif
    for (ptrdiff_t c = 0; c < n_columns; c++)
        for (ptrdiff_t r = c < whole_columns ? whole_rows : 0; r < n_rows; r++)
            out[c * out_stride + r] = source[r * stride + c];
}
