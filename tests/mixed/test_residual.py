"""Fits with a residual covariance agree with dense algebra, and bad structures are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from detkit_cy.gp import ConvergenceWarning, IdentifiabilityWarning
from detkit_cy.mixed import compare, fit_mixed

from support.trials import best_of_many_starts, dense_likelihood, read, small_trial

TRIAL = read("trial")
MODELS = [
    ("", "us(visit | id)", ""),
    ("(week | id)", None, ""),
    ("(1 | site) + (1 | rater)", None, "sparse"),
    ("(1 | id) + (1 | rater)", "ar1(visit | id)", ""),
    ("(week | site) + (1 | rater)", "csh(visit | id)", ""),
    ("(1 | site) + (0 + week | rater)", "exp(time | id)", "dense"),
    ("(1 | site)", "diag(arm)", "sparse"),
]


class Dense:
    """A weighted fit, and its covariance as a sum of the matrices that its parameters multiply."""

    def __init__(self, random, residual, kind, **options):
        rng, n = np.random.default_rng(1), len(TRIAL)
        self.data = TRIAL.assign(y=TRIAL["y"] + (TRIAL["rater"] < "r3") * TRIAL["week"] / 4)
        sites = [f"site{j}" for j in range(1, 10)]
        root = np.eye(9) + rng.normal(size=(9, 9)) * (rng.random((9, 9)) < 0.2)
        self.known = {"site": pd.DataFrame(root @ root.T, sites, sites)} if kind else {}
        given = {"site": (scipy.sparse.csr_array(root @ root.T), sites)}
        self.fit = fit = fit_mixed(
            f"y ~ week + {random or 1}",
            self.data,
            weights="w",
            covariances=given if kind == "sparse" else self.known,
            residual=residual,
            **options,
        )
        self.X, self.y = self.columns(TRIAL), self.data["y"].to_numpy()
        visits = fit.residual_covariance.index.name
        labels = TRIAL[visits] if residual else ["noise"] * n
        R = fit.residual_covariance.loc[labels, labels].to_numpy()
        self.same = equal(TRIAL, TRIAL, "id") if visits in ("visit", "time") else np.eye(n)
        self.same = self.same / np.sqrt(np.outer(TRIAL["w"], TRIAL["w"]))
        self.R = R * self.same
        self.V = self.R + self.effects(TRIAL, TRIAL)

    @staticmethod
    def columns(data, names=("(Intercept)", "week")):
        return data.assign(**{"(Intercept)": 1.0})[list(names)].to_numpy(float)

    def effects(self, first, second, covariances=None):
        """Return the covariance of Zb between the rows of two tables."""
        total = np.zeros((len(first), len(second)))
        for name, Psi in (covariances or self.fit.random_covariances).items():
            K = equal(first, second, name)
            if name in self.known:
                K = self.known[name].loc[first[name], second[name]].to_numpy()
            left, right = (self.columns(rows, Psi.columns) for rows in (first, second))
            total += K * (left @ Psi.to_numpy() @ right.T)
        return total

    def derivatives(self):
        """Return matrices that span the derivatives of V."""
        found, residual = [self.R], self.fit.residual or ""
        for name, Psi in self.fit.random_covariances.items():
            for i, j in zip(*np.tril_indices(len(Psi)), strict=True):
                unit = Psi * 0
                unit.iloc[i, j] = unit.iloc[j, i] = 1
                found.append(self.effects(TRIAL, TRIAL, {name: unit}))
        column = TRIAL[self.fit.residual_covariance.index.name or "arm"].to_numpy()
        masks = [1.0 * (column == level) for level in np.unique(column)]
        if residual.startswith("us"):
            pairs = (np.outer(a, b) for j, a in enumerate(masks) for b in masks[: j + 1])
            return [(pair + pair.T) * self.same for pair in pairs]
        if residual.startswith(("csh", "diag")):
            found += [self.R * (mask + mask[:, None]) for mask in masks[1:]]
        if residual.startswith("cs"):
            found.append(self.R * (column != column[:, None]))
        if residual.startswith(("ar1", "exp")):
            found.append(self.R * abs(column - column[:, None]))
        return found


def equal(first, second, name):
    return first[[name]].to_numpy() == second[name].to_numpy()


@pytest.fixture(scope="module", params=MODELS, ids=str)
def dense(request):
    return Dense(*request.param, df="kenward-roger")


def test_the_fit_is_a_stationary_point_of_the_dense_likelihood(dense):
    assert dense.fit.converged
    assert not dense.fit.singular
    assert dense.fit.log_likelihood == pytest.approx(dense_likelihood(dense.V, dense.X, dense.y))
    inverse = np.linalg.inv(dense.V)
    F = inverse @ dense.X
    M = inverse - F @ np.linalg.solve(dense.X.T @ F, F.T)
    for MV in (M @ dV for dV in dense.derivatives()):
        score = dense.y @ MV @ M @ dense.y - np.trace(MV)
        assert abs(score) < 1e-3 * np.sqrt((MV * MV.T).sum())


def test_kenward_and_rogers_formulas(dense):
    inverse, dV = np.linalg.inv(dense.V), np.array(dense.derivatives())
    F = inverse @ dense.X
    Phi = np.linalg.inv(dense.X.T @ F)
    M, G = inverse - F @ Phi @ F.T, dV @ F
    W = np.linalg.inv(np.einsum("iab,jba->ij", M @ dV, M @ dV) / 2)
    corrected = Phi + 2 * Phi @ np.einsum("ij,ina,jnb->ab", W, G, M @ G) @ Phi
    slopes = np.einsum("iaa->ia", Phi @ F.T @ G @ Phi) / Phi.diagonal()
    assert_allclose(dense.fit.fixed_covariance, corrected, rtol=1e-7)
    assert_allclose(dense.fit.fixed_effects["df"], 2 / (slopes * (W @ slopes)).sum(axis=0), 1e-7)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_predictions_have_the_errors_of_universal_kriging(model):
    dense = Dense(*model)
    new = pd.concat([TRIAL[:6], TRIAL[:3].assign(id=99, week=20), TRIAL[:2].assign(site="site9")])
    new = pd.concat([new, TRIAL[6:8].assign(rater="new")], ignore_index=True)
    cross, F = dense.effects(TRIAL, new), np.linalg.solve(dense.V, dense.X)
    Phi, gaps = np.linalg.inv(dense.X.T @ F), dense.columns(new) - cross.T @ F
    weights = np.linalg.solve(dense.V, cross)
    errors = dense.effects(new, new) - cross.T @ weights + gaps @ Phi @ gaps.T
    found = dense.fit.predict_interval(new)
    assert_allclose(found["estimate"], (weights.T + gaps @ Phi @ F.T) @ dense.y)
    assert_allclose(found["estimate"], dense.fit.predict(new))
    assert_allclose(found["std_error"] ** 2, errors.diagonal())
    own = dense.fit.predict_interval(noise=True)["std_error"] ** 2
    own -= dense.fit.predict_interval(TRIAL)["std_error"] ** 2
    assert_allclose(own, dense.R.diagonal() * TRIAL["w"])
    mean, same = dense.fit.predict_interval({"week": [3]}, False).iloc[0], dense.fit.test([1, 3])
    assert_allclose(mean, same[mean.index])


def test_a_new_level_of_a_balanced_design_has_the_exact_interval():
    data = read("dyestuff")
    means, fit = data.groupby("Batch")["Yield"].mean(), fit_mixed("Yield ~ (1 | Batch)", data)
    between, within = 5 * means.var(), data.groupby("Batch")["Yield"].var().mean()
    parts = np.array([between * (1 / 5 + 1 / 30), within * (1 - 1 / 5)])
    df = parts.sum() ** 2 / (parts**2 / [5, 24]).sum()
    found = fit.predict_interval({"Batch": ["new"]}, noise=True).iloc[0]
    assert_allclose(found[:3], [means.mean(), np.sqrt(parts.sum()), df], rtol=1e-4)


def test_a_row_that_cannot_be_predicted_is_nan():
    with pytest.warns(IdentifiabilityWarning):
        fit = fit_mixed("y ~ a * b + (1 | g)", read("empty_cell"), residual="diag(c)")
    new = {"a": ["a", "c", None, "a"], "b": ["q"] * 4, "c": ["u", "u", "u", None]}
    with pytest.warns(IdentifiabilityWarning, match="They are NaN"):
        found = fit.predict_interval(new, random=False, noise=True)
    assert found.isna().all(axis=1).tolist() == [False, True, True, True]
    assert fit.predict_interval({"a": [None], "b": ["q"], "g": [1]}).isna().all(axis=None)
    with pytest.raises(ValueError, match="data has c 'w', for which"):
        fit.predict_interval({"a": ["a"], "b": ["q"], "c": ["w"]}, random=False, noise=True)


def test_r_squared_is_nakagawas(dense):
    fixed = np.var(dense.X @ dense.fit.fixed_effects["estimate"], ddof=1)
    total = fixed + dense.V.diagonal().mean()
    assert_allclose(dense.fit.r_squared, [fixed / total, 1 - dense.R.diagonal().mean() / total])


def test_the_published_r_squared():
    fit = fit_mixed("Reaction ~ Days + (Days | Subject)", read("sleepstudy"))
    assert_allclose(fit.r_squared, [0.279, 0.799], atol=5e-4)


def test_a_variance_for_each_group_is_welchs_test():
    data = TRIAL[TRIAL["arm"] != "low"]
    groups = data.groupby("arm")["y"]
    parts = groups.var() / groups.size()
    df = parts.sum() ** 2 / (parts**2 / (groups.size() - 1)).sum()
    found = fit_mixed("y ~ arm", data, residual="diag(arm)").fixed_effects.iloc[1]
    assert_allclose(found[["std_error", "df"]], [np.sqrt(parts.sum()), df], rtol=1e-4)


@pytest.mark.parametrize("seed", [*range(11), 1006, 1021, 1153])
def test_a_small_trial_reaches_an_independent_maximum(seed):
    trial = small_trial(seed)
    assert fit_mixed(**trial.arguments).log_likelihood > best_of_many_starts(trial) - 1e-5


def test_a_correlation_may_be_negative():
    noise = np.random.default_rng(0).normal(size=(30, 4))
    noise -= 0.7 * noise.mean(axis=1, keepdims=True)
    data = {"y": noise.ravel(), "id": np.arange(120) // 4, "visit": np.arange(120) % 4}
    between, within = 4 * noise.mean(axis=1).var(ddof=1), noise.var(axis=1, ddof=1).mean()
    R = fit_mixed("y ~ 1", data, residual="cs(visit | id)").residual_covariance
    assert R.iloc[0, 1] == pytest.approx((between - within) / 4, rel=1e-5)


@pytest.mark.parametrize("factor", [1e-5, 1e5])
def test_the_units_of_one_visit_do_not_matter(factor):
    scaled = TRIAL.assign(y=TRIAL["y"] * np.where(TRIAL["visit"] == 3, factor, 1))
    for residual in "us(visit | id)", "ar1h(visit | id)":
        fits = [fit_mixed("y ~ 0 + factor(visit)", d, residual=residual) for d in (TRIAL, scaled)]
        change = ((TRIAL["visit"] == 3).sum() - 1) * np.log(factor)
        assert fits[1].log_likelihood + change == pytest.approx(fits[0].log_likelihood, abs=1e-5)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_visit_that_everyone_missed_keeps_its_place(labelled):
    data = TRIAL.assign(y=TRIAL["y"].mask(TRIAL["visit"] == 3))
    if labelled:
        data = data.assign(visit=pd.Categorical(data["visit"], range(1, 6))).dropna()
    fit = fit_mixed("y ~ week", data, residual="ar1(visit | id)")
    by_time = fit_mixed("y ~ week", TRIAL[TRIAL["visit"] != 3], residual="exp(visit | id)")
    assert fit.log_likelihood == pytest.approx(by_time.log_likelihood)
    assert pickle.loads(pickle.dumps(fit)).log_likelihood == pytest.approx(fit.log_likelihood)


def test_one_long_series_is_one_subject(rng):
    y = np.convolve(rng.normal(size=180), 0.7 ** np.arange(31), "valid")
    fit = fit_mixed("y ~ 1", {"y": y, "t": range(150), "s": [1] * 150}, residual="ar1(t | s)")
    R = fit.residual_covariance.to_numpy()
    assert fit.log_likelihood == pytest.approx(dense_likelihood(R, np.ones((150, 1)), y))
    assert R[0, 1] / R[0, 0] == pytest.approx(0.7, abs=0.15)


def test_structures_are_compared_and_printed():
    data = TRIAL.assign(visit="<b>" + TRIAL["visit"].astype(str))
    structures = [None, "ar1(visit|id)", "us(`visit` | site:id)"]
    fits = [fit_mixed("y ~ week", data, residual=residual) for residual in structures]
    table = compare(*fits)
    assert list(table.index[:2]) == ["y ~ week", "y ~ week, ar1(visit | id)"]
    assert table["df"].tolist()[1:] == [1, 13]
    assert set(table["method"]) == {"REML"}
    assert "Residual covariance: us(visit | site:id), in 48 subjects" in repr(fits[2])
    assert "noise: &lt;b&gt;5" in fits[2]._repr_html_()
    with pytest.raises(ValueError, match="has no random effects"):
        fits[0].plot_random_effects()


@pytest.mark.parametrize(
    ("labels", "warns"),
    [
        (["week0", "week2", "week4", "week8", "week10"], True),
        (["pre", "early", "middle", "late", "post"], True),
        (["day 1", "day 3", "week 1", "week 2", "month 1"], True),
        (["Week 1", "Week 2", "Week 4", "Week 8", "Follow-up"], True),
        (["Baseline", "Day 7", "Week 2", "Week 4", "Year 1"], True),
        (["t -2", "t -1", "t 0", "t 1", "t 2"], True),
        (["baseline", "week1", "week2", "week4", "week8"], False),
        (["V01", "V02", "V04", "V08", "V10"], False),
    ],
)
def test_the_order_of_an_alphabet_is_doubted(labels, warns, recwarn):
    data = TRIAL.assign(visit=np.array(labels)[TRIAL["visit"] - 1])
    fit_mixed("y ~ 1", data, residual="cs(visit | id)")
    assert not recwarn
    fit_mixed("y ~ 1", data, residual="ar1(visit | id)")
    assert [repr(labels[-1]) in str(warning.message) for warning in recwarn] == [True] * warns
    data["visit"] = pd.Categorical(data["visit"], labels, ordered=True)
    ordered, numbered = (fit_mixed("y ~ 1", d, residual="ar1(visit | id)") for d in (data, TRIAL))
    assert len(recwarn) == warns
    assert ordered.log_likelihood == pytest.approx(numbered.log_likelihood)


def test_steps_among_times_that_the_subjects_do_not_share_are_doubted():
    with pytest.warns(UserWarning, match="steps among all .* Use exp"):
        fit_mixed("y ~ 1", TRIAL, residual="ar1(time | id)")


APART = TRIAL[TRIAL["visit"] != 1 + TRIAL["id"] % 2]
ALONE = TRIAL[(TRIAL["visit"] < 5) | (TRIAL.index == TRIAL["visit"].idxmax())]


@pytest.mark.parametrize(
    ("terms", "residual", "data", "message"),
    [
        (
            "1",
            "us(visit | id)",
            pd.concat([TRIAL, TRIAL[:1]]),
            r"id '\d+' has visit '\d' more than",
        ),
        ("1", "exp(week | site)", TRIAL, "more than once"),
        ("1", "us(visit | id)", APART, "no subject has both visit '1' and '2'"),
        ("(1 | id)", "us(visit | id)", TRIAL, r"cannot tell \(1 \| id\) from residual='us"),
        ("(1 | site) + (1 | id)", "cs(visit | id)", TRIAL, r"cannot tell \(1 \| id\) from resid"),
        ("(0 + week | id)", "us(visit | id)", TRIAL, "duplicates"),
        ("(1 | id)", "ar1(visit | id)", TRIAL[TRIAL["visit"] < 3], "duplicates"),
        ("factor(id)", "cs(visit | id)", TRIAL, "the fixed terms absorb"),
        ("factor(visit)", "diag(visit)", ALONE, "the fixed terms absorb"),
        ("1", "us(time | id)", TRIAL, "limit is 1,000. If it is a time"),
        ("1", "cs(visit | id)", TRIAL.drop_duplicates("id"), "no level of 'id' has two rows"),
        ("1", "diag(arm)", TRIAL[TRIAL["arm"] == "low"], "has the one value 'low'"),
        ("1", "exp(arm | id)", TRIAL, "'arm' must hold real numbers"),
        ("1", "toep(visit | id)", TRIAL, "structure 'toep'. Use one of us, ar1"),
        ("1", "us(visit)", TRIAL, r"is written 'us\(visit \| subject\)'"),
        ("1", "diag(visit | id)", TRIAL, r"is written 'diag\(group\)'"),
        ("1", "us(visits | id)", TRIAL, "Did you mean 'visit'"),
        ("1", "us(visit | arm/id)", TRIAL, "'arm/id', which is not a column.*a:b"),
        ("1", "exp(time + week | id)", TRIAL, "time must be one column"),
        ("1", "us(visit | id) + diag(arm)", TRIAL, "Pass one structure"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_structure_is_refused_with_its_cause(terms, residual, data, message):
    with pytest.raises(ValueError, match=message):
        fit_mixed(f"y ~ {terms}", data, residual=residual)


def test_a_visit_that_follows_from_another_has_no_maximum():
    first = TRIAL[TRIAL["visit"] == 1]
    data = pd.concat([TRIAL[TRIAL["visit"] < 3], first.assign(visit=3, y=2 * first["y"])])
    with pytest.warns(ConvergenceWarning, match="singular"):
        assert not fit_mixed("y ~ factor(visit)", data, residual="us(visit | id)").converged


def test_a_range_of_zero_is_on_the_boundary(rng):
    y = np.diff(rng.normal(size=(20, 6))).ravel()
    data = {"y": y, "id": np.arange(100) // 5, "t": 0.1 * (np.arange(100) % 5)}
    fit = fit_mixed("y ~ 1", data, residual="exp(t | id)")
    assert fit.converged
    assert fit.singular
    assert fit.log_likelihood == pytest.approx(fit_mixed("y ~ 1", data).log_likelihood)
    assert fit.intervals().loc["noise: range"].tolist()[:2] == [0, 0]


def test_a_fit_of_too_few_subjects_warns_and_still_prints():
    with pytest.warns(ConvergenceWarning, match="singular"):
        fit = fit_mixed("y ~ factor(visit)", TRIAL[TRIAL["id"] < 5], residual="us(visit | id)")
    assert "did NOT converge" in repr(fit)


def test_sums_of_squares_do_not_depend_on_which_group_is_first():
    renamed = TRIAL.assign(arm=TRIAL["arm"].replace("low", "a"))
    tables = [fit_mixed("y ~ week", d, residual="diag(arm)").anova() for d in (TRIAL, renamed)]
    assert_allclose(*tables, rtol=1e-3)
