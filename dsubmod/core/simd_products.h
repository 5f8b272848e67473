/* Tiles of products in float32, int16 and int8. Part of simd_loops.h. */

/* BLOCK_ROWS x n_vectors accumulators stay in registers; n_vectors is a constant 1, 2 or 3. */
TARGET INLINE void NAME(multiply_block)(const float *const *rows, const float *panels,
                                        ptrdiff_t first, int n_vectors, ptrdiff_t n_features,
                                        float *out, ptrdiff_t stride) {
    VECTOR sums[BLOCK_ROWS][3], columns[3];
    const float *sources[3];
    UNROLL for (int v = 0; v < n_vectors; v++) {
        ptrdiff_t at = first + v;
        sources[v] = panels + at / PER_PANEL * n_features * PANEL + at % PER_PANEL * WIDTH;
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) sums[r][v] = (VECTOR){0};
    }
    for (ptrdiff_t f = 0; f < n_features; f++) {
        UNROLL for (int v = 0; v < n_vectors; v++) columns[v] = AT(sources[v] + f * PANEL);
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) {
            VECTOR value = rows[r][f] - (VECTOR){0};
            UNROLL for (int v = 0; v < n_vectors; v++)
                sums[r][v] = FMA(value, columns[v], sums[r][v]);
        }
    }
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++)
        UNROLL for (int v = 0; v < n_vectors; v++)
            AT(out + r * stride + (first + v) * WIDTH) = sums[r][v];
}

TARGET static void NAME(multiply)(const float *const *rows, const float *panels,
                                  ptrdiff_t n_panels, ptrdiff_t n_features, float *out,
                                  ptrdiff_t stride) {
    ptrdiff_t n_vectors = n_panels * PER_PANEL;
    for (ptrdiff_t v = 0; v < n_vectors;) {
        ptrdiff_t left = n_vectors - v, step = left == 4 ? 2 : left < 3 ? left : 3;
        for (int r = 0; r < TILE_ROWS; r += BLOCK_ROWS) {
            float *to = out + r * stride;
            if (step == 3) NAME(multiply_block)(rows + r, panels, v, 3, n_features, to, stride);
            if (step == 2) NAME(multiply_block)(rows + r, panels, v, 2, n_features, to, stride);
            if (step == 1) NAME(multiply_block)(rows + r, panels, v, 1, n_features, to, stride);
        }
        v += step;
    }
}

typedef int32_t NAME(pairs) __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
#define PAIRS NAME(pairs)

/* sums + the dot products of the two int16 in each lane of a and b. */
TARGET INLINE PAIRS NAME(add_pairs)(PAIRS a, PAIRS b, PAIRS sums) {
#ifdef ADD_PAIRS
    PAIRS spare; /* with intrinsics, compilers reorder the integer sums and then spill them */
    __asm__(ADD_PAIRS : [sums] "+v"(sums), [spare] "=v"(spare) : [a] "v"(a), [b] "v"(b));
    return sums;
#else
    typedef uint32_t Bits __attribute__((vector_size(4 * WIDTH)));
    PAIRS lows = ((PAIRS)((Bits)a << 16) >> 16) * ((PAIRS)((Bits)b << 16) >> 16);
    return (PAIRS)((Bits)sums + (Bits)lows + (Bits)((a >> 16) * (b >> 16)));
#endif
}

/* The same for bytes, in lanes of int16 that may wrap. Those of a are signed, and b's below 128. */
TARGET INLINE PAIRS NAME(add_byte_pairs)(PAIRS a, PAIRS b, PAIRS sums) {
#ifdef ADD_PAIRS
    PAIRS spare;
    __asm__("vpmaddubsw %[a], %[b], %[spare]\n\tvpaddw %[spare], %[sums], %[sums]"
            : [sums] "+v"(sums), [spare] "=v"(spare) : [a] "v"(a), [b] "v"(b));
    return sums;
#else
    typedef uint16_t Bits __attribute__((vector_size(4 * WIDTH)));
    typedef int16_t Signed __attribute__((vector_size(4 * WIDTH)));
    Bits lows = (Bits)((Signed)((Bits)a << 8) >> 8) * ((Bits)b & 255);
    return (PAIRS)((Bits)sums + lows + (Bits)((Signed)a >> 8) * ((Bits)b >> 8));
#endif
}

