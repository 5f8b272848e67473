"""Objectives that compare picks with one another: graph cut, log-determinant, disparity.

They read a symmetric matrix one column or entry at a time, so it need not be stored.
"""

from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free, realloc

from dsubmod.core._objective cimport Objective, check_csr
from dsubmod.core._simd cimport DOT, EUCLIDEAN, loops, refine_cosines

import numpy as np


cdef class Pairs:
    cdef readonly Py_ssize_t n_items

    cdef float entry(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return 0

    cdef void column(self, Py_ssize_t j, float[::1] out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_items):
            out[i] = self.entry(j, i)


cdef class RowPairs(Pairs):
    """Computed on demand from prepared rows; `kind` is one of simd.h's."""

    cdef const float[:, ::1] rows
    cdef int kind
    cdef float gamma

    def __init__(self, const float[:, ::1] rows, int kind, float gamma):
        self.rows, self.kind, self.gamma, self.n_items = rows, kind, gamma, rows.shape[0]

    cdef inline void compare(self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t n,
                             float *out) noexcept nogil:
        loops.compare(&self.rows[j, 0], &self.rows[first, 0], n, self.rows.shape[1],
                      self.kind >= EUCLIDEAN, out)
        if DOT < self.kind < EUCLIDEAN:
            refine_cosines(&self.rows[j, 0], &self.rows[first, 0], n, self.rows.shape[1], out)
        loops.finish(out, n, self.kind, self.gamma, out)

    cdef float entry(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        cdef float value
        self.compare(j, i, 1, &value)
        return value

    cdef void column(self, Py_ssize_t j, float[::1] out) noexcept nogil:
        self.compare(j, 0, self.n_items, &out[0])


cdef class DensePairs(Pairs):
    """A stored matrix, or with `complement` one minus it."""

    cdef const float[:, ::1] matrix
    cdef bint complement

    def __init__(self, const float[:, ::1] matrix, bint complement=False):
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError("the kernel must be square")
        self.matrix, self.complement, self.n_items = matrix, complement, matrix.shape[0]

    cdef float entry(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return 1 - self.matrix[i, j] if self.complement else self.matrix[i, j]


cdef class SparsePairs(Pairs):
    """A CSR matrix with sorted rows, or with `complement` one minus it."""

    cdef const int64_t[::1] starts
    cdef const int32_t[::1] indices
    cdef const float[::1] values
    cdef bint complement

    def __init__(self, matrix, bint complement=False):
        self.starts, self.values = matrix.indptr.astype(np.int64, copy=False), matrix.data
        self.indices = matrix.indices.astype(np.int32, copy=False)
        self.complement, self.n_items = complement, self.starts.shape[0] - 1
        check_csr(self.starts, self.indices, self.values, self.n_items)

    cdef float entry(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t low = self.starts[i], high = self.starts[i + 1], middle
        while low < high:
            middle = (low + high) // 2
            if self.indices[middle] == j:
                return 1 - self.values[middle] if self.complement else self.values[middle]
            if self.indices[middle] < j:
                low = middle + 1
            else:
                high = middle
        return self.complement

    cdef void column(self, Py_ssize_t j, float[::1] out) noexcept nogil:
        cdef Py_ssize_t e
        out[:] = self.complement
        for e in range(self.starts[j], self.starts[j + 1]):
            out[self.indices[e]] = 1 - self.values[e] if self.complement else self.values[e]


cdef class ColumnObjective(Objective):
    """Updates every item's gain from one column per pick."""

    cdef Pairs pairs
    cdef float[::1] buffer

    def __init__(self, Pairs pairs not None):
        self.pairs, self.n_items, self.cheap_gains = pairs, pairs.n_items, True
        self.buffer = np.empty(self.n_items, np.float32)


cdef class PairSum(ColumnObjective):
    """Sum of scores, plus pair_weight per unordered pair and self_weight per diagonal entry."""

    cdef double[::1] first_gains, totals
    cdef double pair_weight

    def __init__(self, Pairs pairs, scores, double pair_weight, double self_weight):
        cdef Py_ssize_t i
        super().__init__(pairs)
        self.pair_weight, self.totals = pair_weight, np.zeros(self.n_items)
        self.first_gains = np.zeros(self.n_items) + scores
        with nogil:
            for i in range(self.n_items):
                self.first_gains[i] += self_weight * pairs.entry(i, i)

    cdef int clear(self) except -1 nogil:
        self.totals[:] = 0
        return 0

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        return self.first_gains[item] + self.pair_weight * self.totals[item]

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t i
        self.pairs.column(item, self.buffer)
        for i in range(self.n_items):
            self.totals[i] += self.buffer[i]
        return 0


cdef class NearestPick(ColumnObjective):
    """Keeps each item's distance to the nearest pick other than itself."""

    cdef float[::1] nearest
    cdef Py_ssize_t n_picks

    def __init__(self, Pairs pairs):
        super().__init__(pairs)
        self.nearest = np.empty(self.n_items, np.float32)

    cdef int clear(self) except -1 nogil:
        self.nearest[:] = INFINITY
        self.n_picks = 0
        return 0

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t i
        self.pairs.column(item, self.buffer)
        self.buffer[item] = INFINITY
        for i in range(self.n_items):
            self.nearest[i] = min(self.nearest[i], self.buffer[i])
        self.n_picks += 1
        return 0


cdef class LeastDistance(NearestPick):
    """The least distance between two picks; 0 with fewer than two.

    Every item that leaves that distance as it is has the gain 0, so the farthest of them wins.
    """

    cdef double least

    def __init__(self, Pairs pairs):
        super().__init__(pairs)
        self.breaks_ties = True
        self.clear()

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        if self.n_picks < 2:
            return self.nearest[item] if self.n_picks else 0
        return min(self.nearest[item] - self.least, 0)

    cdef double tie_breaker(self, Py_ssize_t item) noexcept nogil:
        return self.nearest[item] if self.n_picks else FLT_MAX  # finite, so that it can be summed

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        if self.n_picks < 2 or self.nearest[item] < self.least:
            self.least = self.nearest[item]
        return NearestPick.insert(self, item)


cdef class NearestSum(NearestPick):
    """The sum over picks of the distance to the nearest other pick; 0 with fewer than two."""

    cdef int64_t[::1] picks
    cdef float[::1] counted  # per pick: the nearest distance that `losses` assumes
    cdef double[::1] losses  # per item: how much it would shorten the picks' nearest distances

    def __init__(self, Pairs pairs):
        super().__init__(pairs)
        self.picks, self.losses = np.empty(self.n_items, np.int64), np.empty(self.n_items)
        self.counted = np.empty(self.n_items, np.float32)
        self.clear()

    cdef int clear(self) except -1 nogil:
        self.losses[:] = 0
        return NearestPick.clear(self)

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        if self.n_picks < 2:
            return 2 * <double>self.nearest[item] if self.n_picks else 0
        return self.nearest[item] - self.losses[item]

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t p, i
        cdef float old, new
        self.picks[self.n_picks], self.counted[self.n_picks] = item, -INFINITY
        NearestPick.insert(self, item)
        if self.n_picks < 2:
            return 0
        # Newest first, while its column is still in the buffer. Few older picks change.
        for p in range(self.n_picks - 1, -1, -1):
            old, new = self.counted[p], self.nearest[self.picks[p]]
            if new == old:
                continue
            if p < self.n_picks - 1:
                self.pairs.column(self.picks[p], self.buffer)
            for i in range(self.n_items):
                self.losses[i] += (max(<double>new - self.buffer[i], 0)
                                   - max(<double>old - self.buffer[i], 0))
            self.counted[p] = new
        return 0


ctypedef struct Factor:
    double *row  # of the Cholesky factor: the head, then one entry per pick seen
    Py_ssize_t n_seen, capacity
    double diagonal, pivot


cdef class LogDet(Objective):
    """log det(S + ridge * I - head @ head.T) on the picks, by incremental Cholesky.

    An item's row catches up with the picks only when its gain is asked for, so lazy greedy
    skips most of the work and memory.
    """

    cdef Pairs pairs
    cdef const double[:, ::1] head
    cdef double ridge
    cdef Factor *factors
    cdef int64_t[::1] picks
    cdef double[::1] scales  # per pick: 1 / sqrt(pivot)
    cdef Py_ssize_t n_picks

    def __init__(self, Pairs pairs not None, double ridge, const double[:, ::1] head not None):
        if head.shape[0] != pairs.n_items:
            raise ValueError("head needs one row per item")
        self.pairs, self.ridge, self.head, self.n_items = pairs, ridge, head, pairs.n_items
        self.picks, self.scales = np.empty(self.n_items, np.int64), np.empty(self.n_items)
        self.factors = <Factor *>calloc(self.n_items + 1, sizeof(Factor))
        if self.factors == NULL:
            raise MemoryError
        self.clear()

    def __dealloc__(self):
        cdef Py_ssize_t i
        if self.factors != NULL:
            for i in range(self.n_items):
                free(self.factors[i].row)
            free(self.factors)

    cdef int clear(self) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.n_items):
            self.factors[i].n_seen = -1
        self.n_picks = 0
        return 0

    cdef Factor *catch_up(self, Py_ssize_t item) except NULL nogil:
        cdef Factor *factor = &self.factors[item]
        cdef Py_ssize_t width = self.head.shape[1], p, capacity = width + self.n_picks
        cdef double value
        cdef double *row = factor.row
        if row == NULL or factor.capacity < capacity:
            capacity += capacity // 4 + 8
            row = <double *>realloc(row, capacity * sizeof(double))
            if row == NULL:
                with gil:
                    raise MemoryError("no memory left for the log-determinant's Cholesky factor")
            factor.row, factor.capacity = row, capacity
        if factor.n_seen < 0:
            for p in range(width):
                row[p] = self.head[item, p]
            factor.diagonal = self.pairs.entry(item, item) + self.ridge
            factor.pivot, factor.n_seen = factor.diagonal - loops.dot_double(row, row, width), 0
        for p in range(factor.n_seen, self.n_picks):
            value = self.scales[p] * (
                self.pairs.entry(item, self.picks[p])
                - loops.dot_double(row, self.factors[self.picks[p]].row, width + p))
            row[width + p] = value
            factor.pivot -= value * value
        factor.n_seen = self.n_picks
        return factor

    cdef inline bint singular(self, Factor *factor) noexcept nogil:
        # Without a ridge, a pivot as small as float32's rounding of the kernel is noise.
        return not factor.pivot > min(1e-6 * abs(factor.diagonal),
                                      0.5 * self.ridge if self.ridge > 0 else INFINITY)

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        cdef Factor *factor = self.catch_up(item)
        return -INFINITY if self.singular(factor) else log(factor.pivot)

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Factor *factor = self.catch_up(item)
        self.picks[self.n_picks] = item
        self.scales[self.n_picks] = 0 if self.singular(factor) else 1 / sqrt(factor.pivot)
        self.n_picks += 1
        return 0
