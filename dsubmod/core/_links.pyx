"""Sifts a link's edges down to some of its candidates."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t


cdef inline int32_t count_bits(uint64_t word) noexcept nogil:
    # The compiler's own is a slow call, as no instruction set is assumed.
    word -= (word >> 1) & 0x5555555555555555ULL
    word = (word & 0x3333333333333333ULL) + ((word >> 2) & 0x3333333333333333ULL)
    word = (word + (word >> 4)) & 0x0F0F0F0F0F0F0F0FULL
    return <int32_t>((word * 0x0101010101010101ULL) >> 56)


cdef inline bint is_set(const uint64_t *bits, uint64_t last, int32_t item) noexcept nogil:
    """The `last` bit is never set, and stands for all that are out of range."""
    cdef uint64_t at = min(<uint64_t><int64_t>item, last)
    return (bits[at >> 6] >> (at & 63)) & 1


cdef uint64_t[::1] bits_of(const int64_t[::1] items, uint64_t last):
    cdef uint64_t[::1] bits = np.zeros((last >> 6) + 1, np.uint64)
    cdef Py_ssize_t i
    for i in range(items.shape[0]):
        if <uint64_t>items[i] < last:
            bits[items[i] >> 6] |= 1ULL << (items[i] & 63)
    return bits


cdef class Sieve:
    """Keeps the edges to the ascending `items`, and numbers those by their positions.

    With `wanted`, some of the items, it keeps only the rows that have an edge to one; with
    `by_first`, only those whose first edge does. It takes up to 20 bytes for every 64 indices up to
    the last item.
    """

    cdef uint64_t[::1] known, wanted
    cdef int32_t[::1] ranks  # the items before each word of `known`
    cdef uint64_t last
    cdef bint all_rows, by_first

    def __init__(self, const int64_t[::1] items, wanted=None, bint by_first=False):
        cdef Py_ssize_t word, n_items = items.shape[0]
        if n_items and (items[0] < 0 or (np.diff(items) <= 0).any()):
            raise ValueError("items must be ascending indices")
        self.last = items[n_items - 1] + 1 if n_items else 0
        self.all_rows, self.by_first = wanted is None, by_first
        self.known = bits_of(items, self.last)
        self.wanted = self.known if wanted is None else bits_of(wanted, self.last)
        self.ranks = np.zeros(self.known.shape[0], np.int32)
        for word in range(1, self.known.shape[0]):
            self.ranks[word] = self.ranks[word - 1] + count_bits(self.known[word - 1])

    def sift(self, const int64_t[::1] counts, const int32_t[::1] items,
             const float[::1] similarities, int32_t[::1] places, float[::1] kept):
        """Return the rows that stay and their numbers of edges, which go to `places` and `kept`.

        Row i has the next counts[i] of `items`. Both outputs need room for all edges.
        """
        cdef Py_ssize_t n_edges = items.shape[0], n_rows = 0, n_kept = 0, stop = 0
        cdef Py_ssize_t i, e, start, before
        cdef int64_t[::1] rows = np.empty(counts.shape[0], np.int64)
        cdef int64_t[::1] kept_counts = np.empty(counts.shape[0], np.int64)
        cdef const uint64_t *known = &self.known[0]
        cdef const uint64_t *wanted = &self.wanted[0]
        cdef uint64_t last = self.last
        cdef uint8_t stays
        cdef int32_t item
        if similarities.shape[0] != n_edges or min(places.shape[0], kept.shape[0]) < n_edges:
            raise ValueError("similarities and the outputs need an entry per edge")
        with nogil:
            for i in range(counts.shape[0]):
                if not 0 <= counts[i] <= n_edges - stop:
                    raise ValueError("counts must add up to the edges")
                start, stop = stop, stop + counts[i]
                stays = self.all_rows
                if not stays:
                    for e in range(start, min(stop, start + 1) if self.by_first else stop):
                        stays |= is_set(wanted, last, items[e])
                if not stays:
                    continue
                before = n_kept
                for e in range(start, stop):  # without a branch, which would be unpredictable
                    places[n_kept], kept[n_kept] = items[e], similarities[e]
                    n_kept += is_set(known, last, items[e])
                rows[n_rows], kept_counts[n_rows] = i, n_kept - before
                n_rows += 1
            for e in range(n_kept):
                item = places[e]
                places[e] = self.ranks[item >> 6] + count_bits(
                    known[item >> 6] & ((1ULL << (item & 63)) - 1))
        return np.asarray(rows)[:n_rows], np.asarray(kept_counts)[:n_rows]
