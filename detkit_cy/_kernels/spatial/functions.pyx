"""Stationary covariance functions and their derivatives, over strips of pairs of points.

A correlation is a function of q = |u|^2, where u is the lag between two points, along axes that may
be rotated, times a weight for each axis. None falls far below 1e-30, which is 0 to working
precision, because smaller ones lead to subnormal numbers, which are slow.
"""

from libc.math cimport M_PI, fabs, sqrt

import numpy as np

from .elementary cimport at_most, decay, log_one_plus, off_whole, sine_pi
from .simd cimport cloned

cdef double FARTHEST = 75  # the largest argument of a decay
cdef double MOST_PERIODS = 1e15


cdef inline double largest_square(int family) noexcept nogil:
    if family == GAUSSIAN:
        return 2 * FARTHEST
    if family == PERIODIC:
        return MOST_PERIODS * MOST_PERIODS
    return 1e280 if family == RATIONAL else FARTHEST * FARTHEST


cdef cloned correlate(int family, double shape, double sill, Py_ssize_t count, const double* q,
                      double* value, double* by_q, double* by_shape,
                      bint has_derivatives) noexcept nogil:
    """Find sill * correlation, -2 times its derivative by q, and its derivative by log `shape`."""
    cdef Py_ssize_t i
    cdef double r, e, base, sine, cosine, farthest = FARTHEST
    cdef double half = 0.5 / shape, sharpness = 2 / (shape * shape)
    if family == GAUSSIAN:
        for i in range(count):
            value[i] = by_q[i] = sill * decay(0.5 * q[i])
    elif family == MATERN_1 and not has_derivatives:  # which saves a division
        for i in range(count):
            value[i] = sill * decay(sqrt(q[i]))
    elif family == MATERN_1:
        for i in range(count):
            r = sqrt(q[i])
            value[i] = e = sill * decay(r)
            by_q[i] = (e if r > 0 else 0) / (r + 1e-100)
    elif family == MATERN_3:
        for i in range(count):
            r = sqrt(q[i])
            by_q[i] = e = sill * decay(r)
            value[i] = (1 + r) * e
    elif family == MATERN_5:
        for i in range(count):
            r = sqrt(q[i])
            e = sill * decay(r)
            by_q[i] = (1 + r) * e * (1 / 3.0)
            value[i] = (1 + r + q[i] * (1 / 3.0)) * e
    elif family == RATIONAL:
        for i in range(count):
            base = 1 / (1 + half * q[i])
            r = at_most(shape * log_one_plus(half * q[i]), farthest)
            value[i] = e = sill * decay(r)
            by_q[i] = e * base
            by_shape[i] = e * (0.5 * q[i] * base - r)
    else:
        for i in range(count):
            r = sqrt(q[i])
            base = off_whole(r)
            sine, cosine = sine_pi(base), sine_pi(0.5 - fabs(base))
            base = at_most(sharpness * sine * sine, farthest)
            value[i] = e = sill * decay(base)
            by_q[i] = 2 * M_PI * sharpness * sine * cosine * e / (r + 1e-100)
            by_shape[i] = 2 * base * e


cdef cloned measure(SumOfProducts f, Py_ssize_t c, Py_ssize_t count, const double* lags,
                    Py_ssize_t stride, double* q, double* u) noexcept nogil:
    """Find q for correlation c, and in rows of STRIP the entries of u along its rotated axes."""
    cdef double limit = largest_square(f.families[c]), weight = f.weights[c, 0], first, second
    cdef const double* T = &f.transforms[c, 0, 0]
    cdef double xx = T[0], xy = T[1], yx = T[3], yy = T[4]
    cdef const double* x = lags
    cdef const double* y = lags + stride
    cdef const double* z
    cdef Py_ssize_t i, axis
    if f.axes == 1:
        weight *= weight
        for i in range(count):
            q[i] = at_most(weight * x[i], limit)
        return
    if f.turned[c] == 3:
        z = y + stride
        for axis in range(3):
            first, second, weight = T[3 * axis], T[3 * axis + 1], T[3 * axis + 2]
            for i in range(count):
                u[axis * STRIP + i] = first * x[i] + second * y[i] + weight * z[i]
        for i in range(count):
            first, second, weight = u[i], u[STRIP + i], u[2 * STRIP + i]
            q[i] = at_most(first * first + second * second + weight * weight, limit)
    else:
        for i in range(count):
            u[i] = first = xx * x[i] + xy * y[i]
            u[STRIP + i] = second = yx * x[i] + yy * y[i]
            q[i] = at_most(first * first + second * second, limit)
    for axis in range(max(f.turned[c], 2), f.axes):
        weight, x = f.weights[c, axis], lags + axis * stride
        for i in range(count):
            q[i] = at_most(q[i] + (weight * x[i]) * (weight * x[i]), limit)


