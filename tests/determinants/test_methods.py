"""Every branch of every algorithm, against high-precision arithmetic."""

import itertools

import numpy as np
import pytest
from scipy.linalg import null_space

from detkit_cy import Design, logdet, loggdet, logpdet

from support.precise import assert_determinant, precise_logdet, precise_loggdet
from support.problems import DTYPES, KINDS, METHODS, gaussian, problem, unitary

CLAIMS = {"definite": (None, True, False), "indefinite": (None, False), "general": (None, False)}


def numpy_loggdet(A, X):
    """The bordered determinant by NumPy, for orders too large for high precision."""
    p = X.shape[1]
    sign, value = np.linalg.slogdet(np.block([[A, X], [X.conj().T, np.zeros((p, p))]]))
    return value, sign * (-1) ** p


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [1, 2, 7, 30])
def test_logdet(rng, n, kind, dtype):
    A = problem(rng, n, 0, kind, dtype)[0]
    expected = precise_logdet(A, 30)
    for claim, order in itertools.product(CLAIMS[kind], "CF"):
        assert_determinant(logdet(np.asarray(A, order=order), claim), expected, dtype, n)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("orthonormal", [False, True])
@pytest.mark.parametrize(("n", "p"), [(1, 0), (1, 1), (6, 0), (6, 1), (7, 3), (6, 6), (34, 5)])
def test_every_branch(rng, n, p, orthonormal, kind, dtype):
    A, X = problem(rng, n, p, kind, dtype)
    if orthonormal and p:
        X = np.linalg.qr(X)[0]
    Xp = null_space(X.conj().T).astype(dtype) if p else np.eye(n, dtype=dtype)
    gdet = precise_loggdet(A, X, 30)
    pdet = precise_loggdet(np.eye(n), X, 30)[0] - gdet[0], np.conj(gdet[1])
    branches = itertools.product(METHODS, CLAIMS[kind], (None, Xp), (X, Design(X)), "CF")
    for method, claim, given, design, order in branches:
        arguments = np.asarray(A, order=order), design, given, method, claim, orthonormal
        assert_determinant(loggdet(*arguments), gdet, dtype, n)
        assert_determinant(logpdet(*arguments), pdet, dtype, n)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("p", [0, 3, 70, 139])
def test_in_place(rng, p, kind, dtype):
    A, X = problem(rng, 140, p, kind, dtype)
    expected = numpy_loggdet(A, X)
    for method, claim, order in itertools.product(METHODS, CLAIMS[kind], "CF"):
        work = np.array(A, order=order)
        result = loggdet(work, X, method=method, sym_pos=claim, overwrite_A=True)
        assert_determinant(result, expected, dtype, 140)
        assert not np.array_equal(work, A)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("n", "p"), [(97, 2), (301, 7), (301, 40), (301, 290), (700, 30)])
def test_orders_that_take_blocked_routes(rng, n, p, dtype):
    for kind in KINDS:
        A, X = problem(rng, n, p, kind, dtype)
        expected = numpy_loggdet(A.astype(complex), X)
        assert_determinant(loggdet(A, X), expected, dtype, n)
        assert_determinant(loggdet(A, Design(X)), expected, dtype, n)


@pytest.mark.parametrize("method", METHODS)
def test_in_place_with_x_a_view_of_a(rng, method):
    A = problem(rng, 140, 0)[0]
    expected = numpy_loggdet(A, A[:, :4])
    assert_determinant(loggdet(A, A[:, :4], None, method, overwrite_A=True), expected, float, 140)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("method", METHODS)
