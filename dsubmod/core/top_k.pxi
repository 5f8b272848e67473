# Searches: products fused with top-k, and float32 scores for what they find.
#
# A score is the dot product for DOT, and otherwise minus half the squared distance, which between
# unit rows is the cosine less 1. Scores come from products, whose error grows with the rows'
# lengths. So where two rows are close beside their lengths, direct differences replace them.

# As a share of a row's squared length. A smaller score would lose over 7 of its 24 bits.
cdef float CANCELLED = 1. / 128


def mark_shards(const int32_t[:, :] entries, const int64_t[::1] firsts):
    """Which shards the entries lie in, and per row a mask of its shards' numbers modulo 64.

    Shard s spans firsts[s] up to firsts[s + 1]. Negative entries lie in none.
    """
    cdef Py_ssize_t n_shards = firsts.shape[0] - 1, i, n, shard, shift = 0
    while firsts[n_shards] >> shift > 256 * n_shards:
        shift += 1
    # A table finds the shard at once, where a binary search would mispredict at every step.
    cdef int64_t[::1] table = np.searchsorted(
        firsts, np.arange(0, firsts[n_shards], 1 << shift), side="right") - 1
    all_visited, all_masks = np.zeros(n_shards, np.uint8), np.empty(entries.shape[0], np.uint64)
    cdef uint8_t[::1] visited = all_visited
    cdef uint64_t[::1] masks = all_masks
    cdef uint64_t mask
    with nogil:
        for i in range(entries.shape[0]):
            mask = 0
            for n in range(entries.shape[1]):
                if 0 <= entries[i, n] < firsts[n_shards]:
                    shard = table[entries[i, n] >> shift]
                    while entries[i, n] >= firsts[shard + 1]:
                        shard += 1
                    visited[shard] = True
                    mask |= <uint64_t>1 << (shard & 63)
            masks[i] = mask
    return all_visited, all_masks


cdef inline float score_of(const float *x, const float *y, Py_ssize_t d, int kind) noexcept nogil:
    cdef float value
    if kind != EUCLIDEAN:  # a zero row has a cosine of 0, which its distance would not tell
        loops.compare(x, y, 1, d, False, &value)
        if kind == DOT or value < 1 - CANCELLED:
            return value - (kind == COSINE)
    loops.compare(x, y, 1, d, True, &value)
    return -0.5 * value


def direct_scores(const float[:, ::1] queries, const float[:, ::1] rows, int kind):
    """The score of each query with each row, one pair at a time: for a few queries only."""
    table = np.empty((queries.shape[0], rows.shape[0]), np.float32)
    cdef float[:, ::1] out = table
    cdef Py_ssize_t i, j
    with nogil:
        for j in range(rows.shape[0]):
            for i in range(queries.shape[0]):
                out[i, j] = score_of(&queries[i, 0], &rows[j, 0], rows.shape[1], kind)
    return table


