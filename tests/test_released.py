"""What a release stored still opens. Never write the files anew."""

import importlib
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from support.reml import naive_likelihood

HERE = Path(__file__).parent
NAMES = [line.split() for line in (HERE / "format1_names.txt").read_text("utf-8").splitlines()]


@pytest.mark.parametrize(("public", "name", "stored"), NAMES)
def test_a_name_resolves_where_old_pickles_look_and_new_ones_look_in_public(public, name, stored):
    item = getattr(importlib.import_module(public), name)
    assert pickle.loads(f"c{stored}\n{name}\n.".encode()) is item
    assert b"._" not in pickle.dumps(item, 0)


def load(name, caught):
    """The files are from NumPy 1.26. Other releases of scikit-learn warn of its version."""
    stored = pickle.loads((HERE / name).read_bytes())
    assert {warning.category.__name__ for warning in caught} <= {"InconsistentVersionWarning"}
    return stored


@pytest.fixture
def estimators(recwarn):
    return load("format1_estimator.pickle", recwarn)


@pytest.mark.parametrize("kind", ["default", "given"])
def test_a_stored_estimator_predicts_as_it_did_and_fits_again(estimators, kind):
    model, points, mean, covariance = estimators[kind]
    for actual, expected in zip(
        model.predict(points, return_cov=True), (mean, covariance), strict=True
    ):
        assert_allclose(actual, expected, rtol=1e-8, atol=1e-10)
    assert_allclose(model.distribution_.log_likelihood(model.y_train_), model.log_likelihood_)
    again = clone(model).fit(model.X_train_, model.y_train_)
    assert again.log_likelihood_ >= model.log_likelihood_ - 1e-5


def test_a_stored_estimator_keeps_its_arguments(estimators):
    model = estimators["unfitted"]
    assert model.get_params() == type(model)(trend="linear", tol=1e-5).get_params()


def test_the_second_format_opens_whole(recwarn):
    stored = load("format2.pickle", recwarn)
    design = stored["design"]
    assert (design.names, "".join(design.labels)) == (("one", "t"), "abcdefghijkl")
    for kind in "blocks", "kronecker", "vecchia":
        structure, dense, normal, y = stored[kind]
        assert_allclose(structure.toarray(), dense, atol=1e-12)
        assert_allclose(normal.log_likelihood(y), naive_likelihood(design.matrix, y)(dense))
    model, points, *expected = stored["estimator"]
    assert_allclose(model.predict(points, return_std=True), expected, rtol=1e-7)


def test_the_third_format_opens_whole(recwarn):
    stored = load("format3.pickle", recwarn)
    for model, columns, chosen, *expected in stored["estimators"]:
        new = pd.DataFrame(columns)
        assert_allclose(model.predict(new, return_std=True), expected, rtol=1e-7)
        assert [row["model"] for row in model.candidates_ if row["chosen"]] == [chosen]
    for fit, table, covariance, fitted in stored["mixed"]:
        assert_allclose(fit.fixed_effects, table, rtol=1e-6)
        assert_allclose(fit.residual_covariance, covariance, rtol=1e-9)
        assert_allclose(fit.fitted, fitted, rtol=1e-9)
