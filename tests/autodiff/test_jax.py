"""The JAX functions: their values, JAX's own check of derivatives, jit, vmap and failures."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from detkit_cy import Design
from detkit_cy.autodiff import _callback
from detkit_cy.autodiff import jax as ours

from support.differentiable import (
    DETERMINANTS,
    NUMPY,
    Textbook,
    along,
    arguments,
    scalar,
    symmetric,
)
from support.rounded import rounded_covariance
from support.structures import normal


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def gradient(name, count):
    return jax.grad(scalar(ours, name), tuple(range(count)))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, float) for name in NUMPY), *((name, complex) for name in DETERMINANTS)],
)
def test_values_and_the_check_by_differences(rng, name, dtype):
    given, function = arguments(rng, name, dtype), getattr(ours, name)
    assert_allclose(function(*given), NUMPY[name](*given), rtol=1e-13)
    function = symmetric(function) if name == "log_likelihood" else function
    check_grads(jax.jit(function), tuple(map(jnp.asarray, given)), order=1, eps=1e-6)


@pytest.mark.parametrize("name", ["logpdet", "log_likelihood"])
def test_vmap_over_any_argument_and_over_stacks(rng, name):
    problems = [arguments(rng, name, stack=(2,)) for _ in range(3)]
    if name == "log_likelihood":  # definite, so that any X will do
        problems = [(cov + 9 * X @ X.T, X, y) for cov, X, y in problems]
    count = len(problems[0])
    one = jax.jit(gradient(name, count))
    for axes in [(0, None, None)[:count], (None, 1, 0)[:count]]:
        batched = [
            parts[0] if axis is None else np.stack(parts, axis)
            for parts, axis in zip(zip(*problems, strict=True), axes, strict=True)
        ]
        results = jax.jit(jax.vmap(gradient(name, count), axes))(*batched)
        for k in range(3):
            given = [problems[0 if axis is None else k][j] for j, axis in enumerate(axes)]
            for result, wanted in zip(results, one(*given), strict=True):
                assert_allclose(result[k], wanted, rtol=1e-10, atol=1e-13)


def test_the_gradient_of_nested_vmaps_is_that_of_jax_itself(rng):
    A, X = arguments(rng, "loggdet", stack=(3,))[0], rng.standard_normal((2, 5, 2))

    def theirs(A, X):
        return jnp.linalg.slogdet(A)[1] + jnp.linalg.slogdet(X.T @ jnp.linalg.solve(A, X))[1]

    def gradients(f):
        table = jax.vmap(jax.vmap(f, (0, None)), (None, 0))
        return jax.jit(jax.grad(lambda A, X: (table(A, X) ** 2).sum(), (0, 1)))(A, X)

    mine = gradients(lambda A, X: ours.loggdet(A, X).value)
    for result, wanted in zip(mine, gradients(theirs), strict=True):
        assert_allclose(result, wanted, rtol=1e-8)


@pytest.mark.parametrize("name", ["loggdet", "log_likelihood"])
def test_single_precision(rng, name):
    given = arguments(rng, name, np.float32)
    function = jax.jit(gradient(name, len(given)))
    wanted = function(*(each.astype(float) for each in given))
    jax.config.update("jax_enable_x64", False)
    for result, right in zip(function(*given), wanted, strict=True):
        assert result.dtype == np.float32
        assert_allclose(result, right, rtol=1e-3, atol=1e-4)


def test_vectors_lists_designs_and_no_trend():
    A, y = np.diag([1, 2, 3]), np.array([1.0, 2, 3])
    assert ours.loggdet(A.tolist(), Design(np.ones(3))).value == pytest.approx(np.log(11))
    value, slope = jax.value_and_grad(ours.log_likelihood, 2)(A, None, y)
    assert value == pytest.approx(-(np.log(6 * (2 * np.pi) ** 3) + 6) / 2)
    assert_allclose(slope, -np.ones(3))
    assert jax.grad(lambda a: ours.logdet([[a, 1], [1, a]]).value)(2.0) == pytest.approx(4 / 3)


def test_a_failure_is_nan_for_that_member_alone():
    A = jnp.array([np.eye(3), np.diag([1, np.nan, 1]), np.diag([1.0, 0, 0]), -np.eye(3)])
    x = jnp.ones(3)
    for function, values in [
        (lambda A: ours.loggdet(A, x).value, [np.log(3), np.nan, -np.inf, np.log(3)]),
        (lambda A: ours.logpdet(A, x).value, [0, np.nan, np.nan, 0]),
        (lambda A: ours.log_likelihood(A, x, x), [-np.log(12 * np.pi**2) / 2, *[np.nan] * 3]),
    ]:
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(function)))(A)
        assert_allclose(value, values, atol=1e-14)
        assert_allclose(function(A), values, atol=1e-14)
        assert (np.isnan(slope).all(axis=(1, 2)) == ~np.isfinite(values)).all()


@pytest.mark.filterwarnings("ignore:Dropped column 1")
def test_dependent_columns_spoil_the_derivative_by_x_alone():
    A, X = jnp.diag(jnp.arange(1.0, 4)), jnp.ones((3, 2))
    assert np.isnan(ours.loggdet(A, X).value)
    for f in (lambda A, X: ours.logpdet(A, X).value, lambda A, X: ours.log_likelihood(A, X, A[1])):
        dA, dX = jax.jit(jax.grad(f, (0, 1)))(A, X)
        assert_allclose(dA, jax.jit(jax.grad(f))(A, X[:, 0]), atol=1e-14)
        assert np.isnan(dX).all()


@pytest.mark.parametrize(
    ("name", "dtype", "outer", "inner"),
    [
        ("log_likelihood", float, jax.jacfwd, jax.jacrev),
        ("log_likelihood", float, jax.jacrev, jax.jacrev),
        ("logpdet", complex, jax.jacfwd, jax.jacfwd),
        ("loggdet", float, jax.jacrev, jax.jacfwd),
    ],
)
def test_hessians_against_differences_of_the_textbook_formula(rng, name, dtype, outer, inner):
    given = arguments(rng, name, dtype)
    directions = [normal(rng, (2, *each.shape), dtype) for each in given]
    f, textbook = (along(scalar(each, name), given, directions) for each in (ours, Textbook(np)))
    steps = 2e-5 * np.eye(2)
    wanted = [
        [textbook(a + b) - textbook(a - b) - textbook(b - a) + textbook(-a - b) for a in steps]
        for b in steps
    ]
    assert_allclose(jax.jit(outer(inner(f)))(np.zeros(2)), np.divide(wanted, 4e-5**2), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Dropped column 1")
def test_higher_derivatives_by_a_scale_survive_dependent_columns():
    """With q = n - rank X, the likelihood of a Σ is -(q log a + yᵀMy / a) / 2 plus a constant."""
    X, y = jnp.ones((3, 2)), jnp.array([0.0, 2, 4])
    second = jax.grad(jax.grad(lambda a: ours.log_likelihood(a * jnp.eye(3), X, y)))
    found = jax.jit(jax.value_and_grad(second))(2.0)
    assert_allclose(found, [1 / 2**2 - 8 / 2**3, -2 / 2**3 + 24 / 2**4], rtol=1e-13)
    pseudo = jax.hessian(lambda a: ours.logpdet(a * jnp.eye(3), X).value)
    assert jax.jit(pseudo)(2.0) == pytest.approx(2 / 2**2)


@pytest.mark.parametrize("y_dtype", [np.float32, np.float64])
def test_a_float32_covariance_is_judged_in_float32(rng, y_dtype):
    cov, y = rounded_covariance(rng, 12), normal(rng, (12,), float).astype(y_dtype)
    value, slope = jax.jit(jax.value_and_grad(ours.log_likelihood))(cov, None, y)
    exact = (cov.astype(float) + cov.T) / 2
    weights = np.linalg.solve(exact, y)
    assert (value.dtype, slope.dtype) == (y_dtype, np.float32)
    assert_allclose(value, multivariate_normal(cov=exact).logpdf(y), rtol=1e-6)
    assert_allclose(slope, (np.outer(weights, weights) - np.linalg.inv(exact)) / 2, atol=1e-6)


def test_the_callback_for_old_releases_and_other_devices(rng, monkeypatch):
    given = [np.stack([each, 2 * each]) for each in arguments(rng, "log_likelihood")]
    wanted = jax.jit(jax.vmap(gradient("log_likelihood", 3)))(*given)
    monkeypatch.setattr(_callback, "_LENDS_BUFFERS", False)
    monkeypatch.setattr(ours, "call_host", _callback._call_host)
    found = jax.jit(jax.vmap(gradient("log_likelihood", 3)))(*given)
    for result, right in zip(found, wanted, strict=True):
        assert_allclose(result, right, rtol=1e-13)


CHAINS = """
import jax, jax.numpy as jnp
from detkit_cy.autodiff.jax import log_likelihood

