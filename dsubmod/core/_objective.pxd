cdef class Objective:
    cdef readonly Py_ssize_t n_items
    cdef readonly double value  # of the items added since the last reset
    cdef readonly bint cheap_gains  # look-ups that all change with each pick: laziness loses
    cdef readonly bint parallel_gains  # slow, and safe to compute for several items at once
    cdef readonly bint breaks_ties  # `tie_breaker` tells items of equal gain apart

    cdef int clear(self) except -1 nogil
    # Never called for an item that is in the set. -inf: the function is singular with it.
    cdef double gain_of(self, Py_ssize_t item) except? -1e300 nogil
    cdef double tie_breaker(self, Py_ssize_t item) noexcept nogil
    cdef void expect(self, Py_ssize_t item) noexcept nogil
    cdef Py_ssize_t entries_read(self, Py_ssize_t item) noexcept nogil
    cdef int insert(self, Py_ssize_t item) except -1 nogil


cdef int check_csr(indptr, indices, values, Py_ssize_t n_columns) except -1
