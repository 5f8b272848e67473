# Rows in fixed point, which multiplies faster: two int16 or four bytes to a word. Words are viewed
# as float32, so they are packed and scanned as floats are.

cdef enum:
    NARROW_ONE = 32767


def narrow(const float[:, ::1] rows, const float[::1] lengths):
    """Each row over its entry in `lengths`, none shorter than it, in int16."""
    pairs = np.zeros((rows.shape[0], (rows.shape[1] + 1) // 2), np.float32)
    cdef int16_t[:, ::1] out = pairs.view(np.int16)
    cdef Py_ssize_t i, f
    cdef float factor, value
    with nogil:
        for i in range(rows.shape[0]):
            factor = NARROW_ONE / lengths[i] if lengths[i] > 1e-15 else 0
            for f in range(rows.shape[1]):
                value = rows[i, f] * factor
                out[i, f] = <int16_t><int32_t>(value + copysignf(0.49, value))
    return pairs


cdef inline float byte_length(Py_ssize_t n_features) noexcept nogil:
    """The longest that a row may be before rounding, if products of its bytes are to fit int16."""
    return max(180.5 - 0.5 * sqrt(n_features), 0)


cdef inline float centred(const float *row, const float *centre, Py_ssize_t d, float largest,
                          float *out) noexcept nogil:
    """out = row - centre. Returns the least step at which it fits bytes of up to `largest`."""
    cdef float square, magnitude = loops.subtract(row, centre, d, out)
    loops.compare(out, out, 1, d, False, &square)
    return max(<float>sqrt(square) / byte_length(d), magnitude / largest)


def byte_step(const float[:, ::1] rows, const float[::1] centre):
    """The least step at which all the rows, less `centre`, fit bytes as columns."""
    cdef float[::1] spare = np.empty(rows.shape[1], np.float32)
    cdef float step = 1e-18
    cdef Py_ssize_t i
    with nogil:
        for i in range(rows.shape[0]):
            step = max(step, centred(&rows[i, 0], &centre[0], rows.shape[1], BYTE_BIAS - 1,
                                     &spare[0]))
    return step


cdef class Bytes:
    """Rows less `centre`, in whole steps: as columns at the given `step`, else as queries.

    A score under `kind` is the product of the centred rows + the column's `terms` + the query's.
    """

    cdef readonly object words, steps, offsets, terms

    def __init__(self, const float[:, ::1] rows, const float[::1] centre, int kind, float step=0):
        cdef Py_ssize_t n = rows.shape[0], d = rows.shape[1], i
        cdef int32_t bias = BYTE_BIAS if step else 0
        self.words = np.zeros((n, (d + 3) // 4), np.float32)
        self.steps, self.terms = np.empty((2, n), np.float32)
        self.offsets = np.empty(n, np.int32)
        cdef int8_t[:, ::1] words = self.words.view(np.int8)
        cdef float[::1] steps = self.steps, terms = self.terms, spare = np.empty(d, np.float32)
        cdef int32_t[::1] offsets = self.offsets
        cdef float *values = &spare[0]
        cdef float constant = 0
        with nogil:
            if not step:
                loops.compare(&centre[0], &centre[0], 1, d, False, &constant)
                constant -= kind == COSINE
            for i in range(n):
                steps[i] = max(centred(&rows[i, 0], &centre[0], d, 127, values), step, <float>1e-18)
                offsets[i] = BYTE_BIAS * loops.to_bytes(values, d, 1 / steps[i], bias, &words[i, 0])
                if kind == EUCLIDEAN:
                    loops.compare(values, values, 1, d, False, &terms[i])
                    terms[i] *= -0.5
                else:
                    loops.compare(values, &centre[0], 1, d, False, &terms[i])
                    terms[i] += constant
