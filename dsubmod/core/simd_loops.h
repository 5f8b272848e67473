/* The bodies of simd.h's loops. simd.c includes this file once per instruction set, with NAME,
 * TARGET, WIDTH (floats per vector), FMA and the shape of a block of products defined: BLOCK_ROWS
 * by FLOAT_VECTORS or NARROW_VECTORS. WIDTH is 16 for AVX-512 and 8 for AVX2; at 4, NEON may be set. */

#include "simd_products.h"
#include "simd_narrow.h"

/* ---- Distances and similarities ---- */

/* The sum of PANEL lanes. */
TARGET INLINE float NAME(add_lanes)(const VECTOR *vectors) {
    typedef float Quad __attribute__((vector_size(16)));
    union { VECTOR vectors[PER_PANEL]; Quad quads[4]; } lanes;
    UNROLL for (int v = 0; v < PER_PANEL; v++) lanes.vectors[v] = vectors[v];
    Quad quad = (lanes.quads[0] + lanes.quads[2]) + (lanes.quads[1] + lanes.quads[3]);
    return (quad[0] + quad[2]) + (quad[1] + quad[3]);
}

TARGET INLINE float NAME(compare_one)(const float *x, const float *y, ptrdiff_t n, int distance) {
    VECTOR sums[PER_PANEL] = {0};
    ptrdiff_t f = 0;
    for (; f + PANEL <= n; f += PANEL)
        UNROLL for (int v = 0; v < PER_PANEL; v++) {
            VECTOR a = AT(x + f + v * WIDTH), b = AT(y + f + v * WIDTH);
            sums[v] += distance ? (a - b) * (a - b) : a * b;
        }
    float total = NAME(add_lanes)(sums);
    for (; f < n; f++) total += distance ? (x[f] - y[f]) * (x[f] - y[f]) : x[f] * y[f];
    return total;
}

TARGET static void NAME(compare)(const float *x, const float *rows, ptrdiff_t n,
                                 ptrdiff_t n_features, int squared_distance, float *out) {
    for (ptrdiff_t j = 0; j < n; j++, rows += n_features)
        out[j] = squared_distance ? NAME(compare_one)(x, rows, n_features, 1)
                                  : NAME(compare_one)(x, rows, n_features, 0);
}

TARGET static int NAME(expand)(float *restrict values, const float *restrict norms, float norm,
                               ptrdiff_t n) {
    int n_marked = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        float both = norm + norms[j], squared = both - 2 * values[j];
        int cancelled = squared < 2e-3f * both;
        values[j] = cancelled ? -1.0f : squared;
        n_marked += cancelled;
    }
    return n_marked;
}

TARGET static int NAME(any_above)(const float *values, ptrdiff_t n, float threshold) {
    int found = 0;
    for (ptrdiff_t j = 0; j < n; j++) found |= values[j] > threshold;
    return found;
}

TARGET static void NAME(finish)(const float *values, ptrdiff_t n, int kind, float gamma,
                                float *out) {
#define EACH(formula) for (ptrdiff_t j = 0; j < n; j++) out[j] = formula; break
    switch (kind) {
    case COSINE: EACH(0.5f + 0.5f * clip_cosine(values[j]));
    case COSINE_DISTANCE: EACH(1.0f - clip_cosine(values[j]));
    case EUCLIDEAN: EACH(exp_negative(gamma * sqrtf(values[j])));
    case EUCLIDEAN_DISTANCE: EACH(sqrtf(values[j]));
    default: EACH(values[j]);
    }
#undef EACH
}

/* ---- Top-k ---- */

