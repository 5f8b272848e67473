# Lazy greedy's priority queue. Included, so that the compiler can inline it.


cdef packed struct Bound:
    double score
    int64_t item


cdef inline bint beats(Bound a, Bound b) noexcept nogil:
    return (a.score > b.score) | ((a.score == b.score) & (a.item < b.item))


cdef enum:
    ITEMS_PER_BUCKET = 8


@cython.final
cdef class Bounds:
    """Items by falling score, for scores that only fall.

    A heap of all items costs more per step than a sparse gain does. So the range of scores is cut
    into buckets, and only the best bucket that is left, the open one, is a heap. An item that falls
    below the range is dropped: when the buckets run out, all items must be placed anew.
    """

    cdef Bound[::1] heap
    cdef int64_t[::1] firsts, following  # the closed buckets, as linked lists that end in -1
    cdef Py_ssize_t n_heap, n_buckets, open_bucket
    cdef double highest, buckets_per_score

    def __init__(self, Py_ssize_t n_items, Py_ssize_t n_most):
        self.heap = np.empty(n_most, [("score", np.float64), ("item", np.int64)])
        self.firsts = np.empty(n_most // ITEMS_PER_BUCKET + 1, np.int64)
        self.following = np.empty(n_items, np.int64)

    cdef void clear(self, Py_ssize_t n_items, double lowest, double highest) noexcept nogil:
        """Make room for so many scores in this range; without a range, all in the heap."""
        cdef Py_ssize_t bucket
        self.n_heap, self.open_bucket, self.n_buckets = 0, 0, 1
        self.highest, self.buckets_per_score = highest, 0
        if 0 <= highest - lowest < INFINITY:
            self.n_buckets = n_items // ITEMS_PER_BUCKET + 1
            self.buckets_per_score = (self.n_buckets - 0.5) / max(highest - lowest, 1e-280)
        for bucket in range(self.n_buckets):
            self.firsts[bucket] = -1

    cdef inline bint shelve(self, Bound bound) noexcept nogil:
        """Put the item in a later bucket, if it belongs in one."""
        cdef double depth = (self.highest - bound.score) * self.buckets_per_score
        if not depth >= self.open_bucket + 1:
            return False
        if depth < self.n_buckets:
            self.following[bound.item] = self.firsts[<Py_ssize_t>depth]
            self.firsts[<Py_ssize_t>depth] = bound.item
        return True

    cdef inline bint may_exceed(self, Py_ssize_t bucket, double score) noexcept nogil:
        return bucket < (self.highest - score) * self.buckets_per_score

    cdef inline void place(self, Bound bound) noexcept nogil:
        """Add an item. `order_heap` must follow."""
        if not self.shelve(bound):
            self.heap[self.n_heap] = bound
            self.n_heap += 1

    cdef bint open_next(self) noexcept nogil:
        """List the items of the next bucket in the empty heap, without scores or order."""
        cdef Py_ssize_t item
        while self.n_heap == 0 and self.open_bucket + 1 < self.n_buckets:
            self.open_bucket += 1
            item = self.firsts[self.open_bucket]
            while item >= 0:
                self.heap[self.n_heap].item, item = item, self.following[item]
                self.n_heap += 1
        return self.n_heap > 0

    cdef void order_heap(self) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(self.n_heap // 2 - 1, -1, -1):
            self.sift_down(at)

    cdef void drop_best(self) noexcept nogil:
        self.n_heap -= 1
        self.heap[0] = self.heap[self.n_heap]
        self.sift_down(0)

    cdef void lower_best(self, double score) noexcept nogil:
        self.heap[0].score = score
        if self.shelve(self.heap[0]):
            self.drop_best()
        else:
            self.sift_down(0)

    cdef void sift_down(self, Py_ssize_t at) noexcept nogil:
        cdef Bound *heap = &self.heap[0]
        cdef Bound moving = heap[at]
        cdef Py_ssize_t child = 2 * at + 1, size = self.n_heap
        while child < size:
            if 4 * child + 10 < size:  # a large heap misses the cache at every level
                prefetch(&heap[4 * child + 3])
                prefetch(&heap[4 * child + 7])
            if child + 1 < size:
                child += beats(heap[child + 1], heap[child])
            if not beats(heap[child], moving):
                break
            heap[at] = heap[child]
            at, child = child, 2 * child + 1
        heap[at] = moving
