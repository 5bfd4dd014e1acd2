"""The normal distribution on X⊥. The methods check and document; the work is done elsewhere."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, require_finite
from detkit_cy._limits import require_memory
from detkit_cy._linalg import Design, Kept, Restriction, Traces, warn_of_rounding
from detkit_cy._scalars import as_count
from detkit_cy._state import opened, stamped
from detkit_cy.covariance import as_covariance, restrict, unwrapped

from . import _partition, _trend
from ._matrices import as_matrix, as_symmetric, multiply, named_matrices
from ._rows import Rows

# Up to this order, a trace that has no shortcut is found by n solves.
_MOST_SOLVES = 10_000


class RestrictedNormal:
    """The distribution of y ~ N(Xβ, Σ) with β unknown: a normal distribution on X⊥.

    Its precision is the Bott-Duffin inverse of Σ (Section 4.1 of the paper), which for an
    invertible Σ is::

        M = Σ⁻¹ - Σ⁻¹X (XᵀΣ⁻¹X)⁻¹ XᵀΣ⁻¹

    Σ is factored once, in double precision, and a dense one is copied into the same n × n array as
    its factor. Each method takes y with shape (n,), or (n, k) for k responses, and then returns a
    last axis of length k. For the likelihood alone, `detkit_cy.gp.log_likelihood` is faster.

    Parameters
    ----------
    cov : array_like or structured matrix of shape (n, n)
        Σ. It must be positive definite on X⊥ alone, as for splines and intrinsic kriging.
    X : array_like of shape (n, p) or (n,), Design, or None
        None means no trend. Columns that depend on earlier ones are dropped, with a warning.

    Raises
    ------
    numpy.linalg.LinAlgError
        If `cov` is not positive definite on X⊥. No jitter is ever added.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If `cov` is so nearly singular that its log-determinant may be off by 1e-3.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import RestrictedNormal
    >>> normal = RestrictedNormal(np.diag([1, 2, 3]), np.ones(3))
    >>> print(f"{normal.log_likelihood([1, 2, 4]):.4f}")
    -4.1732
    """

    def __init__(self, cov: Any, X: ArrayLike | Design | None) -> None:
        matrix = as_matrix(cov, "cov")
        self._rows = Rows.checked(X, cov, "cov", matrix.shape)
        self._restriction = restrict(matrix, self._rows.design)
        self._cov = self._restriction.keep(matrix)
        warn_of_rounding(self._restriction, "cov")

    @cached_property
    def _restriction(self) -> Restriction:
        """After loading a pickle, this is made on first use."""
        matrix = self._matrix()
        restriction = restrict(matrix, self._rows.design)
        self._cov = restriction.keep(matrix)
        return restriction

    def _matrix(self) -> Any:
        """Return the covariance as users hold it."""
        cov = self._cov
        return cov.take(np.arange(self._rows.n)) if isinstance(cov, Kept) else unwrapped(cov)

    def __getstate__(self) -> dict[str, Any]:
        return stamped(cov=self._matrix(), **self._rows.state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        self._cov, self._rows = state["cov"], Rows.restored(state)

    def __repr__(self) -> str:
        return f"<RestrictedNormal of {self._rows.n} observations, X of rank {self._rows.rank}>"

    def log_likelihood(self, y: ArrayLike) -> Any:
        """Return the restricted (REML) log-likelihood, as lme4, nlme and statsmodels define it.

        With p the rank of X::

            -½ [(n - p) log 2π + log det Σ + log det XᵀΣ⁻¹X + yᵀMy]

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.

        Returns
        -------
        float or ndarray of shape (k,)
            One value for each response.
        """
        # The dense kernel takes a plain vector as it is, and gives -inf for one that is not finite.
        plain = type(y) is np.ndarray and y.shape == (self._rows.n,) and y.dtype.char == "d"
        if plain and type(self._cov) is Kept:
            value = self._restriction.log_likelihood(y)[0]  # type: ignore[arg-type]
            if value > -np.inf:
                return value
        Y, back = self._rows.columns(y)
        return self._restriction.log_likelihood(Y)[back][()]

    def logpdf(self, y: ArrayLike) -> Any:
        """Return the log-density on X⊥: the REML criterion of metafor, geoR and FaST-LMM.

        It is `log_likelihood` + ½ log det XᵀX, and depends on the span of X alone::

            -½ [(n - p) log 2π - log pdet M + yᵀMy]

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.

        Returns
        -------
        float or ndarray of shape (k,)
            One value for each response.

        Examples
        --------
        >>> from detkit_cy.gp import RestrictedNormal
        >>> print(f"{RestrictedNormal([[1, 0], [0, 1]], [1, 1]).logpdf([5, 5]):.4f}")
        -0.9189
        """
        return self.log_likelihood(y) + self._rows.design.log_gram / 2

    def log_evidence(self, y: ArrayLike, prior_mean: ArrayLike, prior_cov: ArrayLike) -> Any:
        """Return the log-likelihood under the proper prior β ~ N(b, B): log N(y; Xb, Σ + XBXᵀ).

        As B grows, this plus ½ log det 2πB tends to `log_likelihood`. Σ + XBXᵀ is never formed,
        so a vague prior costs no accuracy.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.
        prior_mean : float or array_like of shape (p,)
            b.
        prior_cov : float or array_like of shape (p,) or (p, p)
            B: one variance, a variance for each coefficient, or a positive semidefinite matrix.

        Returns
        -------
        float or ndarray of shape (k,)
            One value for each response.

        Examples
        --------
        >>> from detkit_cy.gp import RestrictedNormal
        >>> print(f"{RestrictedNormal([[1, 0], [0, 1]], [1, 1]).log_evidence([1, 2], 0, 1):.4f}")
        -3.3872
        """
        Y, back = self._rows.columns(y)
        values = _trend.log_evidence(self._restriction, self._rows, Y, prior_mean, prior_cov)
        return values[back][()]

    def gradient(self, y: ArrayLike, dcov: Any) -> Array:
        """Return the gradient of `log_likelihood`: ½ (yᵀM Σⱼ M y - tr M Σⱼ) for each Σⱼ = dΣ/dθⱼ.

        A structured Σ finds the trace fast for a Σⱼ that is diagonal or of its own structure;
        otherwise it takes n solves.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.
        dcov : sequence of m matrices of shape (n, n)
            The Σⱼ: dense, sparse or structured.

        Returns
        -------
        ndarray of shape (m,) or (m, k)
            The score: the derivative by each θⱼ.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> normal = RestrictedNormal(np.eye(3), np.ones(3))
        >>> normal.gradient([0, 2, 4], [np.eye(3)]).round(4).tolist()
        [3.0]
        """
        Y, back = self._rows.columns(y)
        named = named_matrices(dcov, "dcov")
        matrices = [as_symmetric(A, name, self._rows) for name, A in named.items()]
        weights, traces = self._restriction.solve(Y), Traces(self._restriction)
        gradient = np.empty((len(matrices), Y.shape[1]))
        for j, A in enumerate(matrices):
            if (trace := traces.exact(A, _MOST_SOLVES)) is None:
                raise ValueError(
                    f"The exact gradient for these structures takes n = {len(Y):,} solves, and "
                    f"stops at {_MOST_SOLVES:,}. Give each derivative the structure of the "
                    "covariance, or take differences of log_likelihood, as fit_covariance does."
                )
            gradient[j] = ((weights * multiply(A, weights)).sum(axis=0) - trace) / 2
        require_finite(gradient, "the gradient for dcov")
        return np.asarray(gradient[back])

    def precision(self) -> Array:
        """Return the precision matrix M. It is symmetric, with M X = 0 and M Σ M = M.

        Returns
        -------
        ndarray of shape (n, n)
            A new array.
        """
        n = self._rows.n
        require_memory(16 * n * n, "The precision matrix", "Use solve for products with it.")
        return self._restriction.precision()

    def solve(self, y: ArrayLike) -> Array:
        """Return M y, which is Σ⁻¹(y - Xβ̂), without forming M.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.

        Returns
        -------
        ndarray
            M y, in the shape of y.
        """
        Y, back = self._rows.columns(y)
        return np.asarray(self._restriction.solve(Y)[back])

    def partial_correlations(self) -> Array:
        """Return the correlations of yᵢ and yⱼ given all the others: -Mᵢⱼ / √(Mᵢᵢ Mⱼⱼ).

        A zero means conditional independence. The diagonal is 1.

        Returns
        -------
        ndarray of shape (n, n)
            NaN, with a warning, for a row that determines a coefficient alone.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> walk = RestrictedNormal(-abs(np.arange(3) - np.arange(3)[:, None]), np.ones(3))
        >>> abs(walk.partial_correlations()[0]).round(4).tolist()
        [1.0, 0.7071, 0.0]
        """
        M = self.precision()
        undefined = self._rows.unit_leverage("their partial correlations are NaN")
        scale = np.sqrt(np.where(undefined, np.nan, M.diagonal()))
        M /= np.outer(-scale, scale)
        np.fill_diagonal(M, 1)
        return np.clip(M, -1, 1, out=M)

    def coefficients(self, y: ArrayLike) -> tuple[Array, Array]:
        """Return the generalized least-squares β̂ = C XᵀΣ⁻¹y and its covariance C = (XᵀΣ⁻¹X)⁻¹.

        Both are NaN for a dropped column. If Σ is positive on X⊥ alone, C can be indefinite.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.

        Returns
        -------
        beta : ndarray of shape (p,) or (p, k)
            β̂, the best linear unbiased estimate.
        covariance : ndarray of shape (p, p)
            C.

        Examples
        --------
        >>> from detkit_cy.gp import RestrictedNormal
        >>> beta, C = RestrictedNormal([[1, 0], [0, 3]], [1, 1]).coefficients([0, 4])
        >>> print(f"{beta[0]:.2f} {C[0, 0]:.2f}")
        1.00 0.75
        """
        Y, back = self._rows.columns(y)
        beta, covariance = _trend.coefficients(self._restriction, self._rows, Y)
        return beta[back], covariance

    def predict(
        self, y: ArrayLike, cross_cov: ArrayLike, new_var: ArrayLike, X_new: ArrayLike | None
    ) -> tuple[Array, Array]:
        """Return the universal kriging mean (the BLUP) and variance at m new points.

        For a point with covariances k, variance v and trend row x, and with r = x - XᵀΣ⁻¹k::

            mean = xᵀβ̂ + kᵀM y          variance = v - kᵀΣ⁻¹k + rᵀ(XᵀΣ⁻¹X)⁻¹r

        The last term is the uncertainty of the trend. The variance is never negative.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.
        cross_cov : array_like of shape (m, n)
            The covariance between the new points and the observations.
        new_var : float or array_like of shape (m,) or (m, m)
            The variance of the new points: with the noise for a new observation, without it for
            the signal. Pass their covariance matrix to get a covariance matrix back.
        X_new : array_like of shape (m, p), or None if there is no trend
            The rows of X at the new points.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, k)
            The predictions.
        variance : ndarray of shape (m,) or (m, m)
            That of their errors, as a matrix if `new_var` is one.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> normal = RestrictedNormal(np.eye(4), np.ones(4))
        >>> mean, variance = normal.predict([1, 2, 3, 6], np.zeros((1, 4)), 1, [[1]])
        >>> print(f"{mean[0]:.2f} {variance[0]:.2f}")
        3.00 1.25
        """
        Y, back = self._rows.columns(y)
        points = _trend.NewPoints(self._restriction, self._rows, cross_cov, X_new)
        return points.mean(Y)[back], points.variance(new_var)

    def leave_one_out(self, y: ArrayLike) -> tuple[Array, Array]:
        """Return the mean yᵢ - (M y)ᵢ / Mᵢᵢ and the variance 1 / Mᵢᵢ of each yᵢ given the others.

        This equals n predictions that each estimate β anew. A row that determines a coefficient
        alone gets NaN and infinity, with a warning.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.

        Returns
        -------
        mean : ndarray
            The predictions, in the shape of y.
        variance : ndarray of shape (n,)
            That of their errors.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> mean, variance = RestrictedNormal(np.eye(3), np.ones(3)).leave_one_out([1, 2, 6])
        >>> mean.round(4).tolist(), variance.round(4).tolist()
        ([4.0, 3.5, 1.5], [1.5, 1.5, 1.5])
        """
        Y, back = self._rows.columns(y)
        undefined = self._rows.unit_leverage("the others cannot predict them")
        variance = 1 / np.where(undefined, np.nan, self._restriction.precision_diagonal())
        mean = Y - self._restriction.solve(Y) * variance[:, None]
        return mean[back], np.where(undefined, np.inf, variance)

    def conditional(self, y: ArrayLike, rows: Any) -> tuple[Array, Array]:
        """Return the mean -M₁₁⁻¹M₁₂ y₂ and the covariance M₁₁⁻¹ of y₁ = y[rows] given the rest.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            Its entries in `rows` are not read, and may be NaN.
        rows : slice, boolean mask or integer positions
            The m observations in y₁.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, k)
            That of y₁.
        covariance : ndarray of shape (m, m)
            That of y₁, with the uncertainty of the trend.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> walk = RestrictedNormal(-abs(np.arange(4) - np.arange(4)[:, None]), np.ones(4))
        >>> y = np.array([1, np.nan, np.nan, 7])
        >>> walk.conditional(y, np.isnan(y))[0].round(4).tolist()
        [3.0, 5.0]
        """
        return _partition.conditional(self._restriction, self._rows, y, self._rows.positions(rows))

    def marginal(self, rows: Any) -> "RestrictedNormal":
        """Return the distribution of y₂ = y[rows], whose precision is M₂₂ - M₂₁M₁₁⁻¹M₁₂.

        Parameters
        ----------
        rows : slice, boolean mask or integer positions
            The observations in y₂.

        Returns
        -------
        RestrictedNormal
            With those rows of Σ and of X.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> RestrictedNormal(np.eye(3), np.ones(3)).marginal([0, 2]).precision().round(4).tolist()
        [[0.5, -0.5], [-0.5, 0.5]]
        """
        chosen = self._rows.positions(rows)
        whole = self._cov if isinstance(self._cov, Kept) else as_covariance(self._cov)
        cov = as_matrix(whole.take(chosen), "cov.take(rows)")
        part = self._rows.take(chosen)
        return from_factorization(cov, part, restrict(cov, part.design), type(self))

    def decompose(
        self, y: ArrayLike, first: ArrayLike, second: ArrayLike | None = None
    ) -> _partition.Decomposition:
        """Split y = y₁ + y₂ over two subspaces, and yᵀMy into (y₁ - μ)ᵀM(y₁ - μ) + y₂ᵀM'y₂.

        Parameters
        ----------
        y : array_like of shape (n,) or (n, k)
            The data, or k responses as columns.
        first : array_like of shape (n, r)
            A basis of the subspace of y₁. It may meet the span of X at zero alone.
        second : array_like of shape (n, n - r), optional
            A basis of a complement, by default the orthogonal one. It changes y₁, y₂ and μ, but
            not the two terms.

        Returns
        -------
        Decomposition
            y₁, y₂, μ and the two terms.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> parts = RestrictedNormal(np.eye(3), np.ones(3)).decompose([5, 1, 3], [1, 0, 0])
        >>> print(f"{parts.conditional:.1f} {parts.marginal:.1f}")
        6.0 2.0
        """
        return _partition.decompose(self._restriction, self._rows, y, first, second)

    def rvs(self, size: int | None = None, random_state: Any = None) -> Array:
        """Draw from N(0, PΣP), where P projects on X⊥.

        Parameters
        ----------
        size : int, optional
            The number of draws. The default is one, as a vector.
        random_state : int, Generator or RandomState, optional
            Or whatever else `numpy.random.default_rng` takes.

        Returns
        -------
        ndarray of shape (n,) or (n, size)
            Draws are columns, as y is everywhere here.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.gp import RestrictedNormal
        >>> draws = RestrictedNormal(np.eye(3), np.ones(3)).rvs(5, random_state=0)
        >>> draws.shape, bool(abs(draws.sum(axis=0)).max() < 1e-14)
        ((3, 5), True)
        """
        count = 1 if size is None else as_count(size, "size")
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31, size=4)
        draws = self._restriction.draw(np.random.default_rng(random_state), count)
        draws = self._rows.project(draws)
        return draws[:, 0] if size is None else draws


def from_factorization(
    cov: Any, rows: Rows, restriction: Restriction, kind: type[RestrictedNormal] = RestrictedNormal
) -> RestrictedNormal:
    """Wrap a checked `cov` that nobody will change, and its restriction."""
    normal = kind.__new__(kind)
    normal._cov, normal._rows, normal._restriction = restriction.keep(cov), rows, restriction
    return normal


def factored(normal: RestrictedNormal) -> tuple[Restriction, Rows]:
    """Return what the other packages need of a distribution in order to predict."""
    return normal._restriction, normal._rows
