cpdef enum Family:
    GAUSSIAN
    MATERN_1
    MATERN_3
    MATERN_5
    RATIONAL
    PERIODIC

cdef enum:
    STRIP = 256  # pairs of points evaluated at once: their few arrays stay in the first cache


cdef class SumOfProducts:
    cdef readonly Py_ssize_t axes, n_derivatives
    cdef const double[::1] sills, shapes
    cdef const int[::1] counts, families, lengths, turned
    cdef const double[:, ::1] weights
    cdef const double[:, :, ::1] transforms

    cpdef int require_dimension(self, Py_ssize_t dimension) except -1
    cdef void evaluate(self, Py_ssize_t count, const double* lags, double* values,
                       double* derivatives, Py_ssize_t stride) noexcept nogil
    cdef void row(self, Py_ssize_t count, Py_ssize_t dimension, const double* point,
                  const double* others, Py_ssize_t stride, double* lags, double* values,
                  double* derivatives) noexcept nogil
