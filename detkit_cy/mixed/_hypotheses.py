"""Hypotheses about the fixed effects as rows of a matrix: a user's contrasts, and each term's."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from detkit_cy._input import Array, as_array

from ._model_frame import ModelFrame, regress
from ._model_matrix import INTERCEPT, Columns

# The coefficients that turn one coding of scaled columns into another are 0 below this.
_ZERO = 1e-7


def read_contrast(contrast: Any, model: ModelFrame) -> tuple[Array, Array]:
    """Return L and c for the hypothesis Lβ = c, over the independent columns."""
    names = model.fixed.names
    if isinstance(contrast, pd.DataFrame):
        contrast = contrast.to_dict("records")
    is_list = isinstance(contrast, list | tuple) and any(map(_is_row, contrast))
    rows = [_rows(part, model.fixed) for part in (contrast if is_list else [contrast])]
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


def _rows(part: Any, fixed: Columns) -> tuple[Array, Array]:
    names = fixed.names
    known = f"The coefficients are {', '.join(map(repr, names))}."
    exact = {name: j for j, name in enumerate(names)}
    if isinstance(part, str):
        rows = _equations(part, exact, len(names))
        if rows is None:
            rows = _equations(_loose(part), _loose_names(fixed), len(names))
        if rows is None:
            raise ValueError(
                f"contrast {part!r} is not a linear equation in the coefficients, such as "
                f"'a - 2 * b', 'a = -1' or 'a = b = 0'. {known}"
            )
        return rows[:, :-1], -rows[:, -1]
    if _is_row(part):
        weights, loose, part = dict(part), _loose_names(fixed), [0] * len(names)
        seen = set()
        for name, weight in weights.items():
            if (j := exact.get(name, loose.get(_loose(str(name))))) is None or j in seen:
                fault = "is not a coefficient" if j is None else "it also has in another spelling"
                raise ValueError(f"contrast uses {name!r}, which {fault}. {known}")
            part[j] = weight
            seen.add(j)
    L = np.atleast_2d(as_array(part, "contrast"))
    if L.shape[1:] != (len(names),) or L.dtype.kind == "c":
        raise ValueError(
            f"contrast has shape {np.shape(part)}. Pass a real weight for each coefficient, or a "
            f"row of them for each hypothesis. {known}"
        )
    return L.astype(float), np.zeros(len(L))


def _loose(text: str) -> str:
    """Remove what R and Python spell differently: quotes, and spaces beside punctuation."""
    text = text.replace("as.factor", "factor").replace("'", '"').replace("`", "")
    return re.sub(r"\s+(?!\w)|(?<!\w)\s+", "", text.replace("**", "^").replace("−", "-"))


def _loose_names(fixed: Columns) -> dict[str, int]:
    """Return the position of each coefficient by its loose name and by R's, where no two clash."""
    ours, theirs = list(map(_loose, fixed.names)), list(map(_loose, fixed.r_names))
    found = {name: j for j, name in enumerate(ours)}
    spellings = list(enumerate(ours))
    for term in fixed.terms.values():
        # R counts the columns of a matrix from 1, and some of ours are counted from 0.
        if all(found.get(theirs[j], j) == j for j in term):
            spellings += [(j, theirs[j]) for j in term]
            spellings += [(j, theirs[j].replace(")TRUE", ")True")) for j in term]
    found = {name: j for j, name in spellings}
    clashing = {name for j, name in spellings if found[name] != j}
    return {name: j for name, j in found.items() if name not in clashing}


def _equations(text: str, positions: dict[str, int], p: int) -> Array | None:
    """Return rows r with r·[β, 1] = 0, or None unless the text is linear equations."""
    if not positions:
        return None
    pattern = "|".join(map(re.escape, sorted(positions, key=len, reverse=True)))
    text = re.sub(rf"`?(?<![\w.])({pattern})(?!\w)`?", lambda m: f" β{positions[m[1]]} ", text)
    rows = []
    try:
        for equation in " ".join(text.split()).split(","):
            trees = [ast.parse(side.strip(), mode="eval") for side in re.split("==?", equation)]
            with np.errstate(all="raise"):
                sides = [_linear(tree.body, p) for tree in trees]
            # Each side equals the last, or the constant one if there is one.
            if len(sides) > 2:
                sides.sort(key=lambda side: not side[:-1].any())
            rows += [side - sides[-1] for side in sides[:-1]] or sides
    except (ArithmeticError, IndexError, SyntaxError, ValueError):
        return None
    return np.array(rows) if np.isfinite(rows).all() else None


def _linear(node: ast.expr, p: int) -> Array:
    """Return the weights of the coefficients in an expression, and then its constant."""
    total = np.zeros(p + 1)
    # A loop takes the terms of a sum, which may be more than Python's recursion allows.
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        total += _linear(node.right, p) * (1 if isinstance(node.op, ast.Add) else -1)
        node = node.left
    match node:
        case ast.Constant(int() | float() as number):
            total[-1] += number
        case ast.Name(name) if name.startswith("β"):
            total[:-1][int(name[1:])] += 1
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            total += _linear(operand, p) * (1 if isinstance(sign, ast.UAdd) else -1)
        case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
            first, second = _linear(left, p), _linear(right, p)
            if isinstance(operator, ast.Mult) and second[:-1].any():
                first, second = second, first
            if second[:-1].any():
                raise ValueError
            total += first * second[-1] if isinstance(operator, ast.Mult) else first / second[-1]
        case _:
            raise ValueError
    return total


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
