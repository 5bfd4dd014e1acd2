"""Marginal means and their differences agree with emmeans', which emmeans_values.R stored."""

import json
import pickle
import warnings
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import ndtr

from detkit_cy.gp import IdentifiabilityWarning
from detkit_cy.mixed import fit_mixed
from detkit_cy.mixed._labels import r_text
from detkit_cy.mixed._multiplicity import adjusted

DATA = Path(__file__).parent / "data"
CASES = json.loads((DATA / "emmeans_values.json").read_text("utf-8"))
CROSSED = "y ~ a * b + x + (1 | g) + (1 | g:a)"


def read(name):
    data = pd.read_csv(DATA / f"{name}.csv")
    if "h" not in data:
        return data
    region = np.where(data["h"] <= 2, "north", "south")
    return data.assign(late=data["z"] > 2.5, treated=1 * (data["c"] == "v"), region=region)


@cache
def fitted(formula, name="uneven", df="satterthwaite"):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped the fixed columns", IdentifiabilityWarning)
        return fit_mixed(formula, read(name), df=df)


def warns_of_nan(expected):
    if np.isnan(expected).any():
        return pytest.warns(IdentifiabilityWarning, match="not estimable")
    return nullcontext()


def describe(case):
    return f"{case['formula']}: {case['factors']}, {case['adjust']}"


@pytest.mark.parametrize("case", CASES, ids=describe)
def test_the_means_are_those_of_emmeans(case):
    fit, expected = (
        fitted(case["formula"], case["data"], case["df"]),
        np.array(case["means"], float),
    )
    with warns_of_nan(expected):
        table = fit.marginal_means(case["factors"], case["by"], case["at"], case["level"])
    assert list(table) == ["estimate", "std_error", "df", "lower", "upper"]
    cells = table.index.to_frame()[list(case["cells"])].itertuples(index=False)
    rows = dict(zip((tuple(map(r_text, cell)) for cell in cells), table.to_numpy(), strict=True))
    assert len(rows) == len(expected)
    ours = [rows[cell] for cell in zip(*case["cells"].values(), strict=True)]
    assert_allclose(ours, expected, rtol=5e-4, atol=1e-4)


@pytest.mark.parametrize("case", CASES, ids=describe)
def test_the_differences_are_those_of_emmeans(case):
    fit, expected = (
        fitted(case["formula"], case["data"], case["df"]),
        np.array(case["differences"], float),
    )
    options = {key: case[key] for key in ("by", "at", "reference", "adjust", "level")}
    with warns_of_nan(expected):
        table = fit.differences(case["factors"], **options)
    assert list(table) == ["estimate", "std_error", "df", "lower", "upper", "t", "p"]
    # emmeans integrates Dunnett's distribution at random, and with whole degrees of freedom.
    is_random = case["reference"] is not None and case["adjust"] == "tukey"
    assert_allclose(table, expected, rtol=5e-4, atol=2e-3 if is_random else 1e-4)
    assert_allclose(table["p"], expected[:, -1], rtol=5e-3, atol=1e-9)


