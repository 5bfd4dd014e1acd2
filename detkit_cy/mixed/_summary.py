"""The heading and the tables that a mixed model prints."""

from typing import TYPE_CHECKING

import numpy as np

from detkit_cy._summary import Table

from ._model_frame import ModelFrame

if TYPE_CHECKING:
    from ._result import MixedFit

_SMALLEST_P = 1e-16


def summarize(fit: "MixedFit", model: ModelFrame) -> tuple[list[str], list[Table]]:
    """Return the lines of the heading, and the tables of the random and the fixed effects."""
    rows = f"{fit.n_obs:,} {'weighted ' * (model.weights is not None)}observations"
    if fit.n_dropped:
        rows += f" ({fit.n_dropped:,} more dropped for missing values)"
    levels = ", ".join(
        f"{name} {factor.count:,}{' (known covariance)' * (factor.root is not None)}"
        for name, factor in model.factors.items()
    )
    heading = [
        f"Linear mixed model by {'REML' if fit.reml else 'ML'}: {fit.formula}",
        f"{rows}. Levels: {levels}",
        fit.message,
        f"Log-likelihood: {fit.log_likelihood:.4f}, AIC: {fit.aic:.2f}, BIC: {fit.bic:.2f}",
    ]
    return heading, [_random(fit, model), *[_fixed(fit)] * bool(model.fixed.names)]


def _random(fit: "MixedFit", model: ModelFrame) -> Table:
    """A row for each effect, with its correlations with those before it in the same term."""
    covariances, correlations = fit.random_covariances, fit.random_correlations
    rows, seen = [], dict.fromkeys(model.factors, 0)
    for term in model.terms:
        factor, start = term.factor.name, seen[term.factor.name]
        for j, name in enumerate(term.names, start):
            variance = covariances[factor].iloc[j, j]
            before = [f"{value:.3f}" for value in correlations[factor].iloc[j, start:j]]
            rows.append([f"{factor}: {name}", *_spread(variance), *before])
        seen[factor] += len(term.names)
    rows.append(["noise", *_spread(fit.noise_variance)])
    width = max(map(len, rows))
    header = ["random effect", "variance", "std. dev.", "correlation"][:width]
    return [row + [""] * (width - len(row)) for row in [header, *rows]]


def _spread(variance: float) -> list[str]:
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
