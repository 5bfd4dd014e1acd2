import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_equal
from scipy.linalg import LinAlgWarning

from detkit_cy import Design, logdet, loggdet
from detkit_cy.covariance import BlockDiagonal, LowRankUpdate, Toeplitz, _block_diagonal, restrict
from detkit_cy.gp import RestrictedNormal

from support.reml import naive_precision
from support.structures import Bare, definite, nested_blocks


def test_many_groups_against_the_closed_form(rng):
    sizes = rng.integers(1, 9, 20_000)
    A = BlockDiagonal(0.7 + 2 * np.eye(m) for m in sizes)
    log_det = ((sizes - 1) * np.log(2) + np.log(2 + 0.7 * sizes)).sum()
    expected = log_det + np.log((sizes / (2 + 0.7 * sizes)).sum())
    assert loggdet(A, np.ones(sizes.sum())).value == pytest.approx(expected, 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("order", "CF")
def test_a_stack_is_copied_and_read_as_its_list(rng, dtype, order):
    stack = np.array([definite(rng, 3, dtype, 1.0)[0] for _ in range(4)], order=order)
    A, expected = BlockDiagonal(stack), scipy.linalg.block_diag(*stack)
    stack[:] = 0
    assert_equal(A.toarray(), expected)
    assert_equal(pickle.loads(pickle.dumps(A)).toarray(), expected)
    assert A.dtype == A.blocks[0].dtype == dtype
    assert not A.blocks[0].flags.writeable


def test_each_block_keeps_its_own_scale_and_accuracy():
    loud = LowRankUpdate(1.0, np.full(4, 1e12))  # whose dense form would be singular
    A = BlockDiagonal([1e-300 * np.eye(2), loud, Bare(np.array([[1e300]]))])
    assert logdet(A).value == pytest.approx(np.log(1e-300) + np.log(4e24), 1e-13)


def test_no_blocks():
    assert logdet(BlockDiagonal([])) == logdet(BlockDiagonal(np.empty((3, 0, 0)))) == (0, 1)


def test_rows_may_come_in_any_order_that_keeps_the_blocks_together(rng):
    A, dense = nested_blocks(rng, 24, float, 1.0)
    rows = [9, 8, 3, 1, 23, 20, 5]
    assert_allclose(A.take(rows).toarray(), dense[np.ix_(rows, rows)])
    with pytest.raises(TypeError, match=r"np\.sort"):
        A.take([0, 5, 1])


def test_blocks_in_another_order_than_the_rows_are_refused():
    blocks = [pd.DataFrame(np.eye(len(rows)), rows, rows) for rows in (["c"], ["a", "b"])]
    with pytest.raises(ValueError, match="labels"):
        RestrictedNormal(BlockDiagonal(blocks), None).solve(pd.Series(1.0, list("abc")))


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        (np.eye(3), TypeError, r"shape \(k, m, m\)"),
        ({"a": np.eye(2)}, TypeError, "list of covariances"),
        (3, TypeError, "list of covariances"),
        ([np.eye(2), np.ones((2, 3))], ValueError, r"blocks\[1\] must be square"),
        ([Toeplitz([1]), [[1]], [[1, 2], [3, 9]]], ValueError, r"blocks\[2\] is not symmetric"),
        ([[[1]], [[np.inf]]], ValueError, r"blocks\[1\]\[0, 0\] is inf"),
        ([[[1, np.nan], [0, 1]]], ValueError, r"blocks\[0\]\[0, 1\] is nan"),
        ([[[1]], np.ones((2, 2))], LinAlgError, r"blocks\[1\], is not positive"),
        ([Toeplitz([1, 2])], LinAlgError, "A block of A is not positive"),
    ],
)
def test_a_bad_block_is_named(blocks, error, message):
    with pytest.raises(error, match=message):
        logdet(BlockDiagonal(blocks))


def test_one_nearly_singular_block_among_many_gives_a_warning():
    with pytest.warns(LinAlgWarning, match="working precision"):
        logdet(BlockDiagonal([np.eye(2)] * 1000 + [1 + 1e-15 * np.eye(3)]))


SERIES, ZERO = Toeplitz(0.5 ** np.arange(4)), np.zeros((4, 4))
FULL = SERIES.toarray() + np.diag(np.arange(4))


@pytest.mark.parametrize(
    ("blocks", "derivative"),
    [
        ([FULL, FULL, SERIES], [FULL, FULL, ZERO]),
        ([FULL, SERIES, SERIES], [ZERO, ZERO, SERIES]),
        ([SERIES] * 3, [SERIES, ZERO, ZERO]),
        ([SERIES] * 3, [SERIES, FULL, SERIES]),
        ([FULL] * 3, np.arange(12.0).reshape(12, 1, 1)),
        ([FULL] * 3, [np.ones((6, 6)), BlockDiagonal([]), scipy.sparse.eye_array(6)]),
        ([scipy.sparse.csr_array(np.kron(np.eye(3), FULL))], [FULL, ZERO, FULL]),
        ([LowRankUpdate(1.0, np.arange(12))], [BlockDiagonal([FULL, FULL]), FULL]),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_derivative_whose_blocks_are_held_in_another_way_has_a_fast_trace(
    blocks, derivative, wrapped
):
    A, dA, X = BlockDiagonal(blocks), BlockDiagonal(derivative), np.vander(np.arange(12.0), 2)
    expected = (naive_precision(A.toarray(), X) * dA.toarray()).sum()
    cov = A if wrapped or len(blocks) > 1 else blocks[0]
    assert restrict(cov, Design(X)).trace(dA) == pytest.approx(expected, 1e-10)


def test_a_block_that_is_taken_whole_needs_no_take():
    taken = BlockDiagonal([Bare(FULL), SERIES]).take(np.arange(6))
    assert logdet(taken).value == pytest.approx(np.linalg.slogdet(FULL)[1] + np.log(0.75))


@pytest.mark.parametrize("held", [np.asarray, scipy.sparse.csr_array])
def test_the_inverse_is_searched_once_however_many_blocks_a_derivative_has(monkeypatch, held):
    sizes, search = [], _block_diagonal._Factor.inverse_entries

    def counted(self, rows, columns):
        sizes.append(len(rows))
        return search(self, rows, columns)

    monkeypatch.setattr(_block_diagonal._Factor, "inverse_entries", counted)
    A, dA = BlockDiagonal([held(FULL)] * 20), BlockDiagonal([scipy.sparse.eye_array(2)] * 40)
    trace = restrict(A, Design(np.empty((80, 0)))).trace(dA)
    assert trace == pytest.approx(20 * np.linalg.inv(FULL).trace(), 1e-12)
    assert sizes == [80]


@pytest.mark.parametrize(
    "empty",
    [np.empty((0, 0)), scipy.sparse.csr_array((0, 0)), Toeplitz([]), BlockDiagonal([])],
    ids=lambda empty: type(empty).__name__,
)
def test_an_empty_block_changes_nothing(empty):
    A, X, y = BlockDiagonal([empty, FULL, empty]), np.ones(4), np.arange(4.0)
    assert logdet(empty, progress=True) == (0, 1)
    assert logdet(A, progress=True) == pytest.approx(np.linalg.slogdet(FULL)[::-1])
    assert_equal(pickle.loads(pickle.dumps(A)).take([3, 0]).toarray(), FULL[::-3, ::-3])
    expected = RestrictedNormal(FULL, X).gradient(y, [FULL])
    assert_allclose(RestrictedNormal(A, X).gradient(y, [A]), expected)
    with pytest.raises(ValueError, match="cov is empty"):
        BlockDiagonal([empty]).factor()
