# Rows as 4-bit codes. They are centred and rotated first, which gives every feature a like spread.

cdef float STEP = 0.3352  # in standard deviations: the best of 16 even levels for a normal value


def code_bytes(Py_ssize_t n_features):
    return (n_features + 2 * CODE_BLOCK - 1) // (2 * CODE_BLOCK) * CODE_BLOCK


cdef class Rotation:
    """Takes `centre` off a row and turns it, by fixed signs and Hadamard transforms."""

    cdef const float[::1] centre
    cdef float[::1] signs, values, spare
    cdef Py_ssize_t width, span

    def __init__(self, const float[::1] centre):
        self.centre, self.width = centre, 2 * code_bytes(centre.shape[0])
        self.span = 1 << (int(self.width).bit_length() - 1)
        bits = np.random.SeedSequence(0).generate_state(self.width) % 2
        self.signs = np.where(bits, np.float32(1), np.float32(-1))
        self.values, self.spare = np.empty((2, self.width), np.float32)

    cdef float *apply(self, const float *row) noexcept nogil:
        cdef Py_ssize_t d = self.centre.shape[0], f
        cdef float *values = &self.values[0]
        cdef const float *signs = &self.signs[0]
        cdef const float *centre = &self.centre[0]
        for f in range(d):
            values[f] = (row[f] - centre[f]) * signs[f]
        memset(values + d, 0, 4 * (self.width - d))
        loops.hadamard(values, &self.spare[0], self.span)
        if self.span < self.width:  # a second transform overlaps the first
            for f in range(self.width):
                values[f] *= signs[f]
            loops.hadamard(values + self.width - self.span, &self.spare[0], self.span)
        return values


cdef float code_row(float *values, float *levels, Py_ssize_t width, uint8_t *code) noexcept nogil:
    """Returns the scale at which the code's error is at right angles to the values.

    That error is left in `values`.
    """
    cdef Py_ssize_t half = width // 2, f
    cdef float square, agreement, scale
    loops.compare(values, values, 1, width, False, &square)
    cdef float factor = sqrtf(width) / (STEP * sqrtf(square)) if square > 1e-30 else 0
    for f in range(width):
        levels[f] = <int32_t>min(max(values[f] * factor + 8, <float>0), <float>15)
    for f in range(half):
        code[f] = <int32_t>(levels[f] + 16 * levels[half + f])
    for f in range(width):
        levels[f] -= <float>7.5
    loops.compare(values, levels, 1, width, False, &agreement)
    scale = square / agreement if factor else 0
    for f in range(width):
        values[f] -= scale * levels[f]
    return scale


def encode(const float[:, ::1] rows, const float[::1] centre, int kind, bint fine=False):
    """The "codes", "factors" and "squares" (squared lengths) of the rows less `centre`.

    A row is about factors[0] * (code - 7.5), and factors[1] is its bias under `kind`. With `fine`,
    "fine_codes" and "fine_scales" say the same of what that leaves out.
    """
    cdef Rotation rotation = Rotation(centre)
    cdef Py_ssize_t n = rows.shape[0], width = rotation.width, i
    cdef uint8_t[:, ::1] codes, fine_codes
    cdef float[:, ::1] factors
    cdef float[::1] squares, fine_scales
    results = {}
    codes = results["codes"] = np.empty((n, width // 2), np.uint8)
    factors = results["factors"] = np.empty((n, 2), np.float32)
    squares = results["squares"] = np.empty(n, np.float32)
    if fine:
        fine_codes = results["fine_codes"] = np.empty((n, width // 2), np.uint8)
        fine_scales = results["fine_scales"] = np.empty(n, np.float32)
    cdef float *levels = &rotation.spare[0]
    cdef float *values
    cdef float along, centre_square
    with nogil:
        loops.compare(&centre[0], &centre[0], 1, centre.shape[0], False, &centre_square)
        for i in range(n):
            values = rotation.apply(&rows[i, 0])
            loops.compare(values, values, 1, width, False, &squares[i])
            factors[i, 0] = code_row(values, levels, width, &codes[i, 0])
            if fine:
                fine_scales[i] = code_row(values, levels, width, &fine_codes[i, 0])
            factors[i, 1] = -0.5 * squares[i]
            if kind != EUCLIDEAN:
                loops.compare(&rows[i, 0], &centre[0], 1, centre.shape[0], False, &along)
                factors[i, 1] = along - centre_square
    return results
