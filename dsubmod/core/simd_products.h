/* Tiles of products in float32. Part of simd_loops.h. */

/* BLOCK_ROWS x n_vectors accumulators stay in registers; n_vectors is a constant up to 4. */
TARGET INLINE void NAME(multiply_block)(const float *const *rows, const float *panels,
                                        ptrdiff_t first, int n_vectors, ptrdiff_t n_features,
                                        float *out, ptrdiff_t stride) {
    VECTOR sums[BLOCK_ROWS][4], columns[4];
    const float *sources[4];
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
        ptrdiff_t step = block_vectors(n_vectors - v, FLOAT_VECTORS);
        for (int r = 0; r < TILE_ROWS; r += BLOCK_ROWS) {
            float *to = out + r * stride;
            if (step == 4) NAME(multiply_block)(rows + r, panels, v, 4, n_features, to, stride);
            if (step == 3) NAME(multiply_block)(rows + r, panels, v, 3, n_features, to, stride);
            if (step == 2) NAME(multiply_block)(rows + r, panels, v, 2, n_features, to, stride);
            if (step == 1) NAME(multiply_block)(rows + r, panels, v, 1, n_features, to, stride);
        }
        v += step;
    }
}
