"""Strategies for single matrices."""

import numpy as np
from hypothesis import strategies as st
from numpy.typing import DTypeLike
from scipy.linalg import block_diag

from .._input import Array
from .._scalars import as_count
from .factory import draw_factory


@st.composite
def matrices(
    draw: st.DrawFn,
    rows: int | None = None,
    columns: int | None = None,
    *,
    rank: int | None = None,
    dtype: DTypeLike | None = None,
    max_size: int = 8,
    max_cond: float = 100.0,
) -> Array:
    """Generate matrices ``U S Vᴴ`` of a given shape and rank.

    Parameters
    ----------
    rows, columns, rank : int, optional
        Each is drawn if it is not given.
    dtype : dtype, optional
        float64, complex128, float32 or complex64. By default one of the first two is drawn.
    max_size : int
        The most rows or columns that are drawn.
    max_cond : float
        A bound on the ratio of the largest to the smallest non-zero singular value.

    Returns
    -------
    SearchStrategy
        Of arrays.

    Examples
    --------
    >>> from hypothesis import find
    >>> from detkit_cy.strategies import matrices
    >>> find(matrices(rank=2), lambda A: len(A) > 2).shape
    (3, 2)
    """
    least = 0 if rank is None else as_count(rank, "rank")
    n = draw(_sizes(rows, "rows", least, max_size))
    m = draw(_sizes(columns, "columns", least, max_size))
    rank = draw(st.integers(0, min(n, m))) if rank is None else rank
    make = draw_factory(draw, dtype, max_cond, 1)
    return make.finish(make.general(n, m, rank))


@st.composite
def positive_definite_matrices(
    draw: st.DrawFn,
    size: int | None = None,
    *,
    rank: int | None = None,
    dtype: DTypeLike | None = None,
    max_size: int = 8,
    max_cond: float = 100.0,
) -> Array:
    """Generate exactly Hermitian matrices ``U S Uᴴ`` with a positive diagonal S.

    Parameters
    ----------
    size : int, optional
        The order, drawn if it is not given.
    rank : int, optional
        Full by default. A lower rank gives semidefinite matrices.
    dtype : dtype, optional
        float64, complex128, float32 or complex64. By default one of the first two is drawn.
    max_size : int
        The most rows or columns that are drawn.
    max_cond : float
        A bound on the ratio of the largest to the smallest non-zero singular value.

    Returns
    -------
    SearchStrategy
        Of square arrays.

    Examples
    --------
    >>> import numpy as np
    >>> from hypothesis import given
    >>> from detkit_cy.strategies import positive_definite_matrices
    >>> @given(positive_definite_matrices())
    ... def test_eigenvalues(A):
    ...     assert np.linalg.eigvalsh(A).min() > 0
    >>> test_eigenvalues()
    """
    n = draw(_sizes(size, "size", 0 if rank is None else as_count(rank, "rank"), max_size))
    rank = n if rank is None else rank
    make = draw_factory(draw, dtype, max_cond, 1)
    return make.finish(make.hermitian(make.orthonormal(n, rank), make.values(rank)))


@st.composite
def ep_matrices(
    draw: st.DrawFn,
    size: int | None = None,
    *,
    rank: int | None = None,
    dtype: DTypeLike | None = None,
    max_size: int = 8,
    max_cond: float = 100.0,
) -> Array:
    """Generate EP matrices ``U C Uᴴ``, with orthonormal columns U and a general non-singular C.

    Parameters
    ----------
    size, rank : int, optional
        Each is drawn if it is not given.
    dtype : dtype, optional
        float64, complex128, float32 or complex64. By default one of the first two is drawn.
    max_size : int
        The most rows or columns that are drawn.
    max_cond : float
        A bound on the ratio of the largest to the smallest non-zero singular value.

    Returns
    -------
    SearchStrategy
        Of square arrays.

    Examples
    --------
    >>> from hypothesis import find
    >>> from detkit_cy.strategies import ep_matrices
    >>> find(ep_matrices(), lambda A: abs(A - A.conj().T).max() > 0.1).ndim
    2
    """
    n = draw(_sizes(size, "size", 0 if rank is None else as_count(rank, "rank"), max_size))
    rank = draw(st.integers(0, n)) if rank is None else rank
    make = draw_factory(draw, dtype, max_cond, 1)
    U = make.orthonormal(n, rank)
    return make.finish(U @ make.invertible(rank) @ U.conj().T)


@st.composite
def matrices_of_index(
    draw: st.DrawFn,
    index: int,
    size: int | None = None,
    *,
    rank: int | None = None,
    dtype: DTypeLike | None = None,
    max_size: int = 8,
    max_cond: float = 100.0,
) -> Array:
    """Generate matrices ``T diag(C, J) T⁻¹``, with C non-singular and J Jordan blocks at zero.

    Parameters
    ----------
    index : int
        The size of the largest Jordan block. With 0 there is none.
    size, rank : int, optional
        Each is drawn if it is not given.
    dtype : dtype, optional
        float64, complex128, float32 or complex64. By default one of the first two is drawn.
    max_size : int
        The most rows or columns that are drawn.
    max_cond : float
        A bound on the ratio of the largest to the smallest non-zero singular value.

    Returns
    -------
    SearchStrategy
        Of square arrays.

    Examples
    --------
    >>> from hypothesis import find
    >>> from detkit_cy.identities import matrix_index
    >>> from detkit_cy.strategies import matrices_of_index
    >>> matrix_index(find(matrices_of_index(3), lambda A: len(A) == 5))
    3
    """
    index = as_count(index, "index")
    least = index
    if rank is not None:
        least = as_count(rank, "rank", minimum=max(index - 1, 0)) + min(index, 1)
        if index == 0:
            if size not in (None, rank):
                raise ValueError(f"Index 0 means full rank, but rank is {rank} and size {size}.")
            size = rank
    n = draw(_sizes(size, "size", least, max_size))
    nullity = 0
    if index:
        nullity = draw(st.integers(1, n - index + 1)) if rank is None else n - rank
    blocks = [index] * min(nullity, 1)
    for later in reversed(range(nullity - 1)):
        blocks.append(draw(st.integers(1, min(index, n - sum(blocks) - later))))
    make = draw_factory(draw, dtype, max_cond, 3)
    J = block_diag(make.invertible(n - sum(blocks)), *(np.eye(k, k=1) for k in blocks))
    T = make.invertible(n)
    return make.finish(T @ J @ np.linalg.inv(T))


def _sizes(size: int | None, name: str, least: int, max_size: int) -> st.SearchStrategy[int]:
    if size is not None:
        return st.just(as_count(size, name, minimum=least))
    least = max(least, 1)
    return st.integers(least, as_count(max_size, "max_size", minimum=least))
