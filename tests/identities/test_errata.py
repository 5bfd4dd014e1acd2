"""Counterexamples to statements as the paper prints them."""

import numpy as np
import pytest

from detkit_cy.identities import (
    HypothesisError,
    SingularWoodbury,
    bott_duffin_inverse,
    check_identities,
    determinant_identity,
    determinant_lemma,
    is_ep,
    matrix_index,
    outer_inverse,
    projector,
)

from support.literal import assert_close, complementary, perp, rank

I3 = np.eye(3)


def test_cor_XeqY_needs_both_conditions():
    M = SingularWoodbury(I3, I3[:, :1], I3[:, :2])
    assert M.conditions["a"]
    assert M.cokernel.shape[1] == 1
    assert check_identities(I3, I3[:, :1], I3[:, :2])["cor:XeqY"].unmet == "im F = im Yᴴ"


def test_prop_M_proj_names_a_projector_that_one_condition_does_not_provide():
    X, Y = I3[:, :1], I3[:, :2]
    M = SingularWoodbury(I3, X, Y)
    assert M.conditions["a"]
    with pytest.raises(HypothesisError, match="dimensions are 1 and 1"):
        projector(perp(Y), along=X)
    assert_close(M.projector_form("right"), np.diag([0, 1, 1]))


def test_lem_F_conditions_can_agree_though_the_ranks_differ():
    assert not any(SingularWoodbury(I3, I3[:, :1], I3[:, 1:]).conditions.values())


def test_lemma_ind_1_overlooks_index_zero():
    M = SingularWoodbury(I3, I3[:, 0], I3[:, 1])
    assert complementary(perp(M.cokernel), M.kernel)
    assert M.index == 0
    assert is_ep(I3)
    assert matrix_index(I3) == 0


def test_the_outer_inverse_needs_matching_dimensions():
    A, image, kernel = np.diag([1, 0]), np.eye(2), np.array([[0], [1]])
    assert complementary(A @ image, kernel)
    with pytest.raises(HypothesisError, match=r"dim image \+ dim kernel = n"):
        outer_inverse(A, image, kernel)


def test_M_of_a_singular_A_is_not_the_bott_duffin_inverse_on_the_complement_of_X():
    A, X = np.diag([1, 1, 0]), np.ones((3, 1))
    assert SingularWoodbury(A, X).rank == 1
    assert rank(bott_duffin_inverse(A, perp(X))) == 2


def test_definiteness_on_X_does_not_give_the_first_condition_of_cor_det_N():
    A, X = np.diag([1, 0]), [1, 0]
    assert check_identities(A, X)["prop:A-XPD"].applies
    assert rank(np.column_stack([X, A @ [0, 1]])) == 1
    # The third condition fails here too, and is checked before the first.
    with pytest.raises(HypothesisError, match="coker A ⊆ im X ∩ im Y"):
        determinant_identity(A, X)


def test_M_depends_on_the_columns_of_X_where_the_kernel_condition_fails():
    A, Y = np.eye(2), [1, 0]
    assert_close(SingularWoodbury(A, [[1, 0], [0, 1]], Y).matrix, [[0, 0], [0, 1]])
    assert_close(SingularWoodbury(A, [[1, 0], [1, 1]], Y).matrix, [[0, 0], [-1, 1]])


def test_the_marginal_likelihood_needs_the_inverse_of_B():
    cov, X, B, F = np.diag([1, 2, 3]), np.ones(3), 5, 11 / 6
    assert determinant_lemma(cov, X, B) == pytest.approx(6 * B * (F + 1 / B))
    assert determinant_lemma(cov, X, B) != pytest.approx(6 * B * F)


@pytest.mark.parametrize(("t", "converges"), [(0.4, True), (0.6, False)])
def test_the_mixed_covariance_series_converges_beyond_the_printed_bound(t, converges):
    K, X = np.diag([100.0, 2, 1]), I3[:, :1]
    P = I3 - projector(X)
    series = P @ sum(np.linalg.matrix_power(-t * K @ P, i) for i in range(200))
    assert np.allclose(series, SingularWoodbury(I3 + t * K, X).matrix) == converges
