"""The greedy optimizers, and the constraints that they keep.

The four differ in two choices: look at all items or a sample, and compute every gain or only
those whose last known value could still win. In all of them, ties go to the objective's highest
`tie_breaker`, if it has one, and then to the lowest index.
"""

cimport cython
from libc.math cimport INFINITY, ceil
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from dsubmod.core._objective cimport Objective
from dsubmod.core._simd cimport Pulse, prefetch

import numpy as np

include "bounds.pxi"
include "crew.pxi"


cdef enum:
    SWEPT_AT_ONCE = 256  # of a larger bucket, too many might not be needed
    LOOK_AHEAD = 4
    SMALLEST_BATCH = 32  # so many gains come one by one first, to set a score to beat
    LARGEST_BATCH = 1024
    ENTRIES_PER_THREAD = 1 << 18  # fewer are read before a thread has started


@cython.final
cdef class Limits:
    """Which items may still be picked. An item once refused stays refused.

    Each pick still owed to a group's minimum has a slot that sets aside the cost of one of the
    group's cheapest items, so the budget always suffices to meet the minimums.

    Parameters
    ----------
    allowed : per item, whether it may be picked
    costs : per item, or None for 1 each
    groups, room : each item's group, or None; and how many more each group may have
    slot_groups, slot_costs : sorted by group, then cost
    slots : per item, the slot that was set aside for it, or -1
    """

    cdef uint8_t[::1] allowed, slot_open
    cdef const double[::1] costs, slot_costs
    cdef const int32_t[::1] groups
    cdef const int64_t[::1] slots
    cdef int64_t[::1] room, owed, dearest
    cdef double budget, committed
    cdef bint costed, grouped
    cdef readonly double spent
    cdef readonly Py_ssize_t n_items, n_owed
    cdef public bint closing  # admit only what the minimums are owed

    def __init__(self, allowed, double budget, costs=None, groups=None, room=None,
                 slot_groups=None, slot_costs=None, slots=None):
        self.allowed, self.budget = np.array(allowed, np.uint8), budget
        self.n_items = len(allowed)
        self.costs, self.costed = costs, costs is not None
        self.groups, self.grouped = groups, groups is not None
        if self.grouped:
            owed = np.bincount(slot_groups, minlength=len(room))
            self.room, self.owed, self.dearest = np.array(room), owed, np.cumsum(owed) - 1
            self.slots, self.slot_costs, self.n_owed = slots, slot_costs, len(slot_costs)
            self.slot_open = np.ones(self.n_owed, np.uint8)
            self.committed = np.sum(slot_costs)

    cdef inline double cost(self, Py_ssize_t item) noexcept nogil:
        return self.costs[item] if self.costed else 1

    cdef inline Py_ssize_t slot_for(self, Py_ssize_t item) noexcept nogil:
        """The slot that picking `item` would fill, or -1."""
        if not self.grouped or self.owed[self.groups[item]] == 0:
            return -1
        if self.slots[item] >= 0 and self.slot_open[self.slots[item]]:
            return self.slots[item]
        return self.dearest[self.groups[item]]

    cdef inline bint fits(self, Py_ssize_t item) noexcept nogil:
        if not self.allowed[item] or self.spent + self.cost(item) > self.budget:
            return False
        if not self.grouped:
            return not self.closing
        cdef Py_ssize_t slot = self.slot_for(item)
        if slot >= 0:
            return self.committed + (self.cost(item) - self.slot_costs[slot]) <= self.budget
        return (not self.closing and self.room[self.groups[item]] > 0
                and self.committed + self.cost(item) <= self.budget)

    cdef void spend(self, Py_ssize_t item) noexcept nogil:
        cdef Py_ssize_t slot = self.slot_for(item), group
        self.allowed[item] = False
        self.spent += self.cost(item)
        self.committed += self.cost(item) - (self.slot_costs[slot] if slot >= 0 else 0)
        if self.grouped:
            group = self.groups[item]
            self.room[group] -= 1
            if slot >= 0:
                self.slot_open[slot] = False
                self.owed[group] -= 1
                self.n_owed -= 1
                while self.owed[group] and not self.slot_open[self.dearest[group]]:
                    self.dearest[group] -= 1

    def admits(self, Py_ssize_t item):
        return 0 <= item < self.n_items and self.fits(item)

    def take(self, Py_ssize_t item):
        if not self.admits(item):
            raise ValueError(f"item {item} cannot be picked")
        self.spend(item)

    def admitted(self):
        """A mask of the items that could be picked next."""
        mask = np.empty(self.n_items, np.uint8)
        cdef uint8_t[::1] out = mask
        cdef Py_ssize_t item
        for item in range(self.n_items):
            out[item] = self.fits(item)
        return mask.view(bool)


