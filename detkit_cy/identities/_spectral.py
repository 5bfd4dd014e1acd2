"""The zero eigenvalue of a square matrix: index, EP property and pseudo-determinant."""

from typing import Any

import numpy as np
from numpy.linalg import svd
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from .._input import Array
from .._warn import warn
from ._arguments import as_square
from ._errors import require
from ._qr import det
from ._rank import RankRule, Split
from ._scaling import adjoint, normalize, rescale


def pdet(A: ArrayLike, *, rtol: float | None = None, log: bool = False) -> Any:
    """Return the pseudo-determinant: the product of the non-zero eigenvalues.

    ``pdet(A) = ∏ λᵢ`` over ``λᵢ ≠ 0``, which is 1 for a nilpotent matrix. Zero eigenvalues are
    removed by deflating kernels, so defective ones are found too.

    Parameters
    ----------
    A : (n, n) array_like
    rtol : float, optional
        Relative cut-off of the rank rule.
    log : bool
        Return ``(log |pdet|, sign)``, which cannot overflow.

    Returns
    -------
    float or complex, or a pair if `log`

    Examples
    --------
    >>> from detkit_cy.identities import pdet
    >>> print(f"{pdet([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]):.4f}")
    3.0000
    """
    split, exponent = _read(A, rtol)
    core, _ = deflate(split)
    return det(core).doubled(exponent * len(core)).result(log)


def matrix_index(A: ArrayLike, *, rtol: float | None = None) -> int:
    """Return the index: the least k ≥ 0 with ``rank(Aᵏ⁺¹) = rank(Aᵏ)``.

    That is the size of the largest Jordan block at zero, and 0 for a non-singular matrix.

    Parameters
    ----------
    A : (n, n) array_like
    rtol : float, optional
        Relative cut-off of the rank rule.

    Returns
    -------
    int

    Examples
    --------
    >>> from detkit_cy.identities import matrix_index
    >>> matrix_index([[0, 1], [0, 0]])
    2
    """
    return deflate(_read(A, rtol)[0])[1]


def is_ep(A: ArrayLike, *, rtol: float | None = None) -> bool:
    """Tell whether A is EP (range-Hermitian): ``im(A) = im(Aᴴ)``, that is ``A A† = A† A``.

    Parameters
    ----------
    A : (n, n) array_like
    rtol : float, optional
        Relative cut-off of the rank rule.

    Returns
    -------
    bool

    Examples
    --------
    >>> from detkit_cy.identities import is_ep
    >>> is_ep([[1, 2, 0], [3, 4, 0], [0, 0, 0]]), is_ep([[1, 1], [0, 0]])
    (True, False)
    """
    return _read(A, rtol)[0].is_ep


def core_nilpotent(A: ArrayLike, *, rtol: float | None = None) -> tuple[Array, Array]:
    """Return the core-nilpotent decomposition ``A = U [[C, 0], [0, 0]] Uᴴ`` of an EP matrix.

    Parameters
    ----------
    A : (n, n) array_like
    rtol : float, optional
        Relative cut-off of the rank rule.

    Returns
    -------
    U : (n, n) ndarray
        Unitary. Its first r columns span the image of A, and the others its kernel.
    C : (r, r) ndarray
        The non-singular core, where r is the rank of A.

    Raises
    ------
    HypothesisError
        If A is not EP.

    Examples
    --------
    >>> from detkit_cy.identities import core_nilpotent
    >>> U, C = core_nilpotent([[1, 1], [1, 1]])
    >>> C.round(4).tolist()
    [[2.0]]
    """
    split, exponent = _read(A, rtol)
    require_ep(split)
    return split.V, rescale(compress(split), exponent)


def require_ep(A: Split) -> None:
    """Raise unless A is EP."""
    require(A.is_ep, "A is EP", "A and Aᴴ have different images; if by noise alone, raise rtol.")


def compress(A: Split) -> Array:
    """Return Vᴴ A V for a basis V of the coimage. It has the non-zero eigenvalues of A."""
    result: Array = adjoint(A.coimage.basis) @ A.image.basis * A.values
    return result


def deflate(A: Split) -> tuple[Array, int]:
    """Compress A until it is non-singular. Return that core, and the number of steps (the index).

    Each step amplifies the error in A, by an amount that differs widely between directions.
    So every small singular value is judged against its own derivative with respect to A.
    """
    norm = A.values.max(initial=0)
    steps: list[Split] = []
    current, shaky = A, False
    while not current.is_invertible:
        steps.append(current)
        U, values, Vh = svd(compress(current))
        rank = len(values)
        while rank:
            value = values[rank - 1]
            gain = _gain(steps, np.outer(U[:, rank - 1], Vh[rank - 1])) * A.size / norm
            # A value that the compression did not shrink was already found to be non-zero.
            if value > min(A.rule.noise(gain) * norm, current.values[-1] / 2):
                shaky |= value < A.rule.rounding * gain * norm
                break
            rank -= 1
        current = Split(U, values[:rank], adjoint(Vh), A.size, A.rule)
    core = current.truncated
    if shaky and abs(np.trace(A.truncated) - np.trace(core)) > A.rule.noise(8.0) * A.size:
        warn(
            "It is in doubt which eigenvalues are zero: small ones lie within the reach of "
            "rounding from a Jordan block. Pass an rtol above them to count them as zero.",
            LinAlgWarning,
        )
    return core, len(steps)


def _gain(steps: list[Split], gradient: Array) -> float:
    """Carry a gradient with respect to the last compression back to A, and return its norm."""
    for step in reversed(steps):
        U, V, K = step.image.basis, step.coimage.basis, step.kernel.basis
        coupling = adjoint(K) @ U * step.values
        tilt = U / step.values @ gradient @ adjoint(coupling) @ adjoint(K)
        gradient = V @ gradient @ adjoint(V) + tilt
    return float(np.linalg.norm(gradient))


def _read(A: ArrayLike, rtol: float | None) -> tuple[Split, int]:
    array = as_square(A, "A")
    scaled, exponent = normalize(array)
    return RankRule.of(rtol, array).split(scaled, "A"), exponent
