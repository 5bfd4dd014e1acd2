"""Universal kriging as a scikit-learn estimator. Needs the extra ``sklearn``."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ._columns import table_columns
from ._extras import needs_extra
from ._input import Array, as_reals, require_meant
from ._labels import Labels, match_labels
from ._linalg import warn_of_rounding
from ._scalars import as_count, as_real
from ._spatial import Workers, as_variances
from ._state import opened, stamped
from .gp import factored, from_factorization, observed

with needs_extra("sklearn", "detkit_cy.estimator"):
    from sklearn.base import BaseEstimator, RegressorMixin, clone
    from sklearn.utils import check_array, check_random_state, check_X_y
    from sklearn.utils.validation import check_is_fitted, validate_data

    from . import _kriging
    from ._kriging import Rotated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["KrigingRegressor", "Rotated"]


class KrigingRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Gaussian process regression around an unknown trend, fitted by REML.

    With trend functions φ and a kernel k::

        y(x) = φ(x)ᵀβ + f(x)          cov(f(x), f(x')) = k(x, x')

    β is integrated out, so y needs no centring, and predictions include β's uncertainty.

    Parameters
    ----------
    kernel : "auto" or sklearn.gaussian_process.kernels.Kernel, optional
        "auto" chooses by BIC the smoothness, a length for each axis, an angle, a second scale and,
        on a line, a season. A kernel's hyperparameters are one start of the search, and its bounds
        are kept. The default is ``ConstantKernel() * Matern(nu=2.5) + WhiteKernel()``: a partial
        sill, a range and a nugget, with starts and bounds that follow the scales of the data.
    trend : {"constant", "linear", "quadratic"}, callable or None
        A callable takes an (m, d) array like X, and returns the (m, p) array φ. "quadratic"
        has 1, each xᵢ, and (xᵢ - x̄ᵢ)(xⱼ - x̄ⱼ) for i ≤ j, where x̄ is the training mean.
    neighbors : int, optional
        Use Vecchia's approximation, in time and memory linear in n: each point is conditioned on
        this many others, and each prediction on twice as many, chosen by what they tell. 30 suits
        most maps. By default the fit is exact, in time n³ and memory n².
    anisotropic : bool
        Give the default kernel a length for each axis, or make "auto" start from that.
    drift : list of int or str, optional
        Columns of X, by position or name, that join the trend and that the kernel does not see.
    spherical : bool
        The first two columns that the kernel sees are longitude and latitude in degrees, unless
        names such as "lon" and "lat" say which they are. They become three, in kilometres, so that
        distances are chords through the Earth.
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
        The most steps from each start.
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
        If the search stops short of a maximum, or a bound of your kernel holds it back. It is
        a `detkit_cy.gp.ConvergenceWarning` too.
    scipy.linalg.LinAlgWarning
        If the fitted matrix is so nearly singular that rounding blurs the log-likelihood.
    UserWarning
        If the data clearly reject the default kernel, `neighbors` approximates the model poorly,
        the default's one length all but ignores a column, your kernel has no amplitude to suit y,
        the fit depends on the resolution of a time, duplicate rows remove the nugget, or a
        categorical column is read as numbers.

    Attributes
    ----------
    kernel_ : Kernel
        With the fitted hyperparameters.
    candidates_ : list of dict
        With ``kernel="auto"``, the kernels that were tried, in order. Each has the keys "model" (in
        words), "kernel", "parameters", "observations", "log_likelihood", "bic" and "chosen". With
        many points they are fitted to a sample, and the chosen one then to all the data.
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
    time_units_ : dict
        For each column of dates or durations, by position, the NumPy type whose ticks count it.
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

    neighbors_: int | None
    time_units_: dict[int, str]
    y_train_: Array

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
        X : array_like or table of shape (n, d)
            The points. Columns may hold numbers, dates or durations.
        y : array_like of shape (n,)
            The values observed there.
        alpha : float or array_like of shape (n,), optional
            Known noise variances, in place of the estimator's own `alpha`. Cross-validation
            splits these with the rows, given ``params={"alpha": alpha}``.

        Returns
        -------
        KrigingRegressor
            The estimator itself. A fit that fails or is interrupted leaves it as it was.
        """
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._fit(_kriging.as_table(X), y, alpha)
        self.__dict__ = twin.__dict__
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, return_cov: bool = False, noise: bool = True
    ) -> Any:
        """Return the mean at points X, and on request its standard deviation or covariance.

        Parameters
        ----------
        X : array_like or table of shape (m, d)
            The new points.
        return_std, return_cov : bool
            Both include the trend's uncertainty.
        noise : bool
            Include a WhiteKernel's noise, as scikit-learn does, for the uncertainty of a new
            observation. Without it, the uncertainty is that of the surface. `alpha` is in neither.

        Returns
        -------
        mean : ndarray of shape (m,)
            The best linear unbiased predictions.
        std or cov : ndarray of shape (m,) or (m, m)
            Only on request.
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
        X : array_like or table of shape (m, d)
            The new points.
        n_samples : int
            The number of conditional simulations.
        random_state : int, RandomState, Generator or None
            The source of the draws.
        noise : bool
            As in `predict`. Without noise, the samples are of the surface.

        Returns
        -------
        ndarray of shape (m, n_samples)
            A column for each simulation.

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

    def plot_variogram(
        self, angles: ArrayLike | None = None, max_lag: float | None = None
    ) -> "Figure":
        """Draw the empirical variogram of y less its trend, under the fitted one. Needs matplotlib.

        The fitted curve starts at the nugget, which includes the mean of `alpha`.

        Parameters
        ----------
        angles : float or array_like, optional
            Directions in degrees, counter-clockwise from the first coordinate towards the second.
            By default they are the axes of an anisotropic kernel. An isotropic one gets a single
            panel, or four if the data of a map differ markedly by direction.
        max_lag : float, optional
            The longest lag. By default it is twice the practical range, within the data's extent.
            It is in the unit of the plot's axis, which for a time is days, hours or seconds.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each direction.
        """
        check_is_fitted(self, "kernel_")
        if not self.kernel_.requires_vector_input:
            raise TypeError("A variogram needs distances, but the kernel's points are not vectors.")
        if angles is not None:
            angles = as_reals(angles, "angles").ravel()
            if not len(angles) or len(self._space.labels) < 2:
                raise ValueError(
                    "angles needs a direction in degrees, and points with two coordinates or more. "
                    "Leave it out otherwise."
                )
        if max_lag is not None and not 0 < as_real(max_lag, "max_lag") < np.inf:
            raise ValueError(f"max_lag is {max_lag}. Pass a positive distance.")
        fitted = self.kernel_, self._space, self._residual(), self.alpha_
        variograms = _kriging.Variograms(*fitted, self.time_units_)
        return _kriging.plot_variograms(variograms.chosen(angles, max_lag))

    def plot_leave_one_out(self) -> "Figure":
        """Draw how well each observation is predicted from all the others. Needs matplotlib.

        If the model is right, the standardized errors are standard normal.

        Returns
        -------
        matplotlib.figure.Figure
            With the observations and the standardized errors against the predictions, and a
            normal quantile plot.
        """
        check_is_fitted(self, "kernel_")
        y = self.y_train_
        return _kriging.plot_leave_one_out(y, *self.distribution_.leave_one_out(y))

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        state.pop("_predictor", None)
        if "_space" in state:
            state["space"] = state.pop("_space").options()
        return stamped(**state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        options = state.pop("space", None)
        # An argument that the pickle is too old to have is at its default.
        super().__setstate__({**vars(KrigingRegressor()), **state})
        if not hasattr(self, "kernel_"):
            return
        if not hasattr(self, "alpha_"):  # format 1
            self.neighbors_, self.alpha_ = None, np.full(len(self.y_train_), self.alpha, float)
        if options is None:  # formats 1 and 2, whose fits did not go by the names of columns
            self.time_units_ = {}
            options = {**self._space_options(), "by_name": False}
        self._prepare(_kriging.Space(self.X_train_, self._names(), **options))

    def _fit(self, X: Any, y: ArrayLike, alpha: ArrayLike | None) -> None:
        self.neighbors_ = self._checked_options()
        require_meant(y, "y")
        labels = match_labels(match_labels(None, X, "X"), y, "y", strict=True)
        inputs, values = self._read_training(X, y)
        space = _kriging.Space(inputs, self._names(), **self._space_options())
        self.X_train_, self.alpha_ = inputs, self._known_noise(alpha, len(inputs), labels)
        column, rows = observed(values, space.trend(inputs))
        data = _kriging.Data(space.training, rows.residual(column), self.alpha_, rows.design)
        is_warned = self._warn_of_scales(space, data)
        fitted = self._fit_kernel(space, data)
        warn_of_rounding(fitted.restriction, "The kernel matrix")

        self.kernel_, self.y_train_ = fitted.kernel, column[:, 0].copy()
        self.distribution_ = from_factorization(fitted.cov, rows, fitted.restriction)
        self.trend_coef_ = self.distribution_.coefficients(self.y_train_)[0]
        self.log_likelihood_ = float(self.distribution_.log_likelihood(data.y[:, 0]))
        self.converged_, self.n_iter_ = fitted.converged, fitted.iterations + 1
        self._prepare(space)
        self._predictor.warn_if_inaccurate(Workers(self.n_jobs))
        if self.kernel is None and self.optimize and fitted.converged and not is_warned:
            _kriging.warn_if_rejected(self.kernel_, space, inputs, self._residual(), self.alpha_)

    def _checked_options(self) -> int | None:
        """Check the options that need no data, and return the number of neighbours."""
        for name in "anisotropic", "spherical", "optimize":
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} is {value!r}. Pass True or False.")
        _kriging.check_kernel(self.kernel, self.anisotropic, self.optimize)
        return None if self.neighbors is None else as_count(self.neighbors, "neighbors", minimum=1)

    def _read_training(self, X: Any, y: ArrayLike) -> tuple[Array, Array]:
        """Return copies of X and y as arrays, and note the names and time units of X's columns."""
        options = {"y_numeric": True, "copy": True, "ensure_min_samples": 2, "estimator": self}
        is_plain = self.neighbors is None and self.drift is None and not self.spherical
        if is_plain and not getattr(self.kernel, "requires_vector_input", True):
            require_meant(X if isinstance(X, np.ndarray) else None, "X")
            given, self.time_units_ = X, {}
            options |= {"dtype": None, "ensure_2d": False}
        else:
            require_meant(X, "X")
            given, self.time_units_ = _kriging.read_training(X)
            options |= {"dtype": np.float64}
        inputs, values = check_X_y(given, y, **options)
        validate_data(self, X, skip_check_array=True, ensure_2d=options.get("ensure_2d", True))
        return inputs, values

    def _read_new(self, X: Any) -> Array:
        """Return X as an array, read as the training points were."""
        is_words = not self.kernel_.requires_vector_input
        if is_words and (self.X_train_.ndim != 2 or self.X_train_.dtype != float):
            require_meant(X if isinstance(X, np.ndarray) else None, "X")
            return np.asarray(validate_data(self, X, reset=False, dtype=None, ensure_2d=False))
        require_meant(X, "X")
        if is_table := table_columns(X) is not None:
            validate_data(self, X, reset=False, skip_check_array=True)
        given = _kriging.read_new(X, self.time_units_, self.X_train_)
        if is_table:
            return np.asarray(check_array(given, dtype=np.float64, input_name="X", estimator=self))
        return np.asarray(validate_data(self, given, reset=False, dtype=np.float64))

    def _names(self) -> Any:
        return getattr(self, "feature_names_in_", None)

    def _space_options(self) -> dict[str, Any]:
        return {"trend": self.trend, "drift": self.drift, "spherical": self.spherical}

    def _known_noise(self, alpha: ArrayLike | None, n: int, labels: Labels) -> Array:
        if alpha is None and (size := np.size(self.alpha)) not in (1, n):
            raise ValueError(
                f"alpha must be one variance or {n} of them, but it has {size}. If the "
                "rows are split, as in cross-validation, pass alpha to fit instead."
            )
        alpha = self.alpha if alpha is None else alpha
        match_labels(labels, alpha, "alpha")
        return as_variances(alpha, n, "alpha")

    def _warn_of_scales(self, space: _kriging.Space, data: _kriging.Data) -> bool:
        """Warn of a kernel that cannot suit the units of the data, and say whether it did."""
        if _kriging.is_auto(self.kernel) or self.anisotropic:
            return False
        if self.kernel is not None:
            _kriging.warn_of_amplitude(self.kernel, data)
        elif len(space.labels) == 1:
            return False
        elif _kriging.warn_of_spans(space):
            return True
        return _kriging.warn_of_time_units(space, self.time_units_, self.kernel)

    def _fit_kernel(self, space: _kriging.Space, data: _kriging.Data) -> _kriging.Fitted:
        method, workers = self._method(), Workers(self.n_jobs, self.progress)
        is_auto = _kriging.is_auto(self.kernel)
        is_own = not (is_auto or self.kernel is None)
        # No single length serves a time and another column alike, in every resolution.
        per_axis = self.anisotropic or (is_auto and any(j in self.time_units_ for j in space.kept))
        kernel = clone(self.kernel) if is_own else _kriging.default_kernel(*data[:2], per_axis)
        self.__dict__.pop("candidates_", None)
        if not self.optimize:
            return _kriging.keep_kernel(method, kernel, data, workers)
        restarts = partial(_kriging.draw_restarts, self.n_restarts, self.random_state)
        stopping = _kriging.Stopping(self.tol, self.max_iter, self.progress)
        likelihood = method.likelihood(kernel, data, workers)
        if not is_auto:
            return _kriging.fit_kernel(likelihood, restarts(kernel), stopping, own_bounds=is_own)
        fitted, self.candidates_ = _kriging.fit_best_kernel(
            likelihood, space.spherical, restarts, stopping
        )
        return fitted

    def _method(self) -> _kriging.Method:
        """The one place that chooses between exact kriging and Vecchia's approximation."""
        if self.neighbors_ is None:
            return _kriging.Exact()
        return _kriging.Approximate(self.neighbors_)

    def _prepare(self, space: _kriging.Space) -> None:
        """Set what prediction needs beyond the public attributes."""
        fitted = self.kernel_, space.training, self.y_train_, self.distribution_, self.alpha_
        self._space, self._predictor = space, self._method().predictor(*fitted)

    def _residual(self) -> Array:
        """Return y less its generalized least-squares trend."""
        restriction = factored(self.distribution_)[0]
        trend = restriction.trend(self.y_train_[:, None])[:, 0]
        return np.asarray(self.y_train_ - np.einsum("ij,j->i", restriction.basis.columns, trend))

    def _query(self, X: ArrayLike, noise: bool) -> _kriging.Query:
        check_is_fitted(self, "kernel_")
        inputs = self._read_new(_kriging.as_table(X))
        points, trend = self._space.points(inputs), self._space.trend(inputs)
        return _kriging.Query(points, trend, noise, Workers(self.n_jobs, self.progress))
