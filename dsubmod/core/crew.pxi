# Many gains at once, on threads. Python's pools take longer to start than such a batch to finish.

from cpython.ref cimport PyObject


cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_t:
        pass
    int pthread_create(pthread_t *, const void *, void *(*)(void *) noexcept nogil, void *)
    int pthread_join(pthread_t, void **)


cdef extern from *:
    Py_ssize_t fetch_and_add "__sync_fetch_and_add"(Py_ssize_t *, Py_ssize_t) nogil


cdef enum:
    MOST_THREADS = 8  # gains are bound by memory traffic, which a few cores saturate
    GAINS_PER_CLAIM = 8


cdef struct Batch:
    PyObject *objective
    const int64_t *items
    double *gains
    Py_ssize_t size, n_claimed


cdef void *work_on(void *shared) noexcept nogil:
    cdef Batch *batch = <Batch *>shared
    cdef Py_ssize_t at, start
    while True:
        start = fetch_and_add(&batch.n_claimed, GAINS_PER_CLAIM)
        if start >= batch.size:
            return NULL
        for at in range(start, min(start + GAINS_PER_CLAIM, batch.size)):
            batch.gains[at] = (<Objective>batch.objective).gain_of(batch.items[at])


cdef void compute_together(Batch batch, Py_ssize_t n_threads) noexcept nogil:
    """The caller is one of the threads, and does the work of any that fail to start."""
    cdef pthread_t helpers[MOST_THREADS]
    cdef Py_ssize_t at, n_helpers = 0
    for at in range(min(n_threads, MOST_THREADS) - 1):
        n_helpers += pthread_create(&helpers[n_helpers], NULL, work_on, &batch) == 0
    work_on(&batch)
    for at in range(n_helpers):
        pthread_join(helpers[at], NULL)
