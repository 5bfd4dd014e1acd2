"""Formulas and data frames are read as meant, or refused with a message that names the cause."""

import decimal
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from detkit_cy.gp import IdentifiabilityWarning
from detkit_cy.mixed import fit_mixed

PATH = Path(__file__).parent / "data" / "uneven.csv"
DATA = pd.read_csv(PATH)
FORMULA = "y ~ x + a + (x | g) + (1 | h)"


@pytest.fixture(scope="module")
def plain():
    return fit_mixed(FORMULA, DATA)


def as_polars(**types):
    return pl.read_csv(PATH, null_values="NA").cast(types)


FRAMES = {
    "shuffled": lambda: DATA.sample(frac=1, random_state=0),
    "repeated labels": lambda: DATA.set_index("a", drop=False),
    "two-level index": lambda: DATA.set_index(["g", "h"], drop=False),
    "nullable": DATA.convert_dtypes,
    "objects": lambda: DATA.astype(object),
    "decimals": lambda: DATA.assign(y=[decimal.Decimal(str(y)) for y in DATA["y"]]),
    "unused levels": lambda: DATA.assign(
        a=pd.Categorical(DATA["a"], ["none", *"abc"], ordered=True),
        h=pd.Categorical(DATA["h"], range(20, -1, -1)),
    ),
    "mixed labels": lambda: DATA.assign(h=[h if h % 2 else f"h{h}" for h in DATA["h"]]),
    "long identifiers": lambda: DATA.assign(
        h=(DATA["h"] + 2**60).astype("Int64").mask(DATA["x"].isna())
    ),
    "dates": lambda: DATA.assign(h=pd.to_datetime(DATA["h"], unit="D", utc=True)),
    "periods": lambda: DATA.assign(h=pd.to_datetime(DATA["h"], unit="D").dt.to_period("D")),
    "intervals": lambda: DATA.assign(h=pd.cut(DATA["h"], 9)),
    "missing elsewhere": lambda: DATA.assign(z=np.nan),
    "dictionary": lambda: {name: column.tolist() for name, column in DATA.items()},
    "polars": as_polars,
    "polars categories": lambda: as_polars(a=pl.Enum([*"abcd"]), g=pl.Categorical, h=pl.UInt8),
    "polars NaN": lambda: as_polars().with_columns(pl.col("x").fill_null(np.nan)),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_is_taken_as_it_comes_and_survives_a_pickle(plain, kind):
    data = FRAMES[kind]()
    fit = fit_mixed(FORMULA, data)
    stream = pickle.dumps(fit)
    words = {word for _, word, _ in pickletools.genops(stream) if isinstance(word, str)}
    assert not [
        w for w in words if w.startswith(("pandas", "formulaic", "scipy", "detkit_cy.mixed._"))
    ]
    for each in fit, pickle.loads(stream):
        assert (each.n_obs, each.n_dropped) == (237, 3)
        assert each.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
        pd.testing.assert_frame_equal(each.fixed_effects, plain.fixed_effects, rtol=1e-3)
        assert_allclose(np.sort(each.predict(data)), np.sort(plain.predict(DATA)), atol=1e-4)
        assert each.residuals.index.tolist() == fit.residuals.index.tolist() or "two" in kind


def test_the_data_are_neither_changed_nor_shared():
    data = DATA.dropna().copy()
    fit = fit_mixed(FORMULA, data, weights="w")
    pd.testing.assert_frame_equal(data, DATA.dropna())
    before = fit.residuals
    data.loc[:, ["y", "x", "w"]] = 1.0
    assert_allclose(pickle.loads(pickle.dumps(fit)).residuals, before, atol=1e-9)


def test_any_name_can_be_quoted(plain):
    names = {"y": "yield", "x": "dose (mg) | day", "a": "Sepal.Length", "g": "a ~ b", "h": "größe"}
    formula = "yield ~ `dose (mg) | day` + C(Sepal.Length) + (Q('dose (mg) | day') | `a ~ b`)"
    fit = fit_mixed(f"{formula}\n + (1 | größe)", DATA.rename(columns=names))
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    assert list(fit.fixed_effects.index[1:3]) == ["dose (mg) | day", "C(Sepal.Length)b"]
    assert list(fit.random_effects) == ["a ~ b", "größe"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y ~ (1 | g/a)", "y ~ 1 + (1 | g) + (1 | g:a)"),
        ("y ~ (1 | h/a/c)", "y ~ (1 | h) + (1 | h:a) + (1 | h:a:c)"),
        ("y ~ (1 | g) + x - 1", "y ~ 0 + x + ((1 | factor(g)))"),
        ("y ~ -1 + x + (x - 1 | g)", "y ~ x + 0 + (0 + x | as.factor(g))"),
        ("y ~ (x || g)", "y ~ (1 | g) + (0 + x | g)"),
        ("y ~ (c || g)", "y ~ (1 | g) + (0 + I(1 * (c == 'v')) | g)"),
        ("y ~ I(h^2) + (1 | g)", "y ~ I(h * h) + (1 | g)"),
        ("y ~ I(h^25) + (1 | g)", "y ~ np.power(h + 0.0, 25) + (1 | g)"),
        ("y ~ (x + z)^2 + (1 | g)", "y ~ x * z + (1 | g)"),
        ("y - 2 * z ~ (1 | g)", "y ~ offset(2 * z) + (1 | g)"),
        ("y ~ I((a == 'b') | (a == '|')) + (1 | g)", "y ~ I(a == 'b') + (1 | g)"),
        ("y ~ I(z - z.mean()) + (1 | g)", "y ~ center(z) + (1 | g)"),
    ],
)
def test_two_spellings_of_one_model(first, second):
    fits = fit_mixed(first, DATA), fit_mixed(second, DATA)
    assert fits[0].n_parameters == fits[1].n_parameters
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-6)