t = jnp.linspace(0, 10, 400)

def f(length):
    cov = jnp.exp(-abs(t[:, None] - t) / length) + 0.1 * jnp.eye(400)
    return log_likelihood(cov, jnp.ones(400), jnp.sin(t))

chains = jax.pmap(jax.value_and_grad(f))
for step in range(10):
    values, slopes = jax.block_until_ready(chains(1.0 + step + jnp.arange(jax.device_count())))
    assert jnp.isfinite(values + slopes).all()
"""


@pytest.mark.skipif(not _callback._LENDS_BUFFERS, reason="this JAX gets a warning instead")
def test_parallel_chains_do_not_hang(tmp_path):
    """It takes a device for each of XLA's threads, and arrays that JAX copies in the background."""
    flags = f"--xla_force_host_platform_device_count={max(2, os.cpu_count())}"
    environment = {**os.environ, "XLA_FLAGS": flags}
    subprocess.run(
        [sys.executable, "-c", CHAINS], env=environment, cwd=tmp_path, timeout=300, check=True
    )


def test_what_is_known_before_the_numbers_raises():
    A, x = np.eye(3), np.ones(3)
    labelled = pd.DataFrame(A, list("abc"), list("abc")), pd.Series(x, list("cba"))
    for call, error, message in [
        (lambda: jax.jit(ours.logdet)(A[:2]), ValueError, "A must be square"),
        (lambda: ours.logdet(1.0), ValueError, "A must be square"),
        (lambda: ours.loggdet(A, x[:2]), ValueError, "one row for each row of A"),
        (lambda: ours.loggdet(A, A[None]), ValueError, "Use vmap"),
        (lambda: ours.log_likelihood(A, x, x[:2]), ValueError, "y has shape"),
        (lambda: ours.log_likelihood(A, x, 1j * x), TypeError, "must be real"),
        (lambda: ours.loggdet(*labelled), ValueError, "order"),
        (lambda: ours.log_likelihood(labelled[0], None, labelled[1]), ValueError, "order"),
        (lambda: ours.logdet(np.ma.masked_equal(A, 0)), ValueError, "masked"),
    ]:
        with pytest.raises(error, match=message):
            call()
