"""The data split in two, by rows or by subspaces."""

from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array, require_finite
from detkit_cy._kernels import dense
from detkit_cy._linalg import Design, Restriction, squared_norms, unit_vectors

from ._rows import Rows


class Decomposition(NamedTuple):
    """The result of `RestrictedNormal.decompose`: yᵀMy = conditional + marginal.

    Attributes
    ----------
    first, second : ndarray
        y₁ and y₂, the parts of y = y₁ + y₂ in the two subspaces.
    mean : ndarray
        μ, the mean of y₁ given y₂.
    conditional : float or ndarray
        (y₁ - μ)ᵀ M (y₁ - μ).
    marginal : float or ndarray
        y₂ᵀ M' y₂, where M' is the marginal precision of y₂.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import RestrictedNormal
    >>> parts = RestrictedNormal(np.eye(3), np.ones(3)).decompose([5, 1, 3], [1, 0, 0])
    >>> print(f"{parts.first[0]:.1f} {parts.mean[0]:.1f}")
    5.0 2.0
    """

    first: Array
    second: Array
    mean: Array
    conditional: Any
    marginal: Any


def conditional(restriction: Restriction, rows: Rows, y: Any, chosen: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of y[chosen] given the rest."""
    Y, back = rows.columns(y, check=False)
    Y = Y.copy()
    Y[chosen] = 0
    require_finite(Y[back], "y")
    if rows.rank:
        # Start from the trend of the rest, since a gap in a large trend would cost digits.
        X, others = rows.design.independent, np.setdiff1d(np.arange(rows.n), chosen)
        if len(others) < rows.rank or (design := Design(X[others])).aliased:
            raise np.linalg.LinAlgError(
                "X loses rank without these rows, so the others do not determine the trend there "
                "and the conditional distribution is improper. Select fewer rows."
            )
        basis = Rows(design).basis
        Y[chosen] = dense.matmul(basis.coordinates(X[chosen]), basis.split(Y[others])[0])
    L, fit, _ = _regress(restriction, unit_vectors(rows.n, chosen), Y)
    return (Y[chosen] - fit)[back], dense.cholesky_inverse(L)


def decompose(
    restriction: Restriction, rows: Rows, y: Any, first: Any, second: Any
) -> Decomposition:
    """Split y and yᵀMy over the spans of `first` and `second`."""
    (Y, back), first = rows.columns(y), rows.columns(first, "first")[0]
    count = first.shape[1]
    if Design(np.hstack([rows.design.independent, first])).aliased:
        raise np.linalg.LinAlgError(
            "The columns of first and of X are dependent, so the conditional distribution is "
            "improper. Pass a basis of a subspace that meets the span of X at zero alone."
        )
    Q = dense.householder_qr(first, 0, count)[0]
    if second is None:
        Y1 = dense.matmul(Q, dense.matmul(Q, Y, adjoint_a=True))
    else:
        both = np.hstack([Q, rows.columns(second, "second")[0]])
        if both.shape[1] != rows.n or Design(both).aliased:
            raise np.linalg.LinAlgError(
                f"first and second are not complementary: they must have {rows.n} independent "
                "columns between them. Leave out second to get the orthogonal complement."
            )
        rotation, R = dense.householder_qr(both, 0, rows.n)  # unlike LU, this cannot grow
        weights = dense.solve_lower(R.T, dense.matmul(rotation, Y, adjoint_a=True), adjoint=True)
        Y1 = dense.matmul(Q, weights[:count])
    _, fit, (explained, left) = _regress(restriction, Q, Y)
    parts = Y1, Y - Y1, Y1 - dense.matmul(Q, fit), explained, left
    return Decomposition(*(part[back][()] for part in parts))


def _regress(restriction: Restriction, Z: Array, Y: Array) -> tuple[Array, Array, list[Array]]:
    """Minimize (Y - Z C)ᵀM(Y - Z C). Return L with L Lᵀ = ZᵀMZ, C, and the two parts of YᵀMY."""
    Q, R = dense.householder_qr(restriction.whiten(Z), 0, Z.shape[1])
    white = restriction.whiten(Y)
    along = dense.matmul(Q, white, adjoint_a=True)
    parts = [squared_norms(along), squared_norms(white - dense.matmul(Q, along))]
    return R.T, dense.solve_lower(R.T, along, adjoint=True), parts
