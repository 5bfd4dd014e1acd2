"""SciPy's sparse matrices."""

from ._cholesky import SparseAnalysis as SparseAnalysis
from ._matrix import SparseMatrix as SparseMatrix
from ._triangle import reusing_analyses as reusing_analyses
