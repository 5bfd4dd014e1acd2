"""Hypotheses about the fixed effects as rows of a matrix: a user's contrasts, and each term's."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from detkit_cy._input import Array, as_array

from ._columns import INTERCEPT
from ._model_frame import ModelFrame, regress

# The coefficients that turn one coding of scaled columns into another are 0 below this.
_ZERO = 1e-7


def read_contrast(contrast: Any, model: ModelFrame) -> tuple[Array, Array]:
    """Return L and c for the hypothesis Lβ = c, over the independent columns."""
    names = model.fixed.names
    if isinstance(contrast, pd.DataFrame):
        contrast = contrast.to_dict("records")
    is_list = isinstance(contrast, list | tuple) and any(map(_is_row, contrast))
    rows = [_rows(part, names) for part in (contrast if is_list else [contrast])]
    L, values = np.vstack([row[0] for row in rows]), np.concatenate([row[1] for row in rows])
    for j in np.setdiff1d(np.flatnonzero(L.any(axis=0)), model.kept):
        raise ValueError(
            f"contrast uses {names[j]!r}, which was dropped from the fit. Leave it out."
        )
    if not (len(L) and L.any(axis=1).all()):
        raise ValueError(
            "contrast is empty, or has a row of zeros. Give some coefficient a weight."
        )
    return L[:, model.kept], values


def _is_row(part: Any) -> bool:
    return isinstance(part, str | Mapping | pd.Series)


def _rows(part: Any, names: list[str]) -> tuple[Array, Array]:
    known = f"The coefficients are {', '.join(map(repr, names))}."
    if isinstance(part, str):
        aliases = {name: f"_{j}_" for j, name in enumerate(names)}
        pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        text = re.sub(rf"`?(?<![\w.])({pattern})(?!\w)`?", lambda name: aliases[name[1]], part)
        try:
            parsed = LinearConstraints.from_spec(text, list(aliases.values()))
        except (FormulaicError, KeyError, RuntimeError, ValueError):
            raise ValueError(
                f"contrast {part!r} is not a linear equation in the coefficients, such as "
                f"'a - 2 * b' or 'a = 1'. {known}"
            ) from None
        return np.array(parsed.constraint_matrix, float), np.array(parsed.constraint_values, float)
    if _is_row(part):
        weights = dict(part)
        for name in weights.keys() - set(names):
            raise ValueError(f"contrast uses {name!r}, which is not a coefficient. {known}")
        part = [weights.get(name, 0) for name in names]
    L = np.atleast_2d(as_array(part, "contrast"))
    if L.shape[1:] != (len(names),) or L.dtype.kind == "c":
        raise ValueError(
            f"contrast has shape {np.shape(part)}. Pass a real weight for each coefficient, or a "
            f"row of them for each hypothesis. {known}"
        )
    return L.astype(float), np.zeros(len(L))


def term_hypotheses(model: ModelFrame) -> dict[str, Array]:
    """Return the type III hypothesis of each fixed term, which no choice of contrasts changes.

    Give every level of every term a parameter. A term's hypothesis is made of the estimable
    functions that involve only it and the terms that contain it, and that are orthogonal to those
    which involve only the latter. With all cells filled, it compares unweighted marginal means.
    """
    terms, sizes, parts = model.fixed.full_terms(), abs(model.X).max(axis=0), []
    for term, positions in zip(terms, model.fixed.terms.values(), strict=True):
        is_dropped = not np.isin(positions, model.kept).any()
        parts.append(term.matrix[:, :0] if is_dropped else term.matrix / abs(term.matrix).max())
    if not parts:
        return {}
    owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    A = regress(model.X / sizes, np.hstack(parts))
    hypotheses = {}
    for t, (name, term) in enumerate(zip(model.fixed.terms, terms, strict=True)):
        if name == INTERCEPT:
            continue
        above = [
            s
            for s, other in enumerate(terms)
            if other.numeric == term.numeric and other.categorical > term.categorical
        ]
        wide = _annihilators(A[:, ~np.isin(owners, [t, *above])])
        narrow = _annihilators(A[:, ~np.isin(owners, above)])
        L = wide - wide @ A @ np.linalg.pinv(narrow @ A) @ narrow
        # In the basis that compares each level with the first, as the df depend on the basis.
        own = L @ A[:, owners == t]
        hypotheses[name] = np.linalg.pinv(own[:, _last_independent(own)]) @ L * sizes
    return hypotheses


def _annihilators(A: Array) -> Array:
    """Return an orthonormal basis of the rows c with cA = 0."""
    if not A.size:
        return np.eye(len(A))
    left, singular, _ = scipy.linalg.svd(A)
    return np.asarray(left[:, (singular > _ZERO).sum() :].T)


def _last_independent(A: Array) -> list[int]:
    """Return the columns that do not depend on those after them."""
    chosen, rest = [], A.copy()
    for j in reversed(range(A.shape[1])):
        if (length := np.linalg.norm(rest[:, j])) > _ZERO:
            unit = rest[:, j] / length
            rest -= np.outer(unit, unit @ rest)
            chosen.append(j)
    return chosen
