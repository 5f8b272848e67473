"""Facility location: the sum over items of weight * (clip(best similarity, floor, cap) - floor).

The memoised statistic is each item's cover: its best similarity so far, at least its floor.
"""

cimport cython
from libc.math cimport INFINITY, log, pow
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from dsubmod.core._objective cimport Objective, check_csr
from dsubmod.core._simd cimport PANEL, Pulse, loops, prefetch

import numpy as np


cdef enum:
    LISTED_SHARE = 24  # a list pays once it holds at most one in so many of a column's entries


cdef class OpenEntries:
    """For each candidate, the few entries of its column that still exceed the cover.

    Dense gains are bound by memory traffic, and after some dozens of picks nearly all of it is
    for entries that add nothing. Gains from a list equal those from the column bit for bit.
    """

    cdef float[:, ::1] values
    cdef int32_t[:, ::1] items
    cdef int32_t[::1] all_items, counts  # a count of -1: not listed
    cdef int64_t[::1] due  # the number of picks from which listing is worth a try
    cdef Py_ssize_t most

    def __init__(self, Py_ssize_t n_candidates, Py_ssize_t n_items):
        self.most, self.all_items = n_items // LISTED_SHARE, np.arange(n_items, dtype=np.int32)
        shape = (n_candidates, self.most + PANEL)
        self.values, self.items = np.empty(shape, np.float32), np.empty(shape, np.int32)
        self.counts, self.due = np.empty(n_candidates, np.int32), np.empty(n_candidates, np.int64)
        self.clear()

    cdef void clear(self) noexcept nogil:
        self.counts[:] = -1
        self.due[:] = LISTED_SHARE

    cdef bint has(self, Py_ssize_t candidate, Py_ssize_t n_picks, const float *column,
                  const float *cover) noexcept nogil:
        cdef Py_ssize_t count
        if self.counts[candidate] < 0 and n_picks >= self.due[candidate]:
            count = loops.list_above(column, cover, &self.all_items[0],
                                     self.all_items.shape[0] // PANEL * PANEL, self.most,
                                     &self.values[candidate, 0], &self.items[candidate, 0])
            self.counts[candidate] = count if count <= self.most else -1
            self.due[candidate] = 3 * n_picks // 2
        return self.counts[candidate] >= 0

    cdef double gain(self, Py_ssize_t candidate, const float *column, const float *cover,
                     const float *weights) noexcept nogil:
        """Sums in `cover_gain`'s order, and drops the entries that were overtaken."""
        cdef float *values = &self.values[candidate, 0]
        cdef int32_t *items = &self.items[candidate, 0]
        cdef Py_ssize_t e, i, kept = 0, n = self.all_items.shape[0]
        cdef double lanes[PANEL]
        cdef double total = 0
        for e in range(PANEL):
            lanes[e] = 0
        for e in range(self.counts[candidate]):
            i = items[kept] = items[e]
            values[kept] = values[e]
            lanes[i & (PANEL - 1)] += ((<double>larger(values[e], cover[i]) - cover[i])
                                       * (weights[i] if weights else 1))
            kept += values[e] > cover[i]
        self.counts[candidate] = kept
        for e in range(PANEL):
            total += lanes[e]
        for i in range(n // PANEL * PANEL, n):
            if column[i] > cover[i]:
                total += (<double>column[i] - cover[i]) * (weights[i] if weights else 1)
        return total


cdef class DenseFacility(Objective):
    """columns[j, i] says how well candidate j represents item i. `rough` sums in float32.

    With `places`, candidate j has columns[places[j]], so that several can share one.
    """

    cdef const float[:, ::1] columns
    cdef const float[::1] floor, cap, weights
    cdef const int64_t[::1] places
    cdef float[::1] cover
    cdef bint rough
    cdef OpenEntries open_entries
    cdef Py_ssize_t n_picks

    def __init__(self, const float[:, ::1] columns, floor, cap, weights, bint rough=False,
                 places=None):
        for per_item in (floor, cap, weights):
            if per_item is not None and len(per_item) != columns.shape[1]:
                raise ValueError("floor, cap and weights need one entry per represented item")
        self.columns, self.floor, self.cap, self.weights = columns, floor, cap, weights
        every = np.arange(columns.shape[0], dtype=np.int64)
        self.places = every if places is None else every[places]
        self.n_items, self.cover = self.places.shape[0], np.array(floor)
        self.rough = rough and cap is None
        self.parallel_gains = columns.shape[1] >= 2048
        if not rough and cap is None and columns.shape[1] >= 1024:
            self.open_entries = OpenEntries(self.n_items, columns.shape[1])

    cdef int clear(self) except -1 nogil:
        self.cover[:] = self.floor
        self.n_picks = 0
        if self.open_entries is not None:
            self.open_entries.clear()
        return 0

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        cdef const float *cap = NULL
        cdef const float *weights = NULL
        if self.cover.shape[0] == 0:
            return 0
        if self.cap is not None:
            cap = &self.cap[0]
        if self.weights is not None:
            weights = &self.weights[0]
        cdef const float *column = &self.columns[self.places[item], 0]
        cdef const float *cover = &self.cover[0]
        if self.rough:
            return loops.rough_cover_gain(column, cover, weights, self.cover.shape[0])
        if self.open_entries is not None and self.open_entries.has(item, self.n_picks, column,
                                                                   cover):
            return self.open_entries.gain(item, column, cover, weights)
        return loops.cover_gain(column, cover, cap, weights, self.cover.shape[0])

    cdef Py_ssize_t entries_read(self, Py_ssize_t item) noexcept nogil:
        if self.open_entries is not None and self.open_entries.counts[item] >= 0:
            return self.open_entries.counts[item]
        return self.cover.shape[0]

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        # A cover above the cap leaves no gain, just as one at the cap does.
        cdef Py_ssize_t i, place = self.places[item]
        for i in range(self.cover.shape[0]):
            self.cover[i] = max(self.cover[i], self.columns[place, i])
        self.n_picks += 1
        return 0

    def improve(self, picks, held, kinds, n_passes, callback=None, bonuses=None, costs=None,
                slack=0, search=None):
        if search is not None:
            return anneal_dense(self, picks, held, kinds, n_passes, callback, bonuses, costs,
                                slack, search)
        swaps = DenseSwaps(self, picks, held, kinds).start(bonuses, costs, slack)
        return swaps.run(n_passes, Pulse(callback))


cdef packed struct Edge:
    int32_t item
    float similarity


cdef packed struct Cover:
    float best
    float weight


cdef class SparseFacility(Objective):
    """Takes the kernel as CSR, a row per represented item, with any cap already applied.

    `hopes`, if given, stand in for the floors until `drop_hopes`; none may be lower.
    """

    cdef const int64_t[::1] row_starts
    cdef const int32_t[::1] row_candidates
    cdef const float[::1] row_similarities, floor, true_floor
    cdef int64_t[::1] starts  # of each candidate's edges
    cdef Edge[::1] edges
    cdef Cover[::1] cover

    def __init__(self, const int64_t[::1] indptr, const int32_t[::1] indices,
                 const float[::1] similarities, Py_ssize_t n_candidates, const float[::1] floor,
                 weights, hopes=None):
        cdef Py_ssize_t i, e, j, n_rows = indptr.shape[0] - 1
        check_csr(indptr, indices, similarities, n_candidates)
        if floor.shape[0] != n_rows or (hopes is not None and len(hopes) != n_rows):
            raise ValueError("floor needs one entry per represented item")
        self.row_starts, self.row_candidates, self.row_similarities = indptr, indices, similarities
        self.floor, self.true_floor, self.n_items = floor, floor, n_candidates
        if hopes is not None:
            self.floor = hopes
        cover = np.empty(n_rows, [("best", np.float32), ("weight", np.float32)])
        cover["best"], cover["weight"] = self.floor, 1 if weights is None else weights
        self.cover = cover

        # Transpose, leaving out edges at or below the floor: they can never add anything.
        cdef int64_t[::1] starts = np.zeros(n_candidates + 2, np.int64)
        with nogil:
            for i in range(n_rows):
                for e in range(indptr[i], indptr[i + 1]):
                    starts[indices[e] + 2] += similarities[e] > floor[i]
            for j in range(n_candidates):
                starts[j + 2] += starts[j + 1]
        cdef Edge[::1] edges = np.empty(
            starts[n_candidates + 1], [("item", np.int32), ("similarity", np.float32)])
        with nogil:
            for i in range(n_rows):
                for e in range(indptr[i], indptr[i + 1]):
                    if similarities[e] > floor[i]:
                        j = indices[e] + 1
                        edges[starts[j]] = Edge(i, similarities[e])
                        starts[j] += 1
        self.starts, self.edges = starts, edges

    cdef int clear(self) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.cover.shape[0]):
            self.cover[i].best = self.floor[i]
        return 0

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        cdef double total = 0
        cdef Py_ssize_t e
        cdef Cover cover
        for e in range(self.starts[item], self.starts[item + 1]):
            cover = self.cover[self.edges[e].item]
            total += (<double>larger(self.edges[e].similarity, cover.best)
                      - cover.best) * cover.weight
        return total

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t e
        cdef Cover *cover
        for e in range(self.starts[item], self.starts[item + 1]):
            cover = &self.cover[self.edges[e].item]
            cover.best = larger(self.edges[e].similarity, cover.best)
        return 0

    cdef void expect(self, Py_ssize_t item) noexcept nogil:
        cdef Py_ssize_t start = self.starts[item], line
        for line in range(min(4, (self.starts[item + 1] - start + 7) // 8)):
            prefetch(&self.edges[start + 8 * line])

    def drop_hopes(self):
        self.floor = self.true_floor

    def improve(self, picks, held, kinds, n_passes, callback=None, bonuses=None, costs=None,
                slack=0, search=None):
        if search is not None:
            swaps = TrackedSwaps(self, picks, held, kinds).start(bonuses, costs, slack)
            return Annealer(swaps, search, Pulse(callback)).run(n_passes)
        swaps = SparseSwaps(self, picks, held, kinds).start(bonuses, costs, slack)
        return swaps.run(n_passes, Pulse(callback))


cdef extern from *:
    """
    /* Compilers turn the conditional into a branch here, and it is unpredictable. */
    #ifdef __SSE__
    #include <xmmintrin.h>
    #define larger(a, b) _mm_cvtss_f32(_mm_max_ss(_mm_set1_ps(a), _mm_set1_ps(b)))
    #else
    #define larger(a, b) fmaxf(a, b)
    #endif
    """
    float larger(float, float) nogil


include "swaps.pxi"
include "anneal.pxi"
