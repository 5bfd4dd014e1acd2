"""Refuse a model whose variances the data cannot tell apart.

Each parameter multiplies a matrix Vᵢ in the covariance of the response. The test is on the Gram
matrix of their products Vᵢv with random vectors, as `_reml/_identifiability.py` explains.
"""

from functools import partial

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import project_out
from detkit_cy._reml import null_space, unidentified
from detkit_cy._warn import warn
from detkit_cy.gp import IdentifiabilityWarning

from ._likelihood import along_levels, symmetric_units
from ._model_frame import ModelFrame
from ._products import Products
from ._residual import ResidualTerm


def require_identified(products: Products, model: ModelFrame) -> None:
    """Raise if the fixed effects or the noise absorb a variance. Warn if only its split is open."""
    terms, sizes = model.terms, [block.k for block in products.blocks]
    directions = list(map(symmetric_units, sizes))
    owners = np.arange(len(terms)).repeat([len(units) for units in directions])
    rng, count = np.random.default_rng(0), len(owners)
    whole, projected = np.zeros((2, *[count + len(products.phi) + 1] * 2))
    Q, border = products.data[:, :-1], products.border[:, :-1]
    if model.residual is not None:
        Q = dense.householder_qr(Q, 0, products.p)[0]
        border = products.gather(Q)
        sizes.append(len(model.residual.visits) if model.residual.term.kind == "us" else 2)
    for _ in range(2 + max(sizes, default=0)):
        plain, trend = _grams(products, Q, border, directions, rng)
        whole, projected = whole + plain, projected + plain - trend
        if not (null := null_space(projected, whole.diagonal())).size:
            return

    def spell(null: Array) -> str:
        involved = np.unique(owners[unidentified(null)[:count]])
        return " and ".join(str(terms[t]) for t in involved)

    if model.residual is not None and unidentified(null)[count:].any():
        raise ValueError(_why_not(model.residual.term, spell(null @ null[count:].T)))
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


def _why_not(residual: ResidualTerm, terms: str) -> str:
    if terms:
        return (
            f"The data cannot tell {terms} from residual={str(residual)!r}: the random term "
            "duplicates a covariance that the structure already has. Remove the term, or use a "
            "simpler structure."
        )
    return (
        f"The data cannot identify residual={str(residual)!r}: the fixed terms absorb one of its "
        f"variances or correlations. A level of {residual.visit!r} may have too few rows, or each "
        "subject a fixed effect. Drop that level or that term, or use a simpler structure."
    )


def _grams(
    products: Products, Q: Array, border: Array, directions: list[Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the Gram matrix of the Vᵢv and v, for a random v ⊥ X, and its part within X.

    Q is an orthonormal basis of X, and `border` is ZᵀQ.
    """
    noise = v = project_out(Q, rng.uniform(-1, 1, (len(Q), 1)))
    if products.residual is not None:
        noise = np.hstack([products.residual.derivative_products(v), v])
    scores = products.gather(noise)
    U = _level_products(products, directions, scores[:, -1:])
    inner = partial(dense.matmul, adjoint_a=True)
    cross = inner(U, scores)
    of_terms = np.hstack([inner(U, products.times_s(U)), cross])
    plain = np.vstack([of_terms, np.hstack([cross.T, dense.gram(noise)])])
    return plain, dense.gram(np.hstack([inner(border, U), inner(Q, noise)]))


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