/* Bit i is set where lane i exceeds the threshold. */
TARGET INLINE unsigned NAME(above)(VECTOR scores, float threshold) {
#if WIDTH == 16
    return _mm512_cmp_ps_mask(scores, _mm512_set1_ps(threshold), _CMP_GT_OQ);
#elif WIDTH == 8
    return _mm256_movemask_ps(_mm256_cmp_ps(scores, _mm256_set1_ps(threshold), _CMP_GT_OQ));
#elif defined(NEON)
    return vaddvq_u32(vcgtq_f32(scores, vdupq_n_f32(threshold)) & (uint32x4_t){1, 2, 4, 8});
#else
    unsigned mask = 0;
    for (int lane = 0; lane < WIDTH; lane++) mask |= (unsigned)(scores[lane] > threshold) << lane;
    return mask;
#endif
}

TARGET INLINE int NAME(n_above)(VECTOR scores, float threshold) {
#ifdef NEON
    return -vaddvq_s32((int32x4_t)vcgtq_f32(scores, vdupq_n_f32(threshold)));
#else
    return __builtin_popcount(NAME(above)(scores, threshold));
#endif
}

/* Write the masked lanes one after another; may write a whole vector. Returns their number. */
TARGET INLINE int NAME(append)(unsigned mask, VECTOR scores, const int32_t *ids, float *to_scores,
                               int32_t *to_ids) {
#if WIDTH == 16
    _mm512_storeu_si512(to_ids, _mm512_maskz_compress_epi32(mask, _mm512_loadu_si512(ids)));
    _mm512_storeu_ps(to_scores, _mm512_maskz_compress_ps(mask, scores));
    return __builtin_popcount(mask);
#elif WIDTH == 8
    __m256i lanes = _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)set_lanes[mask]));
    _mm256_storeu_si256((__m256i *)to_ids,
                        _mm256_permutevar8x32_epi32(_mm256_loadu_si256((const void *)ids), lanes));
    _mm256_storeu_ps(to_scores, _mm256_permutevar8x32_ps(scores, lanes));
    return __builtin_popcount(mask);
#elif defined(NEON)
    uint8x16_t bytes = vld1q_u8(set_bytes[mask]);
    vst1q_s32(to_ids, (int32x4_t)vqtbl1q_u8((uint8x16_t)vld1q_s32(ids), bytes));
    vst1q_f32(to_scores, (float32x4_t)vqtbl1q_u8((uint8x16_t)scores, bytes));
    return 0x4332322132212110 >> 4 * mask & 7; /* a popcount would go by way of a vector */
#else
    int count = 0;
    for (; mask; mask &= mask - 1, count++) {
        to_scores[count] = scores[__builtin_ctz(mask)];
        to_ids[count] = ids[__builtin_ctz(mask)];
    }
    return count;
#endif
}

/* Lane by lane, a where it is the larger, else b (so a NaN in a is passed over). */
TARGET INLINE VECTOR NAME(larger)(VECTOR a, VECTOR b) {
#if WIDTH == 16
    return _mm512_max_ps(a, b);
#elif WIDTH == 8
    return _mm256_max_ps(a, b);
#else
    __typeof__(a > b) first = a > b;
    return (VECTOR)((first & (__typeof__(first))a) | (~first & (__typeof__(first))b));
#endif
}

TARGET INLINE float NAME(largest)(VECTOR values) {
#if WIDTH == 16
    return _mm512_reduce_max_ps(values);
#elif WIDTH == 8
    __m128 half = _mm_max_ps(_mm256_castps256_ps128(values), _mm256_extractf128_ps(values, 1));
    half = _mm_max_ps(half, _mm_movehl_ps(half, half));
    return _mm_max_ss(half, _mm_movehdup_ps(half))[0];
#elif defined(NEON)
    return vmaxvq_f32(values);
#else
    float best = values[0];
    for (int lane = 1; lane < WIDTH; lane++) best = values[lane] > best ? values[lane] : best;
    return best;
#endif
}

TARGET INLINE ptrdiff_t NAME(count_above)(const float *scores, ptrdiff_t n, float threshold) {
    ptrdiff_t count = 0;
    for (ptrdiff_t j = 0; j < n; j += WIDTH) count += NAME(n_above)(AT(scores + j), threshold);
    return count;
}

