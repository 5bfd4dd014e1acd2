"""The restricted likelihood beside SciPy by hand, and its gradient beside JAX's own Cholesky.

X has three columns. Needs JAX. Orders may be given as arguments, in place of those in SIZES.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular

from detkit_cy import gp, loggdet, loggdet_gradient
from detkit_cy.autodiff.jax import log_likelihood

from timing import compare, dgemm_rate, environment, verdict

SIZES, P = (16, 37, 150, 600, 2048, 4096), 3
# For each of our calls: the peer, and how many times its speed is wanted at some orders.
TARGETS = {
    "RestrictedNormal": ("SciPy", {37: 1.5, 150: 1.5, 600: 1.5}),
    "log_likelihood": ("SciPy", {37: 4, 150: 2.5, 600: 2}),
    "autodiff.jax": ("JAX's Cholesky", {37: 0.67, 150: 2, 600: 3}),
}
# The operations that each call needs at least, over n³.
FLOPS = dict.fromkeys(["RestrictedNormal", "log_likelihood", "loggdet"], 1 / 3)
FLOPS |= dict.fromkeys(["autodiff.jax", "loggdet_gradient"], 1)


def problem(n):
    rng = np.random.default_rng(n)
    t = rng.random(n)
    cov = np.exp(-abs(t - t[:, None]) / 0.1) + 0.1 * np.eye(n)
    return cov, np.vander(t, P), rng.standard_normal(n)


def from_diagonals(xp, outer, inner):
    """The likelihood, from the Cholesky factors of Σ and of [X y]ᵀΣ⁻¹[X y]."""
    log_gdet = 2 * (xp.log(outer).sum() + xp.log(inner[:-1]).sum())
    return -((len(outer) - P) * np.log(2 * np.pi) + log_gdet + inner[-1] ** 2) / 2


def by_scipy(cov, X, y):
    """As an expert writes it: it checks nothing, and the transpose spares LAPACK a reordering."""
    L = scipy.linalg.cholesky(cov.T, lower=True, check_finite=False)
    W = scipy.linalg.solve_triangular(L, np.column_stack([X, y]), lower=True, check_finite=False)
    gram = scipy.linalg.blas.dsyrk(1.0, W, trans=True)
    R = scipy.linalg.cholesky(gram, check_finite=False)
    return from_diagonals(np, L.diagonal(), R.diagonal())


def by_jax(cov, X, y):
    L = jnp.linalg.cholesky(cov)
    W = solve_triangular(L, jnp.column_stack([X, y]), lower=True)
    return from_diagonals(jnp, L.diagonal(), jnp.linalg.cholesky(W.T @ W).diagonal())


def contenders(cov, X, y):
    """Return the calls to time, once they have agreed."""
    arrays = [jnp.asarray(each) for each in (cov, X, y)]

    def with_gradient(function):
        compiled = jax.jit(jax.value_and_grad(function))
        return lambda: jax.block_until_ready(compiled(*arrays))

    plain = {
        "SciPy": lambda: by_scipy(cov, X, y),
        "RestrictedNormal": lambda: gp.RestrictedNormal(cov, X).log_likelihood(y),
        "log_likelihood": lambda: gp.log_likelihood(cov, X, y),
    }
    ours, theirs = with_gradient(log_likelihood), with_gradient(by_jax)
    (value, gradient), (their_value, their_gradient) = ours(), theirs()
    np.testing.assert_allclose([their_value, *(f() for f in plain.values())], value, rtol=1e-10)
    np.testing.assert_allclose(gradient, their_gradient, atol=1e-8)
    return plain | {
        "loggdet": lambda: loggdet(cov, X),
        "loggdet_gradient": lambda: loggdet_gradient(cov, X),
        "autodiff.jax": ours,
        "JAX's Cholesky": theirs,
    }


def main():
    jax.config.update("jax_enable_x64", True)
    rate, met = dgemm_rate(), []
    print(f"{environment()}, JAX {jax.__version__}; dgemm runs at {rate / 1e9:.0f} Gflop/s")
    for n in map(int, sys.argv[1:] or SIZES):
        times = compare(contenders(*problem(n)), rounds=3 if n <= 2048 else 1, seconds=0.1)
        print(f"\nn = {n}")
        for name, seconds in times.items():
            line = f"  {name:18}{1e3 * seconds:10.4g} ms"
            if name in FLOPS:
                line += f"{FLOPS[name] * n**3 / seconds / rate:7.1%} of dgemm's rate"
            if name in TARGETS:
                line += f", {times[TARGETS[name][0]] / seconds:.2f} times the peer's speed"
            print(line, flush=True)
        for name, (peer, wanted) in TARGETS.items():
            if n in wanted:
                met.append(verdict(f"{peer} / {name}", times[peer] / times[name], wanted[n]))
        ratio = times["loggdet_gradient"] / times["loggdet"]
        met.append(verdict("loggdet_gradient / loggdet", ratio, 5, at_most=True))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
