"""The interface between functions and optimizers, and the objectives built from other ones."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from cpython.ref cimport PyObject
from libc.stdlib cimport free, malloc

import numpy as np


cdef int check_csr(indptr, indices, values, Py_ssize_t n_columns) except -1:
    """The loops follow these arrays unchecked, so every sparse objective starts here."""
    indptr, indices = np.asarray(indptr), np.asarray(indices)
    if (len(indptr) == 0 or indptr[0] != 0 or (np.diff(indptr) < 0).any()
            or not indptr[len(indptr) - 1] == len(indices) == len(values)):
        raise ValueError("malformed sparse matrix: its row pointers do not match its entries")
    if len(indices) and indices.view(np.uint32).max() >= n_columns:
        raise ValueError(f"malformed sparse matrix: a column is outside 0 to {n_columns - 1}")
    return 0


cdef class Objective:
    """A set function with a memoised statistic of the current set, which starts empty."""

    cdef int clear(self) except -1 nogil:
        return 0

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        return 0

    cdef double tie_breaker(self, Py_ssize_t item) noexcept nogil:
        """Of items with equal gains, greedy picks the one for which this is highest."""
        return 0

    cdef void expect(self, Py_ssize_t item) noexcept nogil:
        """A hint that this item's gain will be wanted soon."""

    cdef Py_ssize_t entries_read(self, Py_ssize_t item) noexcept nogil:
        """With `parallel_gains`, about how much work this item's gain is."""
        return 0

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        return 0

    def reset(self):
        self.clear()
        self.value = 0

    def _check(self, Py_ssize_t item):
        if not 0 <= item < self.n_items:
            raise ValueError(f"item {item} is outside 0 to {self.n_items - 1}")

    def gain(self, Py_ssize_t item):
        self._check(item)
        return self.gain_of(item)

    def gains(self, const int64_t[::1] items):
        result = np.empty(items.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t i
        if items.shape[0]:
            self._check(np.min(items))
            self._check(np.max(items))
        with nogil:
            for i in range(items.shape[0]):
                out[i] = self.gain_of(items[i])
        return result

    def add(self, Py_ssize_t item):
        self._check(item)
        with nogil:
            self.value += self.gain_of(item)
            self.insert(item)

    def start_from(self, items):
        """Make `items`, which must be distinct, the current set."""
        self.reset()
        for item in items:
            self.add(item)

    def tie_breakers(self, initial, picks):
        """Each pick's `tie_breaker` when it was made. This may change the current set."""
        result = np.zeros(len(picks))
        if self.breaks_ties:
            self.start_from(initial)
            for at, item in enumerate(picks):
                self._check(item)
                result[at] = self.tie_breaker(item)
                self.add(item)
        return result

    def drop_hopes(self):
        """Stop crediting items with cover that they are only expected to get. Reset afterwards."""

    def improve(self, _picks, _held, _kinds, _n_passes, _callback=None, _bonuses=None, _costs=None,
                _slack=0, _search=None):
        """Swap picks for better items, if this objective has a fast way to; return how many.

        Changes `picks` in place. `held` items count as chosen and stay. An item replaces only one
        of its kind, and a negative kind bars it. `bonuses` add a score per item to the objective.
        With `costs`, the picks may become dearer by `slack` in all. A `search` (see
        `anneal.pxi`) goes on past local optima, for the work of `n_passes`. Reset afterwards.
        """
        return 0


cdef class Modular(Objective):
    cdef const double[::1] scores

    def __init__(self, const double[::1] scores):
        self.scores, self.n_items = scores, scores.shape[0]

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        return self.scores[item]


cdef class Composite(Objective):
    """Holds other objectives where code without the GIL can reach them."""

    cdef tuple owned
    cdef PyObject **parts
    cdef Py_ssize_t n_parts

    def __init__(self, parts):
        cdef Objective part
        self.owned = tuple(parts)
        self.parts = <PyObject **>malloc((len(self.owned) + 1) * sizeof(PyObject *))
        if self.parts == NULL:
            raise MemoryError
        for part in self.owned:
            self.parts[self.n_parts] = <PyObject *>part
            self.n_parts += 1
        self.cheap_gains = all([part.cheap_gains for part in self.owned])
        self.breaks_ties = any([part.breaks_ties for part in self.owned])

    def __dealloc__(self):
        free(self.parts)

    def drop_hopes(self):
        for part in self.owned:
            part.drop_hopes()

    cdef int clear(self) except -1 nogil:
        cdef Py_ssize_t p
        for p in range(self.n_parts):
            (<Objective>self.parts[p]).clear()
        return 0


cdef class WeightedSum(Composite):
    cdef const double[::1] weights

    def __init__(self, parts, weights):
        super().__init__(parts)
        self.weights, self.n_items = np.array(weights, np.float64), parts[0].n_items
        if len(weights) != len(parts) or any([part.n_items != self.n_items for part in parts]):
            raise ValueError("a sum needs one weight per part, and parts of one size")

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        cdef double total = 0
        cdef Py_ssize_t p
        for p in range(self.n_parts):
            total += self.weights[p] * (<Objective>self.parts[p]).gain_of(item)
        return total

    cdef double tie_breaker(self, Py_ssize_t item) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t p
        for p in range(self.n_parts):
            total += self.weights[p] * (<Objective>self.parts[p]).tie_breaker(item)
        return total

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t p
        for p in range(self.n_parts):
            (<Objective>self.parts[p]).insert(item)
        return 0

    def improve(self, picks, held, kinds, n_passes, callback=None, bonuses=None, costs=None,
                slack=0, search=None):
        """Each part in turn swaps for itself and the scores; that stands if the sum gains by it."""
        scores, others = np.zeros(self.n_items) if bonuses is None else np.array(bonuses), []
        for weight, part in zip(self.weights, self.owned):
            if isinstance(part, Modular):
                scores += weight * np.asarray((<Modular>part).scores)
            else:
                others.append((weight, part))

        def worth(items):
            self.start_from(np.concatenate([held, items]))
            return self.value + (0 if bonuses is None else bonuses[items].sum())

        n_swaps = 0
        for weight, part in others:
            tried = np.array(picks)
            count = weight > 0 and part.improve(tried, held, kinds, n_passes, callback,
                                                scores / weight, costs, slack, search)
            if count and (len(others) == 1 or worth(tried) > worth(picks)):
                if costs is not None:
                    slack = max(slack - (costs[tried].sum() - costs[picks].sum()), 0)
                picks[:], n_swaps = tried, n_swaps + count
        return n_swaps


cdef class Blocks(Composite):
    """The sum of independent objectives: item i is item places[i] of part labels[i]."""

    cdef const int32_t[::1] labels
    cdef const int64_t[::1] places

    def __init__(self, parts, const int32_t[::1] labels, const int64_t[::1] places):
        super().__init__(parts)
        self.labels, self.places, self.n_items = labels, places, labels.shape[0]

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        return (<Objective>self.parts[self.labels[item]]).gain_of(self.places[item])

    cdef double tie_breaker(self, Py_ssize_t item) noexcept nogil:
        return (<Objective>self.parts[self.labels[item]]).tie_breaker(self.places[item])

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        return (<Objective>self.parts[self.labels[item]]).insert(self.places[item])

    def improve(self, picks, held, kinds, n_passes, callback=None, bonuses=None, costs=None,
                slack=0, search=None):
        """Only for a search. Each part swaps among its own items, with its share of the work."""
        if search is None:
            return 0
        labels, places, n_swaps = np.asarray(self.labels), np.asarray(self.places), 0
        held = np.asarray(held, np.int64)
        for label in np.unique(labels[picks]):
            members, at = np.flatnonzero(labels == label), np.flatnonzero(labels[picks] == label)
            members, own = members[np.argsort(places[members])], places[picks[at]]
            share = len(members) / len(labels)
            n_swaps += self.owned[label].improve(
                own, places[held[labels[held] == label]], kinds[members], n_passes, callback,
                None if bonuses is None else bonuses[members],
                None if costs is None else costs[members], slack * share,
                search._replace(least_work=search.least_work * share, minimums=None, maximums=None))
            picks[at] = members[own]
        return n_swaps


cdef class Conditioned(Objective):
    """f(A + given) - f(given): another objective with a head start."""

    cdef Objective inner
    cdef const int64_t[::1] given
    cdef uint8_t[::1] is_given

    def __init__(self, Objective inner not None, given):
        self.inner, self.n_items, self.cheap_gains = inner, inner.n_items, inner.cheap_gains
        self.breaks_ties = inner.breaks_ties
        is_given = np.zeros(self.n_items, np.uint8)
        is_given[given] = 1
        self.given, self.is_given = np.flatnonzero(is_given), is_given
        self.clear()

    cdef int clear(self) except -1 nogil:
        cdef Py_ssize_t i
        self.inner.clear()
        for i in range(self.given.shape[0]):
            self.inner.insert(self.given[i])
        return 0

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        return 0 if self.is_given[item] else self.inner.gain_of(item)

    cdef double tie_breaker(self, Py_ssize_t item) noexcept nogil:
        return 0 if self.is_given[item] else self.inner.tie_breaker(item)

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        return 0 if self.is_given[item] else self.inner.insert(item)

    def drop_hopes(self):
        self.inner.drop_hopes()

    def improve(self, picks, held, kinds, *options):
        if np.asarray(self.is_given)[picks].any():
            return 0
        return self.inner.improve(picks, np.union1d(held, self.given), kinds, *options)


cdef class Interpreted(Objective):
    """Calls a Python object's reset(), gain(item) and add(item)."""

    cdef object state

    def __init__(self, state, Py_ssize_t n_items):
        self.state, self.n_items = state, n_items

    cdef int clear(self) except -1 nogil:
        with gil:
            self.state.reset()
        return 0

    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil:
        with gil:
            return self.state.gain(item)

    cdef int insert(self, Py_ssize_t item) except -1 nogil:
        with gil:
            self.state.add(item)
        return 0
