import pickle
import tracemalloc

import mpmath
import numpy as np
import pytest
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning

from detkit_cy import Design, logdet, loggdet, logpdet
from detkit_cy.covariance import LowRankUpdate, restrict

from support.structures import exact, normal, reference

N = 12
ROWS = np.arange(N)

# The diagonal, and what multiplies a random U of three columns.
HARD = {
    "dwarfed": (np.ones(N), 1e12),
    "dwarfed past the square of a double": (np.full(N, 1e-300), 1),
    "columns of every size": (np.ones(N), np.array([1, 1e16, 1e-16])),
    "graded diagonal": (np.logspace(-16, 16, N), 1),
    "graded rows": (np.logspace(-40, 40, N), np.logspace(-20, 20, N)[:, None]),
    "one tiny entry": (np.where(ROWS == 5, 1e-30, 1), 1),
    "more tiny entries than the rank": (np.where(ROWS % 3 == 2, 1e-30, 1), 1),
    "mostly tiny entries": (np.where(ROWS > 3, 1e-40, 1), 1),
    "zeros": (np.where(ROWS % 4 == 3, 0, 1), 1),
    "a tiny entry alone in its row": (np.where(ROWS == 5, 1e-30, 1), (ROWS != 5)[:, None]),
    "a heavy row that starts small": (np.where(ROWS == 5, 1e-30, 1), np.array([1e-12, 1, 1])),
}


def solved_exactly(diagonal, U, X):
    with mpmath.workdps(700):
        V = mpmath.matrix(U.tolist())
        A = mpmath.diag(diagonal.tolist()) + V * V.T
        return exact(np.array(A.tolist()), X, 700)


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("p", [0, 2])
@pytest.mark.parametrize("wide", [False, True])
def test_hard_cases(rng, case, p, wide):
    diagonal, sizes = HARD[case]
    U, X, y = normal(rng, (N, 3)) * sizes, normal(rng, (N, p)), normal(rng, (N, 1))
    if wide:
        U = np.hstack([np.zeros((N, N)), U])
    value, M = solved_exactly(diagonal, U, X)
    A = LowRankUpdate(diagonal, U)
    assert loggdet(A, X) == pytest.approx((value, 1), abs=1e-10)
    restriction, roots = restrict(A, Design(X)), np.sqrt(M.diagonal())
    assert_allclose(restriction.precision_diagonal(), M.diagonal(), rtol=1e-9)
    assert_allclose(
        restriction.precision() / roots / roots[:, None], M / roots / roots[:, None], atol=1e-9
    )
    i, j = np.indices(M.shape).reshape(2, -1)
    assert_allclose(
        (restriction.precision_entries(i, j) - M[i, j]) / roots[i] / roots[j], 0, atol=1e-9
    )
    assert (restriction.whiten(y) ** 2).sum() == pytest.approx((y.T @ M @ y).item(), 1e-9)


def test_a_huge_random_intercept_changes_nothing_beside_a_fixed_one(rng):
    diagonal, ones = rng.uniform(1, 2, 500), np.ones(500)
    expected = np.log(diagonal).sum() + np.log((1 / diagonal).sum())
    assert loggdet(LowRankUpdate(diagonal, 1e8 * ones), ones).value == pytest.approx(
        expected, 1e-12
    )


def test_warns_where_rounding_of_u_decides(rng):
    u = normal(rng, 50)
    with pytest.warns(LinAlgWarning, match="singular to working precision"):
        logdet(LowRankUpdate(1, 1e17 * np.column_stack([u, u / 3])))


def test_zeros_that_only_x_makes_up_for(rng):
    A, X = LowRankUpdate(ROWS > 2, normal(rng, (N, 2))), normal(rng, (N, 1))
    assert loggdet(A, X) == pytest.approx(reference(A.toarray(), X), abs=1e-10)
    assert logdet(A) == (-np.inf, 0)
    with pytest.raises(LinAlgError, match=r"diagonal\[0\]"):
        logdet(A, sym_pos=True)
    with pytest.raises(LinAlgError, match="M does not exist"):
        logpdet(LowRankUpdate(0, A.U), X)
    assert logdet(LowRankUpdate(0, np.zeros((3, 0)))) == (-np.inf, 0)