/* With offsets, a word holds four bytes; else two int16. */
TARGET INLINE void NAME(narrow_block)(const float *const *rows, const float *scales,
                                      const int32_t *offsets, const float *panels, ptrdiff_t first,
                                      int n_vectors, ptrdiff_t n_words, float *out,
                                      ptrdiff_t stride) {
    typedef int32_t Word __attribute__((may_alias));
    typedef uint32_t Bits __attribute__((vector_size(4 * WIDTH)));
    PAIRS sums[BLOCK_ROWS][3];
    const float *source = panels + first / PER_PANEL * n_words * PANEL + first % PER_PANEL * WIDTH;
    ptrdiff_t apart = WIDTH == PANEL ? n_words * PANEL : WIDTH; /* else both are in one panel */
    UNROLL for (int v = 0; v < n_vectors; v++)
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) sums[r][v] = (PAIRS){0};
    for (ptrdiff_t f = 0; f < n_words; f++, source += PANEL)
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) {
            PAIRS value = ((const Word *)rows[r])[f] + (PAIRS){0};
            UNROLL for (int v = 0; v < n_vectors; v++) {
                PAIRS column = *(const PAIRS *)(source + v * apart);
                sums[r][v] = offsets ? NAME(add_byte_pairs)(value, column, sums[r][v])
                                     : NAME(add_pairs)(value, column, sums[r][v]);
            }
        }
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++)
        UNROLL for (int v = 0; v < n_vectors; v++) {
            PAIRS total = sums[r][v];
            if (offsets) { /* the true product fits int16, so what wrapped comes right again */
                Bits both = (Bits)total + ((Bits)total >> 16) - (uint32_t)offsets[r];
                total = (PAIRS)(both << 16) >> 16;
            }
            AT(out + r * stride + (first + v) * WIDTH) =
                __builtin_convertvector(total, VECTOR) * scales[r];
        }
}

TARGET INLINE void NAME(narrow_tile)(const float *const *rows, const float *scales,
                                     const int32_t *offsets, ptrdiff_t n_rows, const float *panels,
                                     ptrdiff_t n_panels, ptrdiff_t n_words, float *out,
                                     ptrdiff_t stride) {
    /* Of 16 registers, 12 sums would leave none for a product on its way to one. */
    ptrdiff_t n_vectors = n_panels * PER_PANEL, most = WIDTH == 16 ? 3 : 2;
    for (ptrdiff_t v = 0; v < n_vectors;) {
        ptrdiff_t left = n_vectors - v, step = left == 4 ? 2 : left < most ? left : most;
        for (int r = 0; r < n_rows; r += BLOCK_ROWS) {
#define BLOCK(n)                                                                                  \
    NAME(narrow_block)(rows + r, scales + r, offsets ? offsets + r : NULL, panels, v, n, n_words, \
                       out + r * stride, stride)
            if (step == 3) BLOCK(3);
            if (step == 2) BLOCK(2);
            if (step == 1) BLOCK(1);
#undef BLOCK
        }
        v += step;
    }
}

TARGET static void NAME(multiply_narrow)(const float *const *rows, const float *scales,
                                         const int32_t *offsets, ptrdiff_t n_rows,
                                         const float *panels, ptrdiff_t n_panels, ptrdiff_t n_words,
                                         float *out, ptrdiff_t stride) {
    if (offsets)
        NAME(narrow_tile)(rows, scales, offsets, n_rows, panels, n_panels, n_words, out, stride);
    else
        NAME(narrow_tile)(rows, scales, NULL, n_rows, panels, n_panels, n_words, out, stride);
}