/* Bisects on the score: a few vector counts beat a selection full of unpredictable branches. */
TARGET static void NAME(prune)(ptrdiff_t k, ptrdiff_t slack, Shortlist *list, float *scores,
                               int32_t *ids) {
    ptrdiff_t n = list->count, kept = 0;
    if (n <= k + slack) return;
    AT(scores + n) = scores[0] - (VECTOR){0};
    VECTOR highs = AT(scores), negated_lows = -highs;
    for (ptrdiff_t j = WIDTH; j < n; j += WIDTH) {
        highs = NAME(larger)(AT(scores + j), highs);
        negated_lows = NAME(larger)(-AT(scores + j), negated_lows);
    }
    AT(scores + n) = -INFINITY - (VECTOR){0};
    float high = NAME(largest)(highs), low = -NAME(largest)(negated_lows);
    if (NAME(count_above)(scores, n, low) < k) high = low;
    /* At least k scores exceed low; fewer than k exceed high. */
    for (;;) {
        float middle = 0.5f * low + 0.5f * (high < 3e38f ? high : 3e38f);
        if (!(middle > low && middle < high)) break;
        ptrdiff_t count = NAME(count_above)(scores, n, middle);
        if (count >= k && count <= k + slack) {
            for (ptrdiff_t j = 0; j < n; j += WIDTH) {
                VECTOR block = AT(scores + j);
                kept += NAME(append)(NAME(above)(block, middle), block, ids + j, scores + kept,
                                     ids + kept);
            }
            *list = (Shortlist){middle, (int32_t)kept};
            return;
        }
        low = count < k ? low : middle;
        high = count < k ? middle : high;
    }
    ptrdiff_t n_tied = k - NAME(count_above)(scores, n, high);
    for (ptrdiff_t j = 0; j < n; j++)
        if (scores[j] > high || (scores[j] == high && n_tied-- > 0)) {
            scores[kept] = scores[j];
            ids[kept++] = ids[j];
        }
    *list = (Shortlist){high, (int32_t)kept};
}

TARGET static float NAME(add_bias)(float *values, const float *bias, float shift, ptrdiff_t n) {
    VECTOR highs = -INFINITY - (VECTOR){0};
    for (ptrdiff_t j = 0; j < n; j += WIDTH) {
        AT(values + j) = AT(values + j) + AT(bias + j) - shift;
        highs = NAME(larger)(AT(values + j), highs);
    }
    return NAME(largest)(highs);
}

TARGET static void NAME(panel_distances)(const float *x, const float *panel, ptrdiff_t n_features,
                                         float *out) {
    VECTOR sums[PER_PANEL] = {0};
    for (ptrdiff_t f = 0; f < n_features; f++)
        UNROLL for (int v = 0; v < PER_PANEL; v++) {
            VECTOR difference = AT(panel + f * PANEL + v * WIDTH) - x[f];
            sums[v] += difference * difference;
        }
    UNROLL for (int v = 0; v < PER_PANEL; v++) AT(out + v * WIDTH) = sums[v];
}

TARGET INLINE void NAME(offer_best)(const float *values, const int32_t *ids, ptrdiff_t n,
                                    Shortlist *list, float *score, int32_t *id) {
    VECTOR highs = list->threshold - (VECTOR){0};
    for (ptrdiff_t j = 0; j < n; j += WIDTH) highs = NAME(larger)(AT(values + j), highs);
    if (!NAME(above)(highs, list->threshold)) return;
    float best = NAME(largest)(highs);
    for (ptrdiff_t j = 0; j < n; j += WIDTH) {
        VECTOR scores = AT(values + j);
        unsigned mask = NAME(above)(scores, -INFINITY) & ~NAME(above)(-scores, -best);
        if (mask) {
            *list = (Shortlist){best, 1};
            *score = best;
            *id = ids[j + __builtin_ctz(mask)];
            return;
        }
    }
}

