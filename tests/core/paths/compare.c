/* Prints a line for each vector path that this processor runs: its name, a loop that differs from
 * the portable one, whether its float products are fused, and a hash of all its results.
 * The argument is the number of rounds. Given a second, it adds a line for each loop: what the
 * check at import says when that one does nothing. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "simd.h"

typedef intptr_t (*Loop)(void);

static intptr_t do_nothing(void) { return 0; }

static int is_fused(const Loops *loops) {
    enum { N_FEATURES = 37 };
    float panel[N_FEATURES * PANEL], out[TILE_ROWS * PANEL];
    const float *rows[TILE_ROWS];
    for (int i = 0; i < N_FEATURES * PANEL; i++) panel[i] = (float)(i * 7919 % 1009 - 504) / 1009;
    for (int r = 0; r < TILE_ROWS; r++) rows[r] = panel + r * N_FEATURES;
    loops->multiply(rows, panel, 1, N_FEATURES, out, PANEL);
    for (int i = 0; i < TILE_ROWS * PANEL; i++) {
        float sum = 0;
        for (int f = 0; f < N_FEATURES; f++)
            sum = fmaf(rows[i / PANEL][f], panel[f * PANEL + i % PANEL], sum);
        if (sum != out[i]) return 0;
    }
    return 1;
}

static const char *or_none(const char *name) { return name ? name : "none"; }

int main(int argc, char **argv) {
    int n_rounds = atoi(argv[1]);
    uint64_t expected = hash_of_trials(&portable_loops, n_rounds);
    const Loops *loops;
    for (int rank = 0; (loops = supported_loops(rank)); rank++) {
        uint64_t hash = loops == &portable_loops ? expected : hash_of_trials(loops, n_rounds);
        const char *differing = hash == expected ? NULL : differing_loop(loops, n_rounds);
        printf("path %s %s %d %" PRIx64 "\n", loops->name, or_none(differing), is_fused(loops), hash);
    }
    for (size_t at = offsetof(Loops, multiply); argc > 2 && at < sizeof(Loops); at += sizeof(Loop)) {
        Loops broken = portable_loops;
        memcpy((char *)&broken + at, &(Loop){do_nothing}, sizeof(Loop));
        printf("idle %s\n", or_none(differing_loop(&broken, QUICK_ROUNDS)));
    }
    return 0;
}
