"""Determinants in high precision, as the reference for floating-point results."""

import decimal

import mpmath
import numpy as np


def precise_logdet(A, digits=80):
    """(log |det A|, sign) by Gaussian elimination on the exact values of the entries of A."""
    A = np.asarray(A)
    is_complex = A.dtype.kind == "c"
    # Decimal is many times faster than mpmath, but has no complex numbers.
    number = mpmath.mpc if is_complex else decimal.Decimal
    with mpmath.workdps(digits), decimal.localcontext(prec=digits):
        rows = np.array([number(x) for x in A.ravel().tolist()], object).reshape(A.shape)
        det = number(1)
        for k in range(len(rows)):
            best = k + np.argmax(abs(rows[k:, k]))
            if rows[best, k] == 0:
                return -np.inf, 0
            if best != k:
                rows[[k, best]], det = rows[[best, k]], -det
            det *= rows[k, k]
            rows[k + 1 :, k:] -= np.outer(rows[k + 1 :, k] / rows[k, k], rows[k, k:])
        if is_complex:
            return float(mpmath.log(abs(det))), complex(det / abs(det))
        return float(abs(det).ln()), 1 if det > 0 else -1


def precise_loggdet(A, X, digits=None):
    """gdet(A, X) is (-1)^p times the determinant of [[A, X], [Xᴴ, 0]], for any A."""
    p = X.shape[1]
    bordered = np.block([[A, X], [X.conj().T, np.zeros((p, p))]])
    digits = digits or 60 + 2 * int(np.ptp(np.log10(abs(bordered[bordered != 0]))))
    value, sign = precise_logdet(bordered, digits)
    return value, sign * (-1) ** p


def assert_determinant(result, expected, dtype, n):
    """Compare the (value, sign) of a well-conditioned problem, to the rounding of `dtype`."""
    tolerance = 32 * max(n, 4) * np.finfo(dtype).eps
    assert abs(result[0] - expected[0]) <= tolerance, (result, expected)
    assert abs(result[1] - expected[1]) <= tolerance, (result, expected)
