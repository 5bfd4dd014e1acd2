import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from detkit_cy import ortho_complement, orthogonalize

from support.problems import DTYPES, gaussian, trend


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("n", "p"), [(1, 1), (5, 0), (9, 4), (90, 70)])
def test_the_two_bases_make_a_unitary_matrix(rng, n, p, dtype, order):
    X = gaussian(rng, (n, p), dtype)
    Q = np.zeros((n, n), dtype, order)
    Q[:, :p] = X
    orthogonalize(Q[:, :p])
    ortho_complement(Q[:, p:], X)
    tolerance = 200 * np.finfo(dtype).eps
    assert_allclose(Q.conj().T @ Q, np.eye(n), atol=tolerance)
    R = Q.conj().T @ X
    assert_allclose(np.tril(R, -1), 0, atol=tolerance)
    assert_allclose(R.diagonal(), abs(R.diagonal()), atol=tolerance)


def test_an_ill_conditioned_x_becomes_orthonormal():
    X = 1e200 * trend(np.linspace(0, 1, 50), 12)
    orthogonalize(X)
    assert_allclose(X.T @ X, np.eye(13), atol=1e-14)


def test_dependent_columns_leave_x_as_it_was():
    X = np.ones((4, 2))
    with pytest.raises(np.linalg.LinAlgError, match="column 1"):
        orthogonalize(X)
    assert_array_equal(X, 1)


def test_the_complement_of_dependent_columns():
    Xp = np.full((4, 3), np.nan)
    ortho_complement(Xp, np.ones((4, 2)))
    assert_allclose(Xp @ Xp.T, np.eye(4) - 1 / 4, atol=1e-15)


@pytest.mark.parametrize(
    ("Xp", "X", "claim", "error", "message"),
    [
        ([[0.0], [0.0]], [1, 1], False, TypeError, "must be a NumPy array"),
        (np.zeros((2, 1), int), [1, 1], False, TypeError, "dtype=float"),
        (np.broadcast_to(0.0, (2, 1)), [1, 1], False, ValueError, "read-only"),
        (np.zeros((2, 2)), [1, 1], False, ValueError, "at most 1 columns"),
        (np.zeros((3, 1)), [1, 1], False, ValueError, "with 2 rows"),
        (np.zeros((2, 1)), [1, 1j], False, TypeError, "Pass a complex Xp"),
        (np.zeros((2, 1)), [1, 1], True, ValueError, "X is not orthonormal"),
    ],
)
def test_refusals(Xp, X, claim, error, message):
    with pytest.raises(error, match=message):
        ortho_complement(Xp, X, claim)
