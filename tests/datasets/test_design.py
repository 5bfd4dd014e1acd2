import numpy as np
import pytest
from numpy.testing import assert_allclose

from detkit_cy.datasets import design_matrix


def test_columns_are_a_constant_then_odd_harmonics():
    t = np.pi * np.linspace(0, 1, 20)
    columns = [t**0, np.sin(t), np.cos(t), np.sin(3 * t), np.cos(3 * t), np.sin(5 * t)]
    for p in range(7):
        assert_allclose(design_matrix(20, p), np.transpose(columns)[:, :p], atol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 15, 16, 511, 512])
def test_full_rank_up_to_a_square_matrix(n):
    assert np.linalg.cond(design_matrix(n, n)) < 2 * np.sqrt(n)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 15, 16, 511, 512])
def test_ortho_is_gram_schmidt_of_the_plain_columns(n):
    for p in range(n + 1) if n < 20 else [n // 2, n - 1, n]:
        X, Q = design_matrix(n, p), design_matrix(n, p, ortho=True)
        R = np.triu(Q.T @ X)
        assert_allclose(Q.T @ Q, np.eye(p), atol=1e-14)
        assert_allclose(Q @ R, X, atol=1e-12)
        assert (R.diagonal() > 0).all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((4, 5), ValueError, "num_cols <= 4"),
        ((0, 0), ValueError, "num_rows is 0"),
        ((4, -1), ValueError, "num_cols is -1"),
        ((4.0, 2), TypeError, "num_rows must be an integer"),
        ((4, True), TypeError, "num_cols must be an integer"),
    ],
)
def test_bad_sizes(arguments, error, message):
    with pytest.raises(error, match=message):
        design_matrix(*arguments)
