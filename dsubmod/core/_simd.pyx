"""What every compiled loop shares: the chosen instruction set, and a way to be interrupted."""

from cpython.exc cimport PyErr_CheckSignals
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

import os


cdef extern from "simd.h" nogil:
    const Loops *supported_loops(int rank)
    void transpose_block(const float *, Py_ssize_t, Py_ssize_t, Py_ssize_t, float *, Py_ssize_t)


def instruction_sets():
    """The variants of the hot loops that this processor can run, fastest first."""
    names = []
    while supported_loops(len(names)) != NULL:
        names.append(supported_loops(len(names)).name.decode())
    return names


def use_instruction_set(name):
    global loops
    names = instruction_sets()
    if name not in names:
        raise ValueError(f"DSUBMOD_SIMD is {name!r}, but this processor runs {', '.join(names)}")
    loops = supported_loops(names.index(name))


use_instruction_set(os.environ.get("DSUBMOD_SIMD") or instruction_sets()[0])


cdef void refine_cosines(const float *x, const float *rows, Py_ssize_t n, Py_ssize_t n_features,
                         float *cosines) noexcept nogil:
    """Redo cosines near 1 from the distance, so that copies get exactly 1 and ties hold."""
    cdef Py_ssize_t j
    if loops.any_above(cosines, n, 0.9999):
        for j in range(n):
            if cosines[j] > <float>0.9999:
                loops.compare(x, rows + j * n_features, 1, n_features, True, &cosines[j])
                cosines[j] = 1 - cosines[j] / 2


cdef void transpose(const float *source, Py_ssize_t stride, Py_ssize_t n_rows,
                    Py_ssize_t n_columns, float *out, Py_ssize_t out_stride) noexcept nogil:
    transpose_block(source, stride, n_rows, n_columns, out, out_stride)


cdef double now() noexcept nogil:
    cdef timespec time
    clock_gettime(CLOCK_MONOTONIC, &time)
    return time.tv_sec + 1e-9 * time.tv_nsec


cdef class Pulse:
    """Takes the GIL ten times a second, to handle Ctrl-C and call `callback(done)`."""

    def __init__(self, callback):
        self.callback = callback
        self.due = now() + 0.1

    cdef int beat(self, Py_ssize_t done) except -1 nogil:
        if now() >= self.due:
            with gil:
                PyErr_CheckSignals()
                if self.callback is not None:
                    self.callback(done)
            self.due = now() + 0.1
        return 0
