"""The table of profile intervals for a fit's standard deviations and correlations."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from detkit_cy._input import Array
from detkit_cy._warn import warn
from detkit_cy.gp import ConvergenceWarning

from ._labels import text
from ._likelihood import Likelihood
from ._model_frame import ModelFrame
from ._profile import Target, correlation_interval, deviation_interval, parameter_interval

Row = tuple[str, Array]


def variance_intervals(model: ModelFrame, fit: Likelihood, level: float) -> pd.DataFrame:
    """Return the estimate, lower and upper of each. The noise's standard deviations come last."""
    rows: list[Row] = []
    for t, term in enumerate(model.terms):
        deviations = list(_deviations(fit, t, term.factor.name, term.names, level))
        rows += [
            *deviations,
            *_correlations(fit, t, term.factor.name, term.names, deviations, level),
        ]
    residual = model.residual
    if residual is not None and residual.structure.parameter:
        rows.append((f"noise: {residual.structure.parameter}", parameter_interval(fit, level)))
    if residual is not None and residual.structure.has_variances:
        visits = list(map(text, residual.visits))
        deviations = list(_deviations(fit, None, "noise", visits, level))
        if residual.term.kind == "us":
            rows += _correlations(fit, None, "noise", visits, deviations, level)
        rows += deviations
    else:
        rows.append(("noise: sd", deviation_interval(fit, None, 0, level)))
    names, values = zip(*rows, strict=True)
    table = pd.DataFrame(values, names, ["estimate", "lower", "upper"])
    if failed := table.index[table[["lower", "upper"]].isna().any(axis=1)].tolist():
        warn(
            f"The profile of {', '.join(map(repr, failed))} could not be followed, so an end is "
            "NaN. The data barely determine the model. Use fewer variances and correlations.",
            ConvergenceWarning,
        )
    return table


def _deviations(
    fit: Likelihood, t: int | None, owner: str, names: list[str], level: float
) -> Iterator[Row]:
    for a, name in enumerate(names):
        yield f"{owner}: sd({name})", deviation_interval(fit, t, a, level)


def _correlations(
    fit: Likelihood,
    t: int | None,
    owner: str,
    names: list[str],
    deviations: list[Row],
    level: float,
) -> Iterator[Row]:
    """If a standard deviation can be 0, so that its correlations have no effect, any will do."""
    for a, b in combinations(range(len(names)), 2):
        estimates, lowest, _ = np.transpose([deviations[a][1], deviations[b][1]])
        estimate = np.clip(Target(t, a, b).relative(fit)[0], -1, 1) if estimates.all() else np.nan
        ends = correlation_interval(fit, t, a, b, level) if lowest.all() else np.array([-1, 1])
        yield f"{owner}: cor({names[a]}, {names[b]})", np.append(estimate, ends)
