# Local search for facility location, on a dense or a sparse kernel.


cdef enum:  # work is counted in edges read from a list
    CLOSE_WORK = 4  # for one that has to be priced
    ENTRIES_PER_WORK = 4  # of a dense column, which is read in vectors


cdef packed struct Ranking:
    float best
    float second  # what the item falls back to without its owner
    float weight
    int32_t owner  # the pick that gives `best`, or -1


cdef class Swaps:
    """Prices all swaps for one candidate in a single walk over its edges.

    Swapping c in for p changes the value by gain(c) - loss(p) + rebate(c, p), where loss(p) is
    what p's items lose by falling to their second best, and the rebate is what c gives back.
    """

    cdef int64_t[::1] picks
    cdef const int32_t[::1] kinds
    cdef const float[::1] floor
    cdef const double[::1] bonuses, costs
    cdef double slack
    cdef int64_t[::1] spare, room  # per kind: the picks that it may lose to others, and gain
    cdef double change, noise  # of the last `best_swap`, and the drift of the running losses
    cdef double work  # edges read so far
    cdef int32_t[::1] places  # per candidate: its place in picks, or -1
    cdef uint8_t[::1] chosen
    cdef Ranking[::1] rankings
    cdef float[::1] seconds  # of the rankings, side by side for vector loops
    cdef double[::1] losses, rebates  # by place; the spare last entry takes owner -1
    cdef int32_t[::1] touched
    cdef int32_t cursor
    cdef Edge[::1] close

    def __init__(self, Py_ssize_t n_candidates, floor, weights, Py_ssize_t most_edges,
                 int64_t[::1] picks, held, const int32_t[::1] kinds):
        self.picks, self.kinds, self.floor = picks, kinds, floor
        self.spare = self.room = None
        places, chosen = np.full(n_candidates, -1, np.int32), np.zeros(n_candidates, np.uint8)
        places[picks] = np.arange(len(picks))
        chosen[picks] = chosen[held] = 1
        self.places, self.chosen = places, chosen
        self.losses, self.rebates = np.zeros(len(picks) + 1), np.zeros(len(picks) + 1)
        self.touched = np.empty(most_edges + 2, np.int32)
        self.close = np.empty(most_edges + 1, [("item", np.int32), ("similarity", np.float32)])
        rankings = np.empty(len(floor), [
            ("best", np.float32), ("second", np.float32), ("weight", np.float32),
            ("owner", np.int32)])
        rankings["best"] = rankings["second"] = floor
        rankings["weight"], rankings["owner"] = 1 if weights is None else weights, -1
        self.rankings, self.seconds = rankings, np.array(floor)

    cdef Py_ssize_t gather(self, Py_ssize_t candidate, bint ties) noexcept nogil:
        """Put in `close` its edges above their items' second best, or with `ties` equal to it."""
        return 0

    cdef void offer_chosen(self, Py_ssize_t item) noexcept nogil:
        """Offer an item every pick and held candidate."""

    cdef void expect(self, Py_ssize_t soon, Py_ssize_t later) noexcept nogil:
        """A hint that these candidates will be priced."""

    def order(self):
        """The candidates to try."""
        return np.arange(self.chosen.shape[0], dtype=np.int64)

    cdef inline void book(self, Ranking *ranking, double sign) noexcept nogil:
        if ranking.owner >= 0:
            self.losses[ranking.owner] += (
                sign * ranking.weight * (<double>ranking.best - ranking.second))

    cdef inline void offer(self, Py_ssize_t item, float similarity, int32_t place) noexcept nogil:
        cdef Ranking *ranking = &self.rankings[item]
        if similarity > ranking.second:
            self.book(ranking, -1)
            if similarity > ranking.best:
                ranking.second, ranking.best, ranking.owner = ranking.best, similarity, place
            else:
                ranking.second = similarity
            self.seconds[item] = ranking.second
            self.book(ranking, 1)

    cdef void enter(self, Py_ssize_t candidate) noexcept nogil:
        cdef Py_ssize_t e
        cdef int32_t place = self.places[candidate]
        for e in range(self.gather(candidate, False)):
            self.offer(self.close[e].item, self.close[e].similarity, place)
        if place >= 0:
            self.losses[place] += self.bonus(candidate)

    cdef inline double bonus(self, Py_ssize_t candidate) noexcept nogil:
        return 0 if self.bonuses is None else self.bonuses[candidate]

    cdef inline double surcharge(self, Py_ssize_t candidate, int32_t place) noexcept nogil:
        return 0 if self.costs is None else self.costs[candidate] - self.costs[self.picks[place]]

    cdef inline bint may_trade(self, int32_t leaving, int32_t joining) noexcept nogil:
        return leaving == joining or (
            self.spare is not None and self.spare[leaving] > 0 and self.room[joining] > 0)

    cdef void swap(self, int32_t place, Py_ssize_t candidate) noexcept nogil:
        cdef Py_ssize_t old = self.picks[place], e, item
        cdef Ranking *ranking
        self.slack -= self.surcharge(candidate, place)
        if self.spare is not None:
            self.spare[self.kinds[old]] -= 1
            self.room[self.kinds[old]] += 1
            self.spare[self.kinds[candidate]] += 1
            self.room[self.kinds[candidate]] -= 1
        self.chosen[old], self.places[old] = 0, -1
        self.losses[place] -= self.bonus(old)
        for e in range(self.gather(old, True)):
            item = self.close[e].item
            ranking = &self.rankings[item]
            self.book(ranking, -1)
            ranking[0] = Ranking(self.floor[item], self.floor[item], ranking.weight, -1)
            self.seconds[item] = ranking.second
            self.offer_chosen(item)
        self.picks[place], self.chosen[candidate], self.places[candidate] = candidate, 1, place
        self.enter(candidate)

    cdef int32_t best_swap(self, Py_ssize_t candidate, int32_t cheapest,
                           bint only=False) noexcept nogil:
        """The place whose pick `candidate` best replaces, or -1; `change` says to what effect.

        `cheapest` may be far away. With `only`, no other place is considered.
        """
        cdef Py_ssize_t e, n_touched = 1, spare = self.picks.shape[0]
        cdef double gain = 0, change, best_change = -INFINITY
        cdef float raised
        cdef int32_t place, best = -1
        cdef Ranking ranking
        cdef Edge edge
        cdef Py_ssize_t n_close = self.gather(candidate, False)
        self.touched[0] = cheapest
        for e in range(n_close):
            edge = self.close[e]
            ranking = self.rankings[edge.item]
            raised = larger(edge.similarity, ranking.best)
            gain += ranking.weight * (<double>raised - ranking.best)
            place = ranking.owner if ranking.owner >= 0 else spare
            self.touched[n_touched] = place
            n_touched += self.rebates[place] == 0
            self.rebates[place] += ranking.weight * (
                <double>edge.similarity + ranking.best - raised - ranking.second)
        self.noise = 1e-6 * gain + 1e-12 * (1 + abs(self.bonus(candidate)))
        gain += self.bonus(candidate)
        for e in range(n_touched):
            place = self.touched[e]
            if (place != spare and not (only and e)
                    and self.may_trade(self.kinds[self.picks[place]], self.kinds[candidate])):
                change = gain - self.losses[place] + self.rebates[place]
                if change > best_change and self.surcharge(candidate, place) <= self.slack:
                    best, best_change = place, change
            self.rebates[place] = 0
        self.change = best_change
        self.work += CLOSE_WORK * (n_close + 4)
        return best

    cdef int32_t find_cheapest(self) noexcept nogil:
        """Among the next few thousand picks: looking at all would take most of the time."""
        cdef int32_t cheapest = 0
        cdef double least = INFINITY
        for _ in range(min(self.picks.shape[0], 8192)):
            self.cursor = self.cursor + 1 if self.cursor + 1 < self.picks.shape[0] else 0
            if self.losses[self.cursor] < least:
                cheapest, least = self.cursor, self.losses[self.cursor]
        return cheapest

    def start(self, bonuses, costs, double slack):
        cdef Py_ssize_t candidate
        for per_candidate in (self.kinds, bonuses, costs):
            if per_candidate is not None and len(per_candidate) != len(self.chosen):
                raise ValueError("kinds, bonuses and costs need one entry per candidate")
        self.bonuses, self.costs, self.slack = bonuses, costs, slack
        with nogil:
            for candidate in range(self.chosen.shape[0]):
                if self.chosen[candidate]:
                    self.enter(candidate)
        return self

    def run(self, Py_ssize_t n_passes, Pulse pulse):
        cdef Py_ssize_t at, candidate, n_swaps = 0, before = -1
        cdef int64_t[::1] order = self.order()
        cdef Py_ssize_t last = order.shape[0] - 1
        cdef int32_t place, cheapest
        with nogil:
            while n_passes > 0 and n_swaps > before:
                n_passes, before, cheapest = n_passes - 1, n_swaps, self.find_cheapest()
                for at in range(order.shape[0]):
                    if at % 64 == 0:
                        pulse.beat(0)
                    candidate = order[at]
                    self.expect(order[min(at + 4, last)], order[min(at + 12, last)])
                    if self.chosen[candidate] or self.kinds[candidate] < 0:
                        continue
                    place = self.best_swap(candidate, cheapest)
                    if self.change > self.noise:
                        self.swap(place, candidate)
                        n_swaps += 1
                        if place == cheapest:
                            cheapest = self.find_cheapest()
        return n_swaps