cdef cloned differentiate(SumOfProducts f, Py_ssize_t c, Py_ssize_t count, const double* lags,
                          Py_ssize_t stride, const double* q, const double* u, const double* by_q,
                          double* out) noexcept nogil:
    """Write the rows of derivatives by the lengths and the rotation of correlation c."""
    cdef double limit = largest_square(f.families[c]), weight
    cdef const double* x
    cdef const double* y
    cdef Py_ssize_t i, a, b
    if f.lengths[c] == 1:
        for i in range(count):
            out[i] = by_q[i] * q[i]
        return
    for a in range(f.axes):
        if a < f.turned[c]:
            weight, x = 1, u + a * STRIP
        else:
            weight, x = f.weights[c, a], lags + a * stride
        for i in range(count):
            out[i] = by_q[i] * at_most((weight * x[i]) * (weight * x[i]), limit)
        out += stride
    for b in range(f.turned[c]):
        for a in range(b):
            x, y = u + a * STRIP, u + b * STRIP
            for i in range(count):
                out[i] = by_q[i] * at_most(-at_most(x[i] * y[i], limit), limit)
            out += stride


cdef cloned evaluate_strip(SumOfProducts f, Py_ssize_t count, const double* lags, double* values,
                           double* derivatives, Py_ssize_t stride) noexcept nogil:
    cdef double[8 * STRIP + 8] memory
    cdef double* q = <double*>((<size_t>&memory[0] + 63) & ~<size_t>63)  # starts a cache line
    cdef double* value = q + STRIP
    cdef double* by_q = q + 2 * STRIP
    cdef double* by_shape = q + 3 * STRIP
    cdef double* u = q + 5 * STRIP
    cdef double* product
    cdef double* earlier
    cdef Py_ssize_t i, term, k, c = 0
    if not f.sills.shape[0]:
        for i in range(count):
            values[i] = 0
    for term in range(f.sills.shape[0]):
        if derivatives:  # a term is its own derivative by the logarithm of its sill
            product, derivatives = derivatives, derivatives + stride
        else:
            product = q + 4 * STRIP if term else values
        if not f.counts[term]:
            for i in range(count):
                product[i] = f.sills[term]
        for k in range(f.counts[term]):
            measure(f, c, count, lags, stride, q, u)
            correlate(f.families[c], f.shapes[c], 1 if k else f.sills[term], count, q,
                      value if k else product, by_q, by_shape, derivatives != NULL)
            if k and derivatives:
                for i in range(count):
                    by_q[i] *= product[i]
                earlier = product + stride
                while earlier != derivatives:
                    for i in range(count):
                        earlier[i] *= value[i]
                    earlier += stride
            if derivatives:
                differentiate(f, c, count, lags, stride, q, u, by_q, derivatives)
                derivatives += (f.lengths[c] + f.turned[c] * (f.turned[c] - 1) // 2) * stride
                if f.families[c] >= RATIONAL:
                    for i in range(count):
                        derivatives[i] = by_shape[i] * product[i] if k else by_shape[i]
                    derivatives += stride
            if k:
                for i in range(count):
                    product[i] *= value[i]
            c += 1
        if term:
            for i in range(count):
                values[i] += product[i]
        elif derivatives:
            for i in range(count):
                values[i] = product[i]


cdef class SumOfProducts:
    """A sum of terms, each a sill times a product of correlations.

    `terms` holds pairs (sill, correlations). A correlation is (family, weights, rotation, shape),
    with one weight or one for each axis. The rows of `rotation` are the directions of the first 0,
    2 or 3 axes. `shape` is the exponent of RATIONAL and the length of PERIODIC.

    The derivatives of a term are by the logarithm of its sill, and then for each correlation: by
    the logarithm of each length 1 / weight; by t as q gains 2 t u_a u_b, for each pair a < b of
    rotated axes; and by the logarithm of `shape`, if the family has one.
    """

    def __init__(self, terms):
        correlations = [each for _, factors in terms for each in factors]
        lengths, turned = [[len(each[k]) for each in correlations] for k in (1, 2)]
        self.axes, self.n_derivatives = max(lengths, default=1), len(terms) + sum(lengths)
        cdef double[:, ::1] weights = np.empty((len(correlations), self.axes))
        cdef double[:, :, ::1] transforms = np.zeros((len(correlations), 3, 3))
        cdef Py_ssize_t c, a, b, size
        for c, (family, own, rotation, _) in enumerate(correlations):
            size = turned[c]
            if size not in (0, 2, 3) or size > len(own) or len(own) not in (1, self.axes):
                raise ValueError("Expected one weight or one for each axis, and 0, 2 or 3 turned.")
            for a in range(self.axes):
                weights[c, a] = own[a % len(own)]
            for a in range(min(self.axes, 3)):
                transforms[c, a, a] = weights[c, a]
            for a in range(size):
                for b in range(size):
                    transforms[c, a, b] = weights[c, a] * rotation[a, b]
            self.n_derivatives += size * (size - 1) // 2 + (family >= RATIONAL)
        self.weights, self.transforms = weights, transforms
        self.lengths, self.turned = np.array(lengths, np.intc), np.array(turned, np.intc)
        self.sills = np.array([term[0] for term in terms], float)
        self.counts = np.array([len(term[1]) for term in terms], np.intc)
        self.families = np.array([Family(each[0]) for each in correlations], np.intc)
        self.shapes = np.array([each[3] for each in correlations], float)

    cpdef int require_dimension(self, Py_ssize_t dimension) except -1:
        """Raise unless it suits points with this many coordinates."""
        if dimension < 1 or self.axes not in (1, dimension):
            raise ValueError(
                f"The kernel has {self.axes} length scales, but the points have {dimension} "
                "coordinates. Give it one length scale for each coordinate"
                + (" (spherical=True makes three of two)." if np.any(self.turned) else ", or one.")
            )
        return 0

    cdef void evaluate(self, Py_ssize_t count, const double* lags, double* values,
                       double* derivatives, Py_ssize_t stride) noexcept nogil:
        """Fill `values`, and `derivatives` unless it is NULL, for `count` pairs of points.

        `lags` has their differences along each of `axes`, or the squared distance if that is 1.
        Its rows, and those of `derivatives`, are `stride` apart.
        """
        cdef Py_ssize_t start = 0
        while start < count:
            evaluate_strip(self, min(count - start, <Py_ssize_t>STRIP), lags + start,
                           values + start, derivatives + start if derivatives else NULL, stride)
            start += STRIP

    cdef void row(self, Py_ssize_t count, Py_ssize_t dimension, const double* point,
                  const double* others, Py_ssize_t stride, double* lags, double* values,
                  double* derivatives) noexcept nogil:
        """Evaluate between `point` and `count` others, whose coordinates are in rows.

        `lags` is workspace, with a row for each of `axes`. All rows are `stride` apart.
        """
        cdef Py_ssize_t size, start = 0
        while start < count:
            size = min(count - start, <Py_ssize_t>STRIP)
            subtract(size, dimension, self.axes == 1, point, others + start, stride, lags)
            evaluate_strip(self, size, lags, values + start,
                           derivatives + start if derivatives else NULL, stride)
            start += STRIP


cdef cloned subtract(Py_ssize_t count, Py_ssize_t dimension, bint isotropic, const double* point,
                     const double* others, Py_ssize_t stride, double* lags) noexcept nogil:
    cdef Py_ssize_t axis, i
    cdef double x
    for axis in range(dimension):
        x = point[axis]
        if not isotropic:
            for i in range(count):
                lags[axis * stride + i] = others[i] - x
        elif axis:
            for i in range(count):
                lags[i] += (others[i] - x) * (others[i] - x)
        else:
            for i in range(count):
                lags[i] = (others[i] - x) * (others[i] - x)
        others += stride
