"""Factor a structure on X⊥ by the route that belongs to it."""

from detkit_cy.covariance._dask import DaskMatrix
from detkit_cy.covariance._low_rank import LowRankUpdate
from detkit_cy.covariance._schur import SchurFactor
from detkit_cy.covariance._sparse import SparseMatrix
from detkit_cy.covariance._structure import Structure, double, inverse_power
from detkit_cy.covariance._toeplitz import Toeplitz

from .._design import Design
from ._base import Restriction
from ._basis import Basis
from ._condition import ROUNDOFF, whitened
from ._penalized import Penalized


def factored_whole(A: Structure) -> bool:
    """Whether A must be positive definite everywhere, and not on X⊥ alone."""
    return isinstance(A, Toeplitz | DaskMatrix)


def restrict_structure(
    A: Structure,
    design: Design,
    name: str,
    *,
    roundoff: float = ROUNDOFF,
    check: bool = True,
    progress: bool = False,
) -> tuple[Restriction, float]:
    """Return the restriction of A and its condition, or raise LinAlgError if A is not positive.

    The condition is a mere bound where, times `roundoff`, it is far from alarming.
    """
    dtype = double(A.dtype, design._X.dtype)
    if isinstance(A, LowRankUpdate):
        restriction = Penalized(A._narrowed(), Basis(design, dtype, A._row_scale()), name)
        return restriction, restriction.condition(roundoff)
    if isinstance(A, Toeplitz):
        return whitened(SchurFactor(A.column, name), Basis(design, dtype, A._row_scale()), roundoff)
    if isinstance(A, SparseMatrix):
        from ._sparse import restrict_sparse

        return restrict_sparse(A, Basis(design, dtype, A._row_scale()), name, roundoff, check)
    from detkit_cy.covariance._tiled_factor import TiledFactor

    assert isinstance(A, DaskMatrix)
    factor = TiledFactor(A, name, check, progress)
    return whitened(factor, Basis(design, dtype, inverse_power(factor.deviations)), roundoff)