cdef class SparseSwaps(Swaps):
    cdef SparseFacility f

    def __init__(self, SparseFacility f, picks, held, kinds):
        self.f, weights = f, np.asarray(f.cover)["weight"]
        most_edges = np.diff(f.starts).max(initial=0)
        super().__init__(f.n_items, f.floor, weights, most_edges, picks, held, kinds)

    cdef Py_ssize_t gather(self, Py_ssize_t candidate, bint ties) noexcept nogil:
        cdef Py_ssize_t e, count = 0
        cdef const Edge *edges = &self.f.edges[0] if self.f.edges.shape[0] else NULL
        cdef float second
        for e in range(self.f.starts[candidate], self.f.starts[candidate + 1]):
            self.close[count] = edges[e]
            second = self.seconds[edges[e].item]
            count += edges[e].similarity >= second if ties else edges[e].similarity > second
        self.work += self.f.starts[candidate + 1] - self.f.starts[candidate]
        return count

    cdef void offer_chosen(self, Py_ssize_t item) noexcept nogil:
        cdef Py_ssize_t r, other
        self.work += self.f.row_starts[item + 1] - self.f.row_starts[item]
        for r in range(self.f.row_starts[item], self.f.row_starts[item + 1]):
            other = self.f.row_candidates[r]
            if self.chosen[other]:
                self.offer(item, self.f.row_similarities[r], self.places[other])

    cdef void expect(self, Py_ssize_t soon, Py_ssize_t later) noexcept nogil:
        prefetch(&self.f.starts[later])
        prefetch(&self.chosen[later])
        prefetch(&self.kinds[later])
        self.f.expect(soon)

    def order(self):
        """Those with edges, ordered so that successive ones touch the same items."""
        starts = np.asarray(self.f.starts)[:self.f.n_items + 1]
        linked = np.flatnonzero(np.diff(starts))
        middles = np.asarray(self.f.edges)["item"][(starts[linked] + starts[linked + 1]) // 2]
        return linked[np.argsort(middles, kind="stable")]


cdef class Scan:
    """Finds the entries of a dense column that exceed a bar per item."""

    cdef int32_t[::1] all_items, items
    cdef float[::1] values

    def __init__(self, Py_ssize_t n_items):
        self.all_items = np.arange(n_items, dtype=np.int32)
        self.items = np.empty(n_items + PANEL, np.int32)
        self.values = np.empty(n_items + PANEL, np.float32)

    cdef Py_ssize_t above(self, const float *column, const float *bars, Edge *out) noexcept nogil:
        cdef Py_ssize_t i, n = self.all_items.shape[0], whole = n // PANEL * PANEL
        cdef Py_ssize_t count = loops.list_above(column, bars, &self.all_items[0], whole, n,
                                                 &self.values[0], &self.items[0])
        for i in range(count):
            out[i] = Edge(self.items[i], self.values[i])
        for i in range(whole, n):
            out[count] = Edge(i, column[i])
            count += column[i] > bars[i]
        return count


cdef class DenseSwaps(Swaps):
    """What is held never changes, so it is part of the floor here."""

    cdef DenseFacility f
    cdef const float[::1] cap
    cdef Scan scan

    def __init__(self, DenseFacility f, picks, held, kinds):
        self.f, floor, columns = f, np.array(f.floor), np.asarray(f.columns)
        self.cap = np.full(len(floor), np.inf, np.float32) if f.cap is None else f.cap
        for place in np.unique(np.asarray(f.places)[held]):
            np.maximum(floor, np.minimum(columns[place], self.cap), out=floor)
        kinds = np.array(kinds)
        kinds[held] = -1
        self.scan = Scan(len(floor))
        super().__init__(f.n_items, floor, f.weights, len(floor), picks, [], kinds)

    cdef inline float similarity(self, Py_ssize_t candidate, Py_ssize_t item) noexcept nogil:
        return min(self.f.columns[self.f.places[candidate], item], self.cap[item])

    cdef Py_ssize_t gather(self, Py_ssize_t candidate, bint ties) noexcept nogil:
        cdef Py_ssize_t i, count = 0, n = self.floor.shape[0]
        if n == 0:
            return 0
        cdef const float *column = &self.f.columns[self.f.places[candidate], 0]
        cdef const float *cap = &self.cap[0]
        cdef const Ranking *rankings = &self.rankings[0]
        cdef Edge *close = &self.close[0]
        cdef float similarity
        if not ties and self.f.cap is None:
            self.work += n // ENTRIES_PER_WORK
            return self.scan.above(column, &self.seconds[0], close)
        self.work += n
        for i in range(n):
            similarity = min(column[i], cap[i])
            close[count] = Edge(i, similarity)
            if ties:
                count += similarity >= rankings[i].second and similarity > self.floor[i]
            else:
                count += similarity > rankings[i].second
        return count

    cdef void offer_chosen(self, Py_ssize_t item) noexcept nogil:
        cdef int32_t place
        self.work += CLOSE_WORK * self.picks.shape[0]
        for place in range(self.picks.shape[0]):
            if self.chosen[self.picks[place]]:
                self.offer(item, self.similarity(self.picks[place], item), place)

    def thinned(self, Py_ssize_t depth, Py_ssize_t most_edges):
        """The kernel above each item's `depth`-th best pick, which becomes its floor.

        None if that takes over `most_edges`.
        """
        from scipy.sparse import csc_array

        cdef Py_ssize_t j, n = self.floor.shape[0], n_candidates = self.f.n_items
        columns, tops = np.asarray(self.f.columns), np.tile(self.floor, (depth, 1))
        for place in np.asarray(self.f.places)[self.picks]:
            falling = np.minimum(columns[place], self.cap)
            tops[1:] = np.maximum(tops[1:], np.minimum(tops[:depth - 1], falling))
            np.maximum(tops[0], falling, out=tops[0])
        floor = tops[depth - 1]
        cdef float[::1] bars = np.where(floor < self.cap, floor, np.float32(np.inf))
        cdef int64_t[::1] starts = np.zeros(n_candidates + 1, np.int64)
        cdef Edge[::1] edges = np.empty(most_edges + n + 1, np.asarray(self.close).dtype)
        with nogil:
            for j in range(n_candidates):
                starts[j + 1] = starts[j]
                if self.kinds[j] >= 0 and starts[j] <= most_edges:
                    starts[j + 1] += self.scan.above(
                        &self.f.columns[self.f.places[j], 0], &bars[0], &edges[starts[j]])
        if starts[n_candidates] > most_edges:
            return None
        found = np.asarray(edges)[:starts[n_candidates]]
        items, similarities = found["item"].copy(), found["similarity"].copy()
        found = edges = None
        if self.f.cap is not None:
            np.minimum(similarities, np.asarray(self.cap)[items], out=similarities)
        rows = csc_array((similarities, items, np.asarray(starts, np.int32)), (n, n_candidates))
        rows, items, similarities = rows.tocsr(), None, None
        return SparseFacility(rows.indptr.astype(np.int64), rows.indices, rows.data, n_candidates,
                              floor, self.f.weights)
