import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import block_diag

from detkit_cy.identities import HypothesisError, core_nilpotent, is_ep, matrix_index, pdet
from detkit_cy.strategies import ep_matrices, matrices_of_index, triples

from support.literal import (
    H,
    assert_close,
    assert_same_number,
    disguised_jordan,
    exact_pdet,
    rank,
)

scales = st.sampled_from([1e-300, 1e-150, 1, 1e150, 1e300])


@given(st.integers(1, 6).flatmap(lambda n: arrays(int, (n, n), elements=st.integers(-2, 2))))
def test_pdet_against_exact_arithmetic(A):
    assert_same_number(pdet(A), exact_pdet(A))


@given(st.data(), st.integers(0, 6), scales)
def test_index(data, index, scale):
    assert matrix_index(scale * data.draw(matrices_of_index(index))) == index


@pytest.mark.parametrize("blocks", [[1], [4], [3, 3, 1], [10]])
@pytest.mark.parametrize("cond", [1, 30])
def test_defective_zero_eigenvalues(rng, blocks, cond):
    for _ in range(10):
        A = disguised_jordan(rng, blocks, [2j, 3], cond, complex)
        assert matrix_index(A) == max(blocks)
        assert pdet(A) == pytest.approx(6j)
        assert pdet(disguised_jordan(rng, blocks, [], cond)) == 1


def test_small_eigenvalues_survive(rng):
    assert pdet(np.diag([1, 1e-11])) == pytest.approx(1e-11, rel=1e-12, abs=0)
    assert pdet(np.diag([1, 1e-11]), rtol=1e-8) == pytest.approx(1)
    assert pdet(np.diag([1, 2e-8, 1e-9]), rtol=1e-8) == pytest.approx(2e-8, rel=1e-12, abs=0)
    assert pdet(disguised_jordan(rng, [3], [1, 1e-6])) == pytest.approx(1e-6, rel=1e-6, abs=0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_determinant_out_of_range_needs_the_logarithm(scale):
    A = scale * np.diag([2, -3, 0])
    with pytest.raises(np.linalg.LinAlgError, match="log=True"):
        pdet(A)
    assert_close(pdet(A, log=True), (np.log(6) + 2 * np.log(scale), -1))


@given(ep_matrices(), scales)
def test_core_nilpotent(A, scale):
    assert is_ep(scale * A)
    U, C = core_nilpotent(scale * A)
    C = C / scale
    assert len(C) == rank(C) == rank(A)
    assert_close(H(U) @ U, np.eye(len(A)))
    assert_close(U @ block_diag(C, np.zeros((len(A) - len(C),) * 2)) @ H(U), A)


@given(triples(ep=False), scales)
def test_not_ep(triple, scale):
    assert not is_ep(scale * triple[0])
    with pytest.raises(HypothesisError, match="A is EP"):
        core_nilpotent(scale * triple[0])


def test_a_complex_symmetric_matrix_need_not_be_ep():
    assert not is_ep([[1, 1j], [1j, -1]])
