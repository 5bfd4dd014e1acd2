"""Formulas mean what they mean in R, whose model matrices model_matrices.R stored."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

from detkit_cy.mixed import fit_mixed
from detkit_cy.mixed._hypotheses import read_contrast
from detkit_cy.mixed._model_frame import ModelFrame

FOLDER = Path(__file__).parent / "data"
CASES = json.loads((FOLDER / "model_matrices.json").read_text("utf-8"))
DATA = pd.read_csv(FOLDER / "uneven.csv").dropna().reset_index(drop=True)
DATA = DATA.assign(
    late=DATA["z"] > 2.5,
    old=DATA["x"] > 1,
    big=DATA["h"] * 10**11,
    large=(DATA["z"] * 100).round().astype(int) * 10**8,
)


def model_of(terms, data=DATA):
    return ModelFrame(f"y ~ {terms}", data, None, None)


@pytest.fixture(scope="module")
def fit():
    return fit_mixed("y ~ factor(h) + a + I(x > 1) + (1 | g)", DATA.astype({"h": float}))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["terms"])
def test_the_columns_are_those_of_r_and_answer_to_its_names(case):
    model = model_of(case["terms"])
    assert len(model.fixed.names) == len(case["names"])
    model.kept = np.arange(len(case["names"]))
    L = read_contrast(case["names"], model)[0]
    assert_allclose(model.fixed.matrix[[0, 1, 2, 99]] @ L.T, case["rows"], rtol=1e-9, atol=1e-12)
    new = model.frame.iloc[[8, 29]].assign(z=[1.5 if "bs" in case["terms"] else 5, 2])
    assert_allclose(model.fixed.at(new) @ L.T, case["new"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("exp10(h - 5)", lambda d: 10 ** (d["h"] - 5.0)),
        (
            "sin(pi * h / 7) + cos(h) + tan(x)",
            lambda d: [np.sin(np.pi * d["h"] / 7), np.cos(d["h"]), np.tan(d["x"])],
        ),
        ("exp2(h)", lambda d: 2.0 ** d["h"]),
        (
            "np.square(big) + np.add(late, old)",
            lambda d: [d["big"] ** 2.0, 1 * d["late"] + d["old"]],
        ),
        ("I(big.pow(3))", lambda d: d["big"] ** 3.0),
        ("I((x - mean(x)) / sd(x))", lambda d: (d["x"] - d["x"].mean()) / d["x"].std()),
        ("I(x - x.mean()) + I(h / max(h))", lambda d: [d["x"] - d["x"].mean(), d["h"] / 9]),
        ("I(np.arange(0, 20, 2)[h])", lambda d: 2 * d["h"]),
        ("I(x - x[0])", lambda d: d["x"] - d["x"][0]),
        ("I(x > np.quantile(x, [0.2, 0.5])[1])", lambda d: d["x"] > d["x"].median()),
        ("I(a.cat.codes)", lambda d: d["a"].map({"a": 0, "b": 1, "c": 2})),
        ("C(a, contr.treatment('b'))", lambda d: [d["a"] == "a", d["a"] == "c"]),
        ("C(a, contr.diff)", lambda d: [(d["a"] != "a") - 2 / 3, (d["a"] == "c") - 1 / 3]),
        ("center(x)", lambda d: d["x"] - d["x"].mean()),
        ("standardize(x)", lambda d: (d["x"] - d["x"].mean()) / d["x"].std(ddof=0)),
    ],
)
def test_what_r_lacks_follows_its_definition_in_new_rows_too(terms, expected):
    model, expected = model_of(terms), np.atleast_2d(np.array(expected(DATA), float)).T
    assert_allclose(model.fixed.matrix[:, 1:], expected)
    assert_allclose(model.fixed.at(DATA[5:7].reset_index())[:, 1:], expected[5:7])


@pytest.mark.parametrize(("name", "ends"), [("cr", "natural"), ("cc", "periodic")])
def test_each_column_of_a_cardinal_spline_is_one_at_its_own_knot(name, ends):
    fixed, knots = model_of(f"0 + {name}(z, knots=c(2, 3))").fixed, [1, 2, 3, 1]
    knots[::3] = DATA["z"].min(), DATA["z"].max()
    heights = np.eye(4) if name == "cr" else np.eye(3)[[0, 1, 2, 0]]
    expected = CubicSpline(knots, heights, bc_type=ends)(DATA["z"])
    assert_allclose(fixed.matrix, expected, atol=1e-12)
    assert_allclose(fixed.at(DATA[5:7].reset_index()), expected[5:7], atol=1e-12)


def test_a_label_is_hashed_alike_in_every_row_and_in_new_rows():
    fixed = model_of("0 + hashed(g, 4)").fixed
    assert_array_equal(fixed.matrix.sum(axis=1), 1)
    buckets = pd.Series(fixed.matrix.argmax(axis=1))
    assert (buckets.groupby(DATA["g"]).nunique() == 1).all()
    assert buckets.nunique() > 1
    assert_array_equal(fixed.at(DATA[5:7].reset_index()), fixed.matrix[5:7])


def test_lag_takes_the_value_of_the_row_before():
    fixed = model_of("I(lag(x).fillna(0))").fixed
    assert_allclose(fixed.matrix[:, 1], [0, *DATA["x"][:-1]])
    with pytest.warns(UserWarning, match="depends on the other rows"):
        fixed.at(DATA[5:7].reset_index())


@pytest.mark.parametrize("code", ["x.rank()", "x - x.groupby(h).transform('mean')", "x.cumsum()"])
def test_a_function_of_other_rows_is_not_taken_again_in_silence(code):
    fit = fit_mixed(f"y ~ I({code}) + (1 | g)", DATA)
    assert_allclose(fit.predict(DATA), fit.fitted)
    with pytest.warns(UserWarning, match="depends on the other rows"):
        fit.predict(DATA[:5])


def test_any_set_of_terms_is_coded_as_formulaic_codes_it():
    rng, names = np.random.default_rng(0), ["a", "b", "C(c, contr.sum)", "x", "bs(z, df=3)"]
    products = [term for k in (1, 2, 3) for term in combinations(names, k)]
    for _ in range(12):
        terms = [":".join(rng.permutation(products[j])) for j in rng.choice(len(products), 4)]
        text = " + ".join([rng.choice(["0", "1"]), *terms])
        fixed, expected = model_of(text).fixed, formulaic.model_matrix(text, DATA, output="numpy")
        assert fixed.width == expected.shape[1]
        assert_allclose(fixed.matrix, np.asarray(expected))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("I(x > 1) + late", ["I(x > 1)", "lateTrue"]),
        ("I(x > 1):z", ["I(x > 1)False:z", "I(x > 1)True:z"]),
        ("factor(h // 5) + C(np.minimum(h, 2))", ["factor(h // 5)1", "C(np.minimum(h, 2))2"]),
        ("C(c, contr.sum)", ["C(c, contr.sum)S.u"]),
        ("c:late", ["late[T.True]", "cv:lateFalse", "cv:lateTrue"]),
        ("poly(x, 2, raw=True)", ["poly(x, 2, raw=True)0", "poly(x, 2, raw=True)1"]),
    ],
)
def test_the_names_of_coefficients(terms, names):
    assert model_of(terms).fixed.names[1:] == names


def test_a_comparison_is_tested_as_a_factor():
    compared, stored = (fit_mixed(f"y ~ {f} * x + (1 | g)", DATA) for f in ("I(z > 2.5)", "late"))
    assert_allclose(compared.anova(), stored.anova())


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("ab = ac = 0", [{"ab": 1}, {"ac": 1}], [0, 0]),
        ("1 = ab = ac", [{"ab": 1}, {"ac": 1}], [1, 1]),
        ("ab == -2, ac = 1e-3", [{"ab": 1}, {"ac": 1}], [-2, 0.001]),
        ("-2 * (ab - ac / 4) + 1 = -.5E+1", [{"ab": -2, "ac": 0.5}], [-6]),
        ("factor(h)2 - as.factor(h)3", [{"factor(h)2.0": 1, "factor(h)3.0": -1}], [0]),
        ("I(x>1)TRUE = `I(x > 1)True` * 3", [{"I(x > 1)": -2}], [0]),
    ],
)
def test_an_equation(fit, text, rows, values):
    L, constants = read_contrast(text, fit._model)
    assert_array_equal(L, pd.DataFrame(rows, columns=fit.fixed_effects.index).fillna(0))
    assert_allclose(constants, values)


@pytest.mark.parametrize("text", ["ab <= 0", "ab = ", "ab / 0", "1 / ab", "a b", "ab = 1e999", "2"])
def test_what_is_no_equation_is_refused(fit, text):
    with pytest.raises(ValueError, match="contrast"):
        fit.test(text)


def test_weights_by_rs_name(fit):
    assert fit.test({"factor(h)2": 1}).equals(fit.test("factor(h)2.0"))
    with pytest.raises(ValueError, match="another spelling"):
        fit.test({"factor(h)2": 1, "factor(h)2.0": 1})


def test_a_new_level_is_refused_in_every_thread(fit):
    def is_refused(level):
        try:
            fit.predict({"h": [1] * 2000, "a": level, "x": 0}, random=False)
        except ValueError:
            return True
        return False

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(is_refused, ["b", "typo"] * 10)) == [False, True] * 10


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("poly(h, 9)", "less than the number of distinct values, 9"),
        ("ns(late * 1, 3)", "strictly between"),
        ("bs(z, df=10^6)", "df is 1,000,000"),
        ("relevel(a, 'd')", "ref is 'd'.*a, b, c"),
        ("factor(a, levels=c('a', 'b'))", "levels lacks the value 'c'"),
        ("C(a, contr.treatment('d'))", "contrasts of .* do not suit"),
        ("ifelse(a, 1, 0)", "true or false"),
        ("I(x.mean())", "for each row"),
        ("offset(a)", "offset .* must hold real numbers"),
    ],
)
def test_a_wrong_call_is_named(terms, words):
    with pytest.raises(ValueError, match=words):
        model_of(terms)


def wide(n, **levels):
    row = np.arange(n)
    columns = {name: np.char.add("L", (row % count).astype(str)) for name, count in levels.items()}
    numbers = {f"x{j}": row + j for j in range(20)}
    return {"y": row, "g": row % 50, "dose": row % 1100 / 7, **numbers, **columns}


@pytest.mark.parametrize(
    ("terms", "data", "words"),
    [
        ("factor(x0)", wide(50_000), "50,000 levels in 50,000 rows.*write x0 alone"),
        ("factor(dose)", wide(5000), "1,100 levels in 5,000 rows.*write dose alone"),
        ("a * b", wide(5000, a=101, b=103), r"10,403 columns.*\(1 \| b\)"),
        ("(a | g)", wide(2000, a=45), "45 effects .* 1,035 variances.*a is a factor of 45"),
        ("(a || g)", wide(2000, a=201), "201 effects"),
        ("(t | g)", wide(2000) | {"t": [*map(str, range(24)), "."] * 80}, r"25 effects.*'\.'"),
        ("*".join(f"x{j}" for j in range(20)), wide(100), "1,048,575 products"),
    ],
    ids=range(7),
)
def test_a_model_too_large_to_be_meant_is_refused_with_the_cause(terms, data, words):
    with pytest.raises(ValueError, match=words):
        model_of(terms, data)


def test_the_limits_admit_large_real_models():
    assert len(model_of("(a | g)", wide(2000, a=44)).terms[0].names) == 44


def test_columns_that_do_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("detkit_cy._limits.available_memory", lambda: 1e8)
    with pytest.raises(MemoryError, match=r"900 fixed columns.*a is a factor of 900 levels"):
        model_of("a", wide(5000, a=900))


@pytest.mark.parametrize("name", ["same", "comparison", "exp10", "booleans", "overflow", "dates"])
def test_a_pickle_keeps_the_meaning_that_it_was_fitted_with(name):
    """Each was written in format 2, beside its estimates and its predictions for its own rows."""
    stream, data, estimates, predictions = pickle.loads(
        (FOLDER / "format2_formulas.pickle").read_bytes()
    )[name]
    for _ in range(2):
        if name in ("same", "dates"):
            fit = pickle.loads(stream)
        else:
            with pytest.warns(UserWarning, match="keeps the meaning"):
                fit = pickle.loads(stream)
        assert fit.fixed_effects["estimate"].to_dict() == pytest.approx(estimates)
        assert_allclose(fit.predict(data), predictions)
        stream = pickle.dumps(fit)