def test_a_claim_averages_away_a_slight_asymmetry(rng, method, dtype, overwrite):
    A, X = problem(rng, 140, 9, dtype=dtype)
    skew = 1e-12 * gaussian(rng, A.shape, dtype)
    Xp = null_space(X.conj().T)
    result = loggdet(A + skew - skew.conj().T, X, Xp, method, True, overwrite_A=overwrite)
    assert_determinant(result, numpy_loggdet(A, X), dtype, 140)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_stacks_mix_kinds_of_matrix(rng, method, dtype):
    X = gaussian(rng, (6, 2), dtype)
    X = (X + 4 * np.eye(6, 2)).astype(dtype)
    Q = np.linalg.qr(X, "complete")[0]
    cores = [np.diag(rng.uniform(1, 2, 6) * signs) for signs in (1, -1, [1, 1, -1, 1, 1, 1])]
    cores += [core + np.triu(np.full((6, 6), 0.1), 1) for core in cores]
    stack = np.array([Q @ core @ Q.conj().T for core in cores], dtype).reshape(2, 3, 6, 6)
    plain, restricted = logdet(stack), loggdet(stack, X, method=method)
    pseudo = logpdet(stack, X, method=method)
    assert plain.value.shape == restricted.sign.shape == pseudo.value.shape == (2, 3)
    gram = precise_loggdet(np.eye(6), X)[0]
    for index in np.ndindex(2, 3):
        value, sign = precise_loggdet(stack[index], X)
        for result, expected in [
            (plain, precise_logdet(stack[index])),
            (restricted, (value, sign)),
            (pseudo, (gram - value, np.conj(sign))),
        ]:
            assert_determinant((result.value[index], result.sign[index]), expected, dtype, 6)


@pytest.mark.parametrize(("n", "p"), [(1, 0), (3, 1), (8, 2), (8, 7), (16, 3), (20, 6)])
def test_a_long_stack_with_odd_members(rng, n, p):
    X = gaussian(rng, (n, p))
    stack = np.array([problem(rng, n, 0)[0] * 10.0 ** rng.integers(-9, 9) for _ in range(43)])
    grading = np.logspace(-2, 2, n)
    stack[3] *= -1
    stack[9] *= np.outer(grading, grading)
    stack[17, 0, -1] *= 1.5
    stack[20] *= 1e-250
    stack[21] *= 1e250
    result = loggdet(stack, X)
    for k, A in enumerate(stack):
        value, sign = precise_loggdet(A, X, 40)
        assert result.value[k] == pytest.approx(value, abs=1e-10)
        assert result.sign[k] == sign


def test_empty_matrices_and_stacks():
    assert logdet(np.empty((0, 0))) == (0, 1)
    assert loggdet(np.empty((0, 0)), np.empty((0, 0))) == (0, 1)
    assert loggdet(np.empty((0, 3, 3)), np.ones(3)).value.shape == (0,)
    assert logdet(np.empty((2, 0, 0))).sign.tolist() == [1, 1]


@pytest.mark.parametrize("method", ["auto", "elim", "proj", "comp"])
def test_a_zero_determinant(method):
    assert loggdet(np.diag([1.0, 0, 2]), [1, 0, 0], method=method) == (-np.inf, 0)
    assert logdet(np.zeros((3, 3))) == (-np.inf, 0)
    with pytest.raises(np.linalg.LinAlgError, match="M does not exist"):
        logpdet(np.diag([1.0, 0, 2]), [1, 0, 0], method=method)


def test_legacy_needs_an_inverse():
    with pytest.raises(np.linalg.LinAlgError, match="method='legacy' inverts it"):
        loggdet(np.diag([0.0, 1, 2]), [1, 0, 0], method="legacy")


def test_growth_in_lu_does_not_spoil_the_result(rng):
    n = 120
    A = np.eye(n) - np.tril(np.ones((n, n)), -1)
    A[:, -1] = 1
    A[:, -2] += rng.uniform(0, 1e-3, n)
    for matrix in (A, A.T.copy()):
        assert_determinant(logdet(matrix), precise_logdet(A), float, 10 * n)


def test_mixed_types_promote(rng):
    A = problem(rng, 6, 0, dtype=np.float32)[0]
    X = unitary(rng, 6, complex)[:, :2]
    assert_determinant(loggdet(A, X, sym_pos=False), precise_loggdet(A, X), complex, 6)
