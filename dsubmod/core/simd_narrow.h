/* Tiles of products in int16 and int8. Part of simd_loops.h, and included again by itself for the
 * processors that have dot products: ADD_PAIRS is then theirs for int16, and ADD_QUADS for bytes.
 * These are in assembly: given intrinsics, compilers reorder, copy and spill the sums. */

/* sums + the dot products of the two int16 in each lane of a and b. All lanes of a are equal. */
TARGET INLINE PAIRS NAME(add_pairs)(PAIRS a, PAIRS b, PAIRS sums) {
#if defined(ADD_PAIRS)
    __asm__(ADD_PAIRS : [sums] "+v"(sums) : [a] "v"(a), [b] "v"(b));
    return sums;
#elif WIDTH > 4
    PAIRS spare;
    __asm__("vpmaddwd %[b], %[a], %[spare]\n\tvpaddd %[spare], %[sums], %[sums]"
            : [sums] "+v"(sums), [spare] "=v"(spare) : [a] "v"(a), [b] "v"(b));
    return sums;
#elif defined(NEON)
    __asm__("smlal %0.4s, %1.4h, %3.h[0]\n\tsmlal %0.4s, %2.4h, %3.h[1]"
            : "+&w"(sums) : "w"(LOW_HALVES(b)), "w"(HIGH_HALVES(b)), "x"(a));
    return sums;
#else
    typedef uint32_t Bits __attribute__((vector_size(4 * WIDTH)));
    PAIRS lows = ((PAIRS)((Bits)a << 16) >> 16) * ((PAIRS)((Bits)b << 16) >> 16);
    return (PAIRS)((Bits)sums + (Bits)lows + (Bits)((a >> 16) * (b >> 16)));
#endif
}

/* The same for four bytes. Those of a are signed, and b's below 128. Without ADD_QUADS each sum is
 * kept in two halves of int16, which may wrap. */
TARGET INLINE PAIRS NAME(add_bytes)(PAIRS a, PAIRS b, PAIRS sums) {
#if defined(ADD_QUADS) && defined(NEON)
    __asm__(ADD_QUADS : [sums] "+w"(sums) : [a] "w"(a[0]), [b] "w"(b));
    return sums;
#elif defined(ADD_QUADS)
    __asm__(ADD_QUADS : [sums] "+v"(sums) : [a] "v"(a), [b] "v"(b));
    return sums;
#elif WIDTH > 4
    PAIRS spare;
    __asm__("vpmaddubsw %[a], %[b], %[spare]\n\tvpaddw %[spare], %[sums], %[sums]"
            : [sums] "+v"(sums), [spare] "=v"(spare) : [a] "v"(a), [b] "v"(b));
    return sums;
#elif defined(NEON)
    __asm__("smlal %0.8h, %1.8b, %2.8b\n\tsmlal %0.8h, %3.8b, %4.8b" : "+&w"(sums)
            : "w"(LOW_HALVES(a)), "w"(LOW_HALVES(b)), "w"(HIGH_HALVES(a)), "w"(HIGH_HALVES(b)));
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
    PAIRS sums[BLOCK_ROWS][4];
    const float *source = panels + first / PER_PANEL * n_words * PANEL + first % PER_PANEL * WIDTH;
    ptrdiff_t apart = WIDTH == PANEL ? n_words * PANEL : WIDTH; /* else all are in one panel */
    UNROLL for (int v = 0; v < n_vectors; v++)
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) sums[r][v] = (PAIRS){0};
    for (ptrdiff_t f = 0; f < n_words; f++, source += PANEL)
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) {
            PAIRS value = ((const Word *)rows[r])[f] + (PAIRS){0};
            UNROLL for (int v = 0; v < n_vectors; v++) {
                PAIRS column = *(const PAIRS *)(source + v * apart);
                sums[r][v] = offsets ? NAME(add_bytes)(value, column, sums[r][v])
                                     : NAME(add_pairs)(value, column, sums[r][v]);
            }
        }
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++)
        UNROLL for (int v = 0; v < n_vectors; v++) {
            PAIRS total = sums[r][v];
            if (offsets) { /* the true product fits int16, so what wrapped comes right again */
                Bits both = (Bits)total;
#ifndef ADD_QUADS
                both += both >> 16;
#endif
                total = (PAIRS)((both - (uint32_t)offsets[r]) << 16) >> 16;
            }
            AT(out + r * stride + (first + v) * WIDTH) =
                __builtin_convertvector(total, VECTOR) * scales[r];
        }
}

TARGET INLINE void NAME(narrow_tile)(const float *const *rows, const float *scales,
                                     const int32_t *offsets, ptrdiff_t n_rows, const float *panels,
                                     ptrdiff_t n_panels, ptrdiff_t n_words, float *out,
                                     ptrdiff_t stride) {
    ptrdiff_t n_vectors = n_panels * PER_PANEL;
    for (ptrdiff_t v = 0; v < n_vectors;) {
        ptrdiff_t step = block_vectors(n_vectors - v, NARROW_VECTORS);
        for (int r = 0; r < n_rows; r += BLOCK_ROWS) {
#define BLOCK(n)                                                                                  \
    NAME(narrow_block)(rows + r, scales + r, offsets ? offsets + r : NULL, panels, v, n, n_words, \
                       out + r * stride, stride)
            if (step == 4) BLOCK(4);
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
