# Simulated annealing on `Swaps`: it leaves a local optimum by swaps that lose a little.
#
# A `search` has a `seed`, the `least_work` to spend on a small kernel, and per kind the `minimums`
# and `maximums` of picks; if those are None, every kind keeps its count. Work is counted, never
# timed, so the picks are the same on every machine.

# The heat is the loss that a swap may risk. It starts at a share of what the most promising
# candidates, two per pick, would lose, and ends at a share of that. Half or twice either share
# changed little on text, images and graphs.
cdef double FIRST_HEAT = 0.35, COOLING = 0.06

cdef enum:
    MOST_CYCLES = 32  # of heating and cooling, where the work allows more than one
    MOST_PASSES = 400  # in a cycle
    PASSES_PER_PICK = 8  # few picks settle sooner, and gain more from another cycle
    MOST_DESCENTS = 100  # passes; a few reach a local optimum, unless rounding keeps it going
    FEW_PICKS = 256  # so few are cheap to copy whenever they are the best yet
    MOST_DRAWS = 8  # of a random candidate for one pick, until the limits admit one
    LONGEST_REST = 16  # passes
    REST_HEATS = 4  # a candidate whose swap would lose so many times the heat rests for a pass
    DEPTH = 4  # a thinned kernel holds what beats an item's fourth best pick
    THINNED_ONE_IN = 8  # of a dense kernel's entries at most: half as much memory again
    CHEAP_ENTRIES = 1 << 20  # so small a kernel is searched whole as well
    TRACKED = 7  # picks in an item's list; with their count they fill a cache line


cdef packed struct Tracked:
    int64_t count  # above TRACKED: they did not fit
    int32_t candidates[TRACKED]
    float similarities[TRACKED]


@cython.final
cdef class TrackedSwaps(SparseSwaps):
    """Keeps the picks in each item's list at hand, or finding them would be most of a search."""

    cdef Tracked[::1] tracked

    def __init__(self, SparseFacility f, picks, held, kinds):
        super().__init__(f, picks, held, kinds)
        self.tracked = np.zeros(len(f.floor), [
            ("count", np.int64), ("candidates", np.int32, TRACKED),
            ("similarities", np.float32, TRACKED)])

    cdef inline void track(self, Py_ssize_t item, int32_t pick, float similarity) noexcept nogil:
        cdef Tracked *own = &self.tracked[item]
        if own.count < TRACKED:
            own.candidates[own.count], own.similarities[own.count] = pick, similarity
        own.count += 1

    cdef void enter(self, Py_ssize_t candidate) noexcept nogil:
        cdef Py_ssize_t e
        for e in range(self.f.starts[candidate], self.f.starts[candidate + 1]):
            self.track(self.f.edges[e].item, candidate, self.f.edges[e].similarity)
        Swaps.enter(self, candidate)

    cdef void swap(self, int32_t place, Py_ssize_t candidate) noexcept nogil:
        cdef Py_ssize_t old = self.picks[place], e, at
        cdef Tracked *own
        for e in range(self.f.starts[old], self.f.starts[old + 1]):
            own = &self.tracked[self.f.edges[e].item]
            for at in range(own.count if own.count <= TRACKED else 0):
                if own.candidates[at] == old:
                    own.count -= 1
                    own.candidates[at] = own.candidates[own.count]
                    own.similarities[at] = own.similarities[own.count]
                    break
        self.work += 8 * CLOSE_WORK * (self.f.starts[old + 1] - self.f.starts[old])
        Swaps.swap(self, place, candidate)

    cdef void offer_chosen(self, Py_ssize_t item) noexcept nogil:
        cdef Tracked *own = &self.tracked[item]
        cdef Py_ssize_t at, other
        if own.count <= TRACKED:
            for at in range(own.count):
                self.offer(item, own.similarities[at], self.places[own.candidates[at]])
            return
        SparseSwaps.offer_chosen(self, item)
        own.count = 0
        for at in range(self.f.row_starts[item], self.f.row_starts[item + 1]):
            other = self.f.row_candidates[at]
            if self.chosen[other] and self.f.row_similarities[at] > self.f.true_floor[item]:
                self.track(item, other, self.f.row_similarities[at])


