"""A property test for each statement of the paper's Section 3, against its literal formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import det, inv

from detkit_cy.identities import (
    HypothesisError,
    SingularWoodbury,
    bott_duffin_inverse,
    determinant_identity,
    outer_inverse,
    penrose_conditions,
    projector,
)
from detkit_cy.strategies import determinant_triples, hermitian_triples, matrices, triples

from support import literal
from support.literal import (
    H,
    assert_close,
    assert_same_number,
    assert_same_span,
    image,
    kernel,
    meet,
    pdet,
    perp,
    pinv,
    rank,
)


@pytest.fixture(scope="module", params=[np.float64, np.complex128])
def dtype(request):
    return request.param


def example(data, dtype, strategy=triples, **flags):
    """Return A, X, Y, the literal M, and the object under test."""
    triple = data.draw(strategy(dtype=dtype, **flags))
    return *triple, literal.singular_woodbury(*triple), SingularWoodbury(*triple)


@given(data=st.data())
def test_definition(dtype, data):
    _, _, _, M, subject = example(data, dtype)
    assert_close(subject.matrix, M)
    assert subject.matrix.dtype == dtype
    assert subject.rank == rank(M)
    for basis, expected in (subject.kernel, kernel(M)), (subject.cokernel, perp(M)):
        assert_close(basis @ H(basis), expected @ H(expected))


@given(data=st.data(), first=st.booleans(), second=st.booleans())
def test_lem_F(dtype, data, first, second):
    _, X, Y, _, subject = example(data, dtype, kernel_condition=first, cokernel_condition=second)
    assert subject.conditions == dict.fromkeys("abc", first) | dict.fromkeys("def", second)
    assert first == second or rank(X) != rank(Y)


@given(data=st.data())
def test_prop_M_proj(dtype, data):
    A, X, Y, M, _ = example(data, dtype, kernel_condition=True, cokernel_condition=True)
    G = pinv(A)
    assert_close(G @ projector(perp(H(G) @ Y), along=X), M)
    assert_close(projector(perp(Y), along=G @ X) @ G, M)


@pytest.mark.parametrize(
    ("side", "flag"), [("right", "kernel_condition"), ("left", "cokernel_condition")]
)
@given(data=st.data())
def test_projector_form_needs_its_own_condition_only(dtype, side, flag, data):
    *_, M, subject = example(data, dtype, **{flag: True})
    assert_close(subject.projector_form(side), M)
    with pytest.raises(HypothesisError, match="ker F = ker X" if side == "right" else "im F"):
        example(data, dtype, **{flag: False})[-1].projector_form(side)


@given(data=st.data())
def test_thm_M_ker_coker(dtype, data):
    A, X, Y, M, subject = example(data, dtype, kernel_condition=True)
    rest = meet(perp(H(pinv(A)) @ Y), perp(A))
    assert rank(X) + rank(rest) == rank(kernel(M))
    assert_same_span(subject.kernel, np.hstack([X, rest]))

    A, X, Y, M, subject = example(data, dtype, cokernel_condition=True)
    rest = meet(perp(pinv(A) @ X), kernel(A))
    assert rank(Y) + rank(rest) == rank(perp(M))
    assert_same_span(subject.cokernel, np.hstack([Y, rest]))


@given(data=st.data())
def test_cor_XeqY(dtype, data):
    flags = {"kernel_condition": True, "cokernel_condition": True}
    _, X, Y, _, subject = example(data, dtype, square=True, singular=False, **flags)
    assert_same_span(kernel(subject.matrix), X)
    assert_same_span(perp(subject.matrix), Y)


@given(data=st.data())
def test_prop_A_XPD(dtype, data):
    assert all(example(data, dtype, hermitian_triples)[-1].conditions.values())


@given(data=st.data(), orthogonal=st.booleans())
def test_prop_M_singular(dtype, data, orthogonal):
    A, *_, subject = example(data, dtype, orthogonal=orthogonal)
    assert np.allclose(subject.matrix, pinv(A)) == orthogonal


@given(data=st.data())
def test_prop_XY_share(dtype, data):
    _, X, Y, _, subject = example(data, dtype, orthogonal=False)
    assert meet(subject.kernel, X).size
    assert meet(subject.cokernel, Y).size


@given(data=st.data())
def test_prop_MA(dtype, data):
    A, _, _, M, subject = example(data, dtype)
    assert_close(outer_inverse(A, perp(subject.cokernel), subject.kernel), M)
    slack = subject.cokernel.shape[1] + rank(A) - A.shape[1]
    assert slack >= 0
    assert penrose_conditions(A, subject.matrix)[:2] == (slack == 0, True)


@given(data=st.data())
def test_cor_pinv(dtype, data):
    *_, M, subject = example(data, dtype)
    assert_close(subject.pinv(), pinv(M))


@given(data=st.data(), index_one=st.booleans())
def test_lemma_ind_1(dtype, data, index_one):
    *_, M, subject = example(data, dtype, index_one=index_one)
    ranks = [rank(np.linalg.matrix_power(M, k)) for k in range(4)]
    assert subject.index == next(k for k in range(3) if ranks[k] == ranks[k + 1])
    assert literal.complementary(perp(subject.cokernel), subject.kernel) == index_one
    assert (subject.index <= 1) == index_one


@given(data=st.data())
def test_thm_M_rep(dtype, data):
    A, _, _, M, subject = example(data, dtype, index_one=True)
    X, Y, identity = kernel(M), perp(M), np.eye(len(M))
    P = identity - X @ pinv(H(Y) @ X) @ H(Y)
    assert_close(subject.P, P)
    assert_close(subject.N, identity - P + A @ P)
    assert_close(subject.P @ inv(subject.N), M)
    assert_close(subject.bott_duffin_form(), M)


@given(data=st.data(), definite=st.booleans())
def test_rem_bott_duffin(dtype, data, definite):
    A, _, _, M, subject = example(data, dtype, hermitian_triples, definite=definite)
    assert subject.index <= 1
    assert_close(bott_duffin_inverse(A, perp(subject.kernel)), M)


@given(data=st.data())
def test_cor_comp(dtype, data):
    *_, M, subject = example(data, dtype, index_one=True)
    small_M, small_N = subject.compressions()
    assert_close(small_M @ small_N, np.eye(rank(M)))
    U = image(H(M))
    assert_close(np.trace(small_M), np.trace(H(U) @ M @ U))
    assert_close(np.linalg.norm(small_N), np.linalg.norm(H(U) @ subject.N @ U))


@given(data=st.data(), ep=st.booleans())
def test_lem_XYAplus(dtype, data, ep):
    A, *_, subject = example(data, dtype, ep=ep)
    for space in [subject.kernel, subject.cokernel] if ep else [subject.kernel]:
        assert_same_span(np.hstack([meet(space, A), perp(A)]), space)
        assert_same_span(np.hstack([meet(space, A), perp(space)]), A)
    assert not ep or meet(subject.kernel, A).shape == meet(subject.cokernel, A).shape


@given(data=st.data())
def test_prop_pMp(dtype, data):
    *_, M, subject = example(data, dtype, ep=True, index_one=True)
    assert_same_number(subject.pdet("bases"), pdet(M))
    assert_same_number(subject.pdet("kernel_bases"), pdet(M))


@given(data=st.data())
def test_thm_pdet(dtype, data):
    A, _, _, M, subject = example(data, dtype, ep=True, index_one=True)
    assert_same_number(subject.pdet("kernels"), pdet(M))

    k = len(M) - rank(M)
    mix = data.draw(matrices(k, k + 2, rank=k, dtype=dtype, max_cond=10))
    X, Y = (np.hstack([meet(space, A), perp(A)]) @ mix for space in (kernel(M), perp(M)))
    assert_same_number(subject.pdet("kernels", kernel=X, cokernel=Y), pdet(M))


@given(data=st.data())
def test_prop_pdet_M_N(dtype, data):
    *_, M, subject = example(data, dtype, index_one=True)
    for formula in "eigenvalues", "bases", "compression", "N":
        assert_same_number(subject.pdet(formula), pdet(M))
    assert_same_number(det(subject.compressions()[0]), pdet(M))
    assert_same_number(1 / det(subject.N), pdet(M))


@given(data=st.data())
def test_cor_det_N(dtype, data):
    A, X, Y = data.draw(determinant_triples(dtype=dtype))
    identity = np.eye(len(A))
    P = identity - X @ pinv(H(Y) @ X) @ H(Y)
    left, right = determinant_identity(A, X, Y)
    assert_same_number(left, pdet(A) * pdet(H(Y) @ pinv(A) @ X))
    assert_same_number(right, pdet(H(Y) @ A @ pinv(A) @ X) * det(identity - P + A @ P))
    assert_same_number(left, right)


@pytest.mark.parametrize(
    ("broken", "hypothesis"),
    [
        ("ep", "A is EP"),
        ("complementary", "im X ⊕ (im Y)⊥ is the whole space"),
        ("invertible", "im X ⊕ A (im Y)⊥ is the whole space"),
        ("nullspace", "coker A ⊆ im X ∩ im Y"),
        ("aligned", "ker(A A† X) ∩ coim(A A† Y) = {0}"),
    ],
)
@given(data=st.data())
def test_cor_det_N_names_the_hypothesis_that_fails(broken, hypothesis, data):
    with pytest.raises(HypothesisError) as caught:
        determinant_identity(*data.draw(determinant_triples(broken=broken)))
    assert caught.value.hypothesis == hypothesis


@given(data=st.data())
def test_a_higher_index_leaves_only_the_definition_of_pdet(dtype, data):
    *_, M, subject = example(data, dtype, ep=True, index_one=False)
    core = image(M @ M)
    assert_same_number(subject.pdet(), det(H(core) @ M @ core))
    for formula in "bases", "kernel_bases", "kernels", "compression", "N":
        with pytest.raises(HypothesisError, match="ind M ≤ 1"):
            subject.pdet(formula)
    for method in subject.bott_duffin_form, subject.compressions:
        with pytest.raises(HypothesisError, match="ind M ≤ 1"):
            method()


@pytest.mark.parametrize("formula", ["kernel_bases", "kernels"])
@given(triple=triples(ep=False))
def test_the_kernel_formulas_need_an_ep_matrix(formula, triple):
    with pytest.raises(HypothesisError, match="A is EP"):
        SingularWoodbury(*triple).pdet(formula)
