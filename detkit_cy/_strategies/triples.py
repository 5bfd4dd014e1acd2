"""Strategies for triples (A, X, Y) that meet or break the paper's hypotheses."""

import itertools
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.typing import DTypeLike
from scipy.linalg import block_diag

from .._input import Array
from .._scalars import as_count
from .factory import Factory, draw_factory

_BREAKABLE = ("ep", "complementary", "invertible", "nullspace", "aligned")


class _Case(NamedTuple):
    square: bool
    singular: bool
    ep: bool
    orthogonal: bool
    kernel_condition: bool
    cokernel_condition: bool
    index_one: bool

    @property
    def is_possible(self) -> bool:
        if not self.square:
            return self.ep and self.index_one  # neither is defined, so keep one combination
        return (self.ep or self.singular) and (self.index_one or not self.orthogonal)


@st.composite
def triples(
    draw: st.DrawFn,
    *,
    square: bool | None = None,
    singular: bool | None = None,
    ep: bool | None = None,
    orthogonal: bool | None = None,
    kernel_condition: bool | None = None,
    cokernel_condition: bool | None = None,
    index_one: bool | None = None,
    dtype: DTypeLike | None = None,
    max_size: int = 8,
    max_cond: float = 100.0,
) -> tuple[Array, Array, Array]:
    """Generate (A, X, Y) for ``M = A† − A† X F† Yᴴ A†``, where ``F = Yᴴ A† X``.

    Each flag makes a hypothesis hold (True) or fail (False), or leaves it to be drawn (None).
    X and Y may have dependent columns, or none.

    Parameters
    ----------
    square : bool, optional
        A is square. Setting `ep` or `index_one` implies it.
    singular : bool, optional
        A has less than full rank.
    ep : bool, optional
        ``im A = im Aᴴ``.
    orthogonal : bool, optional
        ``F = 0``, so that ``M = A†``.
    kernel_condition : bool, optional
        ``ker F = ker X``.
    cokernel_condition : bool, optional
        ``im F = im Yᴴ``.
    index_one : bool, optional
        M has index at most 1.
    dtype : dtype, optional
        float64, complex128, float32 or complex64. By default one of the first two is drawn.
    max_size : int
        The most rows or columns that are drawn, and at least 5.
    max_cond : float
        A bound on the ratio of the largest to the smallest non-zero singular value.

    Returns
    -------
    SearchStrategy
        Of tuples of three arrays.

    Examples
    --------
    >>> from hypothesis import given
    >>> from detkit_cy.identities import SingularWoodbury
    >>> from detkit_cy.strategies import triples
    >>> @given(triples(index_one=False))
    ... def test_index(triple):
    ...     assert SingularWoodbury(*triple).index > 1
    >>> test_index()
    """
    if square is None and (ep is not None or index_one is not None):
        square = True
    wanted = (square, singular, ep, orthogonal, kernel_condition, cokernel_condition, index_one)
    options = [
        [simple, not simple] if flag is None else [bool(flag)]
        for flag, simple in zip(wanted, (True, False, True, False, True, True, True), strict=True)
    ]
    cases = [case for case in map(_Case._make, itertools.product(*options)) if case.is_possible]
    if not cases or not (square or (ep is None and index_one is None)):
        raise ValueError(
            "No triple has these properties: ep and index_one need a square A, ep=False a singular "
            "one, and index_one=False needs orthogonal=False. Leave one of the flags as None."
        )
    case = draw(st.sampled_from(cases))
    max_size = as_count(max_size, "max_size", minimum=5)

    # In the core of A, `rank` directions make up F. The spare ones hold what F does not see.
    x_least, y_least = int(not case.kernel_condition), int(not case.cokernel_condition)
    rank_least = int(not case.orthogonal)
    spare_least = max(x_least + y_least, int(not case.index_one), 1 - rank_least)
    room = max_size - rank_least - spare_least
    left_null = draw(st.integers(1, room - (not case.square))) if case.singular else 0
    right_null = left_null
    if not case.square:
        right_null = draw(st.integers(left_null + 1, room))
        if draw(st.booleans()):
            left_null, right_null = right_null, left_null
    room -= max(left_null, right_null)
    rank = 0 if case.orthogonal else 1 + draw(st.integers(0, room))
    spare = spare_least + draw(st.integers(0, room - (rank - rank_least)))
    x_spare = x_least and draw(st.integers(1, spare - y_least))
    y_spare = y_least and draw(st.integers(1, spare - x_spare))

    make = draw_factory(draw, dtype, max_cond, 5)
    r = rank + spare
    H, right, left = _core(make, r, rank, case.index_one)
    U, V, C = _frames(make, r, left_null, right_null, case.ep)
    A = U[:, :r] @ C @ inv(H) @ V[:, :r].conj().T
    X = _columns(draw, make, U, C @ right[:, : rank + x_spare], rank)
    Y = _columns(draw, make, V, np.hstack([left[:, :rank], left[:, r - y_spare :]]), rank)
    return make.finish(A), make.finish(X), make.finish(Y)


