"""What stays on SuperLU: pivots that grow, and the limits of its integers."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning, expm

from detkit_cy import logdet, loggdet
from detkit_cy.covariance._sparse import _superlu


def doubling(n):
    """Well conditioned, but partial pivoting doubles its last two columns at every step."""
    A = np.eye(n) - np.tril(np.ones((n, n)), -1)
    A[:, -2], A[:, -1] = 1 + np.arange(n) % 2, 1 + np.arange(n) % 3
    return A


def shooting(steps):
    """A two-point boundary value problem by multiple shooting, where pivots grow in earnest."""
    step = expm(0.3 * np.array([[-1 / 6, 1], [1, -1 / 6]]))
    A = np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), step)
    A[:2, -2:] = np.eye(2)
    return A


def by_qr(A):
    Q, R = np.linalg.qr(A)
    phase = np.prod(np.linalg.eigvals(Q)) * np.prod(R.diagonal() / abs(R.diagonal()))
    return np.log(abs(R.diagonal())).sum(), phase


def test_growth_does_not_give_a_false_zero():
    exact = 90.16695304368172, -1  # from integer arithmetic
    assert logdet(sp.csc_array(doubling(130))) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize(
    ("family", "size"), [(doubling, 70), (doubling, 102), (shooting, 60), (shooting, 110)]
)
def test_growth_is_cured(rng, family, size, phase):
    A = family(size) * phase
    X = rng.standard_normal((len(A), 2))
    assert logdet(sp.csr_array(A)) == pytest.approx(by_qr(A), abs=1e-9)
    bordered = np.block([[A, X], [X.T, np.zeros((2, 2))]])
    assert loggdet(sp.csr_array(A), X) == pytest.approx(by_qr(bordered), abs=1e-8)


def test_growth_that_overflows_is_cured():
    n = 1100
    A = np.eye(n) - np.tril(np.ones((n, n)), -1)
    A[:, -1] = 1
    assert logdet(sp.csc_array(A)) == pytest.approx(((n - 1) * np.log(2), 1), abs=1e-9)


def test_growth_in_the_small_matrix_of_the_trend_is_cured():
    A = np.linalg.pinv(doubling(70))  # inv would meet that growth itself
    assert loggdet(sp.csc_array(A), np.eye(70)) == pytest.approx((0, 1), abs=1e-9)


def test_growth_that_is_not_cured_is_reported(monkeypatch):
    monkeypatch.setattr(_superlu, "_TRIES", 1)
    with pytest.warns(LinAlgWarning, match="may be off by|no correct digit"):
        logdet(sp.csc_array(shooting(150)))


def test_a_true_zero_stays():
    A = doubling(130)
    A[:, 0] = A[:, 1]
    assert logdet(sp.csc_array(A)) == (-np.inf, 0)


@pytest.mark.parametrize(
    ("dtype", "n", "count", "message"),
    [
        (float, 12_000_000, 12_000_000, "12,000,000 rows.*stop at 11,930,464"),
        (complex, 6_500_000, 6_500_000, "6,500,000 rows.*stop at 6,391,320"),
        (float, 720_000, 72_000_000, "72,000,000 entries.*stop at 71,582,788"),
    ],
)
def test_the_limits_are_named(dtype, n, count, message):
    outline = type("Outline", (), {"shape": (n, n), "nnz": count, "dtype": np.dtype(dtype)})
    with pytest.raises(ValueError, match=message):
        _superlu.guarded_lu(outline)


def test_the_limits_bind_lu_alone(monkeypatch):
    monkeypatch.setattr(_superlu, "_MOST_ENTRIES", 5)
    A = 2 * sp.identity(6)
    assert logdet(A) == pytest.approx((6 * np.log(2), 1))
    for call in (lambda: logdet(-A), lambda: logdet(A, sym_pos=False)):
        with pytest.raises(ValueError, match=r"6 entries.*32-bit integers"):
            call()


def test_equal_entries_in_long_rows_round_alike():
    A = sp.csc_array(np.eye(300) - (1 - 3e-11) / 300)
    with pytest.warns(LinAlgWarning, match="may be off by"):
        logdet(A, sym_pos=False)
