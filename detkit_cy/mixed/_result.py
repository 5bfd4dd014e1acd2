"""What `fit_mixed` returns."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.linalg

from detkit_cy._input import Array
from detkit_cy._state import opened, stamped
from detkit_cy._summary import as_html, as_text
from detkit_cy._warn import warn

from . import _plots
from ._effects import Effects
from ._frame import Source
from ._hypotheses import read_contrast, term_hypotheses
from ._labels import ByFactor
from ._likelihood import Likelihood, RelativeFactor
from ._model_frame import ModelFrame
from ._products import Products
from ._satterthwaite import Satterthwaite
from ._summary import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIXED_COLUMNS = ["estimate", "std_error", "df", "t", "p"]
_ANOVA_COLUMNS = ["sum_sq", "mean_sq", "num_df", "den_df", "F", "p"]
# An opened pickle gives back its log-likelihood to within this.
_SAME_FIT = 1e-3


class MixedFit:  # numpydoc ignore=PR01
    """The result of `fit_mixed`. It prints as a summary, and pickles with the columns it used.

    The tables are computed when they are first asked for.

    Attributes
    ----------
    formula : str
    reml : bool
    log_likelihood : float
        Restricted if `reml`, in lme4's convention.
    noise_variance : float
        σ², the variance of the noise in a row of weight 1.
    converged : bool
        Whether the search ended at a maximum, on the boundary or not.
    singular : bool
        Whether that is on the boundary: some variance is 0, or some effects are perfectly
        correlated.
    message : str
        How the search ended.
    n_obs, n_dropped : int
        The number of rows that were used, and of those that missed a value.
    n_parameters : int
        The number of independent coefficients, variances and correlations, σ² included.

    Examples
    --------
    >>> from detkit_cy.mixed import fit_mixed
    >>> data = {"y": [1, 3, 6, 8, 10, 14], "g": list("aabbcc")}
    >>> fit = fit_mixed("y ~ (1 | g)", data)
    >>> fit.fixed_effects.round(2)
                 estimate  std_error   df     t     p
    (Intercept)       7.0       2.89  2.0  2.42  0.14
    >>> fit.predict({"g": ["a", "new"]}).round(2).tolist()
    [2.4, 7.0]
    """

    def __init__(
        self,
        model: ModelFrame,
        likelihood: Likelihood,
        converged: bool,
        singular: bool,
        message: str,
    ) -> None:
        self._model, self._likelihood, self._effects = model, likelihood, Effects(model, likelihood)
        self.formula, self.reml = " ".join(model.formula.text.split()), likelihood.reml
        self.log_likelihood, self.noise_variance = (
            likelihood.value,
            self._effects.noise_deviation**2,
        )
        self.converged, self.singular, self.message = converged, singular, message
        self.n_obs, self.n_dropped = model.n, model.dropped
        sizes = [len(term.names) for term in model.terms]
        self.n_parameters = len(model.kept) + sum(k * (k + 1) // 2 for k in sizes) + 1

    @property
    def aic(self) -> float:
        """Akaike's criterion. By REML, it compares only models with the same fixed columns."""
        return 2 * (self.n_parameters - self.log_likelihood)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `n_obs` as the size of the sample."""
        return float(self.n_parameters * np.log(self.n_obs) - 2 * self.log_likelihood)

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """The estimate, std_error, Satterthwaite's df, t and p of each coefficient.

        A column that depends on those before it has a row of NaN.
        """
        names, kept = pd.Index(self._model.fixed.names), self._model.kept
        tests = self._tests.t_tests(np.eye(len(kept)))
        return pd.DataFrame(tests, names[kept], _FIXED_COLUMNS).reindex(names)

    @property
    def fixed_covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, with the fitted variances taken as known."""
        names, kept = pd.Index(self._model.fixed.names), self._model.kept
        frame = pd.DataFrame(self._tests.covariance, names[kept], names[kept], copy=True)
        return frame.reindex(index=names, columns=names)

    @property
    def random_covariances(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, the covariance of a level's effects."""
        return ByFactor(
            (factor, pd.DataFrame(scipy.linalg.block_diag(*parts), names, names))
            for factor, names, parts in self._by_factor(self._effects.covariances)
        )

    @property
    def random_correlations(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, the correlations of a level's effects. NaN where a variance is 0."""
        correlations = ByFactor()
        for factor, covariance in self.random_covariances.items():
            deviations = np.sqrt(covariance.to_numpy().diagonal())
            correlations[factor] = (covariance / deviations / deviations[:, None]).clip(-1, 1)
        return correlations

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, the predicted effects (BLUPs): a frame of levels and terms."""
        return self._frames(self._effects.modes)

    @property
    def random_effect_errors(self) -> dict[str, pd.DataFrame]:
        """The standard errors of `random_effects`, with all parameters taken as known."""
        return self._frames(self._errors)

    @property
    def fitted(self) -> pd.Series:
        """The prediction for each row that was used, random effects included."""
        return self.predict()

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`."""
        return (self._model.y - self.fitted).rename("residual")

    def predict(self, data: Any = None, *, random: bool | str | Iterable[str] = True) -> pd.Series:
        """Return the expected response for each row of `data`.

        Parameters
        ----------
        data : DataFrame or dict, optional
            By default, the rows of the fit. A row that misses a predictor gets NaN. A level of a
            grouping factor that is new, or missing, gets no effect.
        random : bool or list of str
            Whether to add the random effects, or the grouping factors whose effects to add.

        Returns
        -------
        Series
            With the row labels of `data`.
        """
        model = self._model
        if isinstance(random, bool | np.bool_):
            random = model.factors if random else []
        factors = {
            model.factors[name].name for name in ([random] if isinstance(random, str) else random)
        }
        if data is None:
            return pd.Series(self._effects.fitted(factors), model.index, name="prediction")
        source = Source(data)
        return pd.Series(self._effects.predicted(factors, source), source.index, name="prediction")

    def test(self, contrast: Any) -> pd.Series:
        """Test a linear hypothesis about the fixed effects, with Satterthwaite's df.

        Parameters
        ----------
        contrast : str, dict, array_like, or a list or DataFrame of them
            An equation in the coefficients' names (``"a - b"``, which means ``"a - b = 0"``),
            weights by name (``{"a": 1, "b": -1}``), or a weight for each coefficient. Several are
            tested together, as are the two in ``"a = b = 0"``. Names may be spelt as R does.

        Returns
        -------
        Series
            For one hypothesis: estimate, std_error, df, t, p, and the lower and upper ends of a
            95 % interval. For several: F, num_df, den_df and p.
        """
        L, values = read_contrast(contrast, self._model)
        if len(L) > 1:
            return pd.Series(self._tests.f_test(L, values))
        return pd.Series({name: x[0] for name, x in self._tests.t_tests(L, values).items()})

    def anova(self) -> pd.DataFrame:
        """Return the type III F test of each fixed term, with Satterthwaite's df.

        A term is averaged with equal weights over the factors that it interacts with, and taken
        where such covariates are 0.

        Returns
        -------
        DataFrame
            A row for each term, with the columns sum_sq, mean_sq, num_df, den_df, F and p.
        """
        hypotheses = term_hypotheses(self._model)
        rows = [self._tests.f_test(L) for L in hypotheses.values()]
        frame = pd.DataFrame(rows, list(hypotheses), _ANOVA_COLUMNS)
        mean = frame["F"] * self.noise_variance
        return frame.assign(sum_sq=mean * frame["num_df"], mean_sq=mean)

    def plot_random_effects(self, factor: str | None = None) -> "Figure":
        """Draw the sorted effects of one grouping factor, or of all, with 95 % intervals.

        Parameters
        ----------
        factor : str, optional
            By default, each grouping factor gets a row of panels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        effects, errors = self.random_effects, self.random_effect_errors
        names = list(effects) if factor is None else [self._model.factors[factor].name]
        return _plots.random_effects({name: (effects[name], errors[name]) for name in names})

    def plot_residuals(self) -> "Figure":
        """Draw the scaled residuals against the fitted values and against normal quantiles.

        Returns
        -------
        matplotlib.figure.Figure
        """
        model, fitted = self._model, self.fitted.to_numpy()
        weights = 1.0 if model.weights is None else model.weights
        return _plots.residuals(fitted, (model.y - fitted) * np.sqrt(weights / self.noise_variance))

    def __repr__(self) -> str:
        return as_text(*summarize(self, self._model))

    def _repr_html_(self) -> str:
        return as_html(*summarize(self, self._model))

    def __getstate__(self) -> dict[str, Any]:
        pairs = zip(
            self._likelihood.products.blocks, self._likelihood.relative_factors, strict=True
        )
        # Each root times its transpose is a term's covariance over σ².
        roots = [block.change @ factor.root for block, factor in pairs]
        public = "reml", "log_likelihood", "converged", "singular", "message"
        values = {name: getattr(self, name) for name in public}
        return stamped(**self._model.state(), **values, roots=roots)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        model = ModelFrame.from_state(state)
        products = Products(model)
        pairs = zip(products.blocks, state["roots"], strict=True)
        relative_factors = [
            RelativeFactor.from_root(np.linalg.solve(block.change, root)) for block, root in pairs
        ]
        likelihood = Likelihood(products, state["reml"], relative_factors)
        ending = state["converged"], state["singular"], state["message"]
        MixedFit.__init__(self, model, likelihood, *ending)
        if abs(self.log_likelihood - state["log_likelihood"]) > _SAME_FIT:
            warn(
                f"The pickled fit of {self.formula!r} had a log-likelihood of "
                f"{state['log_likelihood']:.4f}, but gives {self.log_likelihood:.4f} here. A "
                "function in its formula may have changed. Fit it again.",
                RuntimeWarning,
            )

    @cached_property
    def _tests(self) -> Satterthwaite:
        return Satterthwaite(self._likelihood)

    @cached_property
    def _errors(self) -> list[Array]:
        return self._effects.errors

    def _by_factor(self, arrays: list[Array]) -> Iterable[tuple[str, list[str], list[Array]]]:
        """Yield each factor with its effects' names and its terms' arrays."""
        for name, factor in self._model.factors.items():
            own = [t for t, term in enumerate(self._model.terms) if term.factor is factor]
            names = [effect for t in own for effect in self._model.terms[t].names]
            yield name, names, [arrays[t] for t in own]

    def _frames(self, arrays: list[Array]) -> dict[str, pd.DataFrame]:
        return ByFactor(
            (factor, pd.DataFrame(np.hstack(parts), self._model.factors[factor].levels, names))
            for factor, names, parts in self._by_factor(arrays)
        )
