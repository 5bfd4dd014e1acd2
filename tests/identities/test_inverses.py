import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import det, inv
from scipy.linalg import LinAlgWarning

from detkit_cy.identities import (
    HypothesisError,
    bott_duffin_inverse,
    determinant_lemma,
    outer_inverse,
    penrose_conditions,
    projector,
    woodbury,
)
from detkit_cy.strategies import determinant_triples, hermitian_triples, matrices, triples

from support import literal
from support.literal import H, assert_close, assert_same_number, assert_same_span, perp, pinv

SCALES = [1e-150, 1e-20, 1e20, 1e150]


@st.composite
def updates(draw):
    """(A, X, B, Y) with an update small enough to leave the sum well-conditioned."""
    n, p, q = (draw(st.integers(1, 5)) for _ in range(3))
    shapes = (n, p), (p, q), (n, q)
    X, B, Y = (draw(matrices(*shape, max_cond=2)) for shape in shapes)
    return 6 * draw(matrices(n, n, rank=n, max_cond=2)), X, B, Y


@given(updates())
def test_woodbury_and_the_determinant_lemma(update):
    A, X, B, Y = update
    assert_close(woodbury(*update), inv(A + X @ B @ H(Y)))
    assert_same_number(determinant_lemma(*update), det(A + X @ B @ H(Y)))


@given(updates(), st.sampled_from(SCALES), st.integers(1, 3))
def test_woodbury_is_scale_free(update, scale, position):
    scaled = [Z * scale if i in (0, position) else Z for i, Z in enumerate(update)]
    assert_close(woodbury(*scaled) * scale, woodbury(*update))
    value, sign = determinant_lemma(*scaled, log=True)
    shift = len(update[0]) * np.log(scale)
    assert_same_number(sign * np.exp(value - shift), determinant_lemma(*update))


def test_an_overwhelming_update_gives_the_singular_limit():
    A, X = np.diag([1.0, 2, 3]), np.ones((3, 1))
    assert_close(woodbury(A, 1e150 * X, 1e150), literal.singular_woodbury(A, X, X))
    value, sign = determinant_lemma(A, 1e150 * X, -1e150, log=True)
    assert_close((value, sign), (np.log(11) + 450 * np.log(10), -1))
    with pytest.warns(LinAlgWarning, match="cancel"):
        woodbury(A, np.eye(3), 1e12 * np.eye(3))


def test_columns_of_very_different_size():
    X, B = np.array([[1e20, 0], [0, 1], [1e20, 1]]), np.diag([1e-40, 1])
    assert_close(woodbury(np.eye(3), X, B), inv(np.eye(3) + X @ B @ X.T))


@given(matrices(4, 4, rank=4), matrices(4, 1, rank=1))
def test_a_singular_sum(A, x):
    assert determinant_lemma(A, A @ x, -1 / (H(x) @ x), x) == 0
    with pytest.raises(HypothesisError, match=r"A \+ X B Yᴴ is non-singular"):
        woodbury(A, A @ x, -1 / (H(x) @ x), x)


@pytest.mark.parametrize("function", [woodbury, determinant_lemma])
def test_a_singular_A_is_refused(function):
    with pytest.raises(HypothesisError, match="'A is non-singular'"):
        function(np.ones((2, 2)), [1, 0], 1)


@given(matrices())
def test_orthogonal_projector(X):
    assert_close(projector(X), X @ pinv(X))


@given(determinant_triples(), st.sampled_from([1, *SCALES]))
def test_oblique_projector(triple, scale):
    _, X, Y = triple
    P = projector(X * scale, along=perp(Y) / scale)
    assert_close(P @ X, X)
    assert_close(H(P) @ Y, Y)
    assert literal.rank(P) == literal.rank(X)


@given(determinant_triples(broken="complementary"))
def test_no_projector_between_subspaces_that_meet(triple):
    with pytest.raises(HypothesisError, match="onto ⊕ along"):
        projector(triple[1], along=perp(triple[2]))


@given(matrices(), st.sampled_from([1, *SCALES]))
def test_the_pseudo_inverse_is_an_outer_inverse(A, scale):
    Z = outer_inverse(A * scale, H(A) / scale, perp(A))
    assert_close(Z * scale, pinv(A))
    assert penrose_conditions(A * scale, Z) == (True,) * 4


@given(determinant_triples())
def test_outer_inverse_has_its_image_and_kernel(triple):
    A, X, Y = triple
    Z = outer_inverse(A, perp(Y), X)
    assert_close(Z @ A @ Z, Z)
    assert_same_span(Z, perp(Y))
    assert_same_span(literal.kernel(Z), X)


@given(determinant_triples(broken="invertible"))
def test_outer_inverse_may_not_exist(triple):
    A, X, Y = triple
    with pytest.raises(HypothesisError, match="A image ⊕ kernel"):
        outer_inverse(A, perp(Y), X)


@given(matrices(4, 5, rank=2), matrices(5, 4, rank=4), st.sampled_from([1, *SCALES]))
def test_each_penrose_condition_can_fail_alone(A, W, scale):
    G = pinv(A)
    left, right = np.eye(5) - G @ A, np.eye(4) - A @ G
    spoilt = [0 * G, G + left @ W @ right, G + G @ A @ W @ right, G + left @ W @ A @ G]
    for failing, Z in enumerate(spoilt):
        change = np.linalg.norm(Z - G)
        expected = tuple(i != failing or change < 1e-12 for i in range(4))
        assert penrose_conditions(A * scale, Z / scale) == expected


@pytest.mark.parametrize("scale", [1e-300, 1 + 1e-9, 1e300])
def test_a_multiple_of_the_inverse_is_not_an_inverse(scale):
    A = np.diag([1.0, 2])
    assert penrose_conditions(A * scale, inv(A) * scale) == (False, False, True, True)


@given(hermitian_triples(singular=False), st.sampled_from([1, *SCALES]))
def test_bott_duffin_inverse(triple, scale):
    A, X, _ = triple
    P = np.eye(len(A)) - X @ pinv(X)
    expected = P @ inv(np.eye(len(A)) - P + A @ P)
    assert_close(bott_duffin_inverse(A * scale, perp(X)) * scale, expected)


@given(triples(square=True, singular=True), st.sampled_from([0.25, 1, 8]))
def test_generalized_bott_duffin_inverse(triple, scale):
    A = scale * triple[0]
    basis = np.hstack([literal.kernel(A), literal.image(H(A))[:, :1]])
    P = basis @ H(basis)
    expected = P @ pinv(np.eye(len(A)) - P + A @ P)
    assert_close(bott_duffin_inverse(A, basis, generalized=True), expected)
    with pytest.raises(HypothesisError, match="generalized=True"):
        bott_duffin_inverse(A, basis)


@given(matrices(5, 5, rank=5, max_cond=1), matrices(5, 5, rank=5), matrices(3, 3, rank=1))
def test_generalized_bott_duffin_inverse_where_A_leaves_the_subspace(Q, B, corner):
    B = B.astype(complex)
    B[:3, :3] = corner
    A, P = Q @ B @ H(Q), Q[:, :3] @ H(Q[:, :3])
    expected = P @ pinv(np.eye(5) - P + A @ P)
    assert_close(bott_duffin_inverse(A, Q[:, :3], generalized=True), expected)
