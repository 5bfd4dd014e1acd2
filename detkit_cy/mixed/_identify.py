"""Refuse a model whose variances the data cannot tell apart.

Each parameter multiplies a matrix Vᵢ in the covariance of the response. The test is on the Gram
matrix of their products Vᵢv with random vectors, as `_reml/_identifiability.py` explains.
"""

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._reml import null_space, unidentified
from detkit_cy._warn import warn
from detkit_cy.gp import IdentifiabilityWarning

from ._likelihood import along_levels
from ._model_frame import Term
from ._products import Products


def require_identified(products: Products, terms: list[Term]) -> None:
    """Raise if the fixed effects or the noise absorb a variance. Warn if only its split is open."""
    directions = [_symmetric_units(block.k) for block in products.blocks]
    owners = np.repeat(np.arange(len(terms)), list(map(len, directions)))
    rng, count = np.random.default_rng(0), len(owners)
    whole, projected = np.zeros((count + 1,) * 2), np.zeros((count + 1,) * 2)
    for _ in range(2 + max(block.k for block in products.blocks)):
        plain, trend = _grams(products, directions, rng)
        whole, projected = whole + plain, projected + plain - trend
        if not (null := null_space(projected, whole.diagonal())).size:
            return

    def spell(null: Array) -> str:
        involved = np.unique(owners[unidentified(null)[:count]])
        return " and ".join(str(terms[t]) for t in involved)

    if unidentified(null)[-1]:
        raise ValueError(
            f"The data cannot tell {spell(null @ null[-1:].T)} from the noise: the levels have too "
            "few rows for so many effects. Remove the term or some of its effects."
        )
    unprojected = _unprojected_gram(products, directions, rng)
    if null.shape[1] > null_space(unprojected).shape[1]:
        raise ValueError(
            f"The data cannot identify {spell(null)}: the fixed terms already give each level such "
            "an effect. Keep it either as a fixed or as a random term."
        )
    warn(
        f"The data cannot identify all the variances and correlations of {spell(null)}: other "
        "values give the same covariance of the response. The likelihood and the fixed effects are "
        "not affected. Remove a repeated term, or an effect that is constant within the levels.",
        IdentifiabilityWarning,
    )


def _grams(
    products: Products, directions: list[Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the Gram matrix of the Vᵢv and v, for a random v ⊥ X, and its part within X."""
    Q, v = products.data[:, :-1], rng.uniform(-1, 1, (products.n, 1))
    v -= dense.matmul(Q, dense.matmul(Q, v, adjoint_a=True))
    scores = products.gather(v)
    U = _level_products(products, directions, scores)
    plain = np.empty((U.shape[1] + 1,) * 2)
    plain[:-1, :-1] = dense.matmul(U, products.times_s(U), adjoint_a=True)
    plain[-1, :-1] = plain[:-1, -1] = dense.matmul(scores, U, adjoint_a=True)[0]
    plain[-1, -1] = (v**2).sum()
    trend = np.zeros_like(plain)
    trend[:-1, :-1] = dense.gram(dense.matmul(products.border[:, :-1], U, adjoint_a=True))
    return plain, trend


def _unprojected_gram(
    products: Products, directions: list[Array], rng: np.random.Generator
) -> Array:
    """Return the Gram matrix of the Vᵢv as if there were no fixed effects."""
    gram = np.zeros((sum(map(len, directions)),) * 2)
    for _ in range(2 + max(block.k for block in products.blocks)):
        U = _level_products(
            products, directions, products.gather(rng.uniform(-1, 1, (products.n, 1)))
        )
        gram += dense.matmul(U, products.times_s(U), adjoint_a=True)
    return gram


def _level_products(products: Products, directions: list[Array], scores: Array) -> Array:
    """Return the columns uᵢ with Vᵢv = Z uᵢ, given the scores Zᵀv."""
    parts = [scores[block.span].reshape(block.k, -1) for block in products.blocks]
    return along_levels(products, directions, parts)


def _symmetric_units(k: int) -> Array:
    """Return a basis of the symmetric matrices of order k, as a stack."""
    i, j = np.tril_indices(k)
    units = np.zeros((len(i), k, k))
    units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 1
    return units