TARGET static void NAME(offer)(const float *values, const int32_t *ids, ptrdiff_t n, ptrdiff_t k,
                               Shortlist *list, float *kept_scores, int32_t *kept_ids) {
    if (k == 1) {
        NAME(offer_best)(values, ids, n, list, kept_scores, kept_ids);
        return;
    }
    ptrdiff_t full = shortlist_capacity(k) - 2 * PANEL, count = list->count;
    float threshold = list->threshold;
    for (ptrdiff_t j = 0; j < n; j += WIDTH) {
        VECTOR scores = AT(values + j);
        count += NAME(append)(NAME(above)(scores, threshold), scores, ids + j, kept_scores + count,
                              kept_ids + count);
        if (count > full) {
            list->count = (int32_t)count;
            NAME(prune)(k, k / 4, list, kept_scores, kept_ids);
            count = list->count;
            threshold = list->threshold;
        }
    }
    list->count = (int32_t)count;
}

#include "simd_search.h"

/* ---- Gains ---- */

/* Returns the sum of term(i) over i < n, in PANEL double lanes that the compiler vectorises. */
#define RETURN_SUM(term)                                                                          \
    do {                                                                                          \
        double lanes[PANEL] = {0};                                                                \
        ptrdiff_t start = 0, i;                                                                   \
        for (; start + PANEL <= n; start += PANEL)                                                \
            _Pragma("GCC unroll 1") for (int lane = 0; lane < PANEL; lane++)                      \
                i = start + lane, lanes[lane] += (term);                                          \
        for (i = start; i < n; i++) lanes[i - start] += (term);                                   \
        return sum_lanes(lanes);                                                                  \
    } while (0)

/* Differences of floats are exact in double, so gains that are equal on paper tie here too. */
TARGET INLINE double NAME(cover_sum)(const float *column, const float *cover, const float *cap,
                                     const float *weights, ptrdiff_t n) {
    typedef float Half __attribute__((vector_size(2 * WIDTH), aligned(4), may_alias));
    typedef double Wide __attribute__((vector_size(4 * WIDTH)));
    union { Wide vectors[2 * PER_PANEL]; double lanes[PANEL]; } sums = {0};
#if WIDTH == 16
#define WIDEN(half) ((Wide)_mm512_cvtps_pd(half))
#elif WIDTH == 8
#define WIDEN(half) ((Wide)_mm256_cvtps_pd(half))
#elif defined(NEON)
#define WIDEN(half) ((Wide)vcvt_f64_f32((float32x2_t)(half)))
#else
#define WIDEN(half) __builtin_convertvector(half, Wide)
#endif
    ptrdiff_t i = 0;
    for (; i + PANEL <= n; i += PANEL) {
        __builtin_prefetch(column + i + 512);
        UNROLL for (int v = 0; v < PER_PANEL; v++) {
            ptrdiff_t at = i + v * WIDTH;
            union { VECTOR whole; Half halves[2]; } raised = {AT(column + at)};
            if (cap) raised.whole = -NAME(larger)(-raised.whole, -AT(cap + at));
            raised.whole = NAME(larger)(raised.whole, AT(cover + at));
            UNROLL for (int h = 0; h < 2; h++, at += WIDTH / 2) {
                Wide rise = WIDEN(raised.halves[h]) - WIDEN(*(const Half *)(cover + at));
                if (weights) rise *= WIDEN(*(const Half *)(weights + at));
                sums.vectors[2 * v + h] += rise;
            }
        }
    }
#undef WIDEN
    double total = sum_lanes(sums.lanes);
    for (; i < n; i++) {
        float value = cap && cap[i] < column[i] ? cap[i] : column[i];
        if (value > cover[i]) total += ((double)value - cover[i]) * (weights ? weights[i] : 1);
    }
    return total;
}

