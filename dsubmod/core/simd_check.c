/* Trials of the hot loops, to catch a compiler or a processor that gets a variant wrong.
 *
 * A trial draws sizes and values from its round's seed, calls one loop, and clears what simd.h
 * leaves open. All of its memory is then hashed, with the gaps between the arrays. Every draw is a
 * statement or declarator of its own, since compilers evaluate arguments in different orders. */
#include "simd.h"

enum { ORDINARY, TIED, EXTREME, RISING, N_STYLES };
enum { GAP = PANEL, LARGE = 4 /* times the sizes of a quick round */, MEMORY_WORDS = 1 << 16 };

typedef uint32_t Word __attribute__((may_alias));

static uint64_t memory[MEMORY_WORDS / 2];
static struct {
    const Loops *loops;
    int round, style;
    uint64_t seed;
    ptrdiff_t n_words;
} trial;

static uint32_t draw(void) {
    trial.seed = trial.seed * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(trial.seed >> 32);
}

static ptrdiff_t below(ptrdiff_t n) { return (ptrdiff_t)((uint64_t)draw() * n >> 32); }

/* From 1 to `most`. Quick rounds spread over that range, and later ones go beyond it. */
static ptrdiff_t size(ptrdiff_t most) {
    if (trial.round >= QUICK_ROUNDS) return 1 + below(draw() % 2 ? most : LARGE * most);
    return 1 + (trial.round * 3 % QUICK_ROUNDS * most + below(most)) / QUICK_ROUNDS;
}

/* n words of zeros, aligned for doubles at best. */
static void *words(ptrdiff_t n) {
    Word *start = (Word *)memory + trial.n_words;
    ptrdiff_t taken = (n + 1) / 2 * 2 + GAP;
    if (trial.n_words + taken > MEMORY_WORDS) __builtin_trap();
    trial.n_words += taken;
    memset(start, 0, 4 * n);
    memset(start + n, 0x55, 4 * (taken - n));
    return start;
}

static void clear(void *array, ptrdiff_t start, ptrdiff_t stop) {
    memset((Word *)array + start, 0, 4 * (stop - start));
}

static void record(double result) { *(double *)words(2) = result + 0.0; /* no negative zero */ }

static float *floats(ptrdiff_t n) {
    static const float scales[8] = {0, 1e-39f, 1e-9f, 1e-3f, 1, 100, 1e6f, 1e12f};
    float *values = words(n);
    for (ptrdiff_t i = 0; i < n; i++) {
        int32_t bits = (int32_t)draw();
        values[i] = trial.style == TIED ? (float)(bits >> 30) : (float)bits * 0x1p-31f;
        if (trial.style == EXTREME) values[i] *= scales[bits & 7];
        if (trial.style == RISING) values[i] += (float)i;
    }
    return values;
}

static float *magnitudes(ptrdiff_t n) {
    float *values = floats(n);
    for (ptrdiff_t i = 0; i < n; i++) values[i] = fabsf(values[i]);
    return values;
}

/* Floats of any sort. */
static float *scores(ptrdiff_t n) {
    static const float odd[6] = {INFINITY, -INFINITY, NAN, 1e38f, -1e38f, -0.0f};
    float *values = floats(n);
    for (ptrdiff_t i = trial.style == EXTREME ? below(9) : n; i < n; i += 1 + below(9))
        values[i] = odd[below(6)];
    return values;
}

static double *doubles(ptrdiff_t n) {
    double *values = words(2 * n);
    for (ptrdiff_t i = 0; i < n; i++) values[i] = draw() * (trial.style == EXTREME ? 0.7 : 3e-10);
    return values;
}

/* Random bits under a mask, or in extreme rounds mostly one of two patterns. */
static void *integers(ptrdiff_t n, uint32_t mask, uint32_t low, uint32_t high) {
    Word *values = words(n);
    uint32_t extreme = draw() % 2 ? low : high;
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] = trial.style == EXTREME && below(32) ? extreme : draw() & mask;
    return values;
}