@st.composite
def hermitian_triples(
    draw: st.DrawFn,
    *,
    definite: bool = True,
    singular: bool | None = None,
    dtype: DTypeLike | None = None,
    max_size: int = 8,
    max_cond: float = 100.0,
) -> tuple[Array, Array, Array]:
    """Generate (A, X, X) with A Hermitian, perhaps indefinite, and independent columns in X.

    Parameters
    ----------
    definite : bool
        Whether ``Xᴴ A† X`` is positive definite. If not, it is singular or has a negative
        eigenvalue.
    singular : bool, optional
        Whether A is singular. Drawn by default.
    dtype : dtype, optional
        float64, complex128, float32 or complex64. By default one of the first two is drawn.
    max_size : int
        The most rows or columns that are drawn, and at least 3.
    max_cond : float
        A bound on the ratio of the largest to the smallest non-zero singular value.

    Returns
    -------
    SearchStrategy
        Of tuples of three arrays.

    Examples
    --------
    >>> from hypothesis import given
    >>> from detkit_cy.identities import SingularWoodbury
    >>> from detkit_cy.strategies import hermitian_triples
    >>> @given(hermitian_triples())
    ... def test_conditions(triple):
    ...     assert all(SingularWoodbury(*triple).conditions.values())
    >>> test_conditions()
    """
    max_size = as_count(max_size, "max_size", minimum=3)
    singular = draw(st.booleans()) if singular is None else singular
    nullity = draw(st.integers(1, max_size - 2)) if singular else 0
    r = draw(st.integers(1 if definite else 2, max_size - nullity))
    p = draw(st.integers(1, r if definite else r - 1))
    make = draw_factory(draw, dtype, max_cond, 2)
    signs = np.diag([1.0] * p + [draw(st.sampled_from([1.0, -1.0])) for _ in range(r - p)])
    if not definite:
        signs[np.ix_([0, p], [0, p])] = draw(st.sampled_from([[[0, 1], [1, 0]], [[-1, 0], [0, 1]]]))
    T, U = make.invertible(r), make.orthonormal(r + nullity, r + nullity)
    A = U[:, :r] @ T @ signs @ (U[:, :r] @ T).conj().T
    X = U @ np.vstack([T[:, :p], make.gaussian(nullity, p) / len(U)])
    return make.finish((A + A.conj().T) / 2), make.finish(X), make.finish(X)


