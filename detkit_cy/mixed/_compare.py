"""Compare fits of the same rows."""

import numpy as np
import pandas as pd
import scipy.special

from detkit_cy._input import Array

from ._fit import fit_model
from ._model_frame import ModelFrame
from ._result import MixedFit

# Columns that differ by less than this share of their size are the same.
_SAME = 1e-12


def compare(*fits: MixedFit) -> pd.DataFrame:
    """Return the AIC and BIC of each fit, and its likelihood-ratio test against the one before.

    Restricted likelihoods are comparable only with the same fixed columns. So unless all the fits
    have those and are by REML, the fits by REML are made again by ML.

    Parameters
    ----------
    *fits : MixedFit
        Two or more, of the same response in the same rows.

    Returns
    -------
    DataFrame
        A row for each formula and residual structure, from the fewest parameters to the most, with
        the columns method, n_parameters, aic, bic, log_likelihood, chi2, df and p. The test needs
        each model to contain the one before. For a variance, whose null value is on the boundary, p
        is too large.

    Examples
    --------
    >>> from detkit_cy.mixed import compare, fit_mixed
    >>> data = {"y": [1, 3, 6, 8, 10, 14], "x": [0, 1] * 3, "g": list("aabbcc")}
    >>> fits = fit_mixed("y ~ (1 | g)", data), fit_mixed("y ~ x + (1 | g)", data)
    >>> compare(*fits)[["method", "chi2", "df", "p"]].round(3)
                    method   chi2   df     p
    y ~ (1 | g)         ML    NaN  NaN   NaN
    y ~ x + (1 | g)     ML  6.592  1.0  0.01
    """
    if len(fits) < 2 or not all(isinstance(fit, MixedFit) for fit in fits):
        raise TypeError("compare takes two or more results of fit_mixed: compare(first, second).")
    for fit in fits[1:]:
        _require_same_rows(fits[0], fit)
    if not all(fit.reml and _same_columns(fits[0]._model, fit._model) for fit in fits):
        fits = tuple(
            fit_model(fit._model, fit._likelihood.products, False, "satterthwaite", False)
            if fit.reml
            else fit
            for fit in fits
        )
    ordered = sorted(fits, key=lambda fit: fit.n_parameters)
    names = "n_parameters", "aic", "bic", "log_likelihood"
    columns = {name: [getattr(fit, name) for fit in ordered] for name in names}
    chi2 = 2 * np.diff(columns["log_likelihood"], prepend=np.nan).clip(0)
    df = np.diff(columns["n_parameters"], prepend=np.nan)
    p = np.where(df > 0, scipy.special.chdtrc(df, chi2), np.nan)
    table = {"method": "REML" if fits[0].reml else "ML", **columns, "chi2": chi2, "df": df, "p": p}
    return pd.DataFrame(
        table, [", ".join(filter(None, [fit.formula, fit.residual])) for fit in ordered]
    )


def _require_same_rows(first: MixedFit, second: MixedFit) -> None:
    a, b = first._model, second._model
    both = f"{first.formula!r} and {second.formula!r}"
    # Labels tell which rows were dropped only if both fits began with the whole frame.
    if a.n != b.n or (a.dropped and b.dropped and not a.index.isin(b.index).all()):
        raise ValueError(
            f"{both} were fitted to different rows ({a.n:,} and {b.n:,} of them), so their "
            "likelihoods cannot be compared. Drop the rows that miss a value of either model, and "
            "fit both to what is left."
        )
    if not _is_same(np.sort(a.y), np.sort(b.y)):
        raise ValueError(
            f"{both} were fitted to different rows or different responses, so their likelihoods "
            "cannot be compared. Fit both to the same values of the response."
        )


def _same_columns(a: ModelFrame, b: ModelFrame) -> bool:
    """Whether the fixed columns and the offsets are the same, in any order of rows and columns."""
    tables = []
    for model in a, b:
        order = np.argsort([model.fixed.names[j] for j in model.kept])
        tables.append(np.column_stack([model.X[:, order], model.y - model.offset, model.y]))
    if tables[0].shape != tables[1].shape:
        return False
    return _is_same(*tables) or _is_same(*(table[np.lexsort(table.T)] for table in tables))


def _is_same(A: Array, B: Array) -> bool:
    return bool((abs(A - B) <= _SAME * abs(A).max(axis=0)).all())
