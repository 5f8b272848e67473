"""Blocked similarity products: written out as a dense kernel, or fused with top-k.

Columns are packed into panels (see simd.h). Rows are reached through pointers, so searching
a scattered subset of the queries costs no copy.

A search ranks by score: the dot product for DOT, and otherwise minus half the squared distance,
which between unit rows is the cosine less 1. Scores come from products, whose error grows with the
rows' lengths. So where two rows are close beside their lengths, direct differences replace them.
"""

from libc.math cimport INFINITY, copysignf, sqrt
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from dsubmod.core._simd cimport (
    BYTE_BIAS, COSINE, DOT, EUCLIDEAN, PANEL, TILE_ROWS, Pulse, Shortlist, loops, prefetch,
    refine_cosines, shortlist_capacity, transpose,
)

import numpy as np

include "narrow.pxi"


cdef enum:
    MAX_PANELS = 12
    STRIP = MAX_PANELS * PANEL
    SQUARE = 64  # side of a block that is transposed within the first-level cache

# As a share of a row's squared length. A smaller score would lose over 7 of its 24 bits.
cdef float CANCELLED = 1. / 128


cdef inline Py_ssize_t panels_per_strip(Py_ssize_t n_features) noexcept nogil:
    # A strip of about 256 kB stays in the second-level cache while the rows stream past it.
    return max(3, min(<Py_ssize_t>MAX_PANELS, 4096 // n_features // 3 * 3))


def aligned_floats(shape):
    """An empty float32 array on a cache line: split loads cost a product a fifth of its speed."""
    size = int(np.prod(shape))
    raw = np.empty(size + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start:start + size].reshape(shape)


def pack(const float[:, ::1] rows, const int64_t[::1] slots):
    """Panels whose column c is rows[slots[c]], or zeros where that is -1."""
    cdef Py_ssize_t n_features = rows.shape[1], p, c, slot
    cdef float[:, ::1] block = np.empty((PANEL, n_features), np.float32)
    packed = aligned_floats((slots.shape[0] // PANEL, n_features, PANEL))
    cdef float[:, :, ::1] panels = packed
    with nogil:
        for p in range(panels.shape[0]):
            for c in range(PANEL):
                slot = slots[p * PANEL + c]
                if slot >= 0:
                    memcpy(&block[c, 0], &rows[slot, 0], 4 * n_features)
                else:
                    memset(&block[c, 0], 0, 4 * n_features)
            transpose(&block[0, 0], n_features, PANEL, n_features, &panels[p, 0, 0], PANEL)
    return packed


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


def squared_norms(const float[:, ::1] rows):
    norms = np.empty(rows.shape[0], np.float32)
    cdef float[::1] out = norms
    cdef Py_ssize_t i
    with nogil:
        for i in range(rows.shape[0]):
            loops.compare(&rows[i, 0], &rows[i, 0], 1, rows.shape[1], False, &out[i])
    return norms


def distances_to(const float[:, ::1] rows, const float[:, ::1] centres, const int32_t[::1] labels):
    """Each row's squared distance to the centre of its label."""
    distances = np.empty(rows.shape[0], np.float32)
    cdef float[::1] out = distances
    cdef Py_ssize_t i
    with nogil:
        for i in range(rows.shape[0]):
            loops.compare(&rows[i, 0], &centres[labels[i], 0], 1, rows.shape[1], True, &out[i])
    return distances


cdef inline bint is_unit(float squared_norm) noexcept nogil:
    return abs(squared_norm - 1) < 5e-7  # scaling again would only change the rounding


def unit_rows(const float[:, ::1] rows):
    """The rows scaled to length 1, or themselves if they have it; zero rows stay zero."""
    cdef Py_ssize_t i, f, n_unit = 0
    cdef float norm, factor
    cdef double wide
    with nogil:
        while n_unit < rows.shape[0]:
            loops.compare(&rows[n_unit, 0], &rows[n_unit, 0], 1, rows.shape[1], False, &norm)
            if not is_unit(norm):
                break
            n_unit += 1
    if n_unit == rows.shape[0]:
        return np.asarray(rows)
    scaled = np.empty((rows.shape[0], rows.shape[1]), np.float32)
    cdef float[:, ::1] out = scaled
    with nogil:
        for i in range(rows.shape[0]):
            loops.compare(&rows[i, 0], &rows[i, 0], 1, rows.shape[1], False, &norm)
            if 1e-25 < norm < 1e35:
                factor = 1 if is_unit(norm) else 1 / sqrt(norm)
                for f in range(rows.shape[1]):
                    out[i, f] = rows[i, f] * factor
                continue
            wide = 0  # the squares left float32's range
            for f in range(rows.shape[1]):
                wide += <double>rows[i, f] * rows[i, f]
            for f in range(rows.shape[1]):
                out[i, f] = rows[i, f] / sqrt(wide) if wide > 0 else 0
    return scaled


def sum_by_label(const float[:, ::1] rows, const int32_t[::1] labels, Py_ssize_t n_labels):
    totals = np.zeros((n_labels, rows.shape[1]))
    cdef double[:, ::1] out = totals
    cdef Py_ssize_t i, f, label
    with nogil:
        for i in range(rows.shape[0]):
            label = labels[i]
            for f in range(rows.shape[1]):
                out[label, f] += rows[i, f]
    return totals


def finish(float[::1] values, int kind, float gamma):
    """Turn dot products, or for the euclidean kinds squared distances, into `kind`, in place."""
    if values.shape[0]:
        with nogil:
            loops.finish(&values[0], values.shape[0], kind, gamma, &values[0])


def fill_kernel(const float[:, ::1] rows, const float[:, ::1] columns,
                const float[:, :, ::1] panels, const float[::1] row_norms,
                const float[::1] column_norms, int kind, float gamma, float[:, ::1] out):
    """out[i, j] = kind(rows[i], columns[j]); `out` may have further columns.

    `panels` start with the packed columns. Only the euclidean kinds read the squared norms.
    """
    cdef Py_ssize_t n_rows = rows.shape[0], d = rows.shape[1]
    cdef Py_ssize_t strip = panels_per_strip(d) * PANEL, first = 0, width, top, r, c
    cdef const float *pointers[TILE_ROWS]
    cdef float[:, ::1] tile = aligned_floats((TILE_ROWS, STRIP))
    with nogil:
        while first < columns.shape[0]:
            width = min(strip, columns.shape[0] - first)
            top = 0
            while top < n_rows:
                for r in range(TILE_ROWS):
                    pointers[r] = &rows[min(top + r, n_rows - 1), 0]
                loops.multiply(pointers, &panels[first // PANEL, 0, 0],
                               (width + PANEL - 1) // PANEL, d, &tile[0, 0], STRIP)
                for r in range(min(<Py_ssize_t>TILE_ROWS, n_rows - top)):
                    if DOT < kind < EUCLIDEAN:
                        refine_cosines(pointers[r], &columns[first, 0], width, d, &tile[r, 0])
                    elif kind >= EUCLIDEAN and loops.expand(&tile[r, 0], &column_norms[first],
                                                            row_norms[top + r], width):
                        for c in range(width):
                            if tile[r, c] < 0:
                                loops.compare(pointers[r], &columns[first + c, 0], 1, d, True,
                                              &tile[r, c])
                    loops.finish(&tile[r, 0], width, kind, gamma, &out[top + r, first])
                top += TILE_ROWS
            first += strip


def fill_rough_kernel(Bytes queries, Py_ssize_t first_query, const float[:, :, ::1] panels,
                      float step, const float[::1] terms, Py_ssize_t n_columns, int kind,
                      float gamma, float[:, ::1] out):
    """As `fill_kernel`, for queries from `first_query` on and packed `Bytes` with padded terms."""
    cdef const float[:, ::1] words = queries.words[first_query:]
    cdef const float[::1] steps = queries.steps[first_query:], own = queries.terms[first_query:]
    cdef const int32_t[::1] own_offsets = queries.offsets[first_query:]
    cdef Py_ssize_t n_rows = out.shape[0], d = words.shape[1]
    cdef Py_ssize_t strip = panels_per_strip(d) * PANEL, first = 0, width, n_panels, top, r, c, row
    cdef const float *pointers[TILE_ROWS]
    cdef float scales[TILE_ROWS]
    cdef int32_t offsets[TILE_ROWS]
    cdef float[:, ::1] tile = aligned_floats((TILE_ROWS, STRIP))
    cdef float *values
    with nogil:
        while first < n_columns:
            width = min(strip, n_columns - first)
            n_panels, top = (width + PANEL - 1) // PANEL, 0
            while top < n_rows:
                for r in range(TILE_ROWS):
                    row = min(top + r, n_rows - 1)
                    pointers[r], offsets[r] = &words[row, 0], own_offsets[row]
                    scales[r] = steps[row] * step
                loops.multiply_narrow(pointers, scales, offsets, TILE_ROWS,
                                      &panels[first // PANEL, 0, 0], n_panels, d, &tile[0, 0], STRIP)
                for r in range(min(<Py_ssize_t>TILE_ROWS, n_rows - top)):
                    values = &tile[r, 0]
                    loops.add_bias(values, &terms[first], -own[top + r] - (kind == COSINE),
                                   n_panels * PANEL)
                    if kind == EUCLIDEAN:
                        for c in range(width):
                            values[c] = max(<float>0, <float>-2 * values[c])
                    loops.finish(values, width, kind, gamma, &out[top + r, first])
                top += TILE_ROWS
            first += strip


def transpose_into(const float[:, :] source, float[:, :] out):
    """out[:] = source.T, block by block. The rows of both must be contiguous."""
    cdef Py_ssize_t r, c
    with nogil:
        for r in range((source.shape[0] + SQUARE - 1) // SQUARE):
            for c in range((source.shape[1] + SQUARE - 1) // SQUARE):
                transpose(&source[r * SQUARE, c * SQUARE], source.strides[0] // 4,
                          min(<Py_ssize_t>SQUARE, source.shape[0] - r * SQUARE),
                          min(<Py_ssize_t>SQUARE, source.shape[1] - c * SQUARE),
                          &out[c * SQUARE, r * SQUARE], out.strides[0] // 4)


def mirrors(const float[:, ::1] matrix, Py_ssize_t start, Py_ssize_t stop):
    """Whether rows start to stop are finite and equal the same columns, up to the diagonal."""
    cdef float[:, ::1] block = np.empty((stop - start, SQUARE), np.float32)
    cdef Py_ssize_t first = 0, width, r, c
    cdef int same = True
    with nogil:
        while same and first < stop:
            width = min(<Py_ssize_t>SQUARE, stop - first)
            transpose(&matrix[first, start], matrix.shape[1], width, stop - start,
                      &block[0, 0], SQUARE)
            for r in range(stop - start):
                for c in range(width):  # infinity less itself is NaN
                    same &= block[r, c] - matrix[start + r, first + c] == 0
            first += SQUARE
    return same


cdef class TopK:
    """For each query, the k columns with the highest score under `kind` among those scanned.

    Of equal scores the one scanned first stays. A column's bias is minus half its squared length
    for EUCLIDEAN, else 0, and -inf for padding. A score must exceed the query's entry in `floors`.
    With `length`, the panels hold columns that were made `narrow` by that length. With `centre`
    too, they hold `Bytes` whose step is `length`, and the bias is their terms. Scores in fixed
    point are never redone.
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
                 floors=None, double length=0, centre=None):
        self.kind, self.scales, self.offsets = kind, None, None
        if centre is not None:
            coded = Bytes(queries, centre, kind)
            queries, self.offsets, self.shifts = coded.words, coded.offsets, -coded.terms
            self.scales = coded.steps * np.float32(length)
        elif kind == EUCLIDEAN:
            self.shifts = squared_norms(queries) / np.float32(2)
        else:
            self.shifts = np.full(queries.shape[0], kind == COSINE, np.float32)
        if length and centre is None:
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
                    if highest > self.lists[query].threshold:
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
