from libc.stdint cimport int8_t, int32_t, uint8_t


cdef extern from "simd.h" nogil:
    enum:
        PANEL
        TILE_ROWS
        BYTE_BIAS
        CODE_BLOCK
        DOT
        COSINE
        EUCLIDEAN
        LOG

    ctypedef struct Shortlist:
        float threshold
        int32_t count

    ctypedef struct Loops:
        const char *name
        void multiply(const float **, const float *, Py_ssize_t, Py_ssize_t, float *,
                      Py_ssize_t) nogil
        void multiply_narrow(const float **, const float *, const int32_t *, Py_ssize_t,
                             const float *, Py_ssize_t, Py_ssize_t, float *, Py_ssize_t) nogil
        void code_products(const int8_t *, const uint8_t *, Py_ssize_t, const int32_t *, Py_ssize_t,
                           int32_t *) nogil
        float add_bias(float *, const float *, float, Py_ssize_t) nogil
        void panel_distances(const float *, const float *, Py_ssize_t, float *) nogil
        void offer(const float *, const int32_t *, Py_ssize_t, Py_ssize_t, Shortlist *, float *,
                   int32_t *) nogil
        void prune(Py_ssize_t, Py_ssize_t, Shortlist *, float *, int32_t *) nogil
        void compare(const float *, const float *, Py_ssize_t, Py_ssize_t, bint, float *) nogil
        int expand(float *, const float *, float, Py_ssize_t) nogil
        bint any_above(const float *, Py_ssize_t, float) nogil
        void finish(const float *, Py_ssize_t, int, float, float *) nogil
        double cover_gain(const float *, const float *, const float *, const float *,
                          Py_ssize_t) nogil
        Py_ssize_t list_above(const float *, const float *, const int32_t *, Py_ssize_t,
                              Py_ssize_t, float *, int32_t *) nogil
        double rough_cover_gain(const float *, const float *, const float *, Py_ssize_t) nogil
        double concave_gain(int, const float *, const double *, const double *, const double *,
                            const double *, Py_ssize_t) nogil
        double growth(const float *, const double *, Py_ssize_t) nogil
        double dot_mixed(const float *, const double *, Py_ssize_t) nogil
        double dot_double(const double *, const double *, Py_ssize_t) nogil
        float subtract(const float *, const float *, Py_ssize_t, float *) nogil
        int32_t to_bytes(const float *, Py_ssize_t, float, int32_t, int8_t *) nogil
        void hadamard(float *, float *, Py_ssize_t) nogil
        Py_ssize_t insert(const float *, const int32_t *, Py_ssize_t, Py_ssize_t, float *,
                          int32_t *) nogil
        void transpose(const float *, Py_ssize_t, Py_ssize_t, Py_ssize_t, float *, Py_ssize_t) nogil

    Py_ssize_t shortlist_capacity(Py_ssize_t k)
    double concave(int kind, double total, double cap)


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *) nogil


cdef const Loops *loops

cdef void refine_cosines(const float *x, const float *rows, Py_ssize_t n, Py_ssize_t n_features,
                         float *cosines) noexcept nogil
cdef void transpose(const float *source, Py_ssize_t stride, Py_ssize_t n_rows,
                    Py_ssize_t n_columns, float *out, Py_ssize_t out_stride) noexcept nogil


cdef class Pulse:
    cdef object callback
    cdef double due
    cdef int beat(self, Py_ssize_t done) except -1 nogil