@cython.final
cdef class Greedy:
    """One run from the objective's current set.

    Parameters
    ----------
    lazy : trust old gains as upper bounds, which needs a submodular objective
    sweeps : refresh bounds before their turn, which changes the picks only if gains can grow
    sample_size : look at this many random items per pick; 0 for all
    shrink_sample : divide that by the number of picks so far, for when their total is unknown
    min_score : stop, but for the minimums, at a gain per cost below this
    target : stop, but for the minimums, once the gains add up to this
    pause, max_picks : stop outright once this much is spent, or this many are picked
    per_cost : rank by gain per cost rather than by gain
    break_ties : consult the objective's `tie_breaker`
    n_threads : for an objective with `parallel_gains`; the picks do not depend on it
    """

    cdef Objective objective
    cdef Limits limits
    cdef bint lazy, sweeps, shrink_sample, per_cost, break_ties
    cdef double sample_size, min_score, missing, pause, max_picks
    cdef uint64_t random_state
    cdef Pulse pulse
    cdef int64_t[::1] pool, picks, stamps  # stamps: n_picks when the item's gain was computed
    cdef double[::1] scores, gains
    cdef Bounds bounds
    cdef Py_ssize_t n_pool, n_picks, n_evaluations
    cdef Py_ssize_t n_threads, n_batched, pick_began  # n_evaluations after the last pick
    cdef int64_t batched[LARGEST_BATCH]
    cdef Crew crew
    cdef readonly Py_ssize_t singular_item  # where the function had no finite gain, or -1

    def __init__(self, Objective objective not None, Limits limits not None, *, bint lazy,
                 double sample_size=0, bint shrink_sample=False, uint64_t seed=0,
                 double min_score=-INFINITY, double target=INFINITY, double pause=INFINITY,
                 double max_picks=INFINITY, bint per_cost=True, bint sweeps=True,
                 bint break_ties=True, Py_ssize_t n_threads=1, callback=None):
        n = objective.n_items
        if limits.n_items != n:
            raise ValueError("the limits and the objective differ in their number of items")
        self.objective, self.limits = objective, limits
        self.break_ties = break_ties and objective.breaks_ties
        self.lazy = lazy and not self.break_ties  # the queue of bounds knows only gains
        self.sample_size, self.shrink_sample, self.random_state = sample_size, shrink_sample, seed
        self.min_score, self.missing, self.pause = min_score, target, pause
        self.max_picks, self.per_cost = max_picks, per_cost and limits.costed
        self.pulse, self.singular_item, self.sweeps = Pulse(callback), -1, sweeps
        self.pool = np.flatnonzero(limits.admitted())
        self.n_pool = self.pool.shape[0]
        self.picks, self.gains = np.empty(self.n_pool, np.int64), np.empty(self.n_pool)
        self.stamps, self.scores = np.full(n, -1, np.int64), np.full(n, INFINITY)
        self.bounds = Bounds(n, self.n_pool)
        self.n_threads = n_threads if objective.parallel_gains else 1
        self.crew.objective = <PyObject *>objective

    cdef inline double score(self, Py_ssize_t item) except? -1e300 nogil:
        return self.record(item, self.objective.gain_of(item))

    cdef inline double record(self, Py_ssize_t item, double gain) except? -1e300 nogil:
        self.n_evaluations += 1
        if self.n_evaluations & (4095 if self.objective.cheap_gains else 15) == 0:
            self.pulse.beat(self.n_picks)
        if not gain < INFINITY:
            self.singular_item, gain = item, -INFINITY
        if self.per_cost:
            # Value beyond the target is not worth paying for; the cover guarantee needs this.
            gain = min(gain, max(self.missing, 0)) / self.limits.costs[item]
        self.scores[item], self.stamps[item] = gain, self.n_picks
        return gain

    cdef int score_batch(self) except -1 nogil:
        """Score the batched items, on as many threads as their work is worth."""
        cdef double gains[LARGEST_BATCH]
        cdef Py_ssize_t at, n_entries = 0, size = self.n_batched
        for at in range(size):
            n_entries += self.objective.entries_read(self.batched[at])
        compute_together(&self.crew, &self.batched[0], &gains[0], size,
                         min(self.n_threads, n_entries // ENTRIES_PER_THREAD))
        self.n_batched = 0
        for at in range(size):
            self.record(self.batched[at], gains[at])
        return 0

    cdef int score_drawn(self, Py_ssize_t n_drawn, Py_ssize_t since) except -1 nogil:
        """Score the drawn items whose stamp is below `since`."""
        cdef Py_ssize_t at, item
        for at in range(n_drawn):
            item = self.pool[at]
            if self.stamps[item] >= since:
                continue
            if self.n_threads == 1:
                self.score(item)
                continue
            self.batched[self.n_batched] = item
            self.n_batched += 1
            if self.n_batched == LARGEST_BATCH:
                self.score_batch()
        return self.score_batch() if self.n_batched else 0

    cdef inline void batch_if_loose(self, Py_ssize_t item, double best) noexcept nogil:
        if self.scores[item] > best and self.stamps[item] < self.n_picks and self.limits.fits(item):
            self.batched[self.n_batched] = item
            self.n_batched += 1

    cdef inline bint worth_a_batch(self) noexcept nogil:
        return (self.n_threads > 1 and self.sweeps
                and self.n_evaluations - self.pick_began >= SMALLEST_BATCH)

    cdef double score_ahead(self, double best) except? -1e300 nogil:
        """Refresh the next bounds above `best` where they wait, and return the new best score.

        A batch is no larger than the pick's work so far, which limits what can be wasted.
        """
        cdef Py_ssize_t at, item, bucket = self.bounds.open_bucket + 1
        cdef Py_ssize_t size = min(self.n_evaluations - self.pick_began, LARGEST_BATCH)
        for at in range(self.bounds.n_heap):
            if self.n_batched < size:
                self.batch_if_loose(self.bounds.heap[at].item, best)
        while (0 < self.n_batched < size and bucket < self.bounds.n_buckets
               and self.bounds.may_exceed(bucket, best)):
            item = self.bounds.firsts[bucket]
            while item >= 0 and self.n_batched < size:
                self.batch_if_loose(item, best)
                item = self.bounds.following[item]
            bucket += 1
        size = self.n_batched
        self.score_batch()
        for at in range(size):
            best = max(best, self.scores[self.batched[at]])
        return best

    cdef Py_ssize_t random_below(self, Py_ssize_t n) noexcept nogil:
        self.random_state += 0x9e3779b97f4a7c15ULL  # SplitMix64
        cdef uint64_t z = self.random_state
        z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL
        z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL
        return (z ^ (z >> 31)) % <uint64_t>n

    cdef Py_ssize_t draw(self) noexcept nogil:
        """Bring the admissible items to look at to the front of the pool; return their number."""
        cdef Py_ssize_t n_drawn = 0, at, item
        cdef double wanted = self.sample_size / (self.n_picks + 1 if self.shrink_sample else 1)
        if self.sample_size == 0:
            for at in range(self.n_pool):
                item = self.pool[n_drawn] = self.pool[at]
                n_drawn += self.limits.fits(item)
            self.n_pool = n_drawn
        while n_drawn < min(ceil(wanted), self.n_pool):
            at = n_drawn + self.random_below(self.n_pool - n_drawn)
            item = self.pool[at]
            if self.limits.fits(item):
                self.pool[at], self.pool[n_drawn] = self.pool[n_drawn], item
                n_drawn += 1
            else:
                self.n_pool -= 1
                self.pool[at] = self.pool[self.n_pool]
        return n_drawn

    cdef inline bint wins(self, Bound one, Bound other) noexcept nogil:
        cdef double lead
        if self.break_ties and one.score == other.score:
            lead = self.objective.tie_breaker(one.item) - self.objective.tie_breaker(other.item)
            if lead != 0:
                return lead > 0
        return beats(one, other)

    cdef Py_ssize_t best_eagerly(self) except -2 nogil:
        cdef Bound best = Bound(0, -1), other
        cdef Py_ssize_t at, item, n_drawn = self.draw()
        if self.n_threads > 1:
            self.score_drawn(n_drawn, self.n_picks)
        for at in range(n_drawn):
            item = self.pool[at]
            other = Bound(self.scores[item] if self.n_threads > 1 else self.score(item), item)
            if best.item < 0 or self.wins(other, best):
                best = other
        return best.item

    cdef bint queue_drawn(self) except -1 nogil:
        """Start the queue anew with the items to look at, if there are any."""
        cdef Py_ssize_t at, item, n_drawn = self.draw()
        cdef double lowest = INFINITY, highest = -INFINITY
        self.score_drawn(n_drawn, 0)
        for at in range(n_drawn):
            item = self.pool[at]
            lowest, highest = min(lowest, self.scores[item]), max(highest, self.scores[item])
        self.bounds.clear(n_drawn, -INFINITY if self.sample_size else lowest, highest)
        for at in range(n_drawn):
            self.bounds.place(Bound(self.scores[self.pool[at]], self.pool[at]))
        self.bounds.order_heap()
        return n_drawn > 0

    cdef int sweep(self, double best) except -1 nogil:
        """Refresh every bound in the heap that is above the best gain so far, and reorder it."""
        cdef Py_ssize_t at, item, n_swept = self.bounds.n_heap
        self.bounds.n_heap = 0
        for at in range(-LOOK_AHEAD, n_swept):
            if at + LOOK_AHEAD < n_swept:
                self.expect(self.bounds.heap[at + LOOK_AHEAD].item)
            if at < 0:
                continue
            item = self.bounds.heap[at].item
            if self.limits.fits(item):
                if self.scores[item] > best and self.stamps[item] < self.n_picks:
                    best = max(best, self.score(item))
                self.bounds.place(Bound(self.scores[item], item))
        self.bounds.order_heap()
        return 0

    cdef inline void expect(self, Py_ssize_t item) noexcept nogil:
        self.objective.expect(item)
        prefetch(&self.stamps[item])
        prefetch(&self.scores[item])

    cdef Py_ssize_t best_lazily(self) except -2 nogil:
        cdef Py_ssize_t item, at, n_refreshed = 0
        cdef double best = -INFINITY
        if self.sample_size and not self.queue_drawn():
            return -1
        while True:
            if self.bounds.n_heap == 0:
                if self.bounds.open_next():
                    if self.worth_a_batch():
                        best = self.score_ahead(best)
                    self.sweep(best if self.sweeps and self.bounds.n_heap <= SWEPT_AT_ONCE
                               else INFINITY)
                elif not self.queue_drawn():
                    return -1
                n_refreshed = 0
                continue
            item = self.bounds.heap[0].item
            if not self.limits.fits(item):
                self.bounds.drop_best()
            elif self.stamps[item] == self.n_picks:
                return item
            elif (n_refreshed > 16 + self.bounds.n_heap // 16 and self.sweeps
                  and not self.sample_size):
                if self.worth_a_batch():
                    best = self.score_ahead(best)
                self.sweep(best)  # most bounds are loose, and this spares the heap
                n_refreshed = 0
            else:
                for at in range(1, min(3, self.bounds.n_heap)):  # one is likely to be next
                    self.expect(self.bounds.heap[at].item)
                self.bounds.lower_best(self.score(item))
                best, n_refreshed = max(best, self.scores[item]), n_refreshed + 1

    cdef int pick_all(self) except -1 nogil:
        cdef Py_ssize_t item
        cdef double gain, sample_size = self.sample_size
        cdef bint too_low
        while self.limits.spent < self.pause and self.n_picks < self.max_picks:
            self.limits.closing |= self.missing <= 0
            if self.limits.closing and self.limits.n_owed == 0:
                break
            item = self.best_lazily() if self.lazy else self.best_eagerly()
            if item < 0 or self.singular_item >= 0:
                break
            too_low = self.scores[item] < self.min_score and not self.limits.closing
            if (too_low or self.scores[item] == -INFINITY) and 0 < self.sample_size < INFINITY:
                self.sample_size = INFINITY  # an unlucky sample must not end the run
                continue
            if too_low:
                self.limits.closing = True
                continue
            gain = self.objective.gain_of(item) if self.per_cost else self.scores[item]
            if gain == -INFINITY:
                self.singular_item = item
                break
            self.objective.insert(item)
            self.objective.value += gain
            self.limits.spend(item)
            self.picks[self.n_picks], self.gains[self.n_picks] = item, gain
            self.n_picks, self.pick_began = self.n_picks + 1, self.n_evaluations
            self.missing -= gain
            self.sample_size = sample_size
            self.pulse.beat(self.n_picks)
            if not self.limits.costed and self.limits.spent + 1 > self.limits.budget:
                break
        return 0

    def run(self):
        """(picks, gains), in pick order. Check `singular_item` afterwards."""
        with nogil:
            try:
                self.pick_all()
            finally:
                dismiss(&self.crew)
        return np.array(self.picks[:self.n_picks]), np.array(self.gains[:self.n_picks])
