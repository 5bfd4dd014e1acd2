"""The classical Woodbury identity and matrix determinant lemma."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

from .._input import Array, as_array, require_square
from ._arguments import as_triple, match_axes
from ._errors import require
from ._qr import det
from ._rank import RankRule
from ._scaling import Determinant, adjoint, difference, norm, normalize, rescale


def woodbury(
    A: ArrayLike,
    X: ArrayLike,
    B: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    rtol: float | None = None,
) -> Array:
    """Return the inverse of ``A + X B Yᴴ`` by the Woodbury identity.

    ``A⁻¹ − A⁻¹ X (B⁻¹ + Yᴴ A⁻¹ X)⁻¹ Yᴴ A⁻¹``. The update is first reduced to its rank, so B may
    be singular or rectangular.

    Parameters
    ----------
    A : (n, n) array_like
    X : (n, p) or (n,) array_like
    B : (p, q) array_like, or a number if p = q = 1
    Y : (n, q) or (n,) array_like, optional
        X by default.
    rtol : float, optional
        Relative cut-off of the rank rule.

    Returns
    -------
    (n, n) ndarray

    Raises
    ------
    HypothesisError
        If A or ``A + X B Yᴴ`` is singular.

    Examples
    --------
    >>> from detkit_cy.identities import woodbury
    >>> woodbury([[1, 0], [0, 1]], [1, 1], 2).round(4).tolist()
    [[0.6, -0.4], [-0.4, 0.6]]
    """
    update = _Update(A, X, B, Y, rtol)
    require(
        update.capacitance.is_invertible,
        "A + X B Yᴴ is non-singular",
        "B⁻¹ + Yᴴ A⁻¹ X is singular, so there is no inverse.",
    )
    inverse = update.inverse
    correction = inverse @ update.X @ update.capacitance.pinv @ adjoint(update.Y) @ inverse
    return rescale(difference(inverse, correction, "the Woodbury identity"), -update.exponent)


def determinant_lemma(
    A: ArrayLike,
    X: ArrayLike,
    B: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    rtol: float | None = None,
    log: bool = False,
) -> Any:
    """Return the determinant of ``A + X B Yᴴ`` by the matrix determinant lemma.

    ``det(A) det(B) det(B⁻¹ + Yᴴ A⁻¹ X)``, or exactly 0 if the last matrix is singular.

    Parameters
    ----------
    A, X, B, Y : array_like
        As for `woodbury`. Y is X by default.
    rtol : float, optional
        Relative cut-off of the rank rule.
    log : bool
        Return ``(log |det|, sign)``, which cannot overflow.

    Returns
    -------
    float or complex, or a pair if `log`

    Raises
    ------
    HypothesisError
        If A is singular.

    Examples
    --------
    >>> from detkit_cy.identities import determinant_lemma
    >>> print(f"{determinant_lemma([[1, 0], [0, 1]], [1, 1], 2):.4f}")
    5.0000
    """
    update = _Update(A, X, B, Y, rtol)
    if not update.capacitance.is_invertible:
        return Determinant(-math.inf, 0.0).result(log)
    product = det(update.A) * update.det_B * det(update.capacitance.truncated)
    return product.doubled(update.exponent * len(update.A)).result(log)


class _Update:
    """The same sum with a diagonal B, scaled so that B⁻¹ + Yᴴ A⁻¹ X has entries of size 1."""

    def __init__(self, A: object, X: object, B: object, Y: object, rtol: float | None) -> None:
        match_axes((X, "X", 1), (B, "B", 0))
        match_axes((X if Y is None else Y, "Y", 1), (B, "B", 1))
        A, X, Y = as_triple(A, X, Y)
        require_square(A.shape, "A")
        B = np.atleast_2d(as_array(B, "B"))
        if B.shape != (X.shape[1], Y.shape[1]):
            raise ValueError(
                f"B has shape {B.shape}, but X and Y have shapes {X.shape} and {Y.shape}. "
                f"Pass B of shape {(X.shape[1], Y.shape[1])}."
            )
        rule = RankRule.of(rtol, A, X, B, Y)
        self.A, self.exponent = normalize(A)
        split = rule.split(self.A, "A")
        require(split.is_invertible, "A is non-singular", "For a singular A see SingularWoodbury.")
        self.inverse = split.pinv

        (X, x), (B, b), (Y, y) = normalize(X), normalize(B), normalize(Y)
        size = norm(abs(X) @ abs(B) @ abs(Y).T)
        term = rule.split_product(X @ B @ adjoint(Y), size, 1.0)
        reach = norm(self.inverse)
        strength = np.log(term.values * reach) + (x + b + y - self.exponent) * math.log(2)
        weights = np.sqrt(expit(strength) / reach)
        self.X, self.Y = term.image.basis * weights, term.coimage.basis * weights
        self.det_B = Determinant(-float(log_expit(-strength).sum()))

        capacitance = np.diag(expit(-strength)) + adjoint(self.Y) @ self.inverse @ self.X
        suspects = rule.screen(capacitance, 1.0, 1 + split.gain)
        # The error of A⁻¹ matters only as far as A⁻¹ stretches the suspect directions.
        right = norm(self.inverse @ self.X @ suspects.kernel.basis)
        left = norm(adjoint(self.Y @ suspects.cokernel.basis) @ self.inverse)
        self.capacitance = rule.split_product(capacitance, 1.0, 2 + split.size * left * right)
