"""The PyTorch functions: their values, PyTorch's own check, vmap, compile and failures."""

from functools import partial
from importlib import import_module
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from detkit_cy import Design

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

torch = pytest.importorskip("torch")
ours = import_module("detkit_cy.autodiff.torch")


def leaves(given):
    return [torch.tensor(each, requires_grad=True) for each in given]


def gradients(function, given):
    given = leaves(given)
    return torch.autograd.grad(function(*given), given)


def assert_all_close(results, wanted, **tolerances):
    for result, right in zip(results, wanted, strict=True):
        torch.testing.assert_close(result, right, check_dtype=False, **tolerances)


@pytest.mark.parametrize("stack", [(), (2,)])
@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, float) for name in NUMPY), *((name, complex) for name in DETERMINANTS)],
)
def test_values_and_gradcheck(rng, name, dtype, stack):
    given, function = arguments(rng, name, dtype, stack), getattr(ours, name)
    if not stack:
        assert_allclose([each.item() for each in function(*given)], NUMPY[name](*given), rtol=1e-13)
    function = symmetric(function) if name == "log_likelihood" else function
    assert torch.autograd.gradcheck(function, leaves(given), check_batched_grad=True)
    assert torch.autograd.gradgradcheck(function, leaves(given), fast_mode=True)


@pytest.mark.parametrize("name", ["logpdet", "log_likelihood"])
def test_vmap_inside_and_outside_the_gradient(rng, name):
    problems = [arguments(rng, name, stack=(2,)) for _ in range(3)]
    if name == "log_likelihood":  # definite, so that any X will do
        problems = [(cov + 9 * X @ X.T, X, y) for cov, X, y in problems]
    count, f = len(problems[0]), scalar(ours, name)
    for axes in [(0, None, None)[:count], (None, 1, 0)[:count]]:
        batched = [
            parts[0] if axis is None else np.stack(parts, axis)
            for parts, axis in zip(zip(*problems, strict=True), axes, strict=True)
        ]
        each = [
            gradients(f, [problems[0 if axis is None else k][j] for j, axis in enumerate(axes)])
            for k in range(3)
        ]
        wanted = [torch.stack(parts) for parts in zip(*each, strict=True)]
        outside = torch.vmap(torch.func.grad(f, tuple(range(count))), axes)
        assert_all_close(outside(*map(torch.tensor, batched)), wanted)
        assert_all_close(
            gradients(lambda *given, axes=axes: torch.vmap(f, axes)(*given).sum(), batched),
            [w.sum(0) if a is None else w.movedim(0, a) for w, a in zip(wanted, axes, strict=True)],
        )


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
@pytest.mark.parametrize("name", ["logdet", "log_likelihood"])
def test_compile_makes_one_graph(rng, name):
    given, f = arguments(rng, name), scalar(ours, name)
    compiled = torch.compile(f, backend="aot_eager", fullgraph=True)
    assert_all_close(gradients(compiled, given), gradients(f, given))


@pytest.mark.parametrize("name", ["loggdet", "log_likelihood"])
def test_single_precision(rng, name):
    given, f = arguments(rng, name, np.float32), scalar(ours, name)
    assert f(*given).dtype == torch.float32
    wanted = gradients(f, [each.astype(float) for each in given])
    assert_all_close(gradients(f, given), wanted, rtol=1e-3, atol=1e-4)


def test_vectors_designs_lazy_conjugates_and_no_trend():
    A, y = torch.diag(torch.tensor([1, 2, 3])), np.array([1.0, 2, 3])
    assert ours.loggdet(A, Design(np.ones(3))).value.item() == pytest.approx(np.log(11))
    assert ours.logdet((1j * A).conj()).sign.item() == pytest.approx(1j)
    assert_allclose(gradients(lambda y: ours.log_likelihood(A, None, y), [y])[0].numpy(), -1)


