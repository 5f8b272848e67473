"""What every compiled loop shares: the chosen instruction set, and a way to be interrupted."""

from cpython.exc cimport PyErr_CheckSignals
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

import os
import warnings


cdef extern from "<time.h>":
    pass  # for `clock_gettime`; on the stable ABI, Python 3.15's headers leave it out


cdef extern from "simd.h" nogil:
    enum:
        QUICK_ROUNDS
    const Loops *supported_loops(int rank)
    const char *differing_loop(const Loops *loops, int n_rounds)


def instruction_sets():
    """The variants of the hot loops that this processor can run, fastest first."""
    names = []
    while supported_loops(len(names)) != NULL:
        names.append(supported_loops(len(names)).name.decode())
    return names


def instruction_set():
    """The variant in use."""
    return loops.name.decode()


def use_instruction_set(name):
    """Use that variant, or the next one that gives the portable variant's results."""
    global loops
    cdef const char *culprit
    names = instruction_sets()
    if name not in names:
        raise ValueError(f"DSUBMOD_SIMD is {name!r}, but this processor runs {', '.join(names)}")
    rank, faults = names.index(name), []
    while rank < len(names) - 1:
        culprit = differing_loop(supported_loops(rank), QUICK_ROUNDS)
        if culprit == NULL:
            break
        faults.append(f"{names[rank]} in {culprit.decode()}")
        rank += 1
    loops = supported_loops(rank)
    if faults:
        warnings.warn(
            f"a vector path gives wrong results here ({', '.join(faults)}), so the slower "
            f"{names[rank]} path is used; please report this, with your compiler's version and "
            "the output of `dsubmod info`",
            RuntimeWarning,
        )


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
    loops.transpose(source, stride, n_rows, n_columns, out, out_stride)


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
