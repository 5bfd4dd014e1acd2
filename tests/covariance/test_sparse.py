import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning, null_space

from detkit_cy import Design, logdet, loggdet, logpdet
from detkit_cy._kernels.sparse import ordering
from detkit_cy.covariance import restrict, reusing_analyses
from detkit_cy.covariance._sparse import _general
from detkit_cy.covariance._sparse._cholesky import SparseCholesky
from detkit_cy.gp import RestrictedNormal

from support.structures import bordered, normal, reference


def differences(n, order=1):
    """DᵀD for the differences D of that order, whose null vectors are polynomials."""
    D = sp.identity(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D.T @ D


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.parametrize("dtype", [int, bool, np.float32])
def test_formats(kind, layout, dtype):
    A = kind(np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]], dtype)).asformat(layout)
    assert logdet(A) == (0, -1)
    assert loggdet(A, [0, 0, 1]) == pytest.approx((0, -1), abs=1e-14)


def test_duplicates_unsorted_indices_and_stored_zeros_are_left_as_they_are():
    data, indices = [1.0, 1, 2, 0, 5], [1, 0, 0, 0, 1]
    A = sp.csc_array((data, np.array(indices, np.int64), np.array([0, 3, 5], np.int64)), (2, 2))
    assert logdet(A) == pytest.approx((np.log(15), 1))
    assert (A.data.tolist(), A.indices.tolist()) == (data, indices)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("graded", [False, True])
def test_general_matrices(rng, dtype, graded):
    for _ in range(40):
        n = rng.integers(1, 25)
        A = normal(rng, (n, n), dtype) * (
            (rng.random((n, n)) < 0.2) | rng.permutation(np.eye(n) > 0)
        )
        X = normal(rng, (n, rng.integers(0, min(n, 4) + 1)), dtype)
        if graded:
            A *= np.outer(*2.0 ** rng.integers(-8, 8, (2, n)))
        assert loggdet(sp.coo_array(A), X) == pytest.approx(reference(A, X), abs=1e-7)


def test_small_integer_matrices_which_are_often_singular(rng):
    regular_on_the_complement_alone = 0
    for _ in range(300):
        n = rng.integers(2, 8)
        A = rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < 0.35)
        A = A + A.T if rng.random() < 0.5 else A
        X = rng.integers(-2, 3, (n, rng.integers(0, 3)))
        if Design(X).aliased:
            continue
        gdet = round(np.linalg.det(bordered(A, X))) * (-1) ** X.shape[1]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LinAlgWarning)
            value, sign = loggdet(sp.csr_array(A), X)
        if gdet:
            assert sign * np.exp(value) == pytest.approx(gdet, 1e-9), (A, X)
            assert not caught
            regular_on_the_complement_alone += round(np.linalg.det(A)) == 0
        else:
            assert caught or (value, sign) == (-np.inf, 0), (A, X)
    assert regular_on_the_complement_alone > 20


def test_positivity_on_the_complement_is_verified(rng):
    seen = set()
    for _ in range(200):
        n = rng.integers(2, 10)
        A = np.triu(rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < 0.3), 1)
        A = A + A.T + np.diag(rng.integers(0, 4, n))
        X = normal(rng, (n, rng.integers(1, n)))
        U = null_space(X.T)
        values = np.linalg.eigvalsh(U.T @ A @ U)
        if values[0] > 1e-4:
            seen.add("everywhere" if np.linalg.eigvalsh(A)[0] > 1e-9 else "on the complement")
            result = loggdet(sp.csr_array(A), X, sym_pos=True)
            assert result == pytest.approx(reference(A, X), abs=1e-9)
        elif values[0] < 1e-14:
            seen.add("positive determinant" if values.prod() > 1e-6 else "other")
            with pytest.raises(LinAlgError, match="not positive definite"):
                restrict(sp.csr_array(A), Design(X))
    assert len(seen) == 4


@pytest.mark.parametrize(
    ("A", "p"),
    [
        (differences(30), 1),
        (differences(30, 2), 2),
        (differences(30) + 1e-13 * sp.identity(30), 1),
        (differences(30) - 0.03 * sp.identity(30), 2),
        (sp.csr_array(-abs(np.subtract.outer(np.arange(30), np.arange(30)))), 1),
    ],
    ids=["walk", "second-order walk", "nearly singular", "indefinite", "variogram"],
)
def test_verbs_where_a_is_positive_on_the_complement_alone(rng, A, p):
    restriction, Y = restrict(A, Design(np.vander(np.arange(30), p))), normal(rng, (30, 2))
    F = restriction.basis.columns
    inverse = np.linalg.inv(bordered(A.toarray(), F))
    M, U = inverse[:30, :30], null_space(F.T)
    units = type("Units", (), {"standard_normal": lambda self, shape: np.eye(*shape)})()
    root = U.T @ restriction.draw(units, 30)
    for actual, expected in [
        (restriction.log_gdet, reference(A.toarray(), np.vander(np.arange(30), p))[0]),
        (restriction.whiten(Y).T @ restriction.whiten(Y), Y.T @ M @ Y),
        (restriction.solve(Y), M @ Y),
        (restriction.trend(Y), inverse[30:, :30] @ Y),
        (restriction.trend_covariance(), -inverse[30:, 30:]),
        (restriction.precision(), M),
        (restriction.precision_diagonal(), M.diagonal()),
        (root @ root.T, U.T @ A @ U),
    ]:
        assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