TARGET static double NAME(cover_gain)(const float *column, const float *cover, const float *cap,
                                      const float *weights, ptrdiff_t n) {
    if (!cap && !weights) return NAME(cover_sum)(column, cover, NULL, NULL, n);
    return NAME(cover_sum)(column, cover, cap, weights, n);
}

TARGET static ptrdiff_t NAME(list_above)(const float *column, const float *cover,
                                         const int32_t *ids, ptrdiff_t n, ptrdiff_t most,
                                         float *kept_values, int32_t *kept_ids) {
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < n && count <= most; i += WIDTH) {
        __builtin_prefetch(column + i + 512);
        count += NAME(append)(NAME(above)(AT(column + i) - AT(cover + i), 0), AT(column + i),
                              ids + i, kept_values + count, kept_ids + count);
    }
    return count;
}

TARGET static double NAME(rough_cover_gain)(const float *column, const float *cover,
                                            const float *weights, ptrdiff_t n) {
    union { VECTOR vectors[2 * PER_PANEL]; float lanes[2 * PANEL]; } sums = {0};
    ptrdiff_t i = 0;
    for (; i + 2 * PANEL <= n; i += 2 * PANEL)
        UNROLL for (int v = 0; v < 2 * PER_PANEL; v++) {
            ptrdiff_t at = i + v * WIDTH;
            VECTOR rise = NAME(larger)(AT(column + at) - AT(cover + at), (VECTOR){0});
            if (weights) rise *= AT(weights + at);
            sums.vectors[v] += rise;
        }
    float rest[2 * PANEL] = {0};
    for (int lane = 0; lane < n - i; lane++) {
        float rise = column[i + lane] - cover[i + lane];
        rest[lane] = (rise > 0 ? rise : 0) * (weights ? weights[i + lane] : 1);
    }
    UNROLL for (int v = 0; v < 2 * PER_PANEL; v++) sums.vectors[v] += AT(rest + v * WIDTH);
    UNROLL for (int v = 0; v < PER_PANEL; v++) sums.vectors[v] += sums.vectors[PER_PANEL + v];
    return NAME(add_lanes)(sums.vectors);
}

TARGET static double NAME(concave_gain)(int kind, const float *row, const double *totals,
                                        const double *levels, const double *caps,
                                        const double *weights, ptrdiff_t n) {
#define RISE(kind) weights[i] * (concave(kind, totals[i] + row[i], caps[i]) - levels[i])
    switch (kind) {
    case SQRT: RETURN_SUM(RISE(SQRT));
    case LOG: RETURN_SUM(RISE(LOG));
    case INVERSE: RETURN_SUM(RISE(INVERSE));
    default: RETURN_SUM(RISE(CAPPED));
    }
#undef RISE
}

TARGET static double NAME(growth)(const float *row, const double *rates, ptrdiff_t n) {
    double lanes[PANEL], product = 1;
    ptrdiff_t i = 0;
    for (int lane = 0; lane < PANEL; lane++) lanes[lane] = 1;
    for (; i + PANEL <= n; i += PANEL)
        _Pragma("GCC unroll 1") for (int lane = 0; lane < PANEL; lane++)
            lanes[lane] *= 1 + row[i + lane] * rates[i + lane];
    for (; i < n; i++) product *= 1 + row[i] * rates[i];
    UNROLL for (int half = PANEL / 2; half; half /= 2)
        UNROLL for (int lane = 0; lane < half; lane++) lanes[lane] *= lanes[lane + half];
    return product * lanes[0];
}

TARGET static double NAME(dot_mixed)(const float *a, const double *b, ptrdiff_t n) {
    RETURN_SUM(a[i] * b[i]);
}

TARGET static double NAME(dot_double)(const double *a, const double *b, ptrdiff_t n) {
    RETURN_SUM(a[i] * b[i]);
}
