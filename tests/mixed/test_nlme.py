"""Fits with a residual covariance agree with nlme's gls and lme, which repeated_fits.R stored."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from detkit_cy.mixed import fit_mixed

from support.trials import read

DATA, TRIAL = Path(__file__).parent / "data", read("trial")
CASES = json.loads((DATA / "repeated_fits.json").read_text("utf-8"))["nlme"]


def name(case):
    return "-".join(str(case[key]) for key in ("residual", "random", "reml", "weighted"))


@pytest.fixture(scope="module", params=CASES, ids=name)
def pair(request):
    case = request.param
    formula = " + ".join(filter(None, ["y ~ arm * week", case["random"]]))
    weights = "w" if case["weighted"] else None
    fit = fit_mixed(formula, TRIAL, reml=case["reml"], weights=weights, residual=case["residual"])
    return fit, case, TRIAL[TRIAL["id"] == case["subject"]].sort_values("visit")


def test_the_maximum(pair):
    fit, case, _ = pair
    assert fit.converged
    assert fit.n_parameters == case["n_parameters"]
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=2e-6)


def test_the_fixed_effects(pair):
    fit, case, _ = pair
    errors = np.array(case["errors"])
    if not (case["reml"] or case["random"]):  # gls scales these by n / (n - p)
        errors *= np.sqrt(1 - len(errors) / fit.n_obs)
    assert_allclose(fit.fixed_effects["std_error"], errors, rtol=2e-4)
    assert_allclose((fit.fixed_effects["estimate"] - case["estimates"]) / errors, 0, atol=2e-4)


def test_the_residual_covariance_and_the_fitted_values(pair):
    fit, case, rows = pair
    found, column = fit.residual_covariance, fit.residual_covariance.index.name
    labels = rows[column] if case["residual"] else ["noise"] * len(rows)
    found = found.loc[labels, labels].to_numpy()
    if column in ("arm", None):
        found = found * np.eye(len(rows))
    assert_allclose(found, case["covariance"], rtol=1e-3, atol=1e-3)
    assert_allclose(fit.fitted[rows.index], case["fitted"], atol=1e-3)


def test_a_pickle_gives_the_same_tables(pair):
    fit = pair[0]
    twin = pickle.loads(pickle.dumps(fit))
    assert repr(twin) == repr(fit)
    pd.testing.assert_frame_equal(twin.residual_covariance, fit.residual_covariance)
