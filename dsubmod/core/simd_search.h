/* Coding rows for a search, and keeping a walk's best rows in order. Part of simd_loops.h. */

TARGET static float NAME(subtract)(const float *restrict row, const float *restrict centre,
                                   ptrdiff_t n, float *restrict out) {
    int32_t highest = 0; /* as bits, which rank as the magnitudes do and vectorise */
    for (ptrdiff_t f = 0; f < n; f++) {
        union { float value; int32_t bits; } difference = {row[f] - centre[f]};
        int32_t magnitude = difference.bits & 0x7fffffff;
        out[f] = difference.value;
        highest = magnitude > highest ? magnitude : highest;
    }
    return (union { int32_t bits; float value; }){highest}.value;
}

TARGET static int32_t NAME(to_bytes)(const float *restrict values, ptrdiff_t n, float factor,
                                     int32_t bias, int8_t *restrict out) {
    int32_t total = 0;
    for (ptrdiff_t f = 0; f < n; f++) {
        float value = values[f] * factor;
        value = value > -127.0f ? value : -127.0f;
        value = value < 127.0f ? value : 127.0f;
        int32_t byte = (int32_t)(value + 128.5f) - 128 + bias;
        out[f] = (int8_t)byte;
        total += byte;
    }
    return total;
}

/* Transforms the two lowest bits of the index, and makes them its highest. */
TARGET INLINE void NAME(butterflies)(const float *restrict from, float *restrict to,
                                     ptrdiff_t quarter) {
    for (ptrdiff_t i = 0; i < quarter; i++) {
        float a = from[4 * i], b = from[4 * i + 1], c = from[4 * i + 2], d = from[4 * i + 3];
        to[i] = (a + b) + (c + d);
        to[quarter + i] = (a - b) + (c - d);
        to[2 * quarter + i] = (a + b) - (c + d);
        to[3 * quarter + i] = (a - b) - (c - d);
    }
}

/* The high bits pair whole vectors. Only the four lowest need shuffles. */
TARGET static void NAME(hadamard)(float *values, float *spare, ptrdiff_t n) {
    float factor = 1 / sqrtf((float)n);
    for (ptrdiff_t apart = n / 2; apart >= PANEL; apart /= 2)
        for (ptrdiff_t first = 0; first < n; first += 2 * apart)
            for (ptrdiff_t i = first; i < first + apart; i += WIDTH) {
                VECTOR a = AT(values + i), b = AT(values + i + apart);
                AT(values + i) = a + b;
                AT(values + i + apart) = a - b;
            }
    NAME(butterflies)(values, spare, n / 4);
    NAME(butterflies)(spare, values, n / 4);
    for (ptrdiff_t i = 0; i < n; i++) values[i] *= factor;
}

/* Each entry stays, moves down a place or becomes the new one, without a branch on which. */
TARGET static ptrdiff_t NAME(insert)(const float *new_scores, const int32_t *new_ids,
                                     ptrdiff_t n_new, ptrdiff_t n, float *scores, int32_t *ids) {
    ptrdiff_t first_changed = n;
    for (ptrdiff_t j = 0; j < n_new; j++) {
        if (isnan(new_scores[j])) continue;
        VECTOR score = new_scores[j] - (VECTOR){0};
        PAIRS id = new_ids[j] + (PAIRS){0};
        ptrdiff_t place = n, stop = n;
        do { /* two panels at a time, from the end, where most of them go */
            ptrdiff_t start = stop > 2 * PANEL ? stop - 2 * PANEL : 0;
            for (ptrdiff_t i = stop - WIDTH; i >= start; i -= WIDTH) {
                VECTOR own = AT(scores + i), before = AT(scores + i - 1);
                PAIRS changes = own < score, moves = before < score;
                PAIRS entering = (moves & *(PAIRS *)(ids + i - 1)) | (~moves & id);
                *(PAIRS *)(ids + i) = (changes & entering) | (~changes & *(PAIRS *)(ids + i));
                AT(scores + i) = NAME(larger)(own, -NAME(larger)(-before, -score));
                place -= NAME(n_above)(-own, -new_scores[j]);
            }
            stop = start;
        } while (scores[stop - 1] < new_scores[j]);
        first_changed = place < first_changed ? place : first_changed;
    }
    return first_changed;
}
