"""Exact searches at the speed of bytes: only pairs that a safe margin cannot rule out are scored.

Less a common centre, a row is its bytes plus a remainder. By Cauchy-Schwarz the product of two rows
is within remainder * length + length * remainder of their bytes' product, whatever the data.
Scores are those of `top_k.pxi`.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int8_t, int32_t, int64_t

from dsubmod.core._simd cimport (
    BYTE_BIAS, COSINE, DOT, EUCLIDEAN, PANEL, TILE_ROWS, Pulse, Shortlist, loops,
    shortlist_capacity,
)

import numpy as np

from dsubmod.core import _products


cdef enum:
    STRIP = 12 * PANEL  # columns that stay in the cache while the queries pass

STRIP_ROWS = STRIP


cdef class Coded:
    """Rows with their `Bytes`, and the lengths of the centred rows and of what rounding lost."""

    cdef const float[:, ::1] rows, words
    cdef const float[::1] steps, terms
    cdef const int32_t[::1] offsets
    cdef double[::1] lengths, remainders

    def __init__(self, const float[:, ::1] rows, const float[::1] centre, int kind, float step=0):
        coded = _products.Bytes(rows, centre, kind, step)
        self.rows, self.words, self.steps = rows, coded.words, coded.steps
        self.terms, self.offsets = coded.terms, coded.offsets
        self.lengths, self.remainders = np.empty((2, rows.shape[0]))
        cdef const int8_t[:, ::1] levels = coded.words.view(np.int8)
        cdef int bias = BYTE_BIAS if step else 0
        cdef Py_ssize_t i, f
        cdef double value, length, remainder
        with nogil:
            for i in range(rows.shape[0]):
                length = remainder = 0
                for f in range(rows.shape[1]):
                    value = <double>rows[i, f] - centre[f]
                    length += value * value
                    value -= <double>self.steps[i] * (levels[i, f] - bias)
                    remainder += value * value
                self.lengths[i], self.remainders[i] = sqrt(length), sqrt(remainder)


cdef class Screen:
    """Some columns, of which there is at least one, for any number of searches and threads.

    They are scanned a strip at a time. `strips` are ascending runs by default; if given, each lists
    1 to `STRIP_ROWS` of the columns, and only `closest` may be used.
    """

    cdef Coded columns
    cdef const float[::1] centre, terms
    cdef const float[:, :, ::1] panels
    cdef const int32_t[::1] slots  # the column at each place in the panels, or -1
    cdef const int64_t[::1] firsts  # each strip's first place, and one past the last
    cdef const double[::1] lengths, remainders  # the largest in each strip
    cdef float step
    cdef double centre_length
    cdef int kind

    def __init__(self, rows, int kind, strips=None):
        centre = rows.mean(axis=0, dtype=np.float64).astype(np.float32)
        self.centre, self.kind, self.step = centre, kind, _products.byte_step(rows, centre)
        self.centre_length = 0 if kind == EUCLIDEAN else np.linalg.norm(centre.astype(np.float64))
        self.columns = Coded(rows, centre, kind, self.step)
        if strips is None:
            strips = np.split(np.arange(len(rows)), range(STRIP, len(rows), STRIP))
        runs = [np.append(strip, np.full(np.mod(-len(strip), PANEL), -1)) for strip in strips]
        slots, firsts = np.concatenate(runs), np.cumsum([0, *map(len, runs)])
        self.slots, self.firsts = slots.astype(np.int32), firsts
        self.panels = _products.pack(self.columns.words, slots)
        self.terms = np.append(self.columns.terms, np.float32(-np.inf))[slots]
        firsts = firsts[:len(runs)]
        self.lengths = np.maximum.reduceat(np.append(self.columns.lengths, 0)[slots], firsts)
        self.remainders = np.maximum.reduceat(np.append(self.columns.remainders, 0)[slots], firsts)

    def closest(self, queries, homes, ceilings, Py_ssize_t most, callback=None):
        """Each query's best column, the lowest of equals; -1 if it needs more than `most` scores.

        A query starts in the strip that `homes` names. None of its scores in a strip may exceed
        ceilings[strip, query].
        """
        cdef Closest scan = Closest(self, queries, homes, ceilings, most)
        cdef Pulse pulse = Pulse(callback)
        scan.run(pulse)
        scan.at_home = False
        scan.run(pulse)
        return np.where(np.asarray(scan.allowances) < 0, -1, scan.columns)

    def nearest(self, queries, Py_ssize_t k, floors, Py_ssize_t most, callback=None):
        """Each query's k best columns above its floor, in no order; ties go to the lowest.

        Returns (columns, scores, abandoned), with -1 and -inf for none. A query is abandoned,
        and its results are void, once it has needed more than `most` scores.
        """
        cdef Nearest scan = Nearest(self, queries, k, floors, most)
        scan.run(Pulse(callback))
        return scan.result()

    def above(self, queries, floors, column_floors, Py_ssize_t most, callback=None):
        """(queries, columns, scores) of the pairs above the query's floor or the column's.

        It is fastest with the columns in the order of their floors. None if it would need more
        than `most` scores.
        """
        cdef Above scan = Above(self, queries, floors, column_floors, most)
        scan.run(Pulse(callback))
        return scan.result()


cdef class Scan:
    """One pass of some queries over a screen. A subclass says what to do with a strip's scores."""

    cdef Screen screen
    cdef Coded queries
    cdef float zeros[STRIP]
    cdef float scores[STRIP + PANEL]  # of the columns that `score_above` has listed
    cdef int32_t listed[STRIP + PANEL]

    cdef start(self, Screen screen, queries):
        self.screen, self.queries = screen, Coded(queries, screen.centre, screen.kind)

    cdef bint is_open(self, Py_ssize_t query, Py_ssize_t strip) noexcept nogil:
        return True

    cdef void visit(self, Py_ssize_t query, Py_ssize_t strip, float *rough, Py_ssize_t width,
                    float highest, float margin) noexcept nogil:
        """No score is further than `margin` from its entry in `rough`."""

    cdef run(self, Pulse pulse):
        cdef Screen screen = self.screen
        cdef Coded queries = self.queries
        cdef Py_ssize_t n = queries.rows.shape[0], strip, first, width, top, n_rows, r, query
        cdef const float *pointers[TILE_ROWS]
        cdef float scales[TILE_ROWS]
        cdef int32_t offsets[TILE_ROWS]
        cdef Py_ssize_t which[TILE_ROWS]
        cdef float[:, ::1] tile = _products.aligned_floats((TILE_ROWS, STRIP))
        cdef float highest
        with nogil:
            for strip in range(screen.lengths.shape[0]):
                first, top = screen.firsts[strip], 0
                width = screen.firsts[strip + 1] - first
                while True:
                    n_rows = 0
                    while n_rows < TILE_ROWS and top < n:
                        which[n_rows] = top
                        n_rows += self.is_open(top, strip)
                        top += 1
                    if not n_rows:
                        break
                    for r in range(TILE_ROWS):
                        query = which[min(r, n_rows - 1)]
                        pointers[r], offsets[r] = &queries.words[query, 0], queries.offsets[query]
                        scales[r] = queries.steps[query] * screen.step
                    loops.multiply_narrow(pointers, scales, offsets, n_rows,
                                          &screen.panels[first // PANEL, 0, 0], width // PANEL,
                                          queries.words.shape[1], &tile[0, 0], STRIP)
                    for r in range(n_rows):
                        query = which[r]
                        highest = loops.add_bias(&tile[r, 0], &screen.terms[first],
                                                 -queries.terms[query], width)
                        self.visit(query, strip, &tile[r, 0], width, highest,
                                   self.margin(query, strip))
                pulse.beat(0)

    cdef inline float margin(self, Py_ssize_t query, Py_ssize_t strip) noexcept nogil:
        cdef double length = self.queries.lengths[query], other = self.screen.lengths[strip]
        cdef double remainder = self.queries.remainders[query]
        cdef double lost = remainder * other + (length + remainder) * self.screen.remainders[strip]
        # float32 rounds the terms, the sums and the score itself. None exceeds `size` squared.
        cdef double size = length + other + 2 * self.screen.centre_length
        cdef double rounded = 1.2e-7 * (size * size + (self.screen.kind == COSINE)) + 1e-37
        return 1.001 * lost + (self.queries.rows.shape[1] + 32) * rounded

    cdef Py_ssize_t score_above(self, Py_ssize_t query, Py_ssize_t strip, float *rough,
                                Py_ssize_t width, float cut) noexcept nogil:
        """List and score the columns whose rough scores exceed `cut`. Returns their number."""
        cdef Py_ssize_t d = self.queries.rows.shape[1], count, n
        cdef const float *x = &self.queries.rows[query, 0]
        cdef const float *y
        cdef int kind = self.screen.kind
        loops.add_bias(rough, self.zeros, max(cut, <float>-1e38), width)
        count = loops.list_above(rough, self.zeros, &self.screen.slots[self.screen.firsts[strip]],
                                 width, width, self.scores, self.listed)
        for n in range(count):
            y = &self.screen.columns.rows[self.listed[n], 0]
            loops.compare(x, y, 1, d, kind == EUCLIDEAN, &self.scores[n])
            if kind == EUCLIDEAN:
                self.scores[n] *= -0.5
            elif kind != DOT:
                self.scores[n] -= 1
                if self.scores[n] > -1. / 128:  # differences keep the digits that this has lost
                    loops.compare(x, y, 1, d, True, &self.scores[n])
                    self.scores[n] *= -0.5
        return count


cdef class Closest(Scan):
    cdef const int64_t[::1] homes
    cdef const float[:, ::1] ceilings
    cdef float[::1] best
    cdef int64_t[::1] columns, allowances
    cdef bint at_home

    def __init__(self, Screen screen, queries, homes, ceilings, Py_ssize_t most):
        self.start(screen, queries)
        self.homes, self.ceilings, self.at_home = homes, ceilings, True
        self.best = np.full(len(queries), -np.inf, np.float32)
        self.columns, self.allowances = np.full(len(queries), -1), np.full(len(queries), most)

    cdef bint is_open(self, Py_ssize_t query, Py_ssize_t strip) noexcept nogil:
        return (((self.homes[query] == strip) == self.at_home) & (self.allowances[query] >= 0)
                & (not self.ceilings[strip, query] < self.best[query]))

    cdef void visit(self, Py_ssize_t query, Py_ssize_t strip, float *rough, Py_ssize_t width,
                    float highest, float margin) noexcept nogil:
        cdef float cut = max(self.best[query], highest - margin) - margin
        cdef Py_ssize_t count, n
        if not highest > cut:
            return
        count = self.score_above(query, strip, rough, width, cut)
        self.allowances[query] -= count
        for n in range(count):
            if self.scores[n] > self.best[query] or (self.scores[n] == self.best[query]
                                                     and self.listed[n] < self.columns[query]):
                self.best[query], self.columns[query] = self.scores[n], self.listed[n]


cdef class Nearest(Scan):
    cdef Py_ssize_t k
    cdef Shortlist[::1] lists
    cdef float[:, ::1] kept_scores
    cdef int32_t[:, ::1] kept
    cdef int64_t[::1] allowances

    def __init__(self, Screen screen, queries, Py_ssize_t k, floors, Py_ssize_t most):
        self.start(screen, queries)
        shape = (len(queries), shortlist_capacity(k))
        lists = np.zeros(len(queries), [("threshold", np.float32), ("count", np.int32)])
        lists["threshold"] = floors
        self.k, self.lists, self.allowances = k, lists, np.full(len(queries), most, np.int64)
        self.kept_scores, self.kept = np.empty(shape, np.float32), np.empty(shape, np.int32)

    cdef bint is_open(self, Py_ssize_t query, Py_ssize_t strip) noexcept nogil:
        return self.allowances[query] >= 0

    cdef void visit(self, Py_ssize_t query, Py_ssize_t strip, float *rough, Py_ssize_t width,
                    float highest, float margin) noexcept nogil:
        cdef float cut = self.lists[query].threshold - margin
        cdef Py_ssize_t count
        if not highest > cut:
            return
        if self.k == 1:
            cut = max(cut, highest - 2 * margin)
        count = self.score_above(query, strip, rough, width, cut)
        self.allowances[query] -= count
        while count % PANEL:
            self.scores[count] = -INFINITY
            count += 1
        loops.offer(self.scores, self.listed, count, self.k, &self.lists[query],
                    &self.kept_scores[query, 0], &self.kept[query, 0])

    cdef result(self):
        cdef Py_ssize_t query, n
        with nogil:
            for query in range(self.kept.shape[0]):
                loops.prune(self.k, 0, &self.lists[query], &self.kept_scores[query, 0],
                            &self.kept[query, 0])
                for n in range(self.lists[query].count, self.k):
                    self.kept[query, n], self.kept_scores[query, n] = -1, -INFINITY
        columns, scores = np.array(self.kept[:, :self.k]), np.array(self.kept_scores[:, :self.k])
        return columns, scores, np.asarray(self.allowances) < 0


cdef class Above(Scan):
    cdef const float[::1] floors, column_floors, strip_floors
    cdef int32_t[::1] found_queries, found_columns
    cdef float[::1] found_scores
    cdef Py_ssize_t n_found, allowance

    def __init__(self, Screen screen, queries, floors, column_floors, Py_ssize_t most):
        self.start(screen, queries)
        self.floors, self.column_floors, self.allowance = floors, column_floors, most
        firsts = np.arange(0, len(column_floors), STRIP)
        self.strip_floors = np.minimum.reduceat(column_floors, firsts)
        self.found_queries, self.found_columns = np.empty((2, most + STRIP), np.int32)
        self.found_scores = np.empty(most + STRIP, np.float32)

    cdef bint is_open(self, Py_ssize_t query, Py_ssize_t strip) noexcept nogil:
        return self.allowance >= 0

    cdef void visit(self, Py_ssize_t query, Py_ssize_t strip, float *rough, Py_ssize_t width,
                    float highest, float margin) noexcept nogil:
        cdef float floor = self.floors[query]
        cdef float cut = min(floor, self.strip_floors[strip]) - margin
        cdef Py_ssize_t count, n
        if not highest > cut or self.allowance < 0:
            return
        count = self.score_above(query, strip, rough, width, cut)
        self.allowance -= count
        for n in range(count):
            self.found_queries[self.n_found] = query
            self.found_columns[self.n_found] = self.listed[n]
            self.found_scores[self.n_found] = self.scores[n]
            self.n_found += self.scores[n] > min(floor, self.column_floors[self.listed[n]])

    cdef result(self):
        if self.allowance < 0:
            return None
        found = [self.found_queries, self.found_columns, self.found_scores]
        return tuple([np.asarray(values)[:self.n_found] for values in found])
