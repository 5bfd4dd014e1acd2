"""Fit a linear mixed model from a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from detkit_cy._reml import reporting
from detkit_cy._warn import warn
from detkit_cy.gp import ConvergenceWarning, IdentifiabilityWarning

from ._identify import require_identified
from ._kenward_roger import require_affordable
from ._model_frame import ModelFrame
from ._products import Products
from ._result import METHODS, MixedFit
from ._search import Maximum, Search


def fit_mixed(
    formula: str,
    data: Any,
    *,
    reml: bool = True,
    weights: Any = None,
    covariances: Mapping[str, Any] | None = None,
    residual: str | None = None,
    df: str = "satterthwaite",
    progress: bool = False,
) -> MixedFit:
    """Fit the linear mixed model y = Xβ + Zb + ε.

    Parameters
    ----------
    formula : str
        In lme4's notation, such as ``"y ~ x + (x | subject) + (1 | school/class)"``. It is run as
        code, so it must come from a source that you trust. It need have no random term.
    data : DataFrame or dict
        Of pandas, polars or pyarrow. Rows that miss a value which the model needs are dropped.
    reml : bool
        Maximize the restricted likelihood. If False, maximize the likelihood.
    weights : str or array_like, optional
        A column's name, or a number for each row. The noise of row i has variance σ²/wᵢ.
    covariances : dict, optional
        By grouping factor, a known covariance K among its levels, such as a kinship matrix. It is
        a pandas DataFrame labelled by the levels, or a pair (matrix, labels) whose matrix may be
        sparse. K may be singular, and have more levels than the data. The effects of levels i and
        j have the covariance Kᵢⱼ Ψ, where Ψ is fitted.
    residual : str, optional
        The covariance of the noise within a subject, as in ``"us(visit | subject)"``: ``us`` for
        any, ``ar1`` or ``cs`` for AR(1) or one correlation, ``ar1h`` or ``csh`` for those with a
        variance for each visit, and ``exp`` for a decay with the distance in a numeric time.
        ``"diag(group)"`` gives independent noise a variance for each level.
    df : {"satterthwaite", "kenward-roger"}
        The method for degrees of freedom. The second corrects the standard errors too, and needs
        REML.
    progress : bool
        Show a progress bar. Needs tqdm.

    Returns
    -------
    MixedFit

    Raises
    ------
    ValueError
        If a column is unknown, a term malformed, the model too large to be meant, or a variance
        not identified by the data.

    Warns
    -----
    UserWarning
        If labels look like numbers, times, missing values or each other. Make the column
        categorical to say that they are meant. Also if AR(1) may have the visits out of order.
    IdentifiabilityWarning
        If fixed columns are dropped as redundant, or random terms overlap.
    ConvergenceWarning
        If the search ends short of a maximum.

    Examples
    --------
    >>> from detkit_cy.mixed import fit_mixed
    >>> data = {"y": [1, 3, 6, 8, 10, 14], "g": list("aabbcc")}
    >>> fit = fit_mixed("y ~ (1 | g)", data)
    >>> print(f"{fit.random_covariances['g'].iloc[0, 0]:.2f}, {fit.noise_variance:.2f}")
    23.00, 4.00
    """
    if not isinstance(reml, bool | np.bool_):
        raise TypeError(f"reml is {reml!r}. Pass True for REML, or False for maximum likelihood.")
    if not (isinstance(df, str) and (df := df.lower()) in METHODS):
        raise ValueError(f"df is {df!r}. Pass {' or '.join(map(repr, METHODS))}.")
    if df == "kenward-roger" and not reml:
        raise ValueError(
            'df="kenward-roger" is derived for REML, but reml is False. Leave out one of the two.'
        )
    model = ModelFrame(formula, data, weights, covariances, residual)
    products = Products(model)
    if df == "kenward-roger":
        require_affordable(products)
    if dropped := np.delete(model.fixed.names, model.kept).tolist():
        warn(
            f"Dropped the fixed columns {', '.join(map(repr, dropped[:10]))}"
            f"{' and more' * (len(dropped) > 10)}, which can be written in terms of the columns "
            "before, and whose coefficients are NaN. Remove what is redundant.",
            IdentifiabilityWarning,
        )
    require_identified(products, model)
    return fit_model(model, products, bool(reml), df, progress)


def fit_model(
    model: ModelFrame, products: Products, reml: bool, df: str, progress: bool
) -> MixedFit:
    """Search for the maximum, and warn if that fails."""
    with reporting(progress) as report:
        maximum = Search(products, reml, report).run()
    converged, boundary = maximum.outcome.failure is None, _boundary(model, maximum)
    message = maximum.outcome.message
    if not converged:
        warn(message, ConvergenceWarning)
    elif boundary:
        message += f" The maximum is on the boundary (singular): {'; '.join(boundary)}."
    return MixedFit(model, maximum.likelihood, df, converged, bool(boundary), message)


def _boundary(model: ModelFrame, maximum: Maximum) -> list[str]:
    reasons = ["the noise variance tends to 0"] * maximum.noiseless
    for term, factor in zip(model.terms, maximum.likelihood.relative_factors, strict=True):
        if (rank := np.count_nonzero(factor.variances)) < len(factor.variances):
            reasons.append(
                f"{term} has {f'a covariance of rank {rank}' if rank else 'no variance'}"
            )
    if maximum.has_boundary_residual():
        reasons.append("a residual variance or correlation is at the end of its range")
    return reasons
