"""Symmetric matrices, dense or structured, that are multiplied but not factored."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from detkit_cy._input import Array, as_array, as_reals, require_square
from detkit_cy._kernels import dense
from detkit_cy._kernels.scaled import widened
from detkit_cy._labels import square_labels
from detkit_cy._limits import require_memory
from detkit_cy.covariance import as_covariance, as_structure, require_symmetric

from ._rows import Rows


def as_double(A: Any, name: str) -> Array:
    """Return a real array in float64. A matrix that was symmetric in float32 stays so."""
    array = as_array(A, name, check=False)
    if array.dtype.char == "d":
        return array
    if array.dtype.char == "f" and array.ndim > 1 and array.shape[-1] == array.shape[-2]:
        return widened(array)
    return as_reals(array, name, check=False)


def as_matrix(A: Any, name: str, rows: Rows | None = None, *, copy: bool = False) -> Any:
    """Return a square A as a contiguous float64 array, or as a structure, which never changes."""
    matrix: Any = as_structure(A, name)
    if matrix is None:
        matrix = as_double(A, name)
        if copy or not matrix.flags.forc:
            require_memory(matrix.nbytes, f"A copy of {name}", "Use detkit_cy.covariance.")
            matrix = np.array(matrix)
        require_square(matrix.shape, name)
        if matrix is not A:
            square_labels(A, name)
    if rows is not None:
        if matrix.shape[0] != rows.n:
            raise ValueError(
                f"{name} has shape {matrix.shape}, but there are {rows.n} observations. "
                "Give it one row and one column for each."
            )
        rows.match(A, name)
    return matrix


def as_symmetric(A: Any, name: str, rows: Rows | None = None, *, copy: bool = False) -> Any:
    """As `as_matrix`, and check that it is finite and symmetric."""
    matrix = as_matrix(A, name, rows, copy=copy)
    require_symmetric(matrix, name)
    return matrix


def named_matrices(matrices: Any, name: str) -> dict[str, Any]:
    """Name each entry of a sequence or a mapping of matrices. A single matrix is one entry."""
    if isinstance(matrices, Mapping):
        return {f"{name}[{key!r}]": matrix for key, matrix in matrices.items()}
    shape: tuple[int, ...] = getattr(matrices, "shape", ())
    if len(shape) == 2:
        return {name: matrices}
    if len(shape) == 3 and shape[1] != shape[2]:
        raise ValueError(
            f"{name} has shape {shape}, but its first axis must run over square matrices. "
            "Use np.moveaxis(array, -1, 0) if the last one does."
        )
    if not isinstance(matrices, Iterable):
        raise TypeError(f"{name} is {matrices!r}. Pass a sequence of matrices.")
    return {f"{name}[{j}]": matrix for j, matrix in enumerate(matrices)}


def multiply(A: Any, B: Array) -> Array:
    """Return A B. A vector stands for a diagonal A."""
    if not isinstance(A, np.ndarray):
        return as_covariance(A) @ B
    return dense.matmul(A, B) if A.ndim == 2 else A[:, None] * B