def test_a_boolean_is_a_factor():
    data = DATA.assign(flag=DATA["c"] == "v")
    fit, labelled = (fit_mixed(f"y ~ 0 + {name} + (1 | g)", data) for name in ("flag", "c"))
    assert list(fit.fixed_effects.index) == ["flagFalse", "flagTrue"]
    assert_allclose(fit.predict(data[data["flag"]]), labelled.predict(data[data["flag"]]))


def test_numbers_that_were_read_as_text_are_pointed_out():
    data = DATA.assign(x=DATA["x"].round(1).astype(str).fillna("?").replace("nan", "?"))
    with pytest.warns(UserWarning, match=r"'x' is taken for \d+ categories.*'\?'"):
        fit_mixed("y ~ x + (1 | g)", data)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ X + (1 | g)", "'X', which is not a column of data. Did you mean x?"),
        ("y ~ log(dose) + (1 | g)", "'dose', which is not a column"),
        ("y ~ scale + (1 | g)", "'scale', which is not a column"),
        ("y ~ x + (1 | id)", "'id', which is not a column"),
        ("y ~ log(id) + (1 | g)", r"log\(id\)"),
        ("y ~ lgo(z) + (1 | g)", "lgo"),
        ("~ x + (1 | g)", "must be a response"),
        ("y ~ x + 1 | g", r"'1 \| g' is malformed.*in parentheses"),
        ("y ~ x * (1 | g)", "added by itself"),
        ("y ~ x + (1 | g", "parentheses do not match"),
        ("y ~ x + (1 | g))", "parentheses do not match"),
        ("y ~ (1 | g) +", "no term after it"),
        ("y ~ x z + (1 | g)", "x z' is malformed"),
        ("y ~ . + (1 | g)", "malformed"),
        ("y ~ (1 | g | h)", "single"),
        ("y ~ (| g)", "needs effects"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ (1 | log(h))", "come columns"),
        ("y ~ (1 | one)", "'one' has the one level 'only'"),
        ("y ~ one + (1 | g)", "'one' has the one level 'only'"),
        ("y ~ (1 | row)", r"cannot tell \(1 \| row\) from the noise"),
        ("y ~ (1 | g) + (0 + side | pair)", r"cannot tell \(0 \+ side0 \+ side1 \| pair\) from"),
        ("y ~ g + (1 | g) + (1 | h)", r"cannot identify \(1 \| g\): the fixed terms"),
        ("y ~ g + (x | g)", r"cannot identify \(1 \+ x \| g\): the fixed terms"),
        ("y ~ (x + I(2 * x) | g)", r"its column 'I\(2 \* x\)'"),
        ("a ~ (1 | g)", "'a' must hold real numbers"),
        ("I(2 * z + 1) ~ z + (1 | g)", "give it exactly"),
        ("y ~ log(x) + (1 | g)", r"log\(x\) is nan in \d+ of the rows"),
        ("y ~ far + (1 | g)", "far is inf"),
        ("y ~ day + (1 | g)", "'day' holds times"),
        ("y ~ gone + (1 | g)", "missing from 'gone' in 240"),
    ],
)
def test_a_fault_is_named(formula, words):
    row = np.arange(len(DATA))
    data = DATA.fillna({"g": "g01"}).assign(
        one="only",
        row=row,
        pair=row // 2,
        side=(row % 2).astype(str),
        far=np.where(row, row, np.inf),
        day=pd.to_datetime(row, unit="D"),
        gone=np.nan,
    )
    with pytest.raises(ValueError, match=words):
        fit_mixed(formula, data)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"data": DATA.to_numpy()}, TypeError, "data is a ndarray"),
        ({"data": as_polars().lazy()}, TypeError, "collect"),
        ({"data": pd.concat([DATA, DATA["x"]], axis=1)}, ValueError, "2 columns named 'x'"),
        ({"data": DATA[:0]}, ValueError, "None of the 0 rows"),
        ({"formula": None}, TypeError, "Pass a string"),
        ({"reml": "ML"}, TypeError, "reml is 'ML'"),
        ({"weights": "v"}, ValueError, "no columns named 'v'"),
        ({"weights": "a"}, ValueError, "weights"),
        ({"weights": [1, 2]}, ValueError, "each of the 240 rows"),
        ({"weights": DATA["w"] * 0}, ValueError, "must be positive"),
        ({"weights": DATA["w"][::-1]}, ValueError, "another order"),
        ({"covariances": np.eye(9)}, TypeError, "dictionary"),
        ({"covariances": {"k": (np.eye(9), range(9))}}, ValueError, "'k' is not a grouping factor"),
    ],
)
def test_a_wrong_argument_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        fit_mixed(**{"formula": FORMULA, "data": DATA, **arguments})