def rescore(const float[:, ::1] queries, const int64_t[::1] order, const int64_t[::1] which,
            const int32_t[:, ::1] found, Py_ssize_t first_row, const float[:, ::1] rows,
            int kind, const int32_t[::1] labels, int32_t[:, ::1] out_labels,
            float[:, ::1] out_scores):
    """For i in `which`, score and label those found for query order[i] that are among `rows`."""
    cdef Py_ssize_t at, i, n, n_here, row, line, n_lines = min(8, (rows.shape[1] + 15) // 16)
    cdef int64_t[::1] here = np.empty(found.shape[1], np.int64)
    with nogil:
        for at in range(which.shape[0]):
            i, n_here = which[at], 0
            for n in range(found.shape[1]):
                here[n_here] = n
                n_here += <size_t>(found[i, n] - first_row) < <size_t>rows.shape[0]
            for n in range(n_here):
                row = found[i, here[n]] - first_row
                for line in range(n_lines):
                    prefetch(&rows[row, 16 * line])
            for n in range(n_here):
                row = found[i, here[n]] - first_row
                out_labels[i, here[n]] = labels[row]
                out_scores[i, here[n]] = score_of(&queries[order[i], 0], &rows[row, 0],
                                                  rows.shape[1], kind)


cdef class TopK:
    """For each query, the k columns with the highest score under `kind` among those scanned.

    Of equal scores the one scanned first stays. A column's bias is minus half its squared length
    for EUCLIDEAN, else 0, and -inf for padding. A score must exceed the query's entry in `floors`.
    With `length`, the panels hold columns that were made `narrow` by that length. With `centre`
    too, they hold `Bytes` whose step is `length`, and the bias is their terms. Scores in fixed
    point are never redone. `like` has the same queries in the same format, and lends them.
    """

    cdef const float[:, ::1] queries
    cdef const float[::1] scales  # from a narrow product to the true one, or None
    cdef const int32_t[::1] offsets  # of `Bytes`, or None
    cdef const float[::1] shifts  # what a product + bias exceeds the score by
    cdef int kind
    cdef Py_ssize_t k
    cdef float[:, ::1] scores, tile
    cdef int32_t[:, ::1] ids
    cdef Shortlist[::1] lists
    cdef Pulse pulse

    def __init__(self, const float[:, ::1] queries, int kind, Py_ssize_t k, callback=None,
                 floors=None, double length=0, centre=None, TopK like=None):
        self.kind, self.scales, self.offsets = kind, None, None
        if like is not None:
            queries, self.shifts = like.queries, like.shifts
            self.scales, self.offsets = like.scales, like.offsets
        elif centre is not None:
            coded = Bytes(queries, centre, kind)
            queries, self.offsets, self.shifts = coded.words, coded.offsets, -coded.terms
            self.scales = coded.steps * np.float32(length)
        elif kind == EUCLIDEAN:
            self.shifts = squared_norms(queries) / np.float32(2)
        else:
            self.shifts = np.full(queries.shape[0], kind == COSINE, np.float32)
        if length and centre is None and like is None:
            lengths = np.sqrt(squared_norms(queries))
            self.scales = lengths * np.float32(length / NARROW_ONE / NARROW_ONE)
            queries = narrow(queries, lengths)
        shape = (queries.shape[0], shortlist_capacity(k))
        lists = np.zeros(shape[0], [("threshold", np.float32), ("count", np.int32)])
        lists["threshold"] = -np.inf if floors is None else floors
        self.queries, self.k, self.lists = queries, k, lists
        self.scores, self.ids = np.empty(shape, np.float32), np.empty(shape, np.int32)
        self.tile = aligned_floats((TILE_ROWS, STRIP))
        self.pulse = Pulse(callback)

    cdef int scan_range(self, const int32_t *which, Py_ssize_t n_queries,
                        const float[:, :, ::1] panels, const float[::1] bias,
                        const int32_t[::1] ids, Py_ssize_t first,
                        Py_ssize_t stop) except -1 nogil:
        cdef Py_ssize_t d = self.queries.shape[1], strip = panels_per_strip(d)
        cdef Py_ssize_t n_panels, n_rows, top, r, query
        cdef const float *pointers[TILE_ROWS]
        cdef float scales[TILE_ROWS]
        cdef int32_t offsets[TILE_ROWS]
        cdef float highest
        cdef bint is_narrow = self.scales is not None, in_bytes = self.offsets is not None
        while first < stop:
            n_panels = min(strip, stop - first)
            top = 0
            while top < n_queries:
                n_rows = min(<Py_ssize_t>TILE_ROWS, n_queries - top)
                for r in range(TILE_ROWS):
                    query = which[min(top + r, n_queries - 1)]
                    pointers[r] = &self.queries[query, 0]
                    scales[r] = self.scales[query] if is_narrow else 1
                    offsets[r] = self.offsets[query] if in_bytes else 0
                    prefetch(&self.scores[query, 0] + self.lists[query].count)
                    prefetch(&self.ids[query, 0] + self.lists[query].count)
                if is_narrow:
                    loops.multiply_narrow(pointers, scales, &offsets[0] if in_bytes else NULL,
                                          n_rows, &panels[first, 0, 0], n_panels, d,
                                          &self.tile[0, 0], STRIP)
                else:
                    loops.multiply(pointers, &panels[first, 0, 0], n_panels, d, &self.tile[0, 0],
                                   STRIP)
                for r in range(n_rows):
                    query = which[top + r]
                    highest = loops.add_bias(&self.tile[r, 0], &bias[first * PANEL],
                                             self.shifts[query], n_panels * PANEL)
                    if not is_narrow and self.kind != DOT:
                        highest = self.redo_cancelled(query, &self.tile[r, 0], highest,
                                                      &panels[first, 0, 0], n_panels)
                    # In one cell the test is mispredicted so often that it saves nothing.
                    if (n_panels < strip) | (highest > self.lists[query].threshold):
                        loops.offer(&self.tile[r, 0], &ids[first * PANEL], n_panels * PANEL, self.k,
                                    &self.lists[query], &self.scores[query, 0], &self.ids[query, 0])
                top += TILE_ROWS
            first += n_panels
            self.pulse.beat(0)
        return 0

    cdef inline float redo_cancelled(self, Py_ssize_t query, float *scores, float highest,
                                     const float *panels, Py_ssize_t n_panels) noexcept nogil:
        """Redo the cancelled scores that may enter the list. Returns a bound on the highest."""
        cdef Py_ssize_t d = self.queries.shape[1], p, c
        cdef float squared_length = self.shifts[query] * (2 if self.kind == EUCLIDEAN else 1)
        cdef float error = squared_length * (d + 8) * <float>1.2e-7  # at worst, for a close row
        cdef float to_beat = self.lists[query].threshold
        cdef float distances[PANEL]
        if self.k == 1:
            to_beat = max(to_beat, highest - error)
        cdef float least = max(-CANCELLED * squared_length, to_beat - error)
        if not highest > least:
            return highest
        for p in range(n_panels):
            if loops.any_above(scores + p * PANEL, PANEL, least):
                loops.panel_distances(&self.queries[query, 0], panels + p * d * PANEL, d, distances)
                for c in range(PANEL):
                    if scores[p * PANEL + c] > least:
                        scores[p * PANEL + c] = -0.5 * distances[c]
        return INFINITY

    cdef Py_ssize_t batch_size(self, Py_ssize_t n_bytes) noexcept nogil:
        return max(64, n_bytes // (4 * self.queries.shape[1] + 8 * self.scores.shape[1]) // 8 * 8)

    def scan(self, const float[:, :, ::1] panels, const float[::1] bias, const int32_t[::1] ids):
        """Offer every column to every query."""
        cdef int32_t[::1] which = np.arange(self.queries.shape[0], dtype=np.int32)
        cdef Py_ssize_t batch = self.batch_size(400_000), start = 0
        with nogil:
            while start < which.shape[0]:
                self.scan_range(&which[start], min(batch, which.shape[0] - start), panels, bias,
                                ids, 0, panels.shape[0])
                start += batch

    def scan_cells(self, const float[:, :, ::1] panels, const float[::1] bias,
                   const int32_t[::1] ids, const int64_t[::1] cell_starts,
                   const int32_t[:, :] probes, Py_ssize_t first_cell, const int64_t[::1] order,
                   const int64_t[::1] which):
        """For i in `which`, offer to query order[i] the cells probes[i] that lie here.

        Cell first_cell + c is panels cell_starts[c] to cell_starts[c + 1]. A batch of queries
        visits each cell together, so this is fastest when `order` keeps like queries together.
        """
        cdef Py_ssize_t n_cells = cell_starts.shape[0] - 1, batch = self.batch_size(2_500_000)
        cdef int32_t[::1] visitors = np.empty(batch * probes.shape[1], np.int32)
        cdef int64_t[::1] ends = np.empty(n_cells + 1, np.int64)
        cdef Py_ssize_t start = 0, stop, at, query, p, cell, begin
        with nogil:
            while start < which.shape[0]:
                stop = min(start + batch, which.shape[0])
                ends[:] = 0
                for at in range(start, stop):
                    query = which[at]
                    for p in range(probes.shape[1]):
                        cell = probes[query, p] - first_cell
                        if <size_t>cell < <size_t>n_cells:
                            ends[cell + 1] += 1
                for cell in range(n_cells):
                    ends[cell + 1] += ends[cell]
                for at in range(start, stop):
                    query = which[at]
                    for p in range(probes.shape[1]):
                        cell = probes[query, p] - first_cell
                        if <size_t>cell < <size_t>n_cells:
                            visitors[ends[cell]] = order[query]
                            ends[cell] += 1
                begin = 0
                for cell in range(n_cells):
                    if ends[cell] > begin:
                        self.scan_range(&visitors[begin], ends[cell] - begin, panels, bias, ids,
                                        cell_starts[cell], cell_starts[cell + 1])
                    begin = ends[cell]
                start = stop

    def offer(self, Py_ssize_t first_query, const float[:, ::1] scores, const int32_t[::1] ids):
        """Offer scores computed elsewhere; their number must be a multiple of the panel's."""
        cdef Py_ssize_t r, query
        with nogil:
            for r in range(scores.shape[0]):
                query = first_query + r
                loops.offer(&scores[r, 0], &ids[0], scores.shape[1], self.k,
                            &self.lists[query], &self.scores[query, 0], &self.ids[query, 0])

    def result(self, const int64_t[::1] order=None):
        """(ids, scores), k per query in `order`: the best first, then -1 and -inf last."""
        shape = (self.queries.shape[0], self.k)
        all_ids, all_scores = np.empty(shape, np.int32), np.empty(shape, np.float32)
        cdef int32_t[:, ::1] ids = all_ids
        cdef float[:, ::1] scores = all_scores
        cdef Py_ssize_t i, query, n, best, count
        cdef float highest
        with nogil:
            for i in range(ids.shape[0]):
                query = i if order is None else order[i]
                loops.prune(self.k, 0, &self.lists[query], &self.scores[query, 0],
                            &self.ids[query, 0])
                count = min(self.k, self.lists[query].count)
                best, highest = 0, -INFINITY
                for n in range(count):
                    ids[i, n], scores[i, n] = self.ids[query, n], self.scores[query, n]
                    best = n if scores[i, n] > highest else best
                    highest = max(scores[i, n], highest)
                for n in range(count, self.k):
                    ids[i, n], scores[i, n] = -1, -INFINITY
                ids[i, 0], ids[i, best] = ids[i, best], ids[i, 0]
                scores[i, 0], scores[i, best] = scores[i, best], scores[i, 0]
        return all_ids, all_scores
