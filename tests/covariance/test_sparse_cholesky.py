"""The supernodal Cholesky factorization, against dense algebra and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from detkit_cy import _limits
from detkit_cy._kernels.monitor import Monitor
from detkit_cy.covariance import SparseAnalysis


def path(n):
    return sp.diags([-np.ones(n - 1), np.full(n, 2.0), -np.ones(n - 1)], [-1, 0, 1])


def grid(side, dimensions):
    A = path(side)
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, path(side), format="csc")
    return A


def cross_products(*factors):
    rows = np.arange(len(factors[0]))
    Z = sp.hstack([sp.csc_array((np.ones(len(rows)), (rows, levels))) for levels in factors])
    return Z.T @ Z + sp.identity(Z.shape[1])


def scattered(n, count, rng):
    return sp.coo_array((np.ones(count), tuple(rng.integers(n, size=(2, count)))), (n, n))


def arrow(n):
    A = sp.lil_array(path(n))
    A[[3, n // 2], :] = 1
    return A


def two_cliques():
    """One supernode has more rows beneath it than a panel holds."""
    A = np.ones((370, 370))
    A[:30, 320:] = A[320:, :30] = 0
    return sp.csc_array(A)


PATTERNS = {
    "one": lambda rng: sp.identity(1),
    "diagonal": lambda rng: sp.identity(9),
    "path": lambda rng: path(50),
    "pairs": lambda rng: sp.block_diag([sp.coo_array(np.ones((2, 2)))] * 20),
    "square": lambda rng: grid(17, 2),
    "cube": lambda rng: grid(7, 3),
    "scattered": lambda rng: scattered(300, 900, rng),
    "dense rows": lambda rng: arrow(250),
    "crossed": lambda rng: cross_products(np.arange(1200) // 4, rng.integers(12, size=1200)),
    "nested": lambda rng: cross_products(*(np.arange(360) // size for size in (1, 90, 180))),
    "cliques": lambda rng: two_cliques(),
}


def definite(pattern, rng, dtype=float):
    """A Hermitian matrix with random values on the pattern, and a dominant diagonal."""
    A = sp.csc_array(pattern, dtype=dtype)
    A.data = rng.standard_normal(A.nnz).astype(dtype)
    if dtype is complex:
        A.data += 1j * rng.standard_normal(A.nnz)
    A = A + A.conj().T
    return sp.csc_array(A + sp.diags(abs(A).sum(axis=0) + 0.1))


def analysed(A):
    lower = sp.csc_array(sp.tril(sp.coo_array(A)))
    return SparseAnalysis(lower.indptr, lower.indices), lower


def factored(A):
    analysis, lower = analysed(A)
    return analysis.factor(lower.data)


class Identity:
    def standard_normal(self, shape):
        return np.eye(*shape)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", PATTERNS)
def test_every_verb_agrees_with_dense_algebra(name, dtype):
    rng = np.random.default_rng(0)
    A = definite(PATTERNS[name](rng), rng, dtype)
    n, dense = A.shape[0], A.toarray()
    inverse = np.linalg.inv(dense)
    analysis, lower = analysed(A)
    factor = analysis.factor(lower.data)
    assert_allclose(factor.log_det, np.linalg.slogdet(dense)[1], rtol=1e-13)
    for count, order in [(0, "C"), (1, "C"), (3, "F"), (65, "C"), (70, "F")]:
        B = np.asarray(rng.standard_normal((n, count)) + 1j * (dtype is complex), order=order)
        B = B if dtype is complex else B.real
        white = factor.whiten(B)
        assert_allclose(factor.solve(B), inverse @ B, atol=1e-12)
        assert_allclose(factor.whiten_adjoint(white), inverse @ B, atol=1e-12)
        assert_allclose(white.conj().T @ white, B.conj().T @ inverse @ B, atol=1e-10)
    root = factor.draw(Identity(), n)
    assert_allclose(root @ root.conj().T, dense, atol=1e-11)
    assert_allclose(factor.draw(Identity(), 1), root[:, :1], atol=1e-13)
    entries = lower.tocoo()
    assert_allclose(factor.inverse_on_pattern(), inverse[entries.row, entries.col], atol=1e-13)
    assert_allclose(factor.inverse_diagonal(), inverse.diagonal().real, rtol=1e-12)
    for count in (5, 60, 4 * n):
        rows, columns = rng.integers(n, size=(2, count))
        assert_allclose(factor.inverse_entries(rows, columns), inverse[rows, columns], atol=1e-13)


def test_random_patterns_with_hubs_and_twins():
    rng = np.random.default_rng(1)
    for _ in range(150):
        n, hubs = int(rng.integers(2, 130)), int(rng.integers(4))
        pattern = scattered(n, int(rng.integers(3 * n)), rng).toarray()
        pattern[:hubs] += rng.random((min(hubs, n), n)) < rng.random()
        twins = np.repeat(np.arange(n), rng.integers(1, rng.integers(2, 4), size=n))
        A = definite(pattern[np.ix_(twins, twins)], rng)
        factor, dense = factored(A), A.toarray()
        assert_allclose(factor.log_det, np.linalg.slogdet(dense)[1], rtol=1e-12)
        assert_allclose(factor.inverse_diagonal(), np.linalg.inv(dense).diagonal(), rtol=1e-11)


def test_a_grid_has_its_closed_form_and_little_fill():
    side = 100
    analysis, lower = analysed(grid(side, 2))
    waves = 2 - 2 * np.cos(np.arange(1, side + 1) * np.pi / (side + 1))
    for scale in (1.0, 3.0):
        factor, eigenvalues = analysis.factor(scale * lower.data), scale * (waves + waves[:, None])
        assert_allclose(factor.log_det, np.log(eigenvalues).sum(), rtol=1e-13)
        assert_allclose(factor.inverse_diagonal().sum(), (1 / eigenvalues).sum(), rtol=1e-11)
    assert analysis.multiply_adds < side**4 / 2 / 5  # a fifth of the band's


def test_nested_groups_take_no_fill_in_any_order_of_the_rows():
    A = sp.csr_array(cross_products(*(np.arange(24_000) // size for size in (1, 300, 6000))))
    shuffle = np.random.default_rng(2).permutation(A.shape[0])
    analysis, lower = analysed(A[shuffle][:, shuffle])
    assert analysis.fill < 1.05 * lower.nnz


def test_either_triangle_and_repeated_entries():
    # [[4, 1 - 2j], [1 + 2j, 3]], with half of the corner given on each side
    analysis = SparseAnalysis(np.array([0, 3, 5], np.uint8), np.array([1, 0, 0, 1, 0]))
    factor = analysis.factor(np.array([0.5 + 1j, 1, 3, 3, 0.5 - 1j]))
    assert_allclose(factor.log_det, np.log(7))
    assert_allclose(7 * factor.inverse_on_pattern(), [-1 - 2j, 3, 3, 4, -1 + 2j])


def test_no_rows():
    factor = SparseAnalysis(np.zeros(1, int), np.zeros(0, int)).factor(np.zeros(0))
    assert factor.log_det == 0
    assert factor.solve(np.zeros((0, 2))).shape == (0, 2)
    assert factor.inverse_diagonal().shape == (0,)


def test_rows_and_right_hand_sides_of_any_size():
    rng = np.random.default_rng(3)
    A = definite(grid(12, 2), rng)
    sizes = 10.0 ** rng.uniform(-140, 140, (144, 1))
    factor, dense = factored(sp.csc_array(A.toarray() * sizes * sizes.T)), A.toarray()
    assert_allclose(factor.log_det, np.linalg.slogdet(dense)[1] + 2 * np.log(sizes).sum())
    assert_allclose(factor.solve(sizes) * sizes, np.linalg.solve(dense, np.ones((144, 1))))
    columns = np.ones((144, 1)) * [1e-280, 1e280]
    assert_allclose(factored(A).solve(columns), np.linalg.solve(dense, columns))


def test_decay_never_reaches_subnormal_numbers():
    factor = factored(grid(60, 2) + 1e9 * sp.identity(3600))
    for numbers in (factor._blocks, factor._selected, factor.solve(np.eye(3600, 5)) * 1e-20):
        assert abs(numbers[numbers != 0]).min() > 1e-250


def test_stored_zeros_stay_exact():
    analysis, lower = analysed(np.ones((40, 40)))
    values = np.where(lower.tocoo().row == lower.tocoo().col, 4.0, 0.0)
    factor = analysis.factor(values)
    assert (factor.inverse_on_pattern() == values / 16).all()
    assert (factor.solve(np.eye(40)) == np.eye(40) / 4).all()


@pytest.mark.parametrize("n", [2, 10, 40, 100])
@pytest.mark.parametrize("corner", [1.0, 2.0, np.nan, np.inf])
def test_what_is_not_definite_is_refused(n, corner):
    analysis, lower = analysed(np.ones((n, n)))
    entries = lower.tocoo()
    values = 1.0 * (entries.row == entries.col)
    values[(entries.row == n - 1) & (entries.col == 0)] = corner
    with pytest.raises(np.linalg.LinAlgError, match=f"fails in row (0|{n - 1})"):
        analysis.factor(values)


@pytest.mark.parametrize("entry", [0.0, -1.0, np.nan, np.inf])
def test_a_bad_diagonal_is_refused(entry):
    with pytest.raises(np.linalg.LinAlgError, match="fails in row 1"):
        SparseAnalysis(np.arange(4), np.arange(3)).factor(np.array([1, entry, 1]))


def test_broken_arguments_never_reach_the_kernels():
    for indptr, indices in [([0, 2, 1], [0]), ([1, 1], [0]), ([0, 1], [1]), ([0, 1], [-1])]:
        with pytest.raises(ValueError, match=r"indptr must|integers from"):
            SparseAnalysis(np.array(indptr), np.array(indices))
    analysis, lower = analysed(path(4))
    factor = analysis.factor(lower.data)
    with pytest.raises(ValueError, match="7 values"):
        analysis.factor(np.ones(6))
    with pytest.raises(ValueError, match="4 rows"):
        factor.solve(np.ones((5, 1)))
    with pytest.raises(ValueError, match="from 0 to 3"):
        factor.inverse_entries(np.array([4]), np.array([0]))
    with pytest.raises(ValueError, match="2 rows for 1 columns"):
        factor.inverse_entries(np.array([1, 2]), np.array([0]))


def test_fill_that_cannot_fit_is_refused_before_any_arithmetic(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 5e7)
    pattern = scattered(12_000, 60_000, np.random.default_rng(4))
    with pytest.raises(MemoryError, match=r"Cholesky factor .* order 12,000, with [\d,]+ entries"):
        analysed(pattern + pattern.T)


def test_small_tiles_report_progress_and_can_be_interrupted():
    analysis, lower = analysed(grid(9, 3))
    whole, reports = analysis.factor(lower.data), []
    with Monitor(reports.append, tile=16) as monitor:
        tiled = analysis.factor(lower.data)
        work = monitor.multiply_adds
        diagonal = tiled.inverse_diagonal()
    assert_allclose(tiled.log_det, whole.log_det, rtol=1e-14)
    assert_allclose(diagonal, whole.inverse_diagonal(), rtol=1e-12)
    assert len(reports) > 50
    assert analysis.multiply_adds * 0.99 < work < 1.5 * analysis.multiply_adds

    def interrupt(done):
        raise KeyboardInterrupt

    for call in (lambda: analysis.factor(lower.data), lambda: whole.solve(np.ones((729, 9)))):
        with pytest.raises(KeyboardInterrupt), Monitor(interrupt, tile=16):
            call()
