"""The methods agree, and gdet has the invariances that its definition implies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detkit_cy import Design, logdet, loggdet, logpdet

from support.problems import KINDS, METHODS, gaussian, problem, unitary

methods = st.sampled_from(METHODS)


@st.composite
def problems(draw):
    """(A, X, a generator for further draws)."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.integers(1, 48))
    p, kind = draw(st.integers(0, n)), draw(st.sampled_from(KINDS))
    return *problem(rng, n, p, kind, draw(st.sampled_from([float, complex]))), rng


def assert_same(result, value, sign):
    assert result == (pytest.approx(value, abs=1e-9, rel=1e-13), pytest.approx(sign, abs=1e-9))


@given(problems(), methods, st.sampled_from([np.asarray, Design]))
def test_methods_agree_with_the_formula(drawn, method, prepare):
    A, X, _ = drawn
    first, second = np.linalg.slogdet(A), np.linalg.slogdet(X.conj().T @ np.linalg.solve(A, X))
    assert_same(loggdet(A, prepare(X), method=method), first[1] + second[1], first[0] * second[0])


@given(problems(), methods)
def test_a_change_of_basis_of_x(drawn, method):
    A, X, rng = drawn
    scales = 10.0 ** rng.uniform(-100, 100, X.shape[1])
    moved = X @ unitary(rng, X.shape[1], X.dtype) * scales
    value, sign = loggdet(A, X)
    assert_same(loggdet(A, moved, method=method), value + 2 * np.log(scales).sum(), sign)
    assert_same(logpdet(A, moved, method=method), *logpdet(A, X))


@given(problems(), methods)
def test_a_rotation(drawn, method):
    A, X, rng = drawn
    Q = unitary(rng, len(A), A.dtype)
    assert_same(loggdet(Q @ A @ Q.conj().T, Q @ X, method=method), *loggdet(A, X))


@given(problems(), methods, st.integers(0, 60))
def test_a_change_of_units(drawn, method, decades):
    A, X, rng = drawn
    d = 10.0 ** rng.uniform(-decades, decades, (len(A), 1))
    value, sign = loggdet(A, X)
    assert_same(loggdet(d * A * d.T, d * X, method=method), value + 2 * np.log(d).sum(), sign)


@given(problems(), st.sampled_from(["auto", "elim", "proj", "comp"]))
def test_only_the_compression_matters(drawn, method):
    A, X, rng = drawn
    C, D = gaussian(rng, (2, *X.shape), A.dtype)
    assert_same(loggdet(A + X @ C.conj().T + D @ X.conj().T, X, method=method), *loggdet(A, X))


@given(problems(), methods)
def test_the_adjoint_conjugates_the_sign(drawn, method):
    A, X, _ = drawn
    value, sign = loggdet(A, X)
    assert_same(loggdet(A.conj().T, X, method=method), value, np.conj(sign))


@given(problems())
def test_logdet_of_a_product(drawn):
    A, _, rng = drawn
    B = problem(rng, len(A), 0, "general", A.dtype)[0]
    first, second = logdet(A), logdet(B)
    assert_same(logdet(A @ B), first.value + second.value, first.sign * second.sign)
