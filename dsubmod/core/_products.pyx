"""Blocked similarity products: written out as a dense kernel, or fused with top-k.

Columns are packed into panels (see simd.h). Rows are reached through pointers, so searching
a scattered subset of the queries costs no copy.
"""

from libc.math cimport INFINITY, copysignf, sqrt
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from dsubmod.core._simd cimport (
    BYTE_BIAS, COSINE, DOT, EUCLIDEAN, PANEL, TILE_ROWS, Pulse, Shortlist, loops, prefetch,
    refine_cosines, shortlist_capacity, transpose,
)

import numpy as np

include "narrow.pxi"


cdef enum:
    MAX_PANELS = 12
    STRIP = MAX_PANELS * PANEL
    SQUARE = 64  # side of a block that is transposed within the first-level cache


cdef inline Py_ssize_t panels_per_strip(Py_ssize_t n_features) noexcept nogil:
    # A strip of about 256 kB stays in the second-level cache while the rows stream past it.
    return max(3, min(<Py_ssize_t>MAX_PANELS, 4096 // n_features // 3 * 3))


def aligned_floats(shape):
    """An empty float32 array on a cache line: split loads cost a product a fifth of its speed."""
    size = int(np.prod(shape))
    raw = np.empty(size + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start:start + size].reshape(shape)


def pack(const float[:, ::1] rows, const int64_t[::1] slots):
    """Panels whose column c is rows[slots[c]], or zeros where that is -1."""
    cdef Py_ssize_t n_features = rows.shape[1], p, c, slot
    cdef float[:, ::1] block = np.empty((PANEL, n_features), np.float32)
    packed = aligned_floats((slots.shape[0] // PANEL, n_features, PANEL))
    cdef float[:, :, ::1] panels = packed
    with nogil:
        for p in range(panels.shape[0]):
            for c in range(PANEL):
                slot = slots[p * PANEL + c]
                if slot >= 0:
                    memcpy(&block[c, 0], &rows[slot, 0], 4 * n_features)
                else:
                    memset(&block[c, 0], 0, 4 * n_features)
            transpose(&block[0, 0], n_features, PANEL, n_features, &panels[p, 0, 0], PANEL)
    return packed


def squared_norms(const float[:, ::1] rows):
    norms = np.empty(rows.shape[0], np.float32)
    cdef float[::1] out = norms
    cdef Py_ssize_t i
    with nogil:
        for i in range(rows.shape[0]):
            loops.compare(&rows[i, 0], &rows[i, 0], 1, rows.shape[1], False, &out[i])
    return norms


def distances_to(const float[:, ::1] rows, const float[:, ::1] centres, const int32_t[::1] labels):
    """Each row's squared distance to the centre of its label."""
    distances = np.empty(rows.shape[0], np.float32)
    cdef float[::1] out = distances
    cdef Py_ssize_t i
    with nogil:
        for i in range(rows.shape[0]):
            loops.compare(&rows[i, 0], &centres[labels[i], 0], 1, rows.shape[1], True, &out[i])
    return distances


cdef inline bint is_unit(float squared_norm) noexcept nogil:
    return abs(squared_norm - 1) < 5e-7  # scaling again would only change the rounding


def unit_rows(const float[:, ::1] rows):
    """The rows scaled to length 1, or themselves if they have it; zero rows stay zero."""
    cdef Py_ssize_t i, f, n_unit = 0
    cdef float norm, factor
    cdef double wide
    with nogil:
        while n_unit < rows.shape[0]:
            loops.compare(&rows[n_unit, 0], &rows[n_unit, 0], 1, rows.shape[1], False, &norm)
            if not is_unit(norm):
                break
            n_unit += 1
    if n_unit == rows.shape[0]:
        return np.asarray(rows)
    scaled = np.empty((rows.shape[0], rows.shape[1]), np.float32)
    cdef float[:, ::1] out = scaled
    with nogil:
        for i in range(rows.shape[0]):
            loops.compare(&rows[i, 0], &rows[i, 0], 1, rows.shape[1], False, &norm)
            if 1e-25 < norm < 1e35:
                factor = 1 if is_unit(norm) else 1 / sqrt(norm)
                for f in range(rows.shape[1]):
                    out[i, f] = rows[i, f] * factor
                continue
            wide = 0  # the squares left float32's range
            for f in range(rows.shape[1]):
                wide += <double>rows[i, f] * rows[i, f]
            for f in range(rows.shape[1]):
                out[i, f] = rows[i, f] / sqrt(wide) if wide > 0 else 0
    return scaled


def sum_by_label(const float[:, ::1] rows, const int32_t[::1] labels, Py_ssize_t n_labels):
    totals = np.zeros((n_labels, rows.shape[1]))
    cdef double[:, ::1] out = totals
    cdef Py_ssize_t i, f, label
    with nogil:
        for i in range(rows.shape[0]):
            label = labels[i]
            for f in range(rows.shape[1]):
                out[label, f] += rows[i, f]
    return totals


def finish(float[::1] values, int kind, float gamma):
    """Turn dot products, or for the euclidean kinds squared distances, into `kind`, in place."""
    if values.shape[0]:
        with nogil:
            loops.finish(&values[0], values.shape[0], kind, gamma, &values[0])


def fill_kernel(const float[:, ::1] rows, const float[:, ::1] columns,
                const float[:, :, ::1] panels, const float[::1] row_norms,
                const float[::1] column_norms, int kind, float gamma, float[:, ::1] out):
    """out[i, j] = kind(rows[i], columns[j]); `out` may have further columns.

    `panels` start with the packed columns. Only the euclidean kinds read the squared norms.
    """
    cdef Py_ssize_t n_rows = rows.shape[0], d = rows.shape[1]
    cdef Py_ssize_t strip = panels_per_strip(d) * PANEL, first = 0, width, top, r, c
    cdef const float *pointers[TILE_ROWS]
    cdef float[:, ::1] tile = aligned_floats((TILE_ROWS, STRIP))
    with nogil:
        while first < columns.shape[0]:
            width = min(strip, columns.shape[0] - first)
            top = 0
            while top < n_rows:
                for r in range(TILE_ROWS):
                    pointers[r] = &rows[min(top + r, n_rows - 1), 0]
                loops.multiply(pointers, &panels[first // PANEL, 0, 0],
                               (width + PANEL - 1) // PANEL, d, &tile[0, 0], STRIP)
                for r in range(min(<Py_ssize_t>TILE_ROWS, n_rows - top)):
                    if DOT < kind < EUCLIDEAN:
                        refine_cosines(pointers[r], &columns[first, 0], width, d, &tile[r, 0])
                    elif kind >= EUCLIDEAN and loops.expand(&tile[r, 0], &column_norms[first],
                                                            row_norms[top + r], width):
                        for c in range(width):
                            if tile[r, c] < 0:
                                loops.compare(pointers[r], &columns[first + c, 0], 1, d, True,
                                              &tile[r, c])
                    loops.finish(&tile[r, 0], width, kind, gamma, &out[top + r, first])
                top += TILE_ROWS
            first += strip


def fill_rough_kernel(Bytes queries, Py_ssize_t first_query, const float[:, :, ::1] panels,
                      float step, const float[::1] terms, Py_ssize_t n_columns, int kind,
                      float gamma, float[:, ::1] out):
    """As `fill_kernel`, for queries from `first_query` on and packed `Bytes` with padded terms."""
    cdef const float[:, ::1] words = queries.words[first_query:]
    cdef const float[::1] steps = queries.steps[first_query:], own = queries.terms[first_query:]
    cdef const int32_t[::1] own_offsets = queries.offsets[first_query:]
    cdef Py_ssize_t n_rows = out.shape[0], d = words.shape[1]
    cdef Py_ssize_t strip = panels_per_strip(d) * PANEL, first = 0, width, n_panels, top, r, c, row
    cdef const float *pointers[TILE_ROWS]
    cdef float scales[TILE_ROWS]
    cdef int32_t offsets[TILE_ROWS]
    cdef float[:, ::1] tile = aligned_floats((TILE_ROWS, STRIP))
    cdef float *values
    with nogil:
        while first < n_columns:
            width = min(strip, n_columns - first)
            n_panels, top = (width + PANEL - 1) // PANEL, 0
            while top < n_rows:
                for r in range(TILE_ROWS):
                    row = min(top + r, n_rows - 1)
                    pointers[r], offsets[r] = &words[row, 0], own_offsets[row]
                    scales[r] = steps[row] * step
                loops.multiply_narrow(pointers, scales, offsets, TILE_ROWS,
                                      &panels[first // PANEL, 0, 0], n_panels, d, &tile[0, 0],
                                      STRIP)
                for r in range(min(<Py_ssize_t>TILE_ROWS, n_rows - top)):
                    values = &tile[r, 0]
                    loops.add_bias(values, &terms[first], -own[top + r] - (kind == COSINE),
                                   n_panels * PANEL)
                    if kind == EUCLIDEAN:
                        for c in range(width):
                            values[c] = max(<float>0, <float>-2 * values[c])
                    loops.finish(values, width, kind, gamma, &out[top + r, first])
                top += TILE_ROWS
            first += strip


def transpose_into(const float[:, :] source, float[:, :] out):
    """out[:] = source.T, block by block. The rows of both must be contiguous."""
    cdef Py_ssize_t r, c
    with nogil:
        for r in range((source.shape[0] + SQUARE - 1) // SQUARE):
            for c in range((source.shape[1] + SQUARE - 1) // SQUARE):
                transpose(&source[r * SQUARE, c * SQUARE], source.strides[0] // 4,
                          min(<Py_ssize_t>SQUARE, source.shape[0] - r * SQUARE),
                          min(<Py_ssize_t>SQUARE, source.shape[1] - c * SQUARE),
                          &out[c * SQUARE, r * SQUARE], out.strides[0] // 4)


def mirrors(const float[:, ::1] matrix, Py_ssize_t start, Py_ssize_t stop):
    """Whether rows start to stop are finite and equal the same columns, up to the diagonal."""
    cdef float[:, ::1] block = np.empty((stop - start, SQUARE), np.float32)
    cdef Py_ssize_t first = 0, width, r, c
    cdef int same = True
    with nogil:
        while same and first < stop:
            width = min(<Py_ssize_t>SQUARE, stop - first)
            transpose(&matrix[first, start], matrix.shape[1], width, stop - start,
                      &block[0, 0], SQUARE)
            for r in range(stop - start):
                for c in range(width):  # infinity less itself is NaN
                    same &= block[r, c] - matrix[start + r, first + c] == 0
            first += SQUARE
    return same


include "top_k.pxi"