def assert_solves_as_the_bordered_matrix(A, X, y):
    expected = np.linalg.solve(bordered(A, X), np.r_[y, np.zeros(X.shape[1])])[: len(y)]
    actual = RestrictedNormal(sp.csr_array(A), X).solve(y)
    assert_allclose(actual, expected, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("p", [1, 3, 6])
def test_negative_eigenvalues_along_x_cost_no_accuracy(rng, p, dtype):
    for _ in range(6):
        W = np.triu(normal(rng, (150, 150), dtype) * (rng.random((150, 150)) < 0.1), 1)
        values, vectors = np.linalg.eigh(W := W + W.conj().T)
        A, X = W - values[p - 1 : p + 1].mean() * np.eye(150), vectors[:, :p]
        expected = np.log(values[p:] - values[p - 1 : p + 1].mean()).sum()
        assert loggdet(sp.csr_array(A), X, sym_pos=True) == pytest.approx((expected, 1), abs=1e-9)
        if dtype is float:
            assert_solves_as_the_bordered_matrix(A, X, normal(rng, 150))


@pytest.mark.parametrize("shift", [0, 1e-14, 1e-11])
@pytest.mark.parametrize("centre", [20, 30, 40])
def test_a_null_vector_that_dies_out_before_the_pivot_of_x(rng, centre, shift):
    null, path = 0.5 ** abs(np.arange(60) - centre), np.eye(60, k=1) + np.eye(60, k=-1)
    A = np.diag(path @ null / null + shift) - path
    assert_solves_as_the_bordered_matrix(A, np.ones((60, 1)), normal(rng, 60))


@pytest.mark.parametrize("sym_pos", [None, True, False])
def test_a_large_laplacian_counts_spanning_trees(sym_pos):
    n = 50_000  # a path is its own only spanning tree, so that gdet = n²
    result = loggdet(differences(n), np.ones(n), sym_pos=sym_pos)
    assert result == pytest.approx((2 * np.log(n), 1), abs=1e-5)


@pytest.mark.parametrize("sym_pos", [None, True, False])
def test_a_graded_diagonal(rng, sym_pos):
    A, X = differences(12) + sp.identity(12), normal(rng, (12, 3))
    D = sp.diags(2.0 ** rng.integers(-200, 200, 12))
    expected = reference(A.toarray(), X)[0] + 2 * np.log(D.diagonal()).sum()
    assert loggdet(D @ A @ D, D @ X, sym_pos=sym_pos) == pytest.approx((expected, 1), abs=1e-9)


def test_a_complex_entry_whose_modulus_overflows():
    expected = np.log(1.5e308) + np.log(2) / 2, np.sqrt(1j)
    assert logdet(sp.diags([1.5e308 + 1.5e308j, 1])) == pytest.approx(expected)


def test_singular():
    assert logdet(differences(5)) == logdet(sp.csr_array((4, 4))) == (-np.inf, 0)
    with pytest.raises(LinAlgError, match="M does not exist"):
        logpdet(sp.diags([1.0, 0, 0]), np.ones(3))
    with pytest.warns(LinAlgWarning, match="singular to working precision"):
        logdet(sp.csr_array([[1, 1], [1, 1 + 1e-15]]))
    with pytest.warns(LinAlgWarning, match="singular to working precision"):
        logdet(sp.csr_array([[1, 2], [1, 2 + 1e-15]]))


def test_faults_are_named_with_their_place():
    with pytest.raises(ValueError, match=r"A\[1, 0\] is nan"):
        logdet(sp.csr_array([[1, 0], [np.nan, 1]]))
    with pytest.raises(ValueError, match=r"not symmetric.*A\[1, 0\] = 0.5"):
        logdet(sp.csr_array([[1, 0], [0.5, 1]]), sym_pos=True)
    with pytest.raises(LinAlgError, match="row 2"):
        logdet(sp.diags([1.0, 1, -1, -1]), sym_pos=True)
    with pytest.raises(LinAlgError, match=r"too many rows.*toarray"):
        restrict(-sp.identity(10_000), Design(np.ones(10_000)))
    with pytest.raises(ValueError, match="square"):
        logdet(sp.csr_array((2, 3)))
    with pytest.raises(TypeError, match="long double"):
        logdet(sp.identity(2, np.longdouble))


@pytest.mark.parametrize(("layout", "field"), [("csr", "indices"), ("coo", "row")])
def test_broken_indices(layout, field):
    A = sp.identity(3, format=layout)
    getattr(A, field)[1] = 10**9
    with pytest.raises(ValueError, match="broken indices"):
        logdet(A)


def test_later_changes_do_not_reach_the_factor():
    A, y = sp.identity(3, format="csc"), np.array([[1.0], [0], [-1]])
    restriction = restrict(A, Design(np.ones(3)))
    A.data[:] = 7
    assert_allclose(restriction.solve(y), y, atol=1e-14)


def lattice(side):
    return sp.csc_array(sp.kronsum(differences(side), differences(side)))


@pytest.mark.parametrize("shift", [0, 0.3])
def test_what_is_positive_on_the_complement_never_needs_lu(monkeypatch, shift):
    monkeypatch.setattr(_general, "guarded_lu", None)
    waves = 2 - 2 * np.cos(np.arange(40) * np.pi / 40)
    expected = np.log((waves + waves[:, None]).ravel()[1:] + shift).sum() + np.log(1600)
    result = loggdet(lattice(40) + shift * sp.identity(1600), np.ones(1600))
    assert result == pytest.approx((expected, 1), abs=1e-9)


def test_islands_need_a_column_each():
    A = sp.block_diag([differences(7)] * 80)
    X = np.kron(np.eye(80), np.ones((7, 1)))
    assert loggdet(A, X, sym_pos=True) == pytest.approx((160 * np.log(7), 1), abs=1e-9)


@pytest.mark.parametrize("shift", [0, 0.3])
def test_traces_are_exact_on_and_off_the_pattern_without_n_solves(rng, monkeypatch, shift):
    n = 900
    A, X, y = lattice(30) + shift * sp.identity(n), np.vander(np.arange(n), 2), normal(rng, n)
    far = sp.coo_array(([1.0, 1], ([3, 700], [700, 3])), (n, n))
    derivatives = [sp.identity(n), lattice(30), lattice(30) @ lattice(30), far]
    dense = RestrictedNormal(A.toarray(), X)
    expected = dense.gradient(y, [each.toarray() for each in derivatives]), dense.leave_one_out(y)

    solved, solve = [], SparseCholesky.solve
    monkeypatch.setattr(
        SparseCholesky, "solve", lambda self, B: solved.append(B.shape[1]) or solve(self, B)
    )
    sparse = RestrictedNormal(A, X)
    assert_allclose(sparse.gradient(y, derivatives), expected[0], rtol=1e-8)
    assert_allclose(sparse.leave_one_out(y), expected[1], atol=1e-9)
    assert sum(solved) < 30


def test_an_analysis_is_reused_for_its_own_pattern_alone(monkeypatch):
    analyses, order = [], ordering.minimum_fill
    monkeypatch.setattr(
        ordering, "minimum_fill", lambda *graph: analyses.append(1) or order(*graph)
    )
    A = differences(4) + sp.identity(4)
    shuffled = sp.csr_array(A)[[1, 0, 2, 3]][:, [1, 0, 2, 3]]
    with reusing_analyses():
        for scale in (1, 2, 3):
            for matrix in (A, shuffled):
                assert logdet(scale * matrix).value == pytest.approx(np.log(21 * scale**4))
    assert len(analyses) == 2
    logdet(A)
    assert len(analyses) == 3


def test_the_progress_bar_ends_full(capsys):
    A = lattice(30) + sp.identity(900)
    assert logdet(A, progress=True) == logdet(A)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("sym_pos", [None, False])
@pytest.mark.parametrize("singular", [False, True])
def test_equal_blocks_round_alike(sym_pos, singular):
    """Each block's error is harmless, and so would be their sum if they were independent."""
    count, gap = 5000, 2e-10
    A = sp.kron(sp.identity(count), [[3, 1.7], [1.7, 1.7**2 / 3 + gap]])
    A = sp.block_diag([A, [[1 - singular]]])
    with pytest.warns(LinAlgWarning, match="singular to working precision"):
        result = loggdet(A, np.arange(2 * count + 1) == 2 * count, sym_pos=sym_pos)
    assert result == pytest.approx((count * np.log(3 * gap), 1), abs=0.1)


@pytest.mark.parametrize("sym_pos", [None, False])
def test_one_small_eigenvalue_raises_no_alarm(sym_pos):
    waves = 2 - 2 * np.cos(np.arange(50) * np.pi / 50)
    result = logdet(lattice(50) + 2.0**-33 * sp.identity(2500), sym_pos=sym_pos)
    assert result.value == pytest.approx(np.log(waves + waves[:, None] + 2.0**-33).sum(), abs=1e-3)
