"""The heading and the tables that a mixed model prints."""

from typing import TYPE_CHECKING

import numpy as np

from detkit_cy._summary import MOST_ROWS, Table

from ._labels import text
from ._model_frame import ModelFrame
from ._residual import Residual

if TYPE_CHECKING:
    from ._result import MixedFit

_SMALLEST_P = 1e-16


def summarize(fit: "MixedFit", model: ModelFrame) -> tuple[list[str], list[Table]]:
    """Return the lines of the heading, and the tables of the random and the fixed effects."""
    rows = f"{fit.n_obs:,} {'weighted ' * (model.weights is not None)}observations"
    if fit.n_dropped:
        rows += f" ({fit.n_dropped:,} more dropped for missing values)"
    levels = [
        f"{name} {factor.count:,}{' (known covariance)' * (factor.root is not None)}"
        for name, factor in model.factors.items()
    ]
    kind = "Linear mixed model" if model.terms or model.residual else "Linear model"
    heading = [
        f"{kind} by {'REML' if fit.reml else 'ML'}: {fit.formula}",
        f"{rows}." + f" Levels: {', '.join(levels)}" * bool(levels),
        fit.message,
        f"Log-likelihood: {fit.log_likelihood:.4f}, AIC: {fit.aic:.2f}, BIC: {fit.bic:.2f}",
    ]
    if (residual := model.residual) is not None:
        subjects = f", in {residual.n_subjects:,} subjects" * bool(residual.term.subject)
        heading.insert(2, f"Residual covariance: {fit.residual}{subjects}")
    if fit.df_method == "kenward-roger":
        heading.append("Standard errors and df are Kenward and Roger's.")
    body = [*_random(fit, model), *_noise(fit, model.residual)]
    width = max(map(len, body))
    header = ["random effect", "variance", "std. dev.", "correlation"][:width]
    variances = [row + [""] * (width - len(row)) for row in [header, *body]]
    return heading, [variances, *[_fixed(fit)] * bool(model.fixed.names)]


def _random(fit: "MixedFit", model: ModelFrame) -> Table:
    """A row for each effect, with its correlations with those before it in the same term."""
    covariances, correlations = fit.random_covariances, fit.random_correlations
    rows, seen = [], dict.fromkeys(model.factors, 0)
    for term in model.terms:
        factor, start = term.factor.name, seen[term.factor.name]
        for j, name in enumerate(term.names, start):
            variance = covariances[factor].iloc[j, j]
            before = [f"{value:.3f}" for value in correlations[factor].iloc[j, start:j]]
            rows.append([f"{factor}: {name}", *_variance(variance), *before])
        seen[factor] += len(term.names)
    return rows


def _noise(fit: "MixedFit", residual: Residual | None) -> Table:
    """A row for each variance. Under `us` it has the correlations with the visits before it."""
    rows = [["noise", *_variance(fit.noise_variance)]]
    if residual is None:
        return rows
    if (structure := residual.structure).has_variances:
        covariance, rows = fit.residual_covariance, []
        for j, visit in enumerate(covariance.index[:MOST_ROWS]):
            row, variances = covariance.iloc[j].to_numpy(), covariance.to_numpy().diagonal()
            before = (row / np.sqrt(variances * row[j]))[: j * (residual.term.kind == "us")]
            rows.append(
                [f"noise: {text(visit)}", *_variance(row[j]), *map("{:.3f}".format, before)]
            )
        rows += [[f"and {len(covariance) - MOST_ROWS} more"]] * (len(covariance) > MOST_ROWS)
    if structure.parameter:
        value = structure.reported(fit._likelihood.products.phi[0])
        rows[0].append(f"{value:.3f}" if structure.parameter == "cor" else f"range {value:.6g}")
    return rows


def _variance(variance: float) -> list[str]:
    return [f"{variance:.6g}", f"{np.sqrt(variance):.6g}"]


def _fixed(fit: "MixedFit") -> Table:
    rows = [["fixed effect", "estimate", "std. error", "df", "t", "p"]]
    for name, estimate, error, df, t, p in fit.fixed_effects.itertuples():
        if np.isnan(estimate):
            rows.append([name, "dropped", "", "", "", ""])
        else:
            chance = f"{p:.3g}" if p >= _SMALLEST_P else f"< {_SMALLEST_P:g}"
            rows.append([name, f"{estimate:.6g}", f"{error:.6g}", f"{df:.1f}", f"{t:.3f}", chance])
    return rows