@st.composite
def determinant_triples(
    draw: st.DrawFn,
    *,
    broken: str | None = None,
    dtype: DTypeLike | None = None,
    max_size: int = 8,
    max_cond: float = 100.0,
) -> tuple[Array, Array, Array]:
    """Generate (A, X, Y) for `detkit_cy.identities.determinant_identity`.

    Parameters
    ----------
    broken : str, optional
        The hypothesis to break. All hold by default.

        - ``"ep"``: A is EP.
        - ``"complementary"``: ``im X ⊕ (im Y)⊥`` is the whole space.
        - ``"invertible"``: ``im X ⊕ A (im Y)⊥`` is the whole space.
        - ``"nullspace"``: ``coker A ⊆ im X ∩ im Y``.
        - ``"aligned"``: ``ker(A A† X) ∩ coim(A A† Y) = {0}``.

        ``"ep"`` and ``"nullspace"`` can break others with them.
    dtype : dtype, optional
        float64, complex128, float32 or complex64. By default one of the first two is drawn.
    max_size : int
        The most rows or columns that are drawn, and at least 3.
    max_cond : float
        A bound on the ratio of the largest to the smallest non-zero singular value.

    Returns
    -------
    SearchStrategy
        Of tuples of three arrays.

    Examples
    --------
    >>> import numpy as np
    >>> from hypothesis import given
    >>> from detkit_cy.identities import determinant_identity
    >>> from detkit_cy.strategies import determinant_triples
    >>> @given(determinant_triples())
    ... def test_sides(triple):
    ...     assert np.isclose(*determinant_identity(*triple))
    >>> test_sides()
    """
    if broken is not None and broken not in _BREAKABLE:
        raise ValueError(f"broken is {broken!r}. Pass None or one of {_BREAKABLE}.")
    max_size = as_count(max_size, "max_size", minimum=3)
    swapped = broken in ("complementary", "invertible")
    nullity = draw(st.integers(int(broken is not None and not swapped), max_size - 2))
    r = draw(st.integers(1 + swapped, max_size - nullity))
    rank = draw(st.integers(int(broken is not None), r - swapped))
    make = draw_factory(draw, dtype, max_cond, 5)
    H, right, left = _core(make, r, rank, not swapped)
    if broken == "invertible":
        H, right = inv(H), H @ right
    U, V, C = _frames(make, r, nullity, nullity, broken != "ep")
    A = U[:, :r] @ C @ inv(H) @ V[:, :r].conj().T
    X = U @ block_diag(right[:, :rank], make.invertible(nullity))
    Y = V @ block_diag(left[:, :rank], make.invertible(nullity))
    if broken == "nullspace":
        # Tilt a column out of ker A. Where im A has no room for that, drop it.
        if rank < r:
            X[:, -1] += U[:, :r] @ right[:, rank]
        else:
            X, Y = X[:, :-1], Y[:, :-1]
    if broken == "aligned":
        Y = np.roll(Y, 1, axis=1)
    p = X.shape[1]
    mix = make.general(p, p + draw(st.integers(0, min(2, max_size - p))), p)
    if broken == "aligned":
        mix = make.orthonormal(mix.shape[1], p).T
    return make.finish(A), make.finish(X @ mix), make.finish(Y @ mix)


def _core(make: Factory, size: int, rank: int, index_one: bool) -> tuple[Array, Array, Array]:
    """Return H, R and L with Lᴴ H R = I.

    The first `rank` columns of L and R have a non-singular inner product, which makes the index
    of M at most 1. A swap of two rows makes it singular.
    """
    upper, lower = (np.linalg.qr(make.invertible(size))[1] for _ in range(2))
    swap = np.eye(size)
    if not index_one:
        swap[[0, rank]] = swap[[rank, 0]]
    T = make.invertible(size)
    R, L = T @ upper, inv(T).conj().T @ swap @ lower
    return inv(R @ L.conj().T), R, L


def _frames(
    make: Factory, rank: int, left_null: int, right_null: int, ep: bool
) -> tuple[Array, Array, Array]:
    """Return unitary U and V that start with bases of im A and coim A, and those bases' cosines."""
    U = make.orthonormal(rank + left_null, rank + left_null)
    if left_null != right_null:
        return U, make.orthonormal(rank + right_null, rank + right_null), np.eye(rank)
    rotation = np.eye(len(U))
    if not ep:
        if make.cond < 1.1:
            raise ValueError("max_cond is too small for an A that is not EP. Pass 2 or more.")
        cosine = max(0.8, 1 / make.cond)
        sine = np.sqrt(1 - cosine**2)
        rotation[np.ix_([0, rank], [0, rank])] = [[cosine, -sine], [sine, cosine]]
    return U, U @ rotation, rotation[:rank, :rank]


def _columns(draw: st.DrawFn, make: Factory, frame: Array, core: Array, rank: int) -> Array:
    """Embed the `core` columns, add parts that A† ignores, and mix them into dependent columns.

    The mixing is orthogonal between the first `rank` columns and the others, so that F† still
    picks out the first.
    """
    (r, count), n = core.shape, len(frame)
    outside = make.gaussian(n - r, count) * (draw(st.booleans()) / n)
    if count > rank and n > r and draw(st.booleans()):
        core = core.copy()
        core[:, -1], outside[:, -1] = 0, make.orthonormal(n - r, 1)[:, 0]
    width = count + draw(st.integers(0, min(2, n - count)))
    mix = block_diag(make.invertible(rank), make.invertible(count - rank))
    result: Array = frame @ np.vstack([core, outside]) @ mix @ make.orthonormal(width, count).T
    return result
