"""Nearest-neighbour search on a graph, with rows held as 4-bit codes.

Products of codes are integers, so the results are the same on every processor. A segment is a
mapping that holds what `encode` returns, its "cell_starts" and, once linked, its "graph".
"""

cimport cython
from libc.math cimport INFINITY, sqrtf
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t
from libc.string cimport memset

from dsubmod.core._simd cimport CODE_BLOCK, EUCLIDEAN, PANEL, Pulse, loops, prefetch

import numpy as np

include "codes.pxi"


cdef enum:
    BATCH = 128  # the most rows in one product, and so in one list of neighbours


cdef class Walk:
    """Searches one segment: first some cells, then the neighbours of the best rows so far.

    Its rows are numbered from `first_row` and its cells from `first_cell`.
    """

    cdef const uint8_t[:, ::1] codes, fine_codes
    cdef const float[:, ::1] factors
    cdef const float[::1] fine_scales
    cdef const int32_t[:, ::1] graph
    cdef const int64_t[::1] cell_starts
    cdef int32_t first_row, first_cell
    cdef Rotation rotation
    cdef Pulse pulse
    cdef uint8_t[::1] seen  # the number of the last query that met each row, modulo 255
    cdef uint8_t epoch
    cdef int8_t[::1] query
    cdef float query_scale, query_offset
    # The best rows so far in descending order, then -inf. A row is inverted once there is no need
    # to visit its neighbours, and so is the 0 that fills the rest.
    cdef float *best_scores
    cdef int32_t *best_rows
    cdef Py_ssize_t width, room, first_open  # room is the width in whole panels
    cdef readonly int64_t n_products

    def __init__(self, segment, centre, first_row, first_cell, callback=None):
        self.codes, self.factors = segment["codes"], segment["factors"]
        self.graph, self.cell_starts = segment["graph"], segment["cell_starts"]
        self.fine_codes, self.fine_scales = segment.get("fine_codes"), segment.get("fine_scales")
        if self.graph.shape[1] > BATCH:
            raise ValueError(f"a row has at most {BATCH} neighbours")
        self.first_row, self.first_cell = first_row, first_cell
        self.rotation, self.pulse = Rotation(centre), Pulse(callback)
        self.seen = np.zeros(self.codes.shape[0], np.uint8)
        self.query = np.empty(self.rotation.width, np.int8)

    cdef void start(self, const float *row) noexcept nogil:
        cdef float *values = self.rotation.apply(row)
        cdef Py_ssize_t width = self.rotation.width, place
        cdef int32_t total
        cdef float square, factor
        loops.compare(values, values, 1, width, False, &square)
        # At 28 to a standard deviation, next to no value is clipped.
        factor = 28 * sqrtf(width) / sqrtf(square) if square > 1e-30 else 0
        total = loops.to_bytes(values, width, factor, 0, &self.query[0])
        self.query_scale, self.query_offset = 1 / factor if factor else 0, 7.5 * total
        for place in range(self.room):
            self.best_scores[place], self.best_rows[place] = -INFINITY, ~0
        self.first_open = 0
        self.epoch += 1
        if not self.epoch:
            memset(&self.seen[0], 0, self.seen.shape[0])
            self.epoch = 1

    @cython.final
    cdef inline void fetch(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t line
        prefetch(&self.factors[row, 0])
        for line in range(0, self.codes.shape[1], 64):
            prefetch(&self.codes[row, line])

    cdef void offer(self, const int32_t *rows, Py_ssize_t n) noexcept nogil:
        cdef int32_t products[BATCH + 3]
        cdef int32_t passed[BATCH + 1]
        cdef float scores[BATCH + 1]
        cdef const float *factors = &self.factors[0, 0]
        cdef Py_ssize_t n_passed = 0, i, place
        cdef float score, least = self.best_scores[self.width - 1]
        cdef float scale = self.query_scale, offset = self.query_offset
        cdef int32_t first_row = self.first_row
        loops.code_products(&self.query[0], &self.codes[0, 0], self.codes.shape[1], rows, n,
                            products)
        self.n_products += n
        for i in range(n):
            score = (products[i] - offset) * scale * factors[2 * rows[i]] + factors[2 * rows[i] + 1]
            scores[n_passed], passed[n_passed] = score, first_row + rows[i]
            n_passed += score > least
        place = loops.insert(scores, passed, n_passed, self.room, self.best_scores, self.best_rows)
        self.first_open = min(self.first_open, place)

    @cython.final
    cdef inline int32_t row_at(self, Py_ssize_t place) noexcept nogil:
        return max(self.best_rows[place], ~self.best_rows[place])

    cdef void scan(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef int32_t rows[32]  # so few at a time, that the beam's threshold soon rises
        cdef uint8_t *seen = &self.seen[0]
        cdef uint8_t epoch = self.epoch
        cdef Py_ssize_t n, row
        while first < stop:
            n = 0
            for row in range(first, min(stop, first + 32)):
                rows[n] = row
                n += seen[row] != epoch
                seen[row] = epoch
            self.offer(rows, n)
            first += 32

    cdef Py_ssize_t open_next(self, Py_ssize_t depth, int32_t *rows) noexcept nogil:
        """List the unseen neighbours of the best open row among the first `depth`; -1 if none."""
        cdef Py_ssize_t at = self.first_open, n = 0, i, line
        cdef int32_t *best = self.best_rows
        cdef Py_ssize_t degree = self.graph.shape[1]
        cdef uint8_t *seen = &self.seen[0]
        cdef uint8_t epoch = self.epoch
        cdef const int32_t *neighbors
        cdef int32_t row, opened
        while at < depth and best[at] < 0:
            at += 1
        self.first_open = at
        if at >= depth:
            return -1
        opened = best[at] - self.first_row
        neighbors = &self.graph[opened, 0]
        best[at] = ~best[at]
        while at < depth and best[at] < 0:
            at += 1
        if at < depth:
            for line in range(0, degree, 16):
                prefetch(&self.graph[best[at] - self.first_row, line])
        for i in range(degree):
            row = neighbors[i]
            if row == opened:  # the filler
                break
            rows[n] = row
            n += seen[row] != epoch
            seen[row] = epoch
        for i in range(n):
            self.fetch(rows[i])
        return n

    cdef void explore(self, Py_ssize_t depth) noexcept nogil:
        """One row's neighbours are scored while memory fetches the next one's."""
        cdef int32_t lists[2][BATCH + 1]
        cdef Py_ssize_t turn = 0, n_waiting = -1, n_new
        while True:
            n_new = self.open_next(depth, lists[turn])
            if n_new < 0 and n_waiting < 0:
                return
            if n_waiting > 0:
                self.offer(lists[1 - turn], n_waiting)
            n_waiting, turn = n_new, 1 - turn

    cdef void seed(self, const int32_t *cells, Py_ssize_t n_cells,
                   Py_ssize_t per_cell) noexcept nogil:
        cdef Py_ssize_t n, cell, first
        for n in range(n_cells):
            cell = cells[n] - self.first_cell
            if 0 <= cell < self.cell_starts.shape[0] - 1:
                first = self.cell_starts[cell]
                self.scan(first, min(first + per_cell, self.cell_starts[cell + 1]))

    cdef void resume(self, const int32_t *cells, Py_ssize_t n_cells, const int32_t *best,
                     Py_ssize_t n_best) noexcept nogil:
        """Go on from the `best` of an earlier search, which saw all the rows of `cells`."""
        cdef int32_t rows[BATCH + 1]
        cdef Py_ssize_t n = 0, i, cell, row
        for i in range(n_best):
            row = best[i] - self.first_row
            if 0 <= row < self.codes.shape[0]:
                rows[n], self.seen[row] = row, self.epoch
                self.fetch(row)
                n += 1
            if n == BATCH:
                self.offer(rows, n)
                n = 0
        for i in range(n_cells):
            cell = cells[i] - self.first_cell
            if 0 <= cell < self.cell_starts.shape[0] - 1:
                row = self.cell_starts[cell]
                memset(&self.seen[0] + row, self.epoch, self.cell_starts[cell + 1] - row)
        self.offer(rows, n)

    cdef void refine(self, const float *query, Py_ssize_t k) noexcept nogil:
        """Make the first k scores true products, by the fine codes. All must lie here."""
        cdef int32_t rows[BATCH]
        cdef int32_t products[BATCH + 3]
        cdef Py_ssize_t first = 0, n, i, line, n_bytes = self.fine_codes.shape[1]
        cdef const float *centre = &self.rotation.centre[0]
        cdef float along
        loops.compare(query, centre, 1, self.rotation.centre.shape[0], False, &along)
        while first < k:
            n = min(k - first, <Py_ssize_t>BATCH)
            for i in range(n):
                rows[i] = max(self.row_at(first + i) - self.first_row, 0)
                prefetch(&self.fine_scales[rows[i]])
                for line in range(0, n_bytes, 64):
                    prefetch(&self.fine_codes[rows[i], line])
            loops.code_products(&self.query[0], &self.fine_codes[0, 0], n_bytes, rows, n, products)
            for i in range(n):
                self.best_scores[first + i] += along + (
                    (products[i] - self.query_offset) * self.query_scale
                    * self.fine_scales[rows[i]])
            first += n

    def search(self, const float[:, ::1] queries, const int64_t[::1] order,
               const int64_t[::1] which, const int32_t[:, ::1] probes, Py_ssize_t per_cell,
               Py_ssize_t depth, int32_t[:, ::1] found, float[:, ::1] scores,
               const int32_t[:, ::1] earlier=None, bint refined=False):
        """For i in `which`, improve the descending found[i] and scores[i] of query order[i].

        It scores the first `per_cell` rows of those cells in probes[i] that lie here, or else the
        best rows that an `earlier` search found in and beyond them. It ends when it has seen the
        neighbours of its best `depth` rows. Places left over hold -1. `refined` is for the only
        segment, with fine codes and not euclidean: the scores are then close to the true products.
        """
        cdef Py_ssize_t k = found.shape[1], n_rows = self.codes.shape[0], at, i, n, first
        cdef bint resumed = earlier is not None
        self.width = max(k, depth)
        self.room = (self.width + PANEL - 1) // PANEL * PANEL
        cdef float[::1] best_scores = np.full(self.room + 1, np.inf, np.float32)
        cdef int32_t[::1] best_rows = np.zeros(self.room + 1, np.int32)
        self.best_scores, self.best_rows = &best_scores[1], &best_rows[1]
        with nogil:
            for at in range(which.shape[0]):
                i = which[at]
                self.start(&queries[order[i], 0])
                if at + 1 < which.shape[0]:
                    for n in range(0, queries.shape[1], 16):
                        prefetch(&queries[order[which[at + 1]], n])
                for n in range(k):
                    if found[i, n] < 0:
                        break
                    self.best_scores[n], self.best_rows[n] = scores[i, n], ~found[i, n]
                if resumed:
                    self.resume(&probes[i, 0], probes.shape[1], &earlier[i, 0], earlier.shape[1])
                else:
                    self.seed(&probes[i, 0], probes.shape[1], per_cell)
                self.explore(depth)
                if self.best_scores[k - 1] == -INFINITY:  # its part of the graph is cut off
                    first = max(0, min(self.row_at(0) - self.first_row, n_rows - 2 * k))
                    self.scan(first, min(first + 2 * k, n_rows))
                    self.explore(depth)
                if refined:
                    self.refine(&queries[order[i], 0], k)
                for n in range(k):
                    if self.best_scores[n] > -INFINITY:
                        found[i, n], scores[i, n] = self.row_at(n), self.best_scores[n]
                self.pulse.beat(0)


def thin(segment, Py_ssize_t first, const int32_t[:, ::1] lists, float slack):
    """Of the lists of rows `first` on, the neighbours that no nearer one leads to; then -1.

    A kept neighbour leads to another if their squared distance, times `slack`, is below the row's.
    """
    if lists.shape[1] > BATCH:
        raise ValueError(f"a list holds at most {BATCH} rows")
    results = np.full((lists.shape[0], lists.shape[1]), -1, np.int32)
    cdef int32_t[:, ::1] out = results
    cdef CodePairs pairs = CodePairs(segment)
    cdef int32_t rows[BATCH]
    cdef float own[BATCH]
    cdef float apart[BATCH]
    cdef Py_ssize_t i, j, n, n_left, n_kept
    with nogil:
        for i in range(lists.shape[0]):
            n = n_kept = 0
            for j in range(lists.shape[1]):
                rows[n] = lists[i, j]
                n += lists[i, j] >= 0 and lists[i, j] != first + i
            pairs.distances(first + i, rows, n, own)
            while n:
                out[i, n_kept] = rows[0]
                n_kept += 1
                pairs.distances(rows[0], rows + 1, n - 1, apart + 1)
                n_left = 0
                for j in range(1, n):
                    rows[n_left], own[n_left] = rows[j], own[j]
                    # A copy of the row leads nowhere new, so one is enough.
                    n_left += slack * apart[j] >= own[j] and apart[j] > 0
                n = n_left
    return results


cdef class CodePairs:
    """Squared distances between coded rows; 0 between equal codes."""

    cdef const uint8_t[:, ::1] codes
    cdef const float[:, ::1] factors
    cdef const float[::1] squares
    cdef int8_t[::1] query

    def __init__(self, segment):
        self.codes, self.factors = segment["codes"], segment["factors"]
        self.squares = segment["squares"]
        self.query = np.empty(2 * self.codes.shape[1], np.int8)

    cdef void distances(self, int32_t row, const int32_t *others, Py_ssize_t n,
                        float *out) noexcept nogil:
        cdef Py_ssize_t half = self.codes.shape[1], f, i
        cdef const uint8_t *code = &self.codes[row, 0]
        cdef int8_t *query = &self.query[0]
        cdef int32_t products[BATCH + 3]
        cdef int32_t total = 0
        cdef float product
        for f in range(half):
            query[f] = 2 * (code[f] & 15) - 15
        for f in range(half):
            query[half + f] = 2 * (code[f] >> 4) - 15
        for f in range(2 * half):
            total += query[f]
        loops.code_products(query, &self.codes[0, 0], half, others, n, products)
        for i in range(n):
            product = (products[i] - <float>7.5 * total) * self.factors[others[i], 0]
            out[i] = max(<float>0, self.squares[row] + self.squares[others[i]]
                         - product * self.factors[row, 0])


def both_ways(const int32_t[:, ::1] lists, int32_t[:, ::1] graph):
    """Fill each row of `graph` with its list, then the rows that list it, then itself.

    Nearer places go first, of its own list only as many as fill half the row.
    """
    cdef Py_ssize_t degree = graph.shape[1], n_own = min(lists.shape[1], degree // 2), i, j, rank
    cdef int32_t[::1] counts = np.zeros(lists.shape[0], np.int32)
    cdef const int32_t[:, ::1] by_rank = np.ascontiguousarray(np.asarray(lists)[:, :n_own].T)
    cdef int32_t row
    cdef bint known
    with nogil:
        for i in range(lists.shape[0]):
            for j in range(degree):
                known = j < n_own and lists[i, j] >= 0
                graph[i, j] = lists[i, j] if known else i
                counts[i] += known
        for rank in range(n_own):
            for i in range(lists.shape[0]):
                row = max(by_rank[rank, min(i + 12, lists.shape[0] - 1)], 0)
                for j in range(0, degree, 16):
                    prefetch(&graph[row, j])
                row = by_rank[rank, i]
                if row >= 0 and counts[row] < degree:
                    known = False
                    for j in range(n_own):
                        known |= graph[row, j] == i
                    if not known:
                        graph[row, counts[row]] = i
                        counts[row] += 1


def keep_best(const int32_t[:, ::1] labels, const float[:, ::1] scores, Py_ssize_t k,
              const float[::1] floors=None):
    """The k highest scores above each row's floor, in descending order; then -1 and -inf."""
    shape = (labels.shape[0], k)
    results = np.full(shape, -1, np.int32), np.full(shape, -np.inf, np.float32)
    cdef int32_t[:, ::1] best_labels = results[0]
    cdef float[:, ::1] best = results[1]
    cdef Py_ssize_t room = (k + PANEL - 1) // PANEL * PANEL, i, j
    cdef float[::1] kept = np.full(room + 1, np.inf, np.float32)
    cdef int32_t[::1] kept_labels = np.zeros(room + 1, np.int32)
    if floors is None:
        floors = np.full(labels.shape[0], -np.inf, np.float32)
    with nogil:
        for i in range(labels.shape[0]):
            for j in range(1, room + 1):
                kept[j] = -INFINITY
            loops.insert(&scores[i, 0], &labels[i, 0], labels.shape[1], room, &kept[1],
                         &kept_labels[1])
            for j in range(k):
                if kept[j + 1] > floors[i]:
                    best[i, j], best_labels[i, j] = kept[j + 1], kept_labels[j + 1]
    return results
