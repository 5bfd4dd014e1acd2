"""What `fit_mixed` returns."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.linalg

from detkit_cy._input import Array
from detkit_cy._scalars import as_level
from detkit_cy._state import opened, stamped
from detkit_cy._summary import as_html, as_text
from detkit_cy._warn import warn

from . import _plots
from ._effects import Effects
from ._frame import Source
from ._hypotheses import read_contrast, term_hypotheses
from ._intervals import variance_intervals
from ._kenward_roger import KenwardRoger
from ._labels import ByFactor
from ._likelihood import Likelihood, RelativeFactor
from ._marginal import MarginalMeans
from ._model_frame import ModelFrame
from ._prediction import PredictionErrors, Rows
from ._products import Products
from ._satterthwaite import Satterthwaite
from ._summary import summarize
from ._wald import WaldTests, t_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = {"satterthwaite": Satterthwaite, "kenward-roger": KenwardRoger}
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
    residual : str or None
        The structure of the noise.
    reml : bool
    df_method : str
        The argument `df`: how all the tests and intervals get their degrees of freedom.
    log_likelihood : float
        Restricted if `reml`, in lme4's convention.
    noise_variance : float
        σ², the variance of the noise in a row of weight 1. If `residual` gives each visit or
        group a variance, this is that of the first.
    converged : bool
        Whether the search ended at a maximum, on the boundary or not.
    singular : bool
        Whether that is on the boundary: some variance is 0, or some correlation is at the end of
        its range.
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
        df_method: str,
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
        self.residual = None if model.residual is None else str(model.residual.term)
        self.df_method = df_method
        sizes = [len(term.names) for term in model.terms]
        of_noise = len(likelihood.products.phi) + 1
        self.n_parameters = len(model.kept) + sum(k * (k + 1) // 2 for k in sizes) + of_noise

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
        """The estimate, std_error, df, t and p of each coefficient.

        A column that depends on those before it has a row of NaN.
        """
        names, kept = pd.Index(self._model.fixed.names), self._model.kept
        tests = self._tests.t_tests(np.eye(len(kept)))
        return pd.DataFrame(tests, names[kept], _FIXED_COLUMNS).reindex(names)

    @property
    def fixed_covariance(self) -> pd.DataFrame:
        """The covariance of the estimates. Only Kenward and Roger's allows for fitted variances."""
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
    def residual_covariance(self) -> pd.DataFrame:
        """The covariance of the noise among a subject's visits, for rows of weight 1.

        Under ``diag`` it is diagonal, by group, and without `residual` it holds σ² alone. With
        over 1000 different visits or times, it has those of the subject with the most rows.
        """
        if (residual := self._model.residual) is None:
            return pd.DataFrame(self.noise_variance, ["noise"], ["noise"])
        return self.noise_variance * residual.covariance(self._likelihood.products.phi)

    @property
    def r_squared(self) -> tuple[float, float]:
        """Nakagawa's marginal and conditional R², of the fixed effects and of all the effects.

        The variances of the random effects and of the noise are their means over the rows.
        """
        fixed, random, noise = self._effects.variance_parts().tolist()
        return fixed / (fixed + random + noise), (fixed + random) / (fixed + random + noise)

    @property
    def fitted(self) -> pd.Series:
        """Xβ + Zb for each row that was used. Correlated noise stays in the residuals."""
        return self.predict()

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`."""
        return (self._model.y - self.fitted).rename("residual")

    def predict(self, data: Any = None, *, random: bool | str | Iterable[str] = True) -> pd.Series:
        """Return the expected response for each row of `data`.

        It is conditional on the random effects, and never on a subject's other residuals, however
        `residual` correlates them.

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
        source = None if data is None else Source(data)
        rows = self._rows(source, random, "They take it for 0.")
        values = np.full(len(rows.keep), np.nan)
        values[rows.keep] = self._effects.predicted(rows)
        return pd.Series(values, (source or self._model).index, name="prediction")

    def predict_interval(
        self,
        data: Any = None,
        random: bool | str | Iterable[str] = True,
        noise: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return `predict` with an interval, from the errors of fixed and random effects together.

        Parameters
        ----------
        data : DataFrame or dict, optional
            As in `predict`. A new level of a grouping factor adds its effects' whole variance.
        random : bool or list of str
            As in `predict`. Effects that are left out add no uncertainty.
        noise : bool
            Add the variance of the noise, for one new observation of weight 1 at the row's visit.
            That noise is taken as independent of the data.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            The estimate, std_error, df, lower and upper for each row, NaN where it misses a
            predictor or is not estimable. Where random effects or noise count, the degrees of
            freedom are Satterthwaite's for the whole variance.
        """
        if not isinstance(noise, bool | np.bool_):
            raise TypeError(f"noise is {noise!r}. Pass True or False.")
        model, level, source = self._model, as_level(level), None if data is None else Source(data)
        rows, visits = self._rows(source, random, "They are NaN."), None
        if noise:
            visits = np.zeros(len(rows.X), int)
        if noise and model.residual is not None:
            visits = model.residual.locate(source)[rows.keep] if source else model.residual.codes
        estimates = self._effects.predicted(rows)
        errors, df = PredictionErrors(model, self._likelihood, rows, visits).find(self._tests)
        columns = {"estimate": estimates, "std_error": errors, "df": df}
        columns |= t_interval(estimates, errors, df, level)
        is_known = rows.estimable if visits is None else rows.estimable & (visits >= 0)
        values = np.full((len(rows.keep), len(columns)), np.nan)
        values[rows.keep] = np.where(is_known, list(columns.values()), np.nan).T
        return pd.DataFrame(values, (source or model).index, list(columns))

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals for the fixed effects, standard deviations and correlations.

        The first are t intervals. The others are profiles of the fit's own likelihood, restricted
        if `reml`, and reach the boundary where the data allow it. Each end takes a few refits.

        Parameters
        ----------
        level : float
            The coverage of each interval.

        Returns
        -------
        DataFrame
            The estimate, lower and upper of the fixed effects, of each random term's standard
            deviations and correlations, and last of the noise's correlations and deviations.
        """
        level, names, kept = as_level(level), pd.Index(self._model.fixed.names), self._model.kept
        variances = variance_intervals(self._model, self._likelihood, level)
        tests = self._tests.t_tests(np.eye(len(kept)), level=level)
        fixed = pd.DataFrame(tests, names[kept], variances.columns).reindex(names)
        return pd.concat([fixed, variances]) if len(names) else variances

    def test(self, contrast: Any) -> pd.Series:
        """Test a linear hypothesis about the fixed effects.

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
        """Return the type III F test of each fixed term.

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
        mean, residual = frame["F"] * self.noise_variance, self._model.residual
        if residual is not None:  # the noise of an average row, whichever visit is first
            mean *= self._likelihood.products.noise_ratios(residual.codes).mean()
        return frame.assign(sum_sq=mean * frame["num_df"], mean_sq=mean)

    def marginal_means(
        self,
        factors: str | Iterable[str],
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the estimated marginal (least-squares) means, as R's emmeans does.

        Each is a prediction without random effects, averaged with equal weights over the other
        factors, with the covariates at their means. A covariate with two values counts as a factor.

        Parameters
        ----------
        factors : str or list of str
            Columns that the fixed terms use.
        by : str or list of str, optional
            Further predictors, within each of whose cells the means are given.
        at : dict, optional
            By column, a value or a list of values: of a covariate in place of its mean, or the
            levels of a factor to keep.
        level : float
            The coverage of each interval.

        Returns
        -------
        DataFrame
            Indexed by `by` and `factors`, with the columns estimate, std_error, df, lower and
            upper. A mean that is not estimable is NaN, with an `IdentifiabilityWarning`.

        Examples
        --------
        >>> from detkit_cy.mixed import fit_mixed
        >>> data = {"y": [1, 3, 6, 8, 10, 14], "arm": list("ababab"), "g": [1, 1, 2, 2, 3, 3]}
        >>> fit_mixed("y ~ arm + (1 | g)", data).marginal_means("arm")["estimate"].round(2).tolist()
        [5.67, 8.33]
        """
        return MarginalMeans(self._model, self._tests, factors, by, at, level).table()

    def differences(
        self,
        factor: str | Iterable[str],
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        adjust: str = "tukey",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the differences among `marginal_means`, adjusted for their number.

        Parameters
        ----------
        factor : str or list of str
            The column whose levels are compared. With several, their combinations are.
        by : str or list of str, optional
            Further predictors, within each of whose cells the levels are compared and adjusted.
        at : dict, optional
            By column, a value or a list of values: of a covariate in place of its mean, or the
            levels of a factor to keep.
        reference : optional
            A level to subtract from each of the others. By default, each level is subtracted
            from those before it.
        adjust : {"tukey", "holm", "bonferroni", "none", "dunnettx"}
            With `reference`, Tukey's method becomes Dunnett's, and "dunnettx" is emmeans'
            approximation of that. Holm's p values come with Bonferroni's intervals.
        level : float
            The coverage of the intervals together, unless `adjust` is "none".

        Returns
        -------
        DataFrame
            Indexed by `by` and the pair, such as "a - b", with the columns estimate, std_error,
            df, lower, upper, t and p. What is not estimable is NaN, with a warning.

        Examples
        --------
        >>> from detkit_cy.mixed import fit_mixed
        >>> data = {"y": [1, 3, 6, 8, 10, 14], "arm": list("ababab"), "g": [1, 1, 2, 2, 3, 3]}
        >>> table = fit_mixed("y ~ arm + (1 | g)", data).differences("arm", reference="a")
        >>> table.loc["b - a", ["estimate", "std_error", "p"]].round(2).tolist()
        [2.67, 0.67, 0.06]
        """
        means = MarginalMeans(self._model, self._tests, factor, by, at, level)
        return means.differences(reference, adjust)

    def plot_marginal_means(
        self,
        factors: str | Iterable[str],
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """Draw `marginal_means` with their intervals.

        Parameters
        ----------
        factors, by, at, level : various
            As in `marginal_means`. The first factor runs along the axis, and each cell of the
            others gets a colour.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return MarginalMeans(self._model, self._tests, factors, by, at, level).plot()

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
        if not self._model.terms:
            raise ValueError(f"{self.formula!r} has no random effects. Try plot_residuals().")
        effects, errors = self.random_effects, self.random_effect_errors
        names = list(effects) if factor is None else [self._model.factors[factor].name]
        return _plots.random_effects({name: (effects[name], errors[name]) for name in names})

    def plot_residuals(self) -> "Figure":
        """Draw the scaled residuals against the fitted values and against normal quantiles.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fitted, deviations = self.fitted.to_numpy(), np.sqrt(self._effects.noise_variances)
        return _plots.residuals(fitted, (self._model.y - fitted) / deviations)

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
        public = "reml", "df_method", "log_likelihood", "converged", "singular", "message"
        values = {name: getattr(self, name) for name in public}
        return stamped(
            **self._model.state(), **values, roots=roots, phi=self._likelihood.products.phi
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        model = ModelFrame.from_state(state)
        products = Products(model).at(state.get("phi", np.empty(0)))
        pairs = zip(products.blocks, state["roots"], strict=True)
        relative_factors = [
            RelativeFactor.from_root(np.linalg.solve(block.change, root)) for block, root in pairs
        ]
        likelihood = Likelihood(products, state["reml"], relative_factors)
        ending = state["converged"], state["singular"], state["message"]
        MixedFit.__init__(self, model, likelihood, state.get("df_method", "satterthwaite"), *ending)
        if abs(self.log_likelihood - state["log_likelihood"]) > _SAME_FIT:
            warn(
                f"The pickled fit of {self.formula!r} had a log-likelihood of "
                f"{state['log_likelihood']:.4f}, but gives {self.log_likelihood:.4f} here. A "
                "function in its formula may have changed. Fit it again.",
                RuntimeWarning,
            )

    @cached_property
    def _tests(self) -> WaldTests:
        return METHODS[self.df_method](self._likelihood)

    @cached_property
    def _errors(self) -> list[Array]:
        return self._effects.errors

    def _rows(self, source: Source | None, random: Any, consequence: str) -> Rows:
        known = self._model.factors
        if isinstance(random, bool | np.bool_):
            random = known if random else []
        factors = {known[name].name for name in ([random] if isinstance(random, str) else random)}
        if source is None:
            return self._effects.own_rows(factors)
        return self._effects.new_rows(factors, source, consequence)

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