def test_a_zero_determinant_has_nan_derivatives():
    A = np.diag([1.0, 0, 0])
    assert ours.logdet(leaves([A])[0]).value == -np.inf
    assert gradients(lambda A: ours.logdet(A).value, [A])[0].isnan().all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("loggdet", float), ("loggdet", complex), ("logpdet", complex), ("log_likelihood", float)],
)
def test_hessians_are_those_of_the_bordered_matrix(rng, name, dtype):
    """PyTorch differentiates the textbook formula itself, along two directions in all arguments."""
    given = list(map(torch.tensor, arguments(rng, name, dtype)))
    directions = [torch.tensor(normal(rng, (2, *each.shape), dtype)) for each in given]
    f, textbook = (along(scalar(each, name), given, directions) for each in (ours, Textbook(torch)))
    origin, func = torch.zeros(2, dtype=torch.float64), torch.func
    wanted = torch.autograd.functional.hessian(textbook, origin)
    found = [
        torch.autograd.functional.hessian(f, origin),
        torch.autograd.functional.hessian(f, origin, vectorize=True),
        *(
            outer(inner(f))(origin)
            for outer, inner in product([func.jacfwd, func.jacrev], repeat=2)
        ),
    ]
    assert_all_close(found, [wanted] * 6, rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("ignore:Dropped column 1")
def test_higher_derivatives_by_a_scale_survive_dependent_columns():
    """With q = n - rank X, the likelihood of a Σ is -(q log a + yᵀMy / a) / 2 plus a constant."""
    X, y, grad = torch.ones(3, 2), torch.tensor([0.0, 2, 4]), torch.func.grad
    second = grad(grad(lambda a: ours.log_likelihood(a * torch.eye(3), X, y)))
    found = [second(torch.tensor(2.0)).item(), grad(second)(torch.tensor(2.0)).item()]
    assert_allclose(found, [1 / 2**2 - 8 / 2**3, -2 / 2**3 + 24 / 2**4], rtol=1e-6)


@pytest.mark.parametrize(("name", "dtype"), [("logdet", complex), ("log_likelihood", float)])
def test_results_may_be_changed_in_place(rng, name, dtype):
    def total(*given, in_place):
        results = getattr(ours, name)(*given)
        results = results if name == "logdet" else [results]
        return sum((each.mul_(3) if in_place else 3 * each).real.sum() for each in results)

    given = arguments(rng, name, dtype)
    assert_all_close(*(gradients(partial(total, in_place=flag), given) for flag in (True, False)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
def test_a_compiled_vmap_has_a_gradient():
    def total(a):
        return torch.vmap(lambda s: ours.logdet(s * torch.eye(3)).value)(a).sum()

    compiled = torch.compile(total, backend="aot_eager", fullgraph=True)
    assert_allclose(gradients(compiled, [[2.0, 3.0]])[0].numpy(), [3 / 2, 3 / 3], rtol=1e-6)


@pytest.mark.parametrize("y_dtype", [np.float32, np.float64])
def test_a_float32_covariance_is_judged_in_float32(rng, y_dtype):
    cov, y = rounded_covariance(rng, 12), normal(rng, (12,), float).astype(y_dtype)
    exact = (cov.astype(float) + cov.T) / 2
    weights = np.linalg.solve(exact, y)
    (slope,) = gradients(lambda cov: ours.log_likelihood(cov, None, y), [cov])
    assert_allclose(slope.numpy(), (np.outer(weights, weights) - np.linalg.inv(exact)) / 2, 0, 1e-6)


def test_failures_raise():
    A, x = torch.eye(3, requires_grad=True), torch.ones(3)
    for call, error, message in [
        (lambda: ours.logdet(A * np.nan), ValueError, r"A\[0, 0\] is nan"),
        (lambda: ours.logpdet(0 * A, x), np.linalg.LinAlgError, "M does not exist"),
        (lambda: ours.log_likelihood(-A, x, x), np.linalg.LinAlgError, "not positive definite"),
        (lambda: ours.log_likelihood(A, x, 1j * x), TypeError, "must be real"),
        (lambda: ours.loggdet(A, x[:2]), ValueError, "one row for each row of A"),
        (lambda: ours.logdet(A.to("meta")), ValueError, r"A.cpu\(\)"),
    ]:
        with pytest.raises(error, match=message):
            call()
