"""The paper's formulas transcribed as printed, for well-conditioned matrices of size about 1."""

from fractions import Fraction

import numpy as np

CUTOFF = 1e-9


def H(A):
    return A.conj().T


def _svd(A):
    if A.size == 0:
        return np.eye(A.shape[0]), np.zeros(0), np.eye(A.shape[1])
    U, values, Vh = np.linalg.svd(A)
    return U, values[values > CUTOFF], H(Vh)


def rank(A):
    return len(_svd(A)[1])


def image(A):
    return _svd(A)[0][:, : rank(A)]


def kernel(A):
    return _svd(A)[2][:, rank(A) :]


def perp(A):
    return kernel(H(A))


def meet(A, B):
    return perp(np.hstack([perp(A), perp(B)]))


def pinv(A):
    U, values, V = _svd(A)
    return V[:, : len(values)] / values @ H(U[:, : len(values)])


def pdet(A):
    """The pseudo-determinant of a matrix of index at most 1."""
    eigenvalues = np.linalg.eigvals(A)
    return np.prod(eigenvalues[np.argsort(-abs(eigenvalues))[: rank(A)]])


def singular_woodbury(A, X, Y):
    G = pinv(A)
    return G - G @ X @ pinv(H(Y) @ G @ X) @ H(Y) @ G


def complementary(A, B):
    return rank(A) + rank(B) == rank(np.hstack([A, B])) == len(A)


def assert_close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)


def assert_same_number(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9)


def assert_same_span(A, B):
    assert_close(A @ pinv(A), B @ pinv(B))


def exact_pdet(A):
    """The last non-zero coefficient of det(I + t A) for integer A, by Faddeev and LeVerrier."""
    A = np.array(A).astype(object)
    identity = np.eye(len(A), dtype=int).astype(object)
    adjugate, result = identity, 1
    for k in range(1, len(A) + 1):
        product = A @ adjugate
        coefficient = Fraction(np.trace(product), k)
        adjugate = coefficient * identity - product
        result = coefficient or result
    return float(result)


def disguised_jordan(rng, blocks, eigenvalues, cond=1.0, dtype=float):
    """Jordan blocks at zero beside a diagonal, under a similarity of condition number `cond`."""
    links = [link for size in blocks for link in [1] * (size - 1) + [0]]
    n = len(links) + len(eigenvalues)
    J = np.diag([0] * len(links) + list(eigenvalues))
    J = J + np.diag((links + [0] * len(eigenvalues))[:-1], 1)
    real, imaginary = rng.standard_normal((2, 2, n, n))
    U, V = (np.linalg.qr(G)[0] for G in (real + 1j * imaginary * (np.dtype(dtype).kind == "c")))
    stretch = np.geomspace(1, cond, n)
    A = (U * stretch @ V) @ J @ (H(V) / stretch @ H(U))
    return (A if np.dtype(dtype).kind == "c" else A.real).astype(dtype)