@pytest.mark.parametrize("r", [0, N, 2 * N, 200_000])
@pytest.mark.parametrize("dtype", [float, complex])
def test_any_rank(rng, r, dtype):
    A, X = LowRankUpdate(2, normal(rng, (N, r), dtype)), normal(rng, (N, 2))
    assert logdet(A) == pytest.approx(reference(A.toarray(), X[:, :0]), abs=1e-10)
    assert loggdet(A, X) == pytest.approx(reference(A.toarray(), X), abs=1e-10)


def test_graded_rows_of_x_do_not_look_aliased(rng):
    grade, U, X = 2.0 ** (-100 * ROWS // 3), normal(rng, (N, 2)), normal(rng, (N, 4))
    A = LowRankUpdate(grade**2, grade[:, None] * U)
    expected = loggdet(LowRankUpdate(1, U), X).value + 2 * np.log(grade).sum()
    assert Design(grade[:, None] * X).aliased
    assert loggdet(A, grade[:, None] * X).value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("noise", [1, 1e-12])
def test_memory_is_linear(rng, noise):
    n = 100_000
    A, design = LowRankUpdate(noise, normal(rng, (n, 10))), Design(np.ones(n))
    tracemalloc.start()
    restriction = restrict(A, design)
    trace = restriction.precision_diagonal().sum() * noise
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert trace == pytest.approx(n - 11, abs=1e-3)
    assert peak < 6 * A.U.nbytes
    with pytest.raises(MemoryError, match="leave_one_out"):
        restrict(LowRankUpdate(1, np.ones(2_000_000)), Design(np.empty((2_000_000, 0)))).precision()


def test_bad_arguments():
    with pytest.raises(LinAlgError, match=r"diagonal\[1\] = -1"):
        logdet(LowRankUpdate([1, -1], [1, 1]))
    with pytest.raises(ValueError, match=r"U\[1, 0\] is inf"):
        LowRankUpdate(1, [[1], [np.inf]])
    with pytest.raises(ValueError, match=r"diagonal\[0\] is nan"):
        LowRankUpdate([np.nan], [1])
    with pytest.raises(ValueError, match=r"\(3,\) but U has shape \(2, 1\)"):
        LowRankUpdate([1, 1, 1], [1, 1])
    with pytest.raises(ValueError, match=r"diagonal\[1\].*real"):
        LowRankUpdate([1, 1j], [1, 1])


def test_holds_read_only_copies():
    diagonal, U = np.ones(2), np.ones((2, 1))
    A = LowRankUpdate(diagonal, U)
    diagonal[0] = U[0] = 7
    for each in (A, pickle.loads(pickle.dumps(A))):
        assert each.toarray().tolist() == [[2, 1], [1, 2]]
        assert not each.diagonal.flags.writeable
        assert not each.U.flags.writeable


@pytest.mark.parametrize(
    ("diagonal", "dtype"),
    [(0.1, "f4"), (np.float32(0.1), "f4"), (2, "f4"), ([0.1, 2], "f8"), (np.ones(2, "c8"), "f4")],
)
def test_pickles_keep_the_type_and_the_values(diagonal, dtype):
    A = LowRankUpdate(diagonal, np.ones(2, "f4"))
    for each in (A, pickle.loads(pickle.dumps(A))):
        assert each.dtype == dtype
        assert each.diagonal.tolist() == np.broadcast_to(diagonal, 2).tolist()


def test_a_complex_entry_whose_modulus_overflows():
    A = LowRankUpdate(1e300, [1.5e308 + 1.5e308j])
    assert logdet(A) == pytest.approx((2 * np.log(1.5e308) + np.log(2), 1))
