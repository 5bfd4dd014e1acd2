"""The precision of σ²K + ς²I as a power series: products with K, and no factorization."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from detkit_cy._input import Array, require_finite
from detkit_cy._limits import require_memory
from detkit_cy._linalg import Design
from detkit_cy._scalars import as_count, as_real
from detkit_cy._state import opened, stamped
from detkit_cy.covariance import unwrapped

from ._matrices import as_symmetric, multiply
from ._rows import EPS, Rows

_LARGEST_DIRECT = 200
_MOST_TERMS = 100_000


class PrecisionSeries:
    """The precision M of Σ = σ²K + ς²I on X⊥, as a truncated series (Section 4.2 of the paper).

    With t = σ²/ς², and P the projection on X⊥::

        M ≈ ς⁻² P Σᵢ (-t K P)ⁱ,    i = 0, ..., order

    It converges exactly when the rate t λmax(PKP) is below 1. The paper's t λmax(K) < 1 is
    sufficient but not necessary.

    Parameters
    ----------
    K : array_like or structured matrix of shape (n, n)
        Symmetric. It is copied, and used in products alone.
    X : array_like of shape (n, p) or (n,), Design, or None
    signal_variance, noise_variance : float
        σ² and ς².
    order : int, optional
        The highest power that is kept.
    rtol : float, optional
        In place of `order`: take the lowest one with ``error_bound <= rtol / noise_variance``.
        The default is 1e-10.

    Attributes
    ----------
    order : int
    rate : float
        t times the spectral radius of PKP: each term is at most this multiple of the one before.
    error_bound : float
        A bound on the 2-norm of the truncation error. For a positive semidefinite K it is
        ς⁻² rate^(order + 1) / (1 + rate), and is attained. Rounding comes on top.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the series diverges.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import PrecisionSeries
    >>> series = PrecisionSeries(np.diag([1, 3]), np.ones(2), 0.25, 1, order=2)
    >>> print(f"{series.rate:.4f} {series.error_bound:.4f} {series.toarray()[0, 0]:.4f}")
    0.5000 0.0833 0.3750
    """

    def __init__(
        self,
        K: Any,
        X: ArrayLike | Design | None,
        signal_variance: float,
        noise_variance: float,
        *,
        order: int | None = None,
        rtol: float | None = None,
    ) -> None:
        signal = as_real(signal_variance, "signal_variance")
        self._noise = as_real(noise_variance, "noise_variance")
        if not (0 <= signal < math.inf and 0 < self._noise < math.inf):
            raise ValueError(
                f"signal_variance is {signal} and noise_variance is {self._noise}. Pass finite "
                "numbers, the first at least 0 and the second above 0."
            )
        if order is not None and rtol is not None:
            raise ValueError("order and rtol both say where to truncate. Pass one of them.")
        self._K = as_symmetric(K, "K", copy=True)
        self._rows = Rows.checked(X, K, "K", self._K.shape)
        self._signal = signal

        self._lowest, self._highest = _extremes(self._term, self._rows.n)
        self.rate = max(-self._lowest, self._highest)
        if self.rate > 1 - 16 * EPS:
            raise np.linalg.LinAlgError(
                f"The series diverges: t λmax(PKP) is {self.rate:.6g}, and must be below 1. That "
                f"needs signal_variance / noise_variance < {signal / self._noise / self.rate:.6g}. "
                "RestrictedNormal gives the precision for any ratio."
            )
        self.order = self._order_for(rtol) if order is None else as_count(order, "order")
        self.error_bound = self._error(self.order) / self._noise

    def __getstate__(self) -> dict[str, Any]:
        return stamped(
            K=unwrapped(self._K),
            signal_variance=self._signal,
            noise_variance=self._noise,
            order=self.order,
            rate=self.rate,
            error_bound=self.error_bound,
            **self._rows.state(),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        self._K, self._rows = state["K"], Rows.restored(state)
        self._signal, self._noise = state["signal_variance"], state["noise_variance"]
        self.order, self.rate = state["order"], state["rate"]
        self.error_bound = state["error_bound"]

    def __repr__(self) -> str:
        return (
            f"<PrecisionSeries of order {self.order}, rate {self.rate:.3g}, "
            f"error at most {self.error_bound:.3g}>"
        )

    def solve(self, y: ArrayLike) -> Array:
        """Return the series times y, in `order` products with K.

        The error is at most `error_bound` times the length of y.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            A vector, or k of them as columns.

        Returns
        -------
        ndarray
            About M y, in the shape of y.
        """
        Y, back = self._rows.columns(y)
        total = projected = self._rows.project(Y)
        for _ in range(self.order):
            total = projected - self._term(total)
        return np.asarray(total[back] / self._noise)

    def toarray(self) -> Array:
        """Return the series as a matrix.

        Returns
        -------
        ndarray of shape (n, n)
            About M, as a new array.
        """
        n = self._rows.n
        require_memory(48 * n * n, "The series as a matrix", "Use solve for products with it.")
        M = self.solve(np.eye(n))
        return np.asarray((M + M.T) / 2)

    def _term(self, Y: Array) -> Array:
        """Return t P K P Y."""
        product = multiply(self._K, self._rows.project(Y))
        require_finite(product, "a product with K")
        return self._signal / self._noise * self._rows.project(product)

    def _error(self, order: int) -> float:
        """The remainder for an eigenvalue x of t PKP is (-x)^(order + 1) / (1 + x)."""
        return max(abs(x) ** (order + 1) / (1 + x) for x in (self._lowest, self._highest))

    def _order_for(self, rtol: float | None) -> int:
        rtol = 1e-10 if rtol is None else as_real(rtol, "rtol")
        if not rtol > 0:
            raise ValueError(f"rtol is {rtol}. Pass a positive number.")
        for order in range(_MOST_TERMS):
            if self._error(order) <= rtol:
                return order
        raise np.linalg.LinAlgError(
            f"At a rate of {self.rate!r}, rtol={rtol} takes over {_MOST_TERMS:,} terms. "
            "Use RestrictedNormal, which gives the precision for any ratio."
        )


def _extremes(apply: Callable[[Array], Array], n: int) -> tuple[float, float]:
    """Bracket the eigenvalues of a symmetric operator, tightly at its spectral radius."""
    if n <= _LARGEST_DIRECT:
        values = scipy.linalg.eigvalsh(apply(np.eye(n)))
        return float(values[0]), float(values[-1])

    from scipy.sparse.linalg import LinearOperator, eigsh

    start = np.random.default_rng(0).standard_normal((n, 1))
    if not (unit := float(abs(apply(start)).max())):
        return 0.0, 0.0

    def farthest(centre: float, tol: float) -> float:
        """The eigenvalue farthest from `centre`, moved outward by the error that it may have."""

        def shifted(v: Array) -> Array:
            return (apply(v.reshape(n, 1))[:, 0] - centre * v.ravel()) / unit

        operator = LinearOperator((n, n), shifted, dtype=float)
        value = eigsh(operator, 1, v0=start[:, 0], ncv=40, tol=tol, return_eigenvectors=False)[0]
        return centre + float(value) * unit * (1 + tol)

    outer = farthest(0, 1e-6)
    other = min(max(farthest(outer, 1e-2), -abs(outer)), abs(outer))
    return min(outer, other), max(outer, other)
