"""Covariances that factor themselves, accepted wherever a dense matrix is.

SciPy sparse matrices and Dask arrays need no wrapper: pass them as they are.
"""

from detkit_cy._linalg import Factor
from detkit_cy._state import publish

from ._adapt import as_covariance as as_covariance
from ._adapt import as_structure as as_structure
from ._adapt import multiplies as multiplies
from ._adapt import require_symmetric as require_symmetric
from ._adapt import restrict as restrict
from ._adapt import unwrapped as unwrapped
from ._block_diagonal import BlockDiagonal
from ._dense import refusal as refusal
from ._determinant import dense_only as dense_only
from ._determinant import design_for as design_for
from ._determinant import determinant as determinant
from ._interface import Covariance
from ._kronecker import Kronecker
from ._low_rank import LowRankUpdate
from ._sparse import SparseAnalysis as SparseAnalysis
from ._sparse import reusing_analyses as reusing_analyses
from ._structure import Structure as Structure
from ._toeplitz import Toeplitz
from ._vecchia import Vecchia
from ._vecchia import with_pattern as with_pattern

__all__ = [
    "BlockDiagonal",
    "Covariance",
    "Factor",
    "Kronecker",
    "LowRankUpdate",
    "Toeplitz",
    "Vecchia",
]

publish(__name__)
