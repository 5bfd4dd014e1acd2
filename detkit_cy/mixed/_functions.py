"""The functions that a formula can call: formulaic's, and R's where those differ or are lacking."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from detkit_cy._input import Array

from ._labels import positions, text

# The most columns of one spline or polynomial.
_WIDEST_BASIS = 1000


def categories(
    x: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> pd.Series:
    """R's C: return x as a categorical that carries its contrasts."""
    values = pd.Categorical(x)
    if levels is not None:
        levels = pd.Index(list(levels))
        codes = positions(levels, values.categories)[values.codes]
        if (codes < 0).any():
            raise ValueError(f"levels lacks the value {text(values[codes.argmin()])!r}. Add it.")
        values = pd.Categorical.from_codes(codes, levels)
    result = pd.Series(values)
    result.attrs.update(contrasts=contrasts, spans_intercept=spans_intercept)
    return result


def factor(x: Any, *arguments: Any, **options: Any) -> pd.Series:
    """As `categories`, but a list in the second place gives the levels, as in R."""
    if len(arguments) == 1 and np.ndim(arguments[0]) == 1:
        return categories(x, levels=arguments[0], **options)
    return categories(x, *arguments, **options)


@stateful_transform  # type: ignore[untyped-decorator]
def relevel(x: Any, ref: Any, _state: dict[str, Any]) -> pd.Series:
    """Put the level `ref` first. As in R, a number is a position, counted from 1."""
    values = pd.Categorical(x)
    if not _state:
        levels = values.categories
        is_position = isinstance(ref, int | float) and not isinstance(ref, bool)
        first = ref - 1 if is_position else positions(levels, pd.Index([ref]))[0]
        if first not in range(len(levels)):
            raise ValueError(
                f"ref is {ref!r}. Pass one of the levels {', '.join(map(text, levels[:10]))} in "
                f"quotes, or its position from 1 to {len(levels)}."
            )
        _state["first"] = levels[int(first)]
    ordered = sorted(values.categories, key=lambda level: bool(level != _state["first"]))
    return pd.Series(values.reorder_categories(ordered))


def hashed(x: Any, levels: int, contrasts: Any = None, **options: Any) -> pd.Series:
    """Hash x into `levels` categories."""
    _require_narrow(levels, "levels")
    codes = np.asarray(TRANSFORMS["hashed"](x, levels, **options))
    spans_intercept = options.get("spans_intercept", False)
    return categories(codes, contrasts, levels=range(levels), spans_intercept=spans_intercept)


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    """Return `yes` in the rows where `test` holds, and `no` in the others."""
    if np.asarray(test).dtype.kind not in "biuf":
        raise TypeError("its test must be true or false in each row, such as x > 0.")
    return pd.Series(np.where(test, yes, no))


def log(x: Any, base: Any = np.e) -> Any:
    """Return the logarithm. NumPy would take `base` for the place of the result."""
    return np.log(1.0 * x) / np.log(base)


@stateful_transform  # type: ignore[untyped-decorator]
def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Any:
    """Return polynomials. Too high a degree would make orthogonal ones out of rounding errors."""
    _require_narrow(degree, "degree")
    if not (raw or _state) and degree >= (count := len(np.unique(x))):
        raise ValueError(f"the degree must be less than the number of distinct values, {count}.")
    return TRANSFORMS["poly"](1.0 * x if raw else x, degree, raw, _state=_state)


@stateful_transform  # type: ignore[untyped-decorator]
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    *arguments: Any,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: dict[str, Any],
    **options: Any,
) -> Any:
    """Return B-splines. It takes R's arguments beside formulaic's, and knots in any order."""
    _require_narrow(df or 0, "df")
    if intercept:
        options["include_intercept"] = True
    if Boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = sorted(Boundary_knots)
        options.setdefault("extrapolation", "extend")
    if knots is not None:
        knots = np.sort(np.ravel(knots))
    elif df and Boundary_knots is not None and not _state:
        # Only the values between the boundary knots place the others.
        inside = x[(x >= options["lower_bound"]) & (x <= options["upper_bound"])]
        TRANSFORMS["bs"](inside, df, None, *arguments, _state=_state, **options)
    basis = TRANSFORMS["bs"](x, df, knots, *arguments, _state=_state, **options)
    # formulaic counts from 0 with `include_intercept`, and R from 1.
    renumbered = dict(enumerate(basis.values(), 1))
    return FactorValues(renumbered, spans_intercept=True) if intercept else basis


@stateful_transform  # type: ignore[untyped-decorator]
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Array]:
    """Return natural cubic splines, which are straight beyond the boundary knots, in R's basis."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            _require_narrow(df or 0, "df")
            shares = np.linspace(0, 1, max((df or 0) + 1 - intercept, 2))[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        knots = np.sort(np.ravel(knots))
        if not (low < high and ((knots > low) & (knots < high)).all()):
            raise ValueError(
                f"the knots {knots.tolist()} must lie strictly between {low:g} and {high:g}. "
                "Lower df, or pass knots."
            )
        knots = np.concatenate([[low] * 4, knots, [high] * 4])
        splines = np.eye(len(knots) - 4)[:, 1 - intercept :]
        curvatures = BSpline(knots, splines, 3)([low, high], nu=2)
        straight = np.linalg.qr(curvatures.T, "complete")[0][:, 2:]
        _state.update(basis=BSpline(knots, splines @ straight, 3), ends=(low, high))
    basis, inside = _state["basis"], x.clip(*_state["ends"])
    return dict(enumerate((basis(inside) + (x - inside)[:, None] * basis(inside, nu=1)).T, 1))


def _require_narrow(width: int, name: str) -> None:
    if width > _WIDEST_BASIS:
        raise ValueError(f"{name} is {width:,}, and at most {_WIDEST_BASIS:,} is taken. Lower it.")


# What a formula may name without calling it.
CONSTANTS = {**TRANSFORMS, "sqrt": np.sqrt, "pi": np.pi, "TRUE": True, "FALSE": False}
# The functions whose integers are labels.
MAKE_FACTORS = {"C": categories, "factor": factor, "relevel": relevel, "hashed": hashed}
FUNCTIONS = {
    **CONSTANTS,
    **MAKE_FACTORS,
    "bs": bs,
    "c": lambda *values: [item for value in values for item in np.ravel(value).tolist()],
    "cos": np.cos,
    "exp10": lambda x: 10.0**x,
    "ifelse": ifelse,
    "log": log,
    "mean": np.mean,
    "ns": ns,
    "poly": poly,
    "sd": lambda x: np.std(x, ddof=1),
    "sin": np.sin,
    "tan": np.tan,
}
# Pickles of format 2 were fitted with formulaic's own versions of these.
FORMAT_2_FUNCTIONS = {
    **FUNCTIONS,
    "exp10": lambda x: np.power(x, 10),
    **{name: TRANSFORMS[name] for name in ("bs", "log", "poly")},
}
