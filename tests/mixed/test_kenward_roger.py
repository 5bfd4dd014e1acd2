"""Kenward and Roger's tests agree with pbkrtest, which repeated_fits.R stored, and exact ones."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from detkit_cy.mixed import compare, fit_mixed

from support.trials import read

STORED = json.loads((Path(__file__).parent / "data" / "repeated_fits.json").read_text("utf-8"))


@pytest.mark.parametrize("case", STORED["kenward_roger"], ids=lambda case: case["formula"])
def test_the_errors_and_tests_of_pbkrtest(case):
    fit = fit_mixed(case["formula"], read(case["data"]), df="kenward-roger")
    table = fit.fixed_effects
    assert_allclose(table["std_error"], case["errors"], rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.fixed_covariance)), case["errors"], rtol=1e-4)
    assert_allclose(table["df"], case["df"], rtol=2e-4)
    joint = fit.test(np.eye(len(table))[1:])
    if "F" in joint:
        assert_allclose(joint[["F", "num_df", "den_df"]], case["f_test"][:3], rtol=2e-4)
    assert np.log(joint["p"]) == pytest.approx(np.log(case["f_test"][3]), rel=1e-3)


def test_a_balanced_unstructured_test_is_hotellings():
    data = read("orthodont")
    changes = np.diff(data.pivot(index="Subject", columns="age", values="distance"))
    (n, q), mean = changes.shape, changes.mean(axis=0)
    F = n * mean @ np.linalg.solve(np.cov(changes.T), mean) * (n - q) / (q * (n - 1))
    fit = fit_mixed("distance ~ factor(age)", data, residual="us(age|Subject)", df="kenward-roger")
    assert_allclose(fit.anova().iloc[0][["F", "num_df", "den_df"]], [F, q, n - q], rtol=1e-5)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_without_any_structure_the_tests_are_those_of_least_squares(df):
    data = read("sleepstudy")
    slope, covariance = np.polyfit(data["Days"], data["Reaction"], 1, cov=True)
    found = fit_mixed("Reaction ~ Days", data, df=df).fixed_effects.loc["Days"]
    assert_allclose(
        found[["estimate", "std_error", "df"]], [slope[0], covariance[0, 0] ** 0.5, 178]
    )


def test_the_method_is_kept_by_a_pickle_and_does_not_hinder_a_comparison():
    data = read("trial")
    fit = fit_mixed(
        "y ~ arm + week + (1 | site)", data, residual="cs(visit|id)", df="kenward-roger"
    )
    twin = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(twin.anova(), fit.anova())
    assert "Kenward" in repr(twin)
    assert compare(fit, fit_mixed("y ~ week", data))["method"].tolist() == ["ML", "ML"]


def test_many_small_groups_are_taken_and_many_connected_ones_refused(rng):
    n = 40_000
    data = {"y": rng.normal(size=n), "g": np.arange(n) // 4, "h": rng.integers(5000, size=n)}
    data["y"] += rng.normal(size=n)[data["g"]]
    df = fit_mixed("y ~ (1 | g)", data, df="kenward-roger").fixed_effects["df"]
    assert_allclose(df, n / 4 - 1)
    with pytest.raises(ValueError, match=r'connected\. Use df="satterthwaite"'):
        fit_mixed("y ~ (1 | g) + (1 | h)", data, df="kenward-roger")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": "kr"}, "df is 'kr'. Pass 'satterthwaite' or 'kenward-roger'"),
        ({"df": 12}, "df is 12"),
        ({"df": "kenward-roger", "reml": False}, "derived for REML"),
    ],
)
def test_a_wrong_method_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_mixed("y ~ (1 | id)", read("trial"), **options)


def test_the_marginal_means_of_emmeans():
    formula = "y ~ arm * factor(visit) + (1 | site) + (1 | id)"
    found = fit_mixed(formula, read("trial"), df="kenward-roger").marginal_means("arm", by="visit")
    stored = pd.DataFrame(STORED["kenward_roger_means"]).set_index(found.index.names)
    expected = stored.loc[found.index, ["emmean", "SE", "df"]]
    assert_allclose(found[["estimate", "std_error", "df"]], expected, rtol=2e-4)


def test_without_noise_the_test_is_that_of_generalized_least_squares(rng):
    root = rng.normal(size=(30, 30)) + 6 * np.eye(30)
    data = {"y": root @ root.T @ rng.normal(size=30), "g": range(30)}
    known = {"g": (root @ root.T, range(30))}
    fit = fit_mixed("y ~ (1 | g)", data, covariances=known, df="kenward-roger")
    assert "noise variance tends to 0" in fit.message
    one, y = np.linalg.solve(root, np.column_stack([np.ones(30), data["y"]])).T
    error = np.sqrt((y @ y - (one @ y) ** 2 / (one @ one)) / 29 / (one @ one))
    assert_allclose(fit.fixed_effects.iloc[0][["std_error", "df"]], [error, 29], rtol=1e-3)
