"""Data for mixed models: stored sets, and small trials with their maxima by dense algebra."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.optimize

MODELS = [
    *product(["us", "ar1", "ar1h", "cs", "csh", "exp", "diag"], [False]),
    *product(["ar1", "ar1h", "exp", "diag"], [True]),
]


def read(name):
    """Return a data set of the tests or of the examples."""
    root = Path(__file__).parents[2]
    own = root / "tests" / "mixed" / "data" / f"{name}.csv"
    return pd.read_csv(own if own.exists() else root / "examples" / "data" / own.name)


def dense_likelihood(V, X, y):
    """Return the restricted log-likelihood, in lme4's convention."""
    W = np.column_stack([X, y])
    gram = W.T @ np.linalg.solve(V, W)
    log_det, trend, whole = (np.linalg.slogdet(A)[1] for A in (V, gram[:-1, :-1], gram))
    df = len(X) - X.shape[1]
    return -(df * np.log(2 * np.pi) + log_det + trend + np.exp(whole - trend)) / 2


class Trial(NamedTuple):
    data: pd.DataFrame
    kind: str
    intercepts: bool
    reml: bool

    @property
    def arguments(self):
        residual = {"exp": "exp(time | id)", "diag": "diag(visit)"}
        return {
            "formula": "y ~ arm * visit" + " + (1 | id)" * self.intercepts,
            "data": self.data,
            "reml": self.reml,
            "residual": residual.get(self.kind, f"{self.kind}(visit | id)"),
        }


def small_trial(seed):
    """Return 14 to 40 subjects with 3 to 5 visits, whose noise need not be of the model's kind."""
    rng = np.random.default_rng(seed)
    subjects, visits = rng.choice([14, 20, 40]), rng.choice([3, 4, 5])
    lags = abs(np.subtract.outer(*[np.arange(visits)] * 2))
    R = rng.choice([-0.5, 0, 0.4, 0.9]) ** lags + rng.choice([0, 0, 0.3, 3])
    noise = rng.multivariate_normal(np.zeros(visits), R, subjects, method="cholesky")
    noise *= np.exp(rng.choice([0, 0.5]) * rng.normal(size=visits))
    who, visit = np.divmod(np.arange(noise.size), visits)
    last = np.where(rng.random(subjects) < 0.35, rng.integers(visits, size=subjects), visits)
    # Ten complete subjects keep the likelihood of `us` bounded.
    seen = (who < 10) | ((visit <= last[who]) & (rng.random(len(who)) > 0.08))
    columns = {
        "y": (0.3 * visit * (who % 2) + noise.ravel()).round(4),
        "id": who,
        "visit": visit,
        "time": (visit + rng.choice([0, 0.9]) * rng.random(len(who))).round(2),
        "arm": who % 2,
    }
    return Trial(pd.DataFrame(columns)[seen], *MODELS[seed % len(MODELS)], reml=seed % 3 > 0)


def _blocks(trial, thetas, times):
    """Return each subject's covariance at all the visits, for each row of `thetas`."""
    kind, m = trial.kind, times.shape[1]
    first, lags = thetas[:, 0, None, None, None], abs(np.subtract.outer(*[np.arange(m)] * 2))
    if kind == "us":
        L = np.tile(np.eye(m), (len(thetas), 1, 1, 1))
        L[(..., *np.tril_indices(m, -1))] = thetas[:, None, m + 1 :]
        R = L @ L.swapaxes(2, 3)
    elif kind.startswith("ar1"):
        R = np.sin(first) ** lags
    elif kind.startswith("cs"):
        R = np.where(lags, 1 - m / (m - 1) * np.cos(first + 0.8) ** 2, 1)
    elif kind == "exp":
        R = np.exp(-abs(times[:, :, None] - times[:, None]) * np.exp(2 * first))
    else:
        R = np.eye(m) + 0 * first
    if kind not in ("ar1", "cs", "exp"):
        deviations = np.exp(thetas[:, None, 1 : m + 1] / 2)
        R = R * deviations[..., None] * deviations[..., None, :]
    return R + trial.intercepts * thetas[:, -1, None, None, None] ** 2


def best_of_many_starts(trial):
    """Return the highest log-likelihood found with no code of ours, from the best of 150 points."""
    data = trial.data.assign(one=1, both=trial.data["arm"] * trial.data["visit"])
    who, visit = np.unique(data["id"], return_inverse=True)[1], data["visit"].to_numpy()
    m = visit.max() + 1
    table = np.zeros((who.max() + 1, m, 6))
    table[who, visit] = data[["one", "arm", "visit", "both", "y", "time"]]
    W, times = table[..., :5], table[..., 5]
    both, df = W[:, :, :1] * W[:, None, :, 0], len(data) - 4 * trial.reml

    def deviances(thetas):
        """A visit that was missed has the variance 1, no correlations and no data."""
        V = np.where(both, _blocks(trial, thetas, times), np.eye(m)) + 1e-12 * np.eye(m)
        gram = np.einsum("smi,tsmj->tij", W, np.linalg.solve(V, W[None]))
        trend = np.linalg.slogdet(gram[:, :4, :4])[1]
        squares = np.exp(np.linalg.slogdet(gram)[1] - trend)
        log_det = np.linalg.slogdet(V)[1].sum(axis=1) + trial.reml * trend
        return log_det + df * (1 + np.log(2 * np.pi * squares / df))

    count = 2 + m + (m * (m - 1) // 2 - 1) * (trial.kind == "us")
    count = 2 if trial.kind in ("ar1", "cs", "exp") else count
    steps = 1e-5 * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

    def with_gradient(theta):
        values = deviances(theta + steps)
        return values[0], (values[1 : count + 1] - values[count + 1 :]) / 2e-5

    thetas = np.random.default_rng(0).normal(size=(150, count))
    starts = [part[deviances(part).argmin()] for part in np.split(thetas, 5)]
    options = {"jac": True, "bounds": [(-12, 12)] * count, "options": {"ftol": 1e-12}}
    return -min(scipy.optimize.minimize(with_gradient, s, **options).fun for s in starts) / 2
