"""Bad input gets an error that names the argument and the cause."""

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import LinAlgError
from scipy.linalg import null_space

from detkit_cy import logdet, loggdet, logpdet

from support.problems import DTYPES, METHODS, problem

EYE, ONES = np.eye(3), np.ones(3)


@pytest.mark.parametrize("function", [loggdet, logpdet])
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((EYE, np.ones((2, 1))), ValueError, r"X has shape \(2, 1\) but A has shape \(3, 3\)"),
        ((EYE, np.ones((1, 3))), ValueError, "transposing"),
        ((EYE, np.ones((3, 1, 1))), ValueError, "X must be a vector or a matrix"),
        ((EYE, 1.0), ValueError, "X must be a vector or a matrix"),
        ((EYE, None), TypeError, "call logdet"),
        ((np.ones((3, 2)), ONES), ValueError, r"A must be square, but its shape is \(3, 2\)"),
        ((ONES, ONES), ValueError, "A must be square"),
        ((2.0, ONES), ValueError, "A must be square"),
        (([[1, 2], [3]], ONES), ValueError, "A is not a rectangular array"),
        (([["a"]], [1]), TypeError, "A must hold real or complex numbers"),
        (([[1, None], [0, 1]], [1, 1]), ValueError, r"A\[0, 1\] is None"),
        ((EYE.astype(np.longdouble), ONES), TypeError, "A is a long double"),
        ((EYE, ONES.astype(np.clongdouble)), TypeError, "X is a long double"),
        ((np.ma.masked_equal(EYE, 0), ONES), ValueError, r"A\[0, 1\] is masked"),
        ((EYE, np.ma.masked_equal([1, 2, 3], 3)), ValueError, r"X\[2\] is masked"),
        ((EYE, scipy.sparse.csr_array(EYE[:, :1])), TypeError, "X must be a dense array"),
        ((EYE, ONES, None, "fast"), ValueError, "method is 'fast'"),
        ((EYE, ONES, None, "auto", "yes"), TypeError, "sym_pos must be True or False"),
        ((EYE, ONES, None, "auto", None, ONES), TypeError, "X_orth must be True or False"),
        ((EYE, ONES, None, "proj", None, True), ValueError, "X is not orthonormal"),
        ((EYE, ONES, EYE), ValueError, r"Xp has shape \(3, 3\)"),
        ((EYE, ONES, EYE[:, :2], "comp"), ValueError, "Xp is not orthogonal to X"),
        ((EYE, EYE[:, 2], 2 * EYE[:, :2], "comp"), ValueError, "Xp is not orthonormal"),
        ((EYE, ONES, np.full((3, 2), np.nan)), ValueError, r"Xp\[0, 0\] is nan"),
        ((-EYE, ONES, None, "auto", True), LinAlgError, "not positive definite on the complement"),
    ],
)
def test_refusals(function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(*arguments)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("n", [3, 19])
def test_a_non_finite_entry_is_found_anywhere(rng, n, bad, dtype):
    A, X = problem(rng, n, 2, dtype=dtype)
    for i, j in np.ndindex(n, n):
        spoilt = A.copy()
        spoilt[i, j] = bad
        with pytest.raises(ValueError, match=rf"A\[{i}, {j}\] is"):
            loggdet(spoilt, X)
        spoilt[j, i] = bad
        with pytest.raises(ValueError, match=rf"A\[{min(i, j)}, {max(i, j)}\] is"):
            logdet(spoilt, True)
    for i, j in np.ndindex(n, 2):
        spoilt = X.copy()
        spoilt[i, j] = bad
        with pytest.raises(ValueError, match=rf"X\[{i}, {j}\] is"):
            loggdet(A, spoilt, method=METHODS[i % 5])


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("order", "CF")
def test_one_odd_entry_in_a_large_matrix(rng, order, overwrite):
    n = 603
    A = problem(rng, n, 0)[0]
    places = [(0, n - 1), (n - 1, 0), (n - 1, n - 2), (511, 512), *rng.integers(n, size=(8, 2))]
    for i, j in places:
        spoilt = np.array(A, order=order)
        spoilt[i, j] += 0.5
        expected = np.linalg.slogdet(spoilt)[1]
        with pytest.raises(ValueError, match=rf"not symmetric: .*A\[{i}, {j}\]"):
            logdet(spoilt, True, overwrite)
        assert logdet(spoilt, None, overwrite).value == pytest.approx(expected, abs=1e-10)
        spoilt = np.array(A, order=order)
        spoilt[i, j] = np.nan
        with pytest.raises(ValueError, match=rf"A\[{i}, {j}\] is nan"):
            logdet(spoilt, None, overwrite)


@pytest.mark.parametrize("method", METHODS)
def test_a_false_claim_of_symmetry(method):
    with pytest.raises(ValueError, match=r"A is not symmetric: .*A\[1, 0\] = 0.5"):
        loggdet([[1, 0], [0.5, 1]], [1, 1], method=method, sym_pos=True)


def test_complex_symmetric_is_not_hermitian():
    A = np.array([[2, 1j], [1j, 2]])
    assert logdet(A) == (pytest.approx(np.log(5)), pytest.approx(1))
    with pytest.raises(ValueError, match="Hermitian"):
        logdet(A, True)
    with pytest.raises(ValueError, match=r"A\[0, 0\] = \(1\+1j\) is not real"):
        logdet([[1 + 1j]], True)


def test_errors_name_the_matrix_of_a_stack():
    stack = np.tile(EYE, (4, 9, 1, 1))
    stack[1, 2] *= -1
    with pytest.raises(LinAlgError, match=r"A\[1, 2\] is not positive definite"):
        logdet(stack, True)
    stack[0, 7, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"A\[0, 7, 2, 1\] is nan"):
        loggdet(stack, ONES)


@pytest.mark.parametrize("method", METHODS)
def test_unchecked_calls_give_the_same_result(rng, method):
    A, X = problem(rng, 12, 3)
    X = np.linalg.qr(X)[0]
    arguments = A, X, null_space(X.T), method, True, True
    assert loggdet(*arguments, check=False) == loggdet(*arguments)


def test_unchecked_calls_skip_the_scan():
    value = logdet([[4, 1], [1.5, 4]], True, check=False).value
    assert np.exp(value) in (pytest.approx(16 - 1), pytest.approx(16 - 2.25))


@pytest.mark.parametrize("claim", [None, True, False])
@pytest.mark.parametrize("method", METHODS)
def test_an_unchecked_nan_is_still_no_number(method, claim):
    A = np.eye(40)
    A[3, 20] = A[20, 3] = np.nan
    with pytest.raises(ValueError, match="is nan"):
        loggdet(A, np.ones(40), None, method, claim, check=False)
