"""Rows of a covariance matrix, and of its derivatives."""

import numpy as np

from .functions cimport SumOfProducts


def fill(SumOfProducts kernel not None, const double[:, ::1] points not None,
         const double[:, ::1] columns not None, double[:, ::1] out not None,
         double[:, :, ::1] derivatives=None):
    """Write the covariances of `points` (m, d) with the points in `columns` (d, n) into `out`.

    `derivatives` (m, n_derivatives, n) receives their derivatives.
    """
    cdef Py_ssize_t i, n = columns.shape[1], dimension = points.shape[1]
    kernel.require_dimension(dimension)
    if dimension != columns.shape[0] or np.shape(out) != (points.shape[0], n):
        raise ValueError("The points and the matrix do not match in shape.")
    expected = points.shape[0], kernel.n_derivatives, n
    if derivatives is not None and np.shape(derivatives) != expected:
        raise ValueError("Expected a row of each derivative for each point.")
    cdef bint has_derivatives = derivatives is not None and kernel.n_derivatives > 0
    cdef double[:, ::1] lags = np.empty((kernel.axes, n))
    with nogil:
        for i in range(points.shape[0] if n else 0):
            kernel.row(n, dimension, &points[i, 0], &columns[0, 0], n, &lags[0, 0], &out[i, 0],
                       &derivatives[i, 0, 0] if has_derivatives else NULL)
