"""Objectives over rows of features or concepts, each either dense or CSR."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t

from dsubmod.core._objective cimport Objective, check_csr
from dsubmod.core._simd cimport LOG, concave, loops, prefetch

import numpy as np


cdef class FeatureRows(Objective):
    """Item j's entries are values[starts[j]:starts[j + 1]]; dense rows have no `features`."""

    cdef const float[::1] values
    cdef const int64_t[::1] starts
    cdef const int32_t[::1] features
    cdef const double[::1] weights
    cdef bint dense

    def __init__(self, rows, const double[::1] weights):
        self.n_items, n_features = rows.shape
        if weights.shape[0] != n_features:
            raise ValueError("weights need one entry per feature")
        self.weights, self.dense = weights, isinstance(rows, np.ndarray)
        if self.dense:
            self.values = rows.reshape(-1)
            self.starts = np.arange(self.n_items + 1) * n_features
        else:
            self.values, self.starts = rows.data, rows.indptr.astype(np.int64, copy=False)
            self.features = rows.indices.astype(np.int32, copy=False)
            check_csr(self.starts, self.features, self.values, n_features)
            self.n_items = self.starts.shape[0] - 1

    cdef void expect(self, Py_ssize_t item) noexcept nogil:
        cdef Py_ssize_t start = self.starts[item]
        if start < self.values.shape[0]:
            prefetch(&self.values[start])
            if not self.dense:
                prefetch(&self.features[start])

    cdef inline Py_ssize_t feature(self, Py_ssize_t item, Py_ssize_t entry) noexcept nogil:
        return entry - self.starts[item] if self.dense else self.features[entry]


cdef class ProbableCover(FeatureRows):
    """Sum of weight * P(covered). The statistic is each concept's weight * P(not covered)."""

    cdef double[::1] missing

    def __init__(self, rows, weights):
        super().__init__(rows, weights)
        self.missing = np.array(weights)

    cdef int clear(self) except -1 nogil:
        self.missing[:] = self.weights
        return 0

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        cdef Py_ssize_t start = self.starts[item], stop = self.starts[item + 1], e
        cdef double total = 0
        if self.dense and stop > start:
            return loops.dot_mixed(&self.values[start], &self.missing[0], stop - start)
        for e in range(start, stop):
            total += self.values[e] * self.missing[self.features[e]]
        return total

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t e
        for e in range(self.starts[item], self.starts[item + 1]):
            self.missing[self.feature(item, e)] *= 1 - <double>self.values[e]
        return 0


cdef class ConcaveSum(FeatureRows):
    """Sum of weight * concave(feature total).

    `kind` is one of simd.h's concave functions; only CAPPED reads `caps`.
    """

    cdef int kind
    cdef const double[::1] caps
    cdef double[::1] totals, levels, rates  # concave(totals), and 1 / (1 + totals)
    cdef bint one_log  # with equal weights, a gain's logarithms add up to that of a product

    def __init__(self, rows, weights, int kind, caps=None):
        super().__init__(rows, weights)
        self.kind, self.caps = kind, np.zeros(len(weights)) + (0 if caps is None else caps)
        self.totals, self.levels = np.zeros(len(weights)), np.zeros(len(weights))
        self.rates = np.ones(len(weights))
        self.one_log = (kind == LOG and len(weights) > 0 and np.ptp(weights) == 0
                        and np.min(self.values, initial=0) >= 0)

    cdef int clear(self) except -1 nogil:
        self.totals[:] = 0
        self.levels[:] = 0
        self.rates[:] = 1
        return 0

    cdef double growth(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """The factor by which these entries raise the product of 1 + totals."""
        cdef Py_ssize_t e
        cdef double product = 1
        if self.dense:
            return loops.growth(&self.values[start], &self.rates[0], stop - start)
        for e in range(start, stop):
            product *= 1 + self.values[e] * self.rates[self.features[e]]
        return product

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        cdef Py_ssize_t start = self.starts[item], stop = self.starts[item + 1], e, u
        cdef double total = 0, product
        if self.one_log:
            product = self.growth(start, stop)
            if product < INFINITY:
                return self.weights[0] * concave(LOG, product - 1, 0)
        if self.dense and stop > start:
            return loops.concave_gain(self.kind, &self.values[start], &self.totals[0],
                                      &self.levels[0], &self.caps[0], &self.weights[0],
                                      stop - start)
        for e in range(start, stop):
            u = self.features[e]
            total += self.weights[u] * (
                concave(self.kind, self.totals[u] + self.values[e], self.caps[u])
                - self.levels[u])
        return total

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t e, u
        for e in range(self.starts[item], self.starts[item + 1]):
            u = self.feature(item, e)
            self.totals[u] += self.values[e]
            self.levels[u] = concave(self.kind, self.totals[u], self.caps[u])
            if self.one_log:
                self.rates[u] = 1 / (1 + self.totals[u])
        return 0