def test_a_missing_weight_drops_its_row():
    fit = fit_mixed(FORMULA, DATA, weights=DATA["w"].mask(DATA.index < 2))
    assert fit.n_dropped == 5
    assert fit.log_likelihood == fit_mixed(FORMULA, DATA[2:], weights="w").log_likelihood


def test_overlapping_terms_warn_and_keep_the_likelihood():
    with pytest.warns(IdentifiabilityWarning, match=r"\(1 \| h\) and \(1 \| twin\)"):
        fit = fit_mixed("y ~ a + (1 | h) + (1 | twin)", DATA.assign(twin=-DATA["h"]))
    single = fit_mixed("y ~ a + (1 | h)", DATA)
    assert fit.converged
    pd.testing.assert_frame_equal(fit.fixed_effects, single.fixed_effects, rtol=2e-3)


def test_a_redundant_fixed_column_is_dropped():
    data = DATA.assign(twice=2 * DATA["z"])
    with pytest.warns(IdentifiabilityWarning, match="Dropped the fixed columns 'twice'"):
        fit = fit_mixed("y ~ z + twice + a + (1 | g)", data)
    without = fit_mixed("y ~ z + a + (1 | g)", data)
    assert fit.fixed_effects.loc["twice"].isna().all()
    assert "dropped" in repr(fit).splitlines()[-3]
    pd.testing.assert_frame_equal(fit.anova().drop("twice"), without.anova())
    assert_allclose(fit.predict(data), without.predict(data))
    with pytest.warns(IdentifiabilityWarning, match="depend on the coefficient 'twice'"):
        fit.predict(data.assign(twice=0))
    with pytest.raises(ValueError, match="was dropped"):
        fit.test("twice")
