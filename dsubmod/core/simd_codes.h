/* Products of an int8 query with rows of 4-bit codes. They are integers, so all variants agree.
 *
 * Byte j of a row holds feature j in its low half and feature n_bytes + j in its high half. */

static void code_products_portable(const int8_t *query, const uint8_t *codes, ptrdiff_t n_bytes,
                                   const int32_t *rows, ptrdiff_t n, int32_t *out) {
    for (ptrdiff_t i = 0; i < n; i++) {
        const uint8_t *row = codes + rows[i] * n_bytes;
        int32_t total = 0;
        for (ptrdiff_t j = 0; j < n_bytes; j++)
            total += (int16_t)((row[j] & 15) * query[j] + (row[j] >> 4) * query[n_bytes + j]);
        out[i] = total;
    }
}

#ifdef __x86_64__
#define LOAD(pointer) _mm256_loadu_si256((const __m256i *)(pointer))

__attribute__((target("avx2"))) INLINE void store_four_sums(const __m256i *totals, int32_t *out) {
    __m256i halves = _mm256_hadd_epi32(_mm256_hadd_epi32(totals[0], totals[1]),
                                       _mm256_hadd_epi32(totals[2], totals[3]));
    _mm_storeu_si128((__m128i *)out, _mm_add_epi32(_mm256_castsi256_si128(halves),
                                                   _mm256_extracti128_si256(halves, 1)));
}

__attribute__((target("avx2"))) static void
code_products_avx2(const int8_t *query, const uint8_t *codes, ptrdiff_t n_bytes,
                   const int32_t *rows, ptrdiff_t n, int32_t *out) {
    enum { RUN = 4 * CODE_BLOCK }; /* its 16 products per lane, of up to 15 * 127, fit int16 */
    const __m256i low_half = _mm256_set1_epi8(15), ones = _mm256_set1_epi16(1);
    for (ptrdiff_t i = 0; i < n; i += 4) {
        const uint8_t *row[4];
        __m256i totals[4] = {0};
        UNROLL for (int r = 0; r < 4; r++) row[r] = codes + rows[i + r < n ? i + r : i] * n_bytes;
        for (ptrdiff_t first = 0; first < n_bytes; first += RUN) {
            ptrdiff_t stop = first + RUN < n_bytes ? first + RUN : n_bytes;
            __m256i sums[4] = {0};
            for (ptrdiff_t j = first; j < stop; j += CODE_BLOCK) {
                __m256i for_lows = LOAD(query + j), for_highs = LOAD(query + n_bytes + j);
                UNROLL for (int r = 0; r < 4; r++) {
                    __m256i both = LOAD(row[r] + j);
                    __m256i lows = both & low_half, highs = _mm256_srli_epi16(both, 4) & low_half;
                    sums[r] = _mm256_add_epi16(
                        sums[r], _mm256_add_epi16(_mm256_maddubs_epi16(lows, for_lows),
                                                  _mm256_maddubs_epi16(highs, for_highs)));
                }
            }
            UNROLL for (int r = 0; r < 4; r++)
                totals[r] = _mm256_add_epi32(totals[r], _mm256_madd_epi16(sums[r], ones));
        }
        store_four_sums(totals, out + i);
    }
}

#undef LOAD
#endif

#ifdef __aarch64__
/* Four rows at a time. add(totals, lows, for_lows, highs, for_highs) takes in 16 bytes of one. */
#define CODE_PRODUCTS(add)                                                                        \
    for (ptrdiff_t i = 0; i < n; i += 4) {                                                        \
        const uint8_t *row[4];                                                                    \
        int32x4_t totals[4] = {0};                                                                \
        UNROLL for (int r = 0; r < 4; r++) row[r] = codes + rows[i + r < n ? i + r : i] * n_bytes; \
        for (ptrdiff_t j = 0; j < n_bytes; j += 16) {                                             \
            int8x16_t for_lows = vld1q_s8(query + j), for_highs = vld1q_s8(query + n_bytes + j);  \
            UNROLL for (int r = 0; r < 4; r++) {                                                  \
                uint8x16_t both = vld1q_u8(row[r] + j);                                           \
                totals[r] = add(totals[r], (int8x16_t)(both & 15), for_lows,                      \
                                (int8x16_t)(both >> 4), for_highs);                               \
            }                                                                                     \
        }                                                                                         \
        vst1q_s32(out + i, vpaddq_s32(vpaddq_s32(totals[0], totals[1]),                           \
                                      vpaddq_s32(totals[2], totals[3])));                         \
    }

INLINE int32x4_t add_widened(int32x4_t totals, int8x16_t a, int8x16_t b, int8x16_t c, int8x16_t d) {
    int16x8_t sums = vmlal_high_s8(vmull_s8(vget_low_s8(a), vget_low_s8(b)), a, b);
    return vpadalq_s16(totals, vmlal_high_s8(vmlal_s8(sums, vget_low_s8(c), vget_low_s8(d)), c, d));
}

static void code_products_neon(const int8_t *query, const uint8_t *codes, ptrdiff_t n_bytes,
                               const int32_t *rows, ptrdiff_t n, int32_t *out) {
    CODE_PRODUCTS(add_widened)
}

DOTPROD static void code_products_dotprod(const int8_t *query, const uint8_t *codes,
                                          ptrdiff_t n_bytes, const int32_t *rows, ptrdiff_t n,
                                          int32_t *out) {
#define ADD_DOTS(totals, a, b, c, d) add_dots(add_dots(totals, a, b), c, d)
    CODE_PRODUCTS(ADD_DOTS)
}
#endif
