"""The value and gradient of loggdet, beside JAX and PyTorch differentiating their own Cholesky.

Needs JAX, and reports PyTorch if it is installed. `--plot` redraws the figure of docs/gradients.md.
"""

import sys
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from detkit_cy import loggdet_gradient
from detkit_cy.autodiff.jax import loggdet

from timing import compare, environment, verdict

N, P = 2048, 20


def in_jax(A, X):
    def own(A, X):
        L = jnp.linalg.cholesky(A)
        Y = solve_triangular(L, X, lower=True)
        return 2 * (
            jnp.log(L.diagonal()).sum() + jnp.log(jnp.linalg.cholesky(Y.T @ Y).diagonal()).sum()
        )

    def call(function):
        compiled = jax.jit(jax.value_and_grad(function, (0, 1)))
        return lambda: jax.block_until_ready(compiled(*arrays))

    arrays = jnp.asarray(A), jnp.asarray(X)
    return {"autodiff.jax": call(lambda A, X: loggdet(A, X).value), "JAX's Cholesky": call(own)}


def in_torch(A, X):
    import torch

    from detkit_cy.autodiff.torch import loggdet

    def own(A, X):
        L = torch.linalg.cholesky(A)
        Y = torch.linalg.solve_triangular(L, X, upper=False)
        return 2 * (
            L.diagonal().log().sum() + torch.linalg.cholesky(Y.T @ Y).diagonal().log().sum()
        )

    def call(function):
        value = function(*tensors)
        return value.detach(), torch.autograd.grad(value, tensors)

    tensors = torch.tensor(A, requires_grad=True), torch.tensor(X, requires_grad=True)
    return {
        "autodiff.torch": lambda: call(lambda A, X: loggdet(A, X).value),
        "PyTorch's Cholesky": lambda: call(own),
    }


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    t, X = rng.random(N), rng.standard_normal((N, P))
    A = np.exp(-abs(t - t[:, None]) / 0.1) + 0.1 * np.eye(N)
    contenders = in_jax(A, X) | (in_torch(A, X) if find_spec("torch") else {})
    value, _, *derivatives = loggdet_gradient(A, X)
    for function in contenders.values():
        result, gradients = function()
        assert np.isclose(float(result), value, rtol=1e-11)
        for theirs, ours in zip(gradients, derivatives, strict=True):
            np.testing.assert_allclose(np.asarray(theirs), ours, atol=1e-9)

    times = compare({"loggdet_gradient": lambda: loggdet_gradient(A, X)} | contenders)
    print(f"{environment()}, JAX {jax.__version__}; n = {N}, p = {P}")
    for name, seconds in times.items():
        print(f"{name:20} {seconds:.3f} s")
    if "--plot" in sys.argv:
        import plots

        seconds = {name: [time] for name, time in times.items()}
        plots.bars("gradients", [f"n = {N}, p = {P}"], seconds, title="loggdet and its gradient")
    return verdict("JAX's Cholesky / ours", times["JAX's Cholesky"] / times["autodiff.jax"], 3)


if __name__ == "__main__":
    sys.exit(not main())
