# Many gains at once, on threads. Python's pools take longer to start than such a batch to finish.
# Even a bare thread starts too slowly for most batches, so helpers linger for the next one.

from cpython.ref cimport PyObject


cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_t:
        pass
    int pthread_create(pthread_t *, const void *, void *(*)(void *) noexcept nogil, void *)
    int pthread_join(pthread_t, void **)


cdef extern from "<sched.h>" nogil:
    int sched_yield()


cdef extern from * nogil:
    """
    #define load_shared(at) __atomic_load_n(at, __ATOMIC_SEQ_CST)
    """
    int64_t load_shared(int64_t *)
    int64_t add_shared "__sync_fetch_and_add"(int64_t *, int64_t)
    bint swap_shared "__sync_bool_compare_and_swap"(int64_t *, int64_t, int64_t)


cdef enum:
    MOST_HELPERS = 7  # gains are bound by memory traffic, which a few cores saturate
    GAINS_PER_CLAIM = 4
    IDLE_TURNS = 2000  # about a millisecond


# The counts of gains only grow, from batch to batch, so a late helper cannot claim a stale one.
cdef struct Crew:
    PyObject *objective
    const int64_t *items
    double *gains
    int64_t n_earlier, n_posted, n_claimed, n_done
    int64_t n_started, n_gone, dismissed
    pthread_t helpers[MOST_HELPERS]


cdef bint work_off(Crew *crew) noexcept nogil:
    """Compute gains until none is left to claim. Returns whether there were any."""
    cdef int64_t start, stop, at
    cdef bint worked = False
    while True:
        start = load_shared(&crew.n_claimed)
        stop = min(start + GAINS_PER_CLAIM, load_shared(&crew.n_posted))
        if start >= stop:
            return worked
        if swap_shared(&crew.n_claimed, start, stop):
            for at in range(start - crew.n_earlier, stop - crew.n_earlier):
                crew.gains[at] = (<Objective>crew.objective).gain_of(crew.items[at])
            add_shared(&crew.n_done, stop - start)
            worked = True


cdef void *help_out(void *shared) noexcept nogil:
    cdef Crew *crew = <Crew *>shared
    cdef Py_ssize_t n_idle = 0
    while n_idle < IDLE_TURNS and not load_shared(&crew.dismissed):
        n_idle = 0 if work_off(crew) else n_idle + 1
        sched_yield()
    add_shared(&crew.n_gone, 1)
    return NULL


cdef void dismiss(Crew *crew) noexcept nogil:
    cdef Py_ssize_t at
    add_shared(&crew.dismissed, 1)
    for at in range(crew.n_started):
        pthread_join(crew.helpers[at], NULL)
    crew.n_started = crew.n_gone = crew.dismissed = 0


cdef void compute_together(Crew *crew, const int64_t *items, double *gains, Py_ssize_t size,
                           Py_ssize_t n_threads) noexcept nogil:
    """The caller is one of the threads, and does the work of any that fail to start."""
    if load_shared(&crew.n_gone):
        dismiss(crew)
    crew.items, crew.gains, crew.n_earlier = items, gains, crew.n_posted
    add_shared(&crew.n_posted, size)
    for _ in range(crew.n_started, min(n_threads - 1, MOST_HELPERS)):
        crew.n_started += pthread_create(&crew.helpers[crew.n_started], NULL, help_out, crew) == 0
    work_off(crew)
    while load_shared(&crew.n_done) < crew.n_posted:
        sched_yield()
