"""The rank rule at extreme scales and in single precision, and bad input."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import LinAlgWarning

from detkit_cy import identities
from detkit_cy.identities import HypothesisError, SingularWoodbury, check_identities
from detkit_cy.strategies import determinant_triples, hermitian_triples, matrices, triples

from support import literal
from support.literal import assert_close, assert_same_number

scales = st.sampled_from([1e-150, 1, 1e150])
I2 = np.eye(2)


@given(triples() | determinant_triples() | hermitian_triples(), scales, scales, scales)
def test_scaling_A_X_and_Y_changes_no_decision(triple, a, x, y):
    A, X, Y = triple
    plain, scaled = SingularWoodbury(*triple), SingularWoodbury(a * A, x * X, y * Y)
    assert_close(a * scaled.matrix, plain.matrix)
    assert_close(scaled.pinv() / a, plain.pinv())
    report = check_identities(a * A, x * X, y * Y)
    assert report.ok
    assert [row.unmet for row in report] == [row.unmet for row in check_identities(*triple)]


@given(determinant_triples(), scales, scales, scales)
def test_determinants_shift_with_the_scale(triple, a, x, y):
    A, X, Y = triple
    M, free = SingularWoodbury(a * A, x * X, y * Y), len(A) - literal.rank(X)
    value, sign = M.pdet("kernels", log=True)
    assert_same_number(sign * np.exp(value + free * np.log(a)), SingularWoodbury(*triple).pdet())
    shift = free * np.log(a) + (literal.rank(A) - free) * (np.log(x) + np.log(y))
    for value, sign in identities.determinant_identity(a * A, x * X, y * Y, log=True):
        expected = identities.determinant_identity(*triple)[0]
        assert_same_number(sign * np.exp(value - shift), expected)


@given(triples())
def test_single_precision_input_is_judged_by_single_precision(triple):
    single = [Z.astype(np.complex64 if np.iscomplexobj(Z) else np.float32) for Z in triple]
    M, exact = SingularWoodbury(*single), SingularWoodbury(*triple)
    assert (M.rank, M.conditions) == (exact.rank, exact.conditions)
    np.testing.assert_allclose(M.matrix, exact.matrix, atol=1e-4)
    assert check_identities(*single).ok


@given(matrices(5, 5, rank=5, max_cond=1e6), matrices(5, 5, rank=5, max_cond=1))
def test_F_and_M_that_are_zero_up_to_rounding(A, Q):
    assert SingularWoodbury(A, A @ Q[:, :2], Q[:, 2:]).rank == 5
    M = SingularWoodbury(A, Q)
    assert (M.rank, M.pdet(), M.matrix.any()) == (0, 1, False)


def test_a_smooth_kernel_keeps_the_rank_of_F(rng):
    t = np.linspace(0, 1, 60)
    A = np.exp(-(np.subtract.outer(t, t) ** 2) / 0.1) + 1e-8 * np.eye(60)
    M = SingularWoodbury(A, np.column_stack([t**0, t, rng.standard_normal(60)]))
    assert (M.rank, M.index) == (57, 1)
    assert all(M.conditions.values())


def test_an_ill_conditioned_X_is_not_squared():
    t = np.arange(2000.0, 2020)
    A, X, centred = np.diag(t - 1999), np.vander(t, 3), np.vander(t - 2010, 3)
    expected = literal.singular_woodbury(A, centred, centred)
    np.testing.assert_allclose(SingularWoodbury(A, X).matrix, expected, atol=1e-9)


def test_rtol_sets_the_cut_off():
    A = np.diag([1, 1, 1e-6])
    assert SingularWoodbury(A, [1, 0, 0]).rank == 2
    assert SingularWoodbury(A, [1, 0, 0], rtol=1e-4).rank == 1
    assert SingularWoodbury(I2, [1, 0], [1e-6, 1]).rank == 1
    assert SingularWoodbury(I2, [1, 0], [1e-6, 1], rtol=1e-4).rank == 2


def test_cancellation_in_M_is_reported():
    M = SingularWoodbury(np.diag([1, 1e-12]), [0, 1])
    assert M.pdet("bases") == pytest.approx(1)
    with pytest.warns(LinAlgWarning, match="cancel"):
        _ = M.matrix


@pytest.mark.parametrize(("n", "m"), [(0, 0), (0, 2), (2, 0), (2, 2)])
@pytest.mark.parametrize("p", [0, 1])
def test_empty_and_zero_matrices(n, m, p):
    A, X, Y = np.zeros((n, m)), np.ones((n, p)), np.ones((m, p))
    M = SingularWoodbury(A, X, Y)
    assert_close(M.matrix, A.T)
    assert (M.rank, M.kernel.shape, M.cokernel.shape) == (0, (n, n), (m, m))
    assert check_identities(A, X, Y).ok
    assert identities.penrose_conditions(A, A.T) == (True,) * 4
    assert_close(identities.woodbury(np.eye(n), X, np.zeros((p, p))), np.eye(n))
    if n == m:
        assert (identities.pdet(A), identities.matrix_index(A)) == (1, min(n, 1))
        assert_close(identities.bott_duffin_inverse(A, X, generalized=True), A)


def test_results_are_independent_of_the_inputs_and_of_each_other():
    A, X = np.diag([1.0, 3]), np.ones(2)
    M = SingularWoodbury(A, X)
    A[:] = X[:] = 7
    for name in "matrix", "kernel", "cokernel", "P", "N":
        expected = getattr(SingularWoodbury(np.diag([1, 3]), [1, 1]), name)
        getattr(M, name)[:] = 7
        assert_close(getattr(pickle.loads(pickle.dumps(M)), name), expected)


def test_the_error_pickles():
    error = pickle.loads(pickle.dumps(HypothesisError("A is EP", "Remedy.")))
    assert str(error) == "The hypothesis 'A is EP' does not hold. Remedy."


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SingularWoodbury(I2, [1, 1, 1]), "X has shape (3, 1), but A has shape (2, 2)"),
        (lambda: SingularWoodbury(I2, [1, 1], [1]), "Y has shape (1, 1)"),
        (lambda: SingularWoodbury(np.ones((2, 3)), [1, 1]), "Pass Y"),
        (lambda: SingularWoodbury(I2, [1, np.nan]), "X[1] is nan"),
        (lambda: SingularWoodbury(I2, [1, 1], rtol=-1), "rtol is -1"),
        (lambda: SingularWoodbury(np.ones((2, 1)), [1, 1], [1]).pdet(), "'A is square'"),
        (lambda: SingularWoodbury(I2, [1, 1]).pdet("n"), "formula is 'n'"),
        (lambda: SingularWoodbury(I2, [1, 1]).pdet(kernel=[1, 1]), "formula='kernels'"),
        (lambda: SingularWoodbury(I2, [1, 1]).pdet("kernels", kernel=[1, 0]), "spans the kernel"),
        (lambda: SingularWoodbury(I2, [1, 1]).pdet("kernels", kernel=I2 * 0 + 1), "same number"),
        (lambda: SingularWoodbury(I2, [1, 1]).projector_form("up"), "side is 'up'"),
        (lambda: SingularWoodbury(1e-310 * I2, [1, 1]).matrix, "overflows"),
        (lambda: identities.woodbury(I2, I2, 1), "Pass B of shape (2, 2)"),
        (lambda: identities.pdet(np.ones((2, 3))), "A must be square"),
        (lambda: identities.penrose_conditions(I2, [1, 1]), "Pass Z of shape (2, 2)"),
        (lambda: identities.projector([1, 0], [1, 0, 0]), "along has shape (3, 1)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()
