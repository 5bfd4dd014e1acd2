"""Refuse a model whose variances the data cannot tell apart.

The parameters are identified if the matrices that they multiply in the covariance of the residuals
are linearly independent. A dependence among those matrices is one among their products with any
vector, and almost surely the reverse holds for a few random vectors.
"""

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._warn import warn
from detkit_cy.gp import IdentifiabilityWarning

from ._likelihood import along_levels
from ._model_frame import Term
from ._products import Products

# An eigenvalue below this, of a Gram matrix with a unit diagonal, is rounding.
_NULL = 1e-11
# A parameter takes part in a dependence if its squared share of the null space is above this.
_SHARE = 1e-6


def require_identified(products: Products, terms: list[Term]) -> None:
    """Raise if the fixed effects or the noise absorb a variance. Warn if only its split is open."""
    directions = [_symmetric_units(block.k) for block in products.blocks]
    owners = np.repeat(np.arange(len(terms)), list(map(len, directions)))
    rng, count = np.random.default_rng(0), len(owners)
    whole, projected = np.zeros((count + 1,) * 2), np.zeros((count + 1,) * 2)
    for _ in range(2 + max(block.k for block in products.blocks)):
        plain, trend = _grams(products, directions, rng)
        whole, projected = whole + plain, projected + plain - trend
        if not (null := _null_space(projected, whole.diagonal())).size:
            return

    def spell(null: Array) -> str:
        involved = np.unique(owners[(null[:count] ** 2).sum(axis=1) > _SHARE])
        return " and ".join(str(terms[t]) for t in involved)

    if (null[-1] ** 2).sum() > _SHARE:
        raise ValueError(
            f"The data cannot tell {spell(null @ null[-1:].T)} from the noise: the levels have too "
            "few rows for so many effects. Remove the term or some of its effects."
        )
    alone = _unprojected(products, directions, rng)
    if null.shape[1] > _null_space(alone, alone.diagonal()).shape[1]:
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
    moves = _moves(products, directions, scores)
    plain = np.empty((moves.shape[1] + 1,) * 2)
    plain[:-1, :-1] = dense.matmul(moves, products.times_s(moves), adjoint_a=True)
    plain[-1, :-1] = plain[:-1, -1] = dense.matmul(scores, moves, adjoint_a=True)[0]
    plain[-1, -1] = (v**2).sum()
    trend = np.zeros_like(plain)
    trend[:-1, :-1] = dense.gram(dense.matmul(products.border[:, :-1], moves, adjoint_a=True))
    return plain, trend


def _unprojected(products: Products, directions: list[Array], rng: np.random.Generator) -> Array:
    """Return the Gram matrix of the Vᵢv as if there were no fixed effects."""
    gram = np.zeros((sum(map(len, directions)),) * 2)
    for _ in range(2 + max(block.k for block in products.blocks)):
        moves = _moves(products, directions, products.gather(rng.uniform(-1, 1, (products.n, 1))))
        gram += dense.matmul(moves, products.times_s(moves), adjoint_a=True)
    return gram


def _moves(products: Products, directions: list[Array], scores: Array) -> Array:
    parts = [scores[block.span].reshape(block.k, -1) for block in products.blocks]
    return along_levels(products, directions, parts)


def _null_space(gram: Array, sizes: Array) -> Array:
    scale = np.sqrt(np.where(sizes > 0, sizes, 1))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return np.asarray(vectors[:, values < _NULL])


def _symmetric_units(k: int) -> Array:
    i, j = np.tril_indices(k)
    units = np.zeros((len(i), k, k))
    units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 1
    return units
