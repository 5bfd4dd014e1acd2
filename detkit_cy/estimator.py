"""Universal kriging as a scikit-learn estimator. Needs the extra ``sklearn``."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ._extras import needs_extra
from ._input import Array, require_meant
from ._labels import Labels, match_labels
from ._linalg import warn_of_rounding
from ._scalars import as_count
from ._spatial import Workers, as_variances
from ._state import opened, stamped
from .gp import from_factorization, observed

with needs_extra("sklearn", "detkit_cy.estimator"):
    from sklearn.base import BaseEstimator, RegressorMixin, clone
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

    from . import _kriging

__all__ = ["KrigingRegressor"]


class KrigingRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Gaussian process regression around an unknown trend, fitted by REML.

    With trend functions φ and a kernel k::

        y(x) = φ(x)ᵀβ + f(x)          cov(f(x), f(x')) = k(x, x')

    β is integrated out, so y needs no centring, and predictions include β's uncertainty.

    Parameters
    ----------
    kernel : sklearn.gaussian_process.kernels.Kernel, optional
        Its hyperparameters are one start of the search, and its bounds are kept. The default is
        ``ConstantKernel() * Matern(nu=2.5) + WhiteKernel()``, with starts and bounds that follow
        the scales of the data.
    trend : {"constant", "linear", "quadratic"}, callable or None
        A callable takes an (m, d) array like X, and returns the (m, p) array φ. "quadratic"
        has 1, each xᵢ, and (xᵢ - x̄ᵢ)(xⱼ - x̄ⱼ) for i ≤ j, where x̄ is the training mean.
    neighbors : int, optional
        Use Vecchia's approximation, in time and memory linear in n: each point is conditioned on
        this many others, and each prediction on twice as many. 30 suits most maps. By default
        the fit is exact, in time n³ and memory n².
    anisotropic : bool
        Give the default kernel a length for each axis.
    drift : list of int or str, optional
        Columns of X, by position or name, that join the trend and that the kernel does not see.
    spherical : bool
        The first two columns that the kernel sees are longitude and latitude in degrees. They
        become three, in kilometres, so that distances are chords through the Earth.
    alpha : float or array_like of shape (n,)
        Known noise variances, added to the diagonal in `fit` alone. The default adds nothing.
    optimize : bool
        If False, keep the kernel's hyperparameters as given, and estimate the trend alone.
    n_restarts : int, optional
        How many starts to draw log-uniformly within the kernel's bounds. They add to the kernel's
        own, and to those that a scan over lengths and noise levels finds.
    tol : float
        Stop when the log-likelihood has less than this left to gain.
    max_iter : int
    random_state : int or RandomState, optional
        For the restarts.
    n_jobs : int, optional
        Threads for the work of `neighbors`: one by default, and -1 for one on each core. The
        results do not depend on it. An exact fit uses the threads of BLAS instead.
    progress : bool
        Show a progress bar. Needs tqdm.

    Raises
    ------
    MemoryError
        At the start of an exact fit that would not fit in memory.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If the search stops short of a maximum, or a bound of your kernel holds it back.
    scipy.linalg.LinAlgWarning
        If the fitted matrix is so nearly singular that rounding blurs the log-likelihood.
    UserWarning
        If the default kernel cannot see a column, or a categorical one is read as numbers.

    Attributes
    ----------
    kernel_ : Kernel
        With the fitted hyperparameters.
    trend_coef_ : ndarray of shape (p,)
        β̂, NaN for a trend function that depends on earlier ones. Those of `drift` come last.
    log_likelihood_ : float
        The restricted log-likelihood.
    converged_ : bool
    n_iter_ : int
        How many sets of hyperparameters the best search moved through, the start included.
    distribution_ : RestrictedNormal
        Of the training data: ``distribution_.leave_one_out(y)`` checks the fit.
    neighbors_ : int or None
        As it was in the fit.
    X_train_, y_train_, alpha_ : ndarray

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.estimator import KrigingRegressor
    >>> x = np.linspace(0, 10, 60)[:, None]
    >>> y = 100 + 2 * x[:, 0] + np.sin(x[:, 0]) + 0.05 * np.sin(1000 * x[:, 0] ** 2)
    >>> model = KrigingRegressor(trend="linear").fit(x, y)
    >>> mean, std = model.predict([[np.pi]], return_std=True)
    >>> print(f"{mean[0]:.1f} ± {std[0]:.2f}")
    106.3 ± 0.04
    """

    # With metadata routing, pipelines and cross-validation pass alpha on unasked.
    __metadata_request__fit: ClassVar = {"alpha": True}

    def __init__(
        self,
        kernel: Any = None,
        trend: str | Callable[[Array], ArrayLike] | None = "constant",
        *,
        neighbors: int | None = None,
        anisotropic: bool = False,
        drift: Any = None,
        spherical: bool = False,
        alpha: ArrayLike = 0.0,
        optimize: bool = True,
        n_restarts: int | None = None,
        tol: float = 1e-7,
        max_iter: int = 200,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.neighbors = neighbors
        self.anisotropic = anisotropic
        self.drift = drift
        self.spherical = spherical
        self.alpha = alpha
        self.optimize = optimize
        self.n_restarts = n_restarts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, X: ArrayLike, y: ArrayLike, alpha: ArrayLike | None = None) -> "KrigingRegressor":
        """Fit the kernel's hyperparameters and the trend.

        Parameters
        ----------
        X : array_like of shape (n, d)
        y : array_like of shape (n,)
        alpha : float or array_like of shape (n,), optional
            Known noise variances, in place of the estimator's own `alpha`. Cross-validation
            splits these with the rows, given ``params={"alpha": alpha}``.
        """
        neighbors = self._checked_options()
        require_meant(y, "y")
        labels = match_labels(match_labels(None, X, "X"), y, "y", strict=True)
        inputs, values = validate_data(
            self, X, y, y_numeric=True, copy=True, ensure_min_samples=2, **self._reading(X)
        )
        space, alpha = self._space_of(inputs), self._known_noise(alpha, len(inputs), labels)
        column, rows = observed(values, space.trend(inputs))
        data = _kriging.Data(space.training, rows.residual(column), alpha, rows.design)
        kernel = self._first_kernel(space, data)
        if neighbors is None:
            _kriging.require_room(kernel, rows.n, self.optimize)

        fitting = _kriging.Fitting(data, neighbors, Workers(self.n_jobs, self.progress))
        if self.optimize:
            restarts = _kriging.draw_restarts(kernel, self.n_restarts, self.random_state)
            own = self.kernel is not None
            fitted = fitting.search(kernel, restarts, self.tol, self.max_iter, own_bounds=own)
        else:
            fitted = fitting.keep(kernel)
        warn_of_rounding(fitted.restriction, "The kernel matrix")

        self.kernel_, self.neighbors_ = fitted.kernel, neighbors
        self.X_train_, self.y_train_, self.alpha_ = inputs, column[:, 0].copy(), alpha
        self.distribution_ = from_factorization(fitted.cov, rows, fitted.restriction)
        self.trend_coef_ = self.distribution_.coefficients(self.y_train_)[0]
        self.log_likelihood_ = float(self.distribution_.log_likelihood(data.y[:, 0]))
        self.converged_, self.n_iter_ = fitted.converged, fitted.iterations + 1
        self._prepare(space)
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, return_cov: bool = False, noise: bool = True
    ) -> Any:
        """Return the mean at points X, and on request its standard deviation or covariance.

        Parameters
        ----------
        X : array_like of shape (m, d)
        return_std, return_cov : bool
            Both include the trend's uncertainty.
        noise : bool
            Include a WhiteKernel's noise, as scikit-learn does, for the uncertainty of a new
            observation. Without it, the uncertainty is that of the surface. `alpha` is in neither.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both set. Ask for one of them.")
        query = self._query(X, noise)
        if return_std:
            mean, variance = self._predictor.marginal(query)
            return mean, np.sqrt(variance)
        return self._predictor.joint(query) if return_cov else self._predictor.mean(query)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, noise: bool = True
    ) -> Array:
        """Draw the values at points X given the data, with the trend's uncertainty.

        With `neighbors`, time and memory are linear in the number of points.

        Parameters
        ----------
        X : array_like of shape (m, d)
        n_samples : int
        random_state : int, RandomState, Generator or None
        noise : bool
            As in `predict`. Without noise, the samples are of the surface.

        Returns
        -------
        ndarray of shape (m, n_samples)

        Examples
        --------
        >>> from sklearn.gaussian_process.kernels import Matern
        >>> from detkit_cy.estimator import KrigingRegressor
        >>> model = KrigingRegressor(Matern(), optimize=False).fit([[0], [1]], [3, 5])
        >>> model.sample_y([[1], [0.5]], n_samples=3)[0].round(3).tolist()
        [5.0, 5.0, 5.0]
        """
        query, count = self._query(X, noise), as_count(n_samples, "n_samples", minimum=1)
        if not isinstance(random_state, np.random.Generator):
            random_state = check_random_state(random_state)
        return self._predictor.draw(query, count, random_state)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return stamped(**{key: state[key] for key in state if key not in ("_space", "_predictor")})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An argument that the pickle is too old to have is at its default.
        super().__setstate__({**vars(KrigingRegressor()), **opened(state, self)})
        if hasattr(self, "kernel_"):
            if not hasattr(self, "alpha_"):
                self.neighbors_, self.alpha_ = None, np.full(len(self.y_train_), self.alpha, float)
            self._prepare(self._space_of(self.X_train_))

    def _checked_options(self) -> int | None:
        """Check the options that need no data, and return the number of neighbours."""
        for name in "anisotropic", "spherical", "optimize":
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} is {value!r}. Pass True or False.")
        _kriging.check_kernel(self.kernel, self.anisotropic)
        return None if self.neighbors is None else as_count(self.neighbors, "neighbors", minimum=1)

    def _reading(self, X: Any) -> dict[str, Any]:
        """Check what a conversion of X would lose, and return the options of that conversion."""
        is_plain = self.neighbors is None and self.drift is None and not self.spherical
        if is_plain and self.kernel is not None and not self.kernel.requires_vector_input:
            require_meant(X if isinstance(X, np.ndarray) else None, "X")
            return {"dtype": None, "ensure_2d": False}
        require_meant(X, "X")
        return {"dtype": np.float64}

    def _space_of(self, X: Array) -> _kriging.Space:
        names = getattr(self, "feature_names_in_", None)
        return _kriging.Space(X, names, self.trend, self.drift, self.spherical)

    def _known_noise(self, alpha: ArrayLike | None, n: int, labels: Labels) -> Array:
        if alpha is None and (size := np.size(self.alpha)) not in (1, n):
            raise ValueError(
                f"alpha must be one variance or {n} of them, but it has {size}. If the "
                "rows are split, as in cross-validation, pass alpha to fit instead."
            )
        alpha = self.alpha if alpha is None else alpha
        match_labels(labels, alpha, "alpha")
        return as_variances(alpha, n, "alpha")

    def _first_kernel(self, space: _kriging.Space, data: _kriging.Data) -> Any:
        if self.kernel is not None:
            return clone(self.kernel)
        if not self.anisotropic:
            _kriging.warn_of_spans(space.spans(), space.labels)
        return _kriging.default_kernel(data.points, data.y, self.anisotropic)

    def _prepare(self, space: _kriging.Space) -> None:
        """Set what prediction needs beyond the public attributes, which alone are pickled."""
        fitted = self.kernel_, space.training, self.y_train_, self.distribution_
        self._space = space
        self._predictor: _kriging.Predictor = (
            _kriging.ExactPredictor(*fitted)
            if self.neighbors_ is None
            else _kriging.LocalPredictor(*fitted, self.alpha_, self.neighbors_)
        )

    def _query(self, X: ArrayLike, noise: bool) -> _kriging.Query:
        check_is_fitted(self, "kernel_")
        inputs = validate_data(self, X, reset=False, **self._reading(X))
        points, trend = self._space.points(inputs), self._space.trend(inputs)
        return _kriging.Query(points, trend, noise, Workers(self.n_jobs, self.progress))
