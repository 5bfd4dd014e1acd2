"""The four BLAS types, and a running determinant that cannot overflow."""

from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, fabs, frexp, hypot, log

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define prefetch(address) __builtin_prefetch(address, 0, 2)
    #else
    #define prefetch(address) ((void)0)
    #endif
    """
    void prefetch(const void* address) noexcept nogil  # any address is harmless

ctypedef fused scalar:
    float
    double
    float complex
    double complex

ctypedef fused wide:  # the two of double precision, in which structures compute
    double
    double complex


cdef inline bint is_complex(const scalar* tag) noexcept nogil:
    if scalar is float or scalar is double:
        return False
    else:
        return True


cdef inline double epsilon(const scalar* tag) noexcept nogil:
    if scalar is float or scalar is floatcomplex:
        return FLT_EPSILON
    else:
        return DBL_EPSILON


cdef inline scalar conj(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return x
    else:
        return x.conjugate()


cdef inline double real(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return x
    else:
        return x.real


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double size(scalar x) noexcept nogil:
    """|x| to within a factor of sqrt(2), with no overflow."""
    if scalar is float or scalar is double:
        return fabs(x)
    else:
        return larger(fabs(x.real), fabs(x.imag))


cdef inline double taxicab(scalar x) noexcept nogil:
    """|x| to within a factor of sqrt(2), and NaN if either part is."""
    if scalar is float or scalar is double:
        return fabs(x)
    else:
        return fabs(x.real) + fabs(x.imag)


cdef inline double modulus(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return fabs(x)
    else:
        return hypot(x.real, x.imag)


cdef inline double abs2(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return <double>x * x
    else:
        return <double>x.real * x.real + <double>x.imag * x.imag


cdef inline double taint(scalar x) noexcept nogil:
    """0 for a finite x, else NaN."""
    if scalar is float or scalar is double:
        return x - x
    else:
        return (x.real - x.real) + (x.imag - x.imag)


cdef inline scalar times(scalar x, double a) noexcept nogil:
    return rescale(x, a, 1)


cdef inline scalar rescale(scalar x, double a, double b) noexcept nogil:
    """(x a) b, formed in double precision, so that a and b may lie outside the range of x."""
    cdef scalar y
    if scalar is float or scalar is double:
        y = <scalar>(x * a * b)
    else:
        y = x
        y.real = x.real * a * b
        y.imag = x.imag * a * b
    return y


cdef inline Py_ssize_t at(Py_ssize_t i, Py_ssize_t j, Py_ssize_t ld) noexcept nogil:
    """The 64-bit offset of entry (i, j) in a column-major matrix."""
    return i + j * ld


cdef inline int exponent_of(double x) noexcept nogil:
    """The e for which x / 2^e lies in [1/2, 1), and 0 for x = 0."""
    cdef int e = 0
    frexp(x, &e)
    return e


cdef struct Det:  # phase * mantissa * 2^exponent
    double mantissa
    Py_ssize_t exponent
    double complex phase


cdef inline Det unit_det() noexcept nogil:
    cdef Det det
    det.mantissa, det.exponent, det.phase = 1, 0, 1
    return det


cdef inline void stretch(Det* det, double factor) noexcept nogil:
    """det *= factor, for factor >= 0."""
    cdef int e = 0
    if not 1e-100 < factor < 1e100:
        factor = frexp(factor, &e)
        det.exponent += e
    det.mantissa *= factor
    if not 1e-100 < det.mantissa < 1e100:
        det.mantissa = frexp(det.mantissa, &e)
        det.exponent += e


cdef inline void multiply(Det* det, scalar x) noexcept nogil:
    """det *= x."""
    cdef double length = modulus(x)
    stretch(det, length)
    if scalar is float or scalar is double:
        if x < 0:
            det.phase = -det.phase
    elif length > 0:
        det.phase = det.phase * (x.real / length + 1j * (x.imag / length))


cdef inline void combine(Det* det, const Det* left, const Det* right) noexcept nogil:
    """det *= left conj(right)."""
    stretch(det, left.mantissa)
    stretch(det, right.mantissa)
    det.exponent += left.exponent + right.exponent
    if left != right:
        det.phase = det.phase * left.phase * right.phase.conjugate()


cdef inline double logarithm(const Det* det) noexcept nogil:
    cdef int e = 0
    cdef double mantissa = frexp(det.mantissa, &e)
    if mantissa == 0:
        return -INFINITY
    return log(2 * mantissa) + (det.exponent + e - 1) * 0.6931471805599453


cdef inline double complex unit_phase(const Det* det) noexcept nogil:
    """The phase, rid of the drift of a long product, and 0 for a zero determinant."""
    if det.mantissa == 0:
        return 0
    if det.phase.imag == 0:
        return -1 if det.phase.real < 0 else 1
    return det.phase / hypot(det.phase.real, det.phase.imag)