static int32_t *labels(ptrdiff_t n) {
    int32_t *ids = words(n);
    for (ptrdiff_t i = 0; i < n; i++) ids[i] = (int32_t)draw();
    return ids;
}

/* Of 12 bits, so that their products are exact, and fusing them with a sum changes nothing. */
static float *factors(ptrdiff_t n) {
    float *values = words(n);
    for (ptrdiff_t i = 0; i < n; i++) values[i] = (float)((int32_t)draw() >> 19);
    return values;
}

static void try_multiply(void) {
    ptrdiff_t n_panels = size(5), d = 1 + below(size(24)), stride = n_panels * PANEL + 3;
    const float *rows[TILE_ROWS], *panels = factors(n_panels * d * PANEL);
    for (int r = 0; r < TILE_ROWS; r++) rows[r] = factors(d);
    trial.loops->multiply(rows, panels, n_panels, d, words(TILE_ROWS * stride), stride);
}

static void try_narrow(int in_bytes) {
    ptrdiff_t n_panels = size(5), d = 1 + below(size(24)), stride = n_panels * PANEL + 3;
    ptrdiff_t n_rows = TILE_ROWS - below(TILE_ROWS) * (trial.round % 3 == 0);
    uint32_t low = in_bytes ? 0x81818181 : 0x80018001, high = in_bytes ? 0x7f7f7f7f : 0x7fff7fff;
    uint32_t mask = in_bytes ? high : ~0u;
    const float *rows[TILE_ROWS], *panels = integers(n_panels * d * PANEL, mask, low & mask, high);
    for (int r = 0; r < TILE_ROWS; r++) rows[r] = integers(d, ~0u, low, high);
    const int32_t *offsets = in_bytes ? labels(TILE_ROWS) : NULL;
    float *scales = factors(TILE_ROWS), *out = words(TILE_ROWS * stride);
    trial.loops->multiply_narrow(rows, scales, offsets, n_rows, panels, n_panels, d, out, stride);
    clear(out, n_rows * stride, TILE_ROWS * stride);
}

static void try_multiply_narrow(void) {
    try_narrow(0);
    try_narrow(1);
}

static void try_code_products(void) {
    ptrdiff_t n_bytes = CODE_BLOCK * size(7), n = below(11);
    const int8_t *query = integers(n_bytes / 2, ~0u, 0x81818181, 0x7f7f7f7f);
    const uint8_t *codes = integers(5 * n_bytes / 4, ~0u, ~0u, ~0u);
    int32_t *rows = words(n), *out = words(n + 3);
    for (ptrdiff_t i = 0; i < n; i++) rows[i] = (int32_t)below(5);
    trial.loops->code_products(query, codes, n_bytes, rows, n, out);
    clear(out, n, n + 3);
}

static void try_add_bias(void) {
    ptrdiff_t n = PANEL * size(4);
    float *values = floats(n), *bias = scores(n), shift = *floats(1);
    record(trial.loops->add_bias(values, bias, shift, n));
}

static void try_panel_distances(void) {
    ptrdiff_t d = size(12);
    const float *x = floats(d), *panel = floats(d * PANEL);
    trial.loops->panel_distances(x, panel, d, words(PANEL));
}

/* When a list is pruned depends on the vectors' width, so only its last cut is compared. */
static void try_offer(void) {
    ptrdiff_t k = trial.round % 3 ? size(20) : 1, room = shortlist_capacity(k);
    float *kept = words(room);
    int32_t *kept_ids = words(room);
    Shortlist list = {-INFINITY, 0};
    for (int batch = 0; batch < 2; batch++) {
        ptrdiff_t n = PANEL * size(6);
        const float *values = scores(n);
        trial.loops->offer(values, labels(n), n, k, &list, kept, kept_ids);
    }
    portable_loops.prune(k, 0, &list, kept, kept_ids);
    record(list.count);
    clear(kept, list.count, room);
    clear(kept_ids, list.count, room);
}

