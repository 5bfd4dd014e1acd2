"""Small tiles put small problems through the code that keeps large ones from crashing BLAS."""

import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from detkit_cy import logdet, loggdet
from detkit_cy._kernels import dense
from detkit_cy._kernels.monitor import Monitor

from support.precise import assert_determinant
from support.problems import DTYPES, KINDS, METHODS, gaussian, problem


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tile", [7, 16, 50, 4096])
@pytest.mark.parametrize("p", [2, 60, 120])
def test_tiled_determinants(rng, p, tile, kind, dtype):
    A, X = problem(rng, 131, p, kind, dtype)
    U = null_space(X.conj().T.astype(complex if A.dtype.kind == "c" else float))
    sign, value = np.linalg.slogdet(U.conj().T @ A @ U)
    expected = value + np.linalg.slogdet(X.conj().T @ X.astype(complex))[1], sign
    with Monitor(tile=tile):
        for method in METHODS:
            result = loggdet(A.copy(), X, method=method, overwrite_A=tile == 16)
            assert_determinant(result, expected, dtype, 131)
        assert_determinant(loggdet(A, X, U.astype(dtype), "comp"), expected, dtype, 131)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("tile", [1, 7, 40])
def test_tiled_operations(rng, tile, dtype):
    A, B = problem(rng, 53, 0, dtype=dtype)[0], gaussian(rng, (53, 61), dtype)
    L, factor = np.linalg.cholesky(A), np.asfortranarray(A)
    with Monitor(tile=tile):
        assert dense.cholesky(factor) == 0
        for result, expected in [
            (np.tril(factor), L),
            (dense.matmul(A, B), A @ B),
            (dense.matmul(B, B, adjoint_b=True), B @ B.conj().T),
            (dense.gram(B), B.conj().T @ B),
            (dense.solve_lower(factor, B), np.linalg.solve(L, B)),
            (dense.solve_lower(factor, B, adjoint=True), np.linalg.solve(L.conj().T, B)),
            (dense.multiply_lower(factor, B), L @ B),
            (dense.multiply_lower(factor, B, adjoint=True), L.conj().T @ B),
            (dense.lower_inverse(factor), np.linalg.inv(L)),
            (dense.cholesky_inverse(factor), np.linalg.inv(A)),
        ]:
            assert_allclose(result, expected, atol=1e-12)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (5, 0), (5, 1), (7, 4), (70, 40)])
def test_qr_and_products_take_any_layout(rng, shape, dtype):
    X = gaussian(rng, (2 * shape[0], 3 * shape[1]), dtype)[::-2, ::3]
    for given in X, np.ascontiguousarray(X), np.asfortranarray(X):
        Q, R = dense.householder_qr(given, 0, shape[1])
        atol = 1000 * np.finfo(dtype).eps
        assert not np.tril(R, -1).any()
        assert_allclose(dense.matmul(Q, R), X, atol=atol)
        assert_allclose(dense.matmul(given, Q, adjoint_a=True), R.conj().T, atol=atol)
        assert_allclose(dense.gram(given), X.conj().T @ X, atol=atol * shape[0])


@pytest.mark.parametrize(
    ("A", "error"),
    [
        (np.eye(3), ValueError),
        (np.eye(3, order="F")[:, ::-1], ValueError),
        (np.ones(3, [("A", float, 3), ("other", np.float32)])["A"].T, ValueError),
        (np.ones((3, 2), order="F"), ValueError),
        (np.eye(3, dtype=int, order="F"), TypeError),
        (np.eye(3, dtype=">f8", order="F"), TypeError),
        (np.broadcast_to(np.eye(3, order="F"), (3, 3)), TypeError),
    ],
)
@pytest.mark.parametrize("function", [dense.cholesky, dense.lu])
def test_what_cannot_be_factored_in_place_is_refused(function, A, error):
    with pytest.raises(error, match="Expected a"):
        function(A)


@pytest.mark.parametrize("tile", [8, 4096])
@pytest.mark.parametrize("minor", [1, 30, 64, 65, 299, 300])
def test_cholesky_reports_the_minor_that_fails(rng, tile, minor):
    A = np.asfortranarray(problem(rng, 300, 0)[0])
    A[minor - 1, minor - 1] = -1
    with Monitor(tile=tile):
        assert dense.cholesky(A) == minor


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_no_call_does_more_than_a_few_tiles_of_work(rng, method, kind):
    A, X = problem(rng, 600, 240, kind)
    done = [0]
    with Monitor(done.append, tile=128) as monitor:
        loggdet(A, X, method=method)
    steps = np.diff([*done, monitor.multiply_adds])
    assert len(steps) > 10
    assert steps.max() < 4 * 128**3


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_a_signal_stops_a_call_between_tiles():
    A = np.eye(1500)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    started = []

    def arm(_):
        if not started:
            started.append(signal.setitimer(signal.ITIMER_REAL, 1e-4))

    try:
        with Monitor(arm, tile=32) as monitor, pytest.raises(KeyboardInterrupt):
            logdet(A)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert 0 < monitor.multiply_adds < 1500**3 / 12
    assert logdet(2 * A).value == pytest.approx(1500 * np.log(2))


def test_progress_shows_a_bar(rng, capsys):
    A, X = problem(rng, 200, 5)
    with Monitor(tile=32):
        assert loggdet(A, X, progress=True) == loggdet(A, X)
    assert "100%" in capsys.readouterr().err
