"""The vector kernels, at each width that this processor has and at every remainder of n."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from detkit_cy import logdet, loggdet
from detkit_cy._kernels import dense
from detkit_cy._kernels.monitor import Monitor
from detkit_cy._kernels.scaled import ScaledMatrix
from detkit_cy._kernels.vectorized import lanes, limit_lanes
from detkit_cy.perf import Tally

from support.problems import KINDS, problem

# Every height of a tile with every remainder, then both sides of a panel's width.
ORDERS = [*range(1, 42), 63, 64, 65]


def orders():
    """Those, and both sides of the largest order that one call takes."""
    largest = 48 * lanes() or 96
    return [*ORDERS, largest, largest + 1]


@contextlib.contextmanager
def limited(most):
    before = limit_lanes(most)
    try:
        yield
    finally:
        limit_lanes(before)


@pytest.fixture(params=[0, 2, 4, 8])
def width(request):
    """Each table of kernels, and none."""
    with limited(request.param):
        if lanes() != request.param:
            pytest.skip("this processor has narrower vectors")
        yield


def exact_factor(rng, n):
    """A well-conditioned L for which L Lᵀ, and every step of factoring that, is exact."""
    return np.tril(rng.integers(-3, 4, (n, n)), -1) / 64 + np.diag(2.0 ** rng.integers(0, 2, n))


def framed(L):
    """The lower triangle of L as a block of a larger array that is NaN elsewhere, and the array."""
    n = len(L)
    frame = np.full((n + 3, n + 2), np.nan, order="F")
    frame[1:-2, 1:-1] = np.where(np.tri(n), L, np.nan)
    return frame[1:-2, 1:-1], frame


def test_cholesky_is_exact_and_keeps_to_its_triangle(rng, width):
    for n in [*orders(), *range(orders()[-1] + 1, orders()[-1] + 8)]:
        L = exact_factor(rng, n)
        block, frame = framed(L @ L.T)
        with Tally() as tally:
            assert dense.cholesky(block) == 0
        assert_array_equal(frame, framed(L)[1])
        assert tally.multiply_adds == pytest.approx(n**3 / 6, abs=1)


@pytest.mark.parametrize("n", [3, 8, 21])
def test_cholesky_stops_at_the_first_pivot_that_is_not_positive(rng, width, n):
    L = exact_factor(rng, n)
    for minor in range(n):
        for pivot in 0, -1, *([np.nan] if lanes() else []):  # OpenBLAS lets a NaN pass
            A = np.asfortranarray(L @ L.T)
            A[minor, minor] += pivot - L[minor, minor] ** 2
            assert dense.cholesky(A) == minor + 1
            assert_array_equal(np.tril(A[:minor, :minor]), L[:minor, :minor])


@pytest.mark.parametrize("adjoint", [False, True])
def test_solves_are_exact(rng, width, adjoint):
    for n in [*ORDERS, 131]:
        L = exact_factor(rng, n)
        for count in 1, 3, 16, 17 + n % 40:
            X = rng.integers(-9, 10, (n, count))
            B = (L.T if adjoint else L) @ X
            assert_array_equal(dense.solve_lower(framed(L)[0], B, adjoint), X)


def test_inverses(rng, width):
    for n in orders():
        L = exact_factor(rng, n)
        inverse, given = np.linalg.inv(L), framed(L)[0]
        assert_allclose(dense.lower_inverse(given), inverse, rtol=0, atol=1e-14)
        assert_allclose(dense.cholesky_inverse(given), inverse.T @ inverse, rtol=0, atol=1e-14)


def layouts(A):
    wide = np.repeat(A, 2, axis=1)
    return A.copy(), A.copy("F"), wide[:, ::2], A[::-1, ::-1].copy()[::-1, ::-1]


@pytest.mark.parametrize("graded", [False, True])
def test_logdet_in_every_layout(rng, width, graded):
    for n in [*ORDERS, *([] if graded else [521])]:
        even = -515 if n < 42 else 100  # the first makes A subnormal
        L = exact_factor(rng, n) * 2.0 ** (rng.integers(-200, 200, (n, 1)) if graded else even)
        A, expected = L @ L.T, pytest.approx((2 * np.log(L.diagonal()).sum(), 1), rel=1e-13)
        for given in layouts(A):
            assert logdet(given) == expected
            assert_array_equal(given, A)
            assert logdet(given, overwrite_A=True) == expected


@pytest.mark.parametrize("n", [60, 190, 380])
def test_a_diagonal_entry_is_not_rounded_at_each_small_product(width, n):
    small = 2.0**-27  # its square is half a unit in the last place below 1
    exact = (n - 1) * np.log1p(-small) + np.log1p((n - 1) * small)
    A = np.where(np.eye(n), 1, small)
    assert logdet(A).value == pytest.approx(exact, abs=n * (n / 32 + 2) * 2.0**-53)


def test_loggdet_at_every_remainder(rng, width):
    for n in [*range(73, 81), 150]:
        L = exact_factor(rng, n)
        for p in 1, 8, 9, n // 2, n - 1:
            X = rng.standard_normal((n, p))
            R = np.linalg.qr(np.linalg.solve(L, X), "r")
            expected = 2 * np.log(L.diagonal()).sum() + 2 * np.log(abs(R.diagonal())).sum()
            A, expected = L @ L.T, pytest.approx((expected, 1), rel=1e-12)
            for given in *layouts(X), X[::-1].copy()[::-1]:
                assert loggdet(A, given) == expected
            assert loggdet(A, X, overwrite_A=True) == expected


def test_the_scan_of_x_sees_each_entry(width):
    for n in 8, 9, 37:
        for i in range(n):
            x = np.ones(n)
            x[i] = 1e300
            assert loggdet(np.eye(n), x).value == pytest.approx(600 * np.log(10))
            x[i] = np.nan
            with pytest.raises(ValueError, match="finite"):
                loggdet(np.eye(n), x)


def entries(n):
    """All of a small matrix; of a large one, those where its tiles and its blocks end."""
    edges = range(n) if n < 20 else [0, 63, 64, 511, 512, n - 1]
    return [(i, j) for i in edges for j in edges if i != j]


@pytest.mark.parametrize("n", [16, 19, 521])
def test_the_check_sees_each_entry(width, n):
    A = np.eye(n) + 0.25
    for k, (i, j) in enumerate(entries(n)):
        A[i, j] = value = [0.25 + 1e-9, np.nan, -np.inf][k % 3]
        with pytest.raises(ValueError, match="symmetric" if np.isfinite(value) else "finite"):
            logdet(A, sym_pos=True)
        A[i, j] = 0.25


def test_the_check_sees_a_symmetric_pair_that_is_too_large(width):
    for i, j in entries(17):
        A = np.eye(17)
        A[i, j] = A[j, i] = 1e200
        assert_allclose(np.log10(ScaledMatrix(A, True).scale[[i, j]]), -100, atol=0.5)
        A[i, j] = A[j, i] = np.inf
        assert ScaledMatrix(A, True).fault == "not finite"


@pytest.mark.parametrize("method", ["legacy", "proj", "comp"])
def test_the_papers_methods_stay_with_lapack(rng, method):
    problems = [problem(rng, 90, 30, kind) for kind in KINDS for _ in range(4)]
    before = lanes()
    values = [loggdet(A, X, method=method) for A, X in problems]
    with pytest.raises(ZeroDivisionError), Monitor(lambda _: 1 / 0, tile=8):
        loggdet(*problems[0], method=method)
    assert lanes() == before
    with limited(0):
        assert [loggdet(A, X, method=method) for A, X in problems] == values