static void try_prune(void) {
    ptrdiff_t n = size(100), k = 1 + below(n), slack = below(k) / 4;
    float *values = floats(n + PANEL);
    int32_t *ids = labels(n + PANEL);
    Shortlist list = {-INFINITY, (int32_t)n};
    trial.loops->prune(k, slack, &list, values, ids);
    record(list.threshold);
    record(list.count);
    clear(values, list.count, n + PANEL);
    clear(ids, list.count, n + PANEL);
}

static void try_compare(void) {
    ptrdiff_t d = size(70), n = 1 + below(3);
    const float *x = floats(d), *rows = floats(n * d);
    for (int squared = 0; squared < 2; squared++)
        trial.loops->compare(x, rows, n, d, squared, words(n));
}

static void try_expand(void) {
    ptrdiff_t n = size(100);
    float *values = floats(n), *norms = magnitudes(n), norm = *magnitudes(1);
    record(trial.loops->expand(values, norms, norm, n));
}

static void try_any_above(void) {
    ptrdiff_t n = size(100);
    float *values = floats(n);
    for (int raised = 0; raised < 3; raised++) {
        ptrdiff_t at = below(n);
        values[at] = raised == 0 ? NAN : raised == 1 ? 1e20f : 2e20f;
        record(trial.loops->any_above(values, n, 1e20f));
    }
}

static void try_finish(void) {
    ptrdiff_t n = size(60);
    const float *cosines = floats(n), *squares = magnitudes(n), gamma = *magnitudes(1);
    for (int kind = DOT; kind <= EUCLIDEAN_DISTANCE; kind++)
        trial.loops->finish(kind < EUCLIDEAN ? cosines : squares, n, kind, gamma, words(n));
}

static void try_cover_gain(void) {
    ptrdiff_t n = size(80);
    const float *column = floats(n), *cover = floats(n), *cap = floats(n), *weights = magnitudes(n);
    for (int with = 0; with < 4; with++)
        record(trial.loops->cover_gain(column, cover, with & 1 ? cap : NULL,
                                       with & 2 ? weights : NULL, n));
}

static void try_list_above(void) {
    ptrdiff_t n = PANEL * size(5), most = trial.round % 3 ? n : below(n / 2);
    float *column = floats(n), *cover = floats(n), *kept = words(most + PANEL);
    int32_t *ids = labels(n), *kept_ids = words(most + PANEL);
    ptrdiff_t count = trial.loops->list_above(column, cover, ids, n, most, kept, kept_ids);
    record(count > most ? -1 : count);
    clear(kept, count > most ? 0 : count, most + PANEL);
    clear(kept_ids, count > most ? 0 : count, most + PANEL);
}

static void try_rough_cover_gain(void) {
    ptrdiff_t n = size(100);
    const float *column = floats(n), *cover = floats(n), *weights = magnitudes(n);
    record(trial.loops->rough_cover_gain(column, cover, NULL, n));
    record(trial.loops->rough_cover_gain(column, cover, weights, n));
}

static void try_concave_gain(void) {
    ptrdiff_t n = size(50);
    const float *row = magnitudes(n);
    const double *totals = doubles(n), *levels = doubles(n), *caps = doubles(n);
    const double *weights = doubles(n);
    for (int kind = SQRT; kind <= CAPPED; kind++)
        record(trial.loops->concave_gain(kind, row, totals, levels, caps, weights, n));
}

static void try_growth(void) {
    ptrdiff_t n = size(60);
    const float *row = magnitudes(n);
    record(trial.loops->growth(row, doubles(n), n));
}

static void try_dot_mixed(void) {
    ptrdiff_t n = size(60);
    const float *a = floats(n);
    record(trial.loops->dot_mixed(a, doubles(n), n));
}

static void try_dot_double(void) {
    ptrdiff_t n = size(60);
    const double *a = doubles(n);
    record(trial.loops->dot_double(a, doubles(n), n));
}