@cython.final
cdef class Annealer:
    cdef Swaps swaps
    cdef Pulse pulse
    cdef int64_t[::1] order, best_picks
    cdef int32_t[::1] cheapest  # per kind: the place of its pick with the least loss
    cdef int32_t[::1] rests  # by position in `order`: the passes to sit out
    cdef double[::1] changes  # likewise: of its best swap, when last priced
    cdef double value, best_value  # counted from the first picks'
    cdef double least_work, pass_work
    cdef uint64_t random_state

    def __init__(self, Swaps swaps, search, Pulse pulse):
        self.swaps, self.pulse, self.random_state = swaps, pulse, search.seed
        self.least_work = search.least_work
        kinds, order = np.asarray(swaps.kinds), swaps.order()
        n_kinds = kinds.max(initial=0) + 1
        if (kinds[swaps.picks] < 0).any():
            raise ValueError("a barred item is among the picks")
        if search.minimums is not None:
            if not n_kinds <= len(search.minimums) == len(search.maximums):
                raise ValueError("minimums and maximums need one entry per kind")
            counts = np.bincount(kinds[swaps.picks], minlength=len(search.minimums))
            swaps.spare, swaps.room = counts - search.minimums, search.maximums - counts
        self.order, self.best_picks = order[kinds[order] >= 0], np.array(swaps.picks)
        self.cheapest = np.zeros(n_kinds, np.int32)
        self.rests, self.changes = np.zeros(len(self.order), np.int32), np.zeros(len(self.order))

    cdef inline double uniform(self) noexcept nogil:
        """Above 0, up to 1: the high bits of Knuth's linear congruential generator."""
        self.random_state = self.random_state * 6364136223846793005ULL + 1442695040888963407ULL
        return ((self.random_state >> 32) + 1) / 4294967296.0

    cdef void find_cheapest(self) noexcept nogil:
        cdef int32_t place, kind, known
        self.cheapest[:] = -1
        for place in range(self.swaps.picks.shape[0]):
            kind = self.swaps.kinds[self.swaps.picks[place]]
            known = self.cheapest[kind]
            if known < 0 or self.swaps.losses[place] < self.swaps.losses[known]:
                self.cheapest[kind] = place
        self.swaps.work += self.swaps.picks.shape[0]

    cdef Py_ssize_t sweep(self, double heat) except -1 nogil:
        """Offer each candidate a swap, and return how many took it. Without heat, none rests."""
        cdef Py_ssize_t at, candidate, n_swaps = 0, last = self.order.shape[0] - 1
        cdef int32_t place, cheapest
        cdef double change, searched = self.swaps.work
        self.find_cheapest()
        for at in range(last + 1):
            if at % 64 == 0:
                self.pulse.beat(0)
            if heat > 0 and self.rests[at] > 0:
                self.rests[at] -= 1
                continue
            candidate = self.order[at]
            self.changes[at] = 0
            if self.swaps.chosen[candidate]:
                continue
            cheapest = max(self.cheapest[self.swaps.kinds[candidate]], 0)
            place = self.swaps.best_swap(candidate, cheapest)
            change = self.changes[at] = self.swaps.change
            if change > self.swaps.noise + (heat * log(self.uniform()) if heat > 0 else 0):
                self.swaps.swap(place, candidate)
                self.value, n_swaps = self.value + change, n_swaps + 1
                if self.best_picks.shape[0] <= FEW_PICKS:
                    self.keep_if_best()
                # With many picks, finding the next cheapest each time would be most of the work.
                if place == cheapest and self.swaps.work > searched + self.swaps.picks.shape[0]:
                    self.find_cheapest()
                    searched = self.swaps.work
            elif heat > 0:
                self.rest(at, heat)
        self.swaps.work += last + 1
        self.keep_if_best()
        return n_swaps

    cdef inline void keep_if_best(self) noexcept nogil:
        if self.value > self.best_value:
            self.best_value = self.value
            self.best_picks[:] = self.swaps.picks

    cdef inline void rest(self, Py_ssize_t at, double heat) noexcept nogil:
        """Most candidates are far from any swap. The further, the longer they are left alone."""
        cdef double far = self.changes[at] / (REST_HEATS * heat)
        self.rests[at] = <int32_t>(min(far * far, <double>LONGEST_REST) * (0.5 + self.uniform()))

    cdef void scramble(self) noexcept nogil:
        """Swap picks for random candidates: a fresh start that keeps the limits."""
        cdef Py_ssize_t candidate
        cdef int32_t place
        for place in range(self.best_picks.shape[0]):
            for _ in range(MOST_DRAWS):
                candidate = self.order[<Py_ssize_t>((1 - self.uniform()) * self.order.shape[0])]
                if (not self.swaps.chosen[candidate]
                        and self.swaps.best_swap(candidate, place, True) == place):
                    self.value += self.swaps.change
                    self.swaps.swap(place, candidate)
                    break

    cdef int descend(self) except -1 nogil:
        cdef double began
        for _ in range(MOST_DESCENTS):
            began = self.swaps.work
            if not self.sweep(0):
                self.pass_work = self.swaps.work - began
                break
        return 0

    cdef int cool(self, double heat, double work) except -1 nogil:
        """One cycle, from `heat` down. It ends with its work or its passes."""
        cdef double began = self.swaps.work, done = 0, n_passes = 0
        cdef double most_passes = min(PASSES_PER_PICK * self.best_picks.shape[0], MOST_PASSES)
        cdef Py_ssize_t at
        for at in range(self.order.shape[0]):
            self.rest(at, heat)
        while done < 1:
            self.sweep(heat * pow(COOLING, done))
            n_passes += 1
            done = max((self.swaps.work - began) / work, n_passes / most_passes)
        return self.descend()

    def run(self, double n_passes):
        """Descend, then anneal for the work of `n_passes` plain passes, if that is not 0.

        The best picks seen replace the first. Returns how many differ.
        """
        cdef double heat, end, work
        cdef int cycle
        first = np.array(self.best_picks)
        if not len(first):
            return 0
        with nogil:
            self.descend()
        losses = -np.asarray(self.changes)
        losses = np.sort(losses[(losses > 0) & (losses < np.inf)])
        work = max(n_passes * self.pass_work, self.least_work)
        if n_passes and len(losses) and work:
            heat = FIRST_HEAT * losses[min(2 * len(first) + 8, len(losses) // 2)]
            end = self.swaps.work + work
            with nogil:
                for cycle in range(MOST_CYCLES):
                    if end - self.swaps.work > work / 8:
                        if cycle % 2:
                            self.scramble()
                        self.cool(heat, end - self.swaps.work)
        self.swaps.picks[:] = self.best_picks
        return len(np.setdiff1d(self.best_picks, first))


def anneal_dense(DenseFacility f, picks, held, kinds, n_passes, callback, bonuses, costs, slack,
                 search):
    """Anneal on the entries that can matter, if they are few, and end on all of them."""
    cdef DenseSwaps swaps = DenseSwaps(f, picks, held, kinds)
    first, n_entries, thinned = np.array(picks), f.n_items * len(f.floor), None
    if n_entries and len(picks) >= THINNED_ONE_IN * DEPTH:
        thinned = swaps.thinned(DEPTH, min(n_entries // THINNED_ONE_IN, 1 << 30))
    if thinned is not None:
        thinned.improve(picks, held[:0], swaps.kinds, n_passes, callback, bonuses, costs, slack,
                        search)
        if costs is not None:
            slack = max(slack - (costs[picks].sum() - costs[first].sum()), 0)
        swaps, thinned = DenseSwaps(f, picks, held, kinds), None
        n_passes *= n_entries <= CHEAP_ENTRIES
    # A dense pass is dear, and where there is no thinning the picks are few and soon placed.
    Annealer(swaps.start(bonuses, costs, slack), search, Pulse(callback)).run(n_passes / 5.0)
    return len(np.setdiff1d(picks, first))