@pytest.mark.parametrize(("k", "df"), [(3, 1.5), (3, 12.3), (8, 4), (40, 3000)])
def test_tukeys_method_is_the_studentized_range(k, df):
    t = np.array([0.4, 2.5, 4.5])
    p, critical = adjusted("tukey", t, np.full(3, df), 0.9, k * (k - 1) // 2, None)
    expected = scipy.stats.studentized_range.sf(np.sqrt(2) * np.append(t, critical[0]), k, df)
    assert_allclose([*p, 0.1], expected, rtol=1e-5)


@pytest.mark.parametrize("loadings", [[0.7, 0.7], [0.9, -0.2, 0.5], np.linspace(0.3, 0.95, 9)])
def test_dunnetts_method_with_the_correlations_of_one_common_factor(loadings):
    """Given the factor, the differences are independent."""
    loadings, t = np.array(loadings), np.array([0.5, 2, 3, 6])
    covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    p, critical = adjusted("tukey", t, np.full(4, 1e8), 0.95, len(loadings), covariance)
    common = np.linspace(-12, 12, 1201)
    centres, spreads = np.outer(common, loadings), np.sqrt(1 - loadings**2)
    for x, ours in zip([*t, critical[0]], [*p, 0.05], strict=True):
        inside = ndtr((x - centres) / spreads) - ndtr((-x - centres) / spreads)
        outside = (1 - inside.prod(axis=1)) * scipy.stats.norm.pdf(common)
        assert ours == pytest.approx(scipy.integrate.trapezoid(outside, common), rel=1e-3)


def test_an_offset_follows_at():
    fit = fitted("y ~ a + offset(log(w)) + (1 | h)")
    table = fit.marginal_means("a", at={"w": 2})
    assert_allclose(table["estimate"], fit.predict({"a": table.index, "w": 2}, random=False))


def test_differences_along_a_straight_line_are_one_test():
    fit = fitted(CROSSED)
    table = fit.differences("x", at={"x": [0, 1, -2]}, reference=0)
    assert list(table.index) == ["1 - 0", "(-2) - 0"]
    assert_allclose(table["p"], fit.fixed_effects.loc["x", "p"], rtol=1e-6)


def test_the_labels_and_a_pickle():
    fit = fitted(CROSSED)
    table = fit.differences("a", by="b", reference="b")
    assert table.index.names == ["b", "pair"]
    assert list(table.loc["q"].index) == ["a - b", "c - b"]
    assert fit.marginal_means("a", by="b").index.names == ["b", "a"]
    assert table.equals(fit.differences("a", by="b", reference="b"))
    assert_allclose(pickle.loads(pickle.dumps(fit)).differences("a", "b", None, "b"), table, 1e-4)


def test_the_means_do_not_depend_on_the_coding():
    formula = "y ~ 0 + C(a, contr.sum) * relevel(b, 'r') + scale(x) + (1 | g) + (1 | g:a)"
    table = fitted(formula).marginal_means("C(a, contr.sum)")
    pd.testing.assert_frame_equal(table, fitted(CROSSED).marginal_means("a"), rtol=1e-4)


def test_levels_that_the_model_equates_differ_by_exactly_nothing():
    table = fitted("y ~ I(a == 'b') + b + (1 | g)").differences("a")
    assert_allclose(table.loc["a - c"], [0, 0, np.nan, 0, 0, np.nan, np.nan])


def test_a_nested_factor_may_stand_in_by():
    fit = fitted("y ~ a/b + (1 | g)")
    table = fit.marginal_means("a", by="b").swaplevel().sort_index()
    assert_allclose(table, fit.marginal_means("b"))


def test_many_factors_need_no_whole_grid():
    rng, names = np.random.default_rng(0), [f"f{j}" for j in range(30)]
    data = {name: rng.choice(list("abc"), 300) for name in names}
    data |= {"y": rng.normal(size=300), "g": np.arange(300) % 10}
    fit = fit_mixed(f"y ~ {' + '.join(names)} + (1 | g)", data)
    estimates = fit.fixed_effects["estimate"].to_numpy()
    expected = estimates[0] + estimates[3:].sum() / 3 + np.append(0, estimates[1:3])
    assert_allclose(fit.marginal_means("f0")["estimate"], expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"factor": "g"}, "'g', which is not a column of the fixed terms"),
        ({"factor": []}, "at least one factor"),
        ({"factor": "x"}, "x has one value.*at="),
        ({"by": "a"}, "also in by"),
        ({"at": {"z": 1}}, "at names 'z'"),
        ({"at": {"b": "s"}}, "'s', which is not a level"),
        ({"at": {"x": "high"}}, "'x'.*'high'"),
        ({"at": {"x": [1, np.nan]}}, "none missing"),
        ({"reference": "d"}, "reference is 'd'.*a, b, c"),
        ({"adjust": "sidak"}, "adjust is 'sidak'"),
        ({"adjust": "dunnettx"}, "with a reference"),
        ({"level": 95}, "level is 95"),
    ],
)
def test_a_wrong_argument_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        fitted(CROSSED).differences(**{"factor": "a", **arguments})


def test_the_plot_shows_the_table_and_a_users_text():
    data = read("uneven").assign(a=lambda d: "$^$" + d["a"], b=lambda d: "_$^$" + d["b"])
    fit = fit_mixed("y ~ a * b + (1 | g)", data)
    figure, table = fit.plot_marginal_means("a", by="b"), fit.marginal_means("a", by="b")
    figure.draw_without_rendering()
    points, _, (bars,) = figure.axes[0].containers[1]
    assert_allclose(points.get_ydata().astype(float), table.loc["_$^$q", "estimate"])
    assert_allclose(np.array(bars.get_segments())[:, :, 1], table.loc["_$^$q", ["lower", "upper"]])
    assert figure.legends[0].get_texts()[1].get_text() == "_$^$q"
    plt.close(figure)