static void try_subtract(void) {
    ptrdiff_t n = size(100);
    const float *row = floats(n), *centre = floats(n);
    record(trial.loops->subtract(row, centre, n, words(n)));
}

static void try_to_bytes(void) {
    ptrdiff_t n = size(160);
    const float *values = scores(n), factor = trial.style == TIED ? 63.5f : 140;
    int32_t bias = draw() % 2 * BYTE_BIAS;
    record(trial.loops->to_bytes(values, n, factor, bias, words((n + 3) / 4)));
}

static void try_hadamard(void) {
    ptrdiff_t n = PANEL << below(trial.round < QUICK_ROUNDS ? 4 : 8);
    float *values = floats(n), *spare = words(n);
    trial.loops->hadamard(values, spare, n);
    clear(spare, 0, n);
}

static void try_insert(void) {
    ptrdiff_t n = PANEL * size(4);
    float *kept = words(n + 1);
    int32_t *kept_ids = words(n + 1);
    for (ptrdiff_t i = 0; i <= n; i++) kept[i] = i ? -INFINITY : INFINITY;
    for (int batch = 0; batch < 2; batch++) {
        ptrdiff_t n_new = size(40);
        const float *values = scores(n_new);
        record(trial.loops->insert(values, labels(n_new), n_new, n, kept + 1, kept_ids + 1));
    }
}

static void try_transpose(void) {
    ptrdiff_t n_rows = size(14), n_columns = 1 + below(14);
    const float *source = factors(n_rows * (n_columns + 1));
    float *out = words(n_columns * (n_rows + 2));
    trial.loops->transpose(source, n_columns + 1, n_rows, n_columns, out, n_rows + 2);
}

#define TRIAL(loop) {#loop, try_##loop}
static const struct {
    const char *name;
    void (*run)(void);
} trials[] = {
    TRIAL(multiply), TRIAL(multiply_narrow), TRIAL(code_products), TRIAL(add_bias),
    TRIAL(panel_distances), TRIAL(offer), TRIAL(prune), TRIAL(compare), TRIAL(expand),
    TRIAL(any_above), TRIAL(finish), TRIAL(cover_gain), TRIAL(list_above), TRIAL(rough_cover_gain),
    TRIAL(concave_gain), TRIAL(growth), TRIAL(dot_mixed), TRIAL(dot_double), TRIAL(subtract),
    TRIAL(to_bytes), TRIAL(hadamard), TRIAL(insert), TRIAL(transpose),
};
enum { N_TRIALS = sizeof trials / sizeof *trials };

static uint64_t hash_of_trial(const Loops *loops, int which, int round) {
    uint64_t hash = 0;
    trial.loops = loops, trial.round = round, trial.style = round % N_STYLES, trial.n_words = 0;
    trial.seed = (uint64_t)(round * N_TRIALS + which + 1) * 0x9e3779b97f4a7c15u;
    trials[which].run();
    for (ptrdiff_t i = 0; i < trial.n_words; i++) {
        uint32_t word = ((const Word *)memory)[i];
        /* The signs of a zero and of a new NaN differ between processors, and mean nothing. */
        if (word == 0x80000000 || word == 0xffc00000) word &= 0x7fffffff;
        hash = (hash ^ word) * 0x9e3779b97f4a7c15u + 1;
    }
    return hash;
}

const char *differing_loop(const Loops *loops, int n_rounds) {
    for (int which = 0; which < N_TRIALS; which++)
        for (int round = 0; round < n_rounds; round++)
            if (hash_of_trial(loops, which, round) != hash_of_trial(&portable_loops, which, round))
                return trials[which].name;
    return NULL;
}

uint64_t hash_of_trials(const Loops *loops, int n_rounds) {
    uint64_t hash = 0;
    for (int which = 0; which < N_TRIALS; which++)
        for (int round = 0; round < n_rounds; round++) hash += hash_of_trial(loops, which, round);
    return hash;
}
