"""Profile intervals agree with lme4's, which repeated_fits.R stored, and with dense profiles."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from detkit_cy.mixed import fit_mixed

from support.slopes import FORMULA, near_boundary
from support.trials import dense_likelihood, read

STORED = json.loads((Path(__file__).parent / "data" / "repeated_fits.json").read_text("utf-8"))
FALL = scipy.stats.chi2.ppf(0.95, 1) / 2


def our_name(name):
    if name == "sigma":
        return "noise: sd"
    kind, effects, factor = name.replace("_", "|", 1).split("|")
    return f"{factor}: {kind}({', '.join(effects.split('.')[::-1])})"


@pytest.mark.parametrize("case", STORED["profiles"], ids=lambda case: case["formula"])
def test_the_profiles_of_lme4(case):
    fit = fit_mixed(case["formula"], read(case["data"]), reml=False)
    table = fit.intervals(case["level"])
    found = table.loc[list(map(our_name, case["names"])), ["lower", "upper"]]
    assert_allclose(found, case["ends"], rtol=3e-4, atol=3e-4)
    assert table.index[-1] == "noise: sd"
    assert table["estimate"].iloc[-1] ** 2 == pytest.approx(fit.noise_variance)
    fixed = fit.fixed_effects
    ends = scipy.stats.t.interval(case["level"], fixed["df"], fixed["estimate"], fixed["std_error"])
    assert_allclose(table.iloc[: len(fixed), 1:].T, ends)


def highest(function, starts):
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-4, "fatol": 1e-7}}
    return -min(scipy.optimize.minimize(lambda x: -function(*x), s, **options).fun for s in starts)


def check(fit, profiles):
    """At each end the profile has fallen far enough, or at a limit of the range, less far."""
    table = fit.intervals()
    for name, (profile, limits) in profiles.items():
        assert table.loc[name, "lower"] <= table.loc[name, "upper"]
        for end in table.loc[name, ["lower", "upper"]]:
            fall = fit.log_likelihood - profile(end)
            assert fall < FALL if end in limits else fall == pytest.approx(FALL, abs=2e-3), name


@pytest.mark.parametrize("seed", [3, 11])
def test_restricted_profiles_reach_the_boundary(seed):
    data = near_boundary(seed)
    fit, Z = fit_mixed(FORMULA, data), np.column_stack([np.ones(len(data)), data["x"]])
    same = data["g"].to_numpy() == data[["g"]].to_numpy()

    def value(first, second, angle, noise):
        root = Z @ np.array([[first, 0], [second * np.cos(angle), second * np.sin(angle)]])
        return dense_likelihood(root @ root.T * same + noise**2 * np.eye(len(Z)), Z, data["y"])

    starts = [[0.3, 0.5, 1], [0.3, 2.6, 1]]
    check(
        fit,
        {
            "g: sd((Intercept))": (lambda c: highest(lambda *x: value(c, *x), starts), [0]),
            "g: sd(x)": (lambda c: highest(lambda a, *x: value(a, c, *x), starts), [0]),
            "g: cor((Intercept), x)": (
                lambda c: highest(
                    lambda a, b, s: value(abs(a), abs(b), np.arccos(c), s), [[0.3, 0.3, 1]]
                ),
                [-1, 1],
            ),
        },
    )


@pytest.mark.parametrize("kind", ["ar1", "cs", "exp"])
def test_the_profiles_of_a_residual_correlation(kind):
    data = read("trial").query("id <= 12")
    column = "time" if kind == "exp" else "visit"
    fit = fit_mixed("y ~ 1", data, residual=f"{kind}({column} | id)")
    lags = abs(data[column].to_numpy() - data[[column]].to_numpy())
    same = data["id"].to_numpy() == data[["id"]].to_numpy()

    def value(c, noise):
        R = np.exp(-lags / c) if kind == "exp" else c ** (lags if kind == "ar1" else lags > 0)
        return dense_likelihood(noise**2 * R * same, np.ones((len(data), 1)), data["y"])

    inside = np.exp if kind == "exp" else lambda t: np.sin(t) ** 2
    name = "noise: range" if kind == "exp" else "noise: cor"
    check(
        fit,
        {
            name: (lambda c: highest(lambda s: value(c, s), [[3]]), []),
            "noise: sd": (lambda c: highest(lambda t: value(inside(t), c), [[1]]), []),
        },
    )


def test_the_profiles_of_an_unstructured_pair_have_a_closed_form():
    data = read("orthodont").query("age > 11")
    table = fit_mixed("distance ~ factor(age)", data, residual="us(age | Subject)").intervals()
    wide = data.pivot(index="Subject", columns="age", values="distance")
    df, r = len(wide) - 1, wide.corr().iloc[0, 1]
    assert list(table.index[2:]) == ["noise: cor(12, 14)", "noise: sd(12)", "noise: sd(14)"]
    assert_allclose(table["estimate"].iloc[2:], [r, *wide.std()], rtol=1e-5)
    rho = table.iloc[2, 1:].to_numpy()
    assert_allclose(df / 2 * np.log((1 - rho * r) ** 2 / (1 - rho**2) / (1 - r**2)), FALL, 1e-4)
    ratios = (wide.std().to_numpy()[:, None] / table.iloc[3:, 1:].to_numpy()) ** 2
    assert_allclose(df / 2 * (ratios - 1 - np.log(ratios)), FALL, 1e-4)


def test_a_variance_of_zero_has_an_interval_from_zero():
    row = fit_mixed("Yield ~ (1 | Batch)", read("dyestuff2"), reml=False).intervals().iloc[1]
    assert_allclose(row, [0, 0, 2.084], atol=1e-3)  # as lme4's confint prints it


@pytest.mark.parametrize("level", [0, 1, 95, float("nan")])
def test_a_level_must_be_a_probability(level):
    fit = fit_mixed("y ~ 1", read("trial"))
    for method in fit.intervals, fit.predict_interval:
        with pytest.raises(ValueError, match="level is"):
            method(level=level)
