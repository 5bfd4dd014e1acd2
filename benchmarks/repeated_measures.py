"""Time `fit_mixed` with an unstructured residual covariance, and check the maxima of small trials.

Run `python benchmarks/repeated_measures.py [speed] [growth] [maxima]`, by default all. The first
needs Rscript with glmmTMB.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from detkit_cy.mixed import fit_mixed

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from mixed import rscript

from support.trials import best_of_many_starts, small_trial
from timing import environment, peak_memory, verdict

FORMULA, RESIDUAL, VISITS = "y ~ baseline + arm * visit", "us(visit | id)", 10
GLMMTMB = """
suppressMessages(library(glmmTMB))
data <- read.csv(commandArgs(TRUE), stringsAsFactors = TRUE)
data$id <- factor(data$id)
formula <- y ~ baseline + arm * visit + us(0 + visit | id)
seconds <- system.time(fit <- glmmTMB(formula, data, dispformula = ~0, REML = TRUE))[["elapsed"]]
cat(seconds, format(-fit$fit$objective, digits = 15))
"""


def trial(subjects):
    """Two arms and ten visits. At each visit 5 % of the subjects leave, and 2 % miss it."""
    rng, steps = np.random.default_rng(0), np.arange(VISITS)
    R = (0.3 + 0.7 ** abs(steps - steps[:, None])) * np.outer(*[1 + steps / 10] * 2)
    noise = rng.multivariate_normal(np.zeros(VISITS), R, subjects, method="cholesky").ravel()
    who, visit = np.divmod(np.arange(len(noise)), VISITS)
    baseline = rng.normal(size=subjects)[who]
    seen = (visit < rng.geometric(0.05, subjects)[who]) & (rng.random(len(who)) > 0.02)
    columns = {
        "y": baseline / 2 + 0.1 * visit * (who % 2) + noise,
        "baseline": baseline,
        "arm": pd.Categorical.from_codes(who % 2, ["control", "treated"]),
        "visit": pd.Categorical.from_codes(visit, [f"v{j}" for j in steps]),
        "id": who,
    }
    return pd.DataFrame(columns)[seen]


def timed(data, **options):
    """Return the seconds to the fit, and on to its table of standard errors and df, and the fit."""
    start = time.perf_counter()
    fit = fit_mixed(FORMULA, data, residual=RESIDUAL, **options)
    fitted = time.perf_counter()
    assert fit.converged
    assert fit.fixed_effects["df"].notna().all()
    return fitted - start, time.perf_counter() - start, fit


def speed():
    data = trial(1000)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "trial.csv", index=False)
        theirs, height = map(float, rscript(GLMMTMB, path).split())
    *seconds, fits = zip(*(timed(data) for _ in range(5)), strict=True)
    alone, ours = map(statistics.median, seconds)
    print(
        f"1000 subjects, {len(data):,} rows: {alone:.3g} s ({ours:.3g} s with df, and "
        f"{timed(data, df='kenward-roger')[1]:.3g} s with Kenward and Roger's), glmmTMB "
        f"{theirs:.3g} s; log-likelihood {fits[0].log_likelihood:.4f}, glmmTMB {height:.4f}"
    )
    return verdict("  times as fast, with df", theirs / ours, 20)


def growth():
    """Fit each size in a process of its own, so that its peak of memory is its own."""
    print(f"{'subjects':>10} {'seconds':>8} {'with df':>8} {'MB of the fit':>14}")
    rows = []
    for subjects in 10_000, 100_000:
        command = [sys.executable, __file__, "one", str(subjects)]
        alone, whole, size = map(float, subprocess.check_output(command).split())
        print(f"{subjects:10,} {alone:8.2f} {whole:8.2f} {size / 1e6:14.0f}")
        rows.append([whole, size])
    return verdict("growth of time or memory", np.divide(*rows[::-1]).max(), 12, at_most=True)


def one(subjects):
    timed(trial(200))
    data = trial(subjects)
    before = peak_memory()
    print(*timed(data)[:2], peak_memory() - before)


def maxima(count=200):
    trials = list(map(small_trial, range(1000, 1000 + count)))
    fits = [fit_mixed(**each.arguments) for each in trials]
    gaps = np.array(list(map(best_of_many_starts, trials))) - [f.log_likelihood for f in fits]
    print(
        f"{count} small trials: {sum(fit.converged for fit in fits)} converge, "
        f"{sum(fit.singular for fit in fits)} on the boundary"
    )
    return verdict("most below an independent maximum", gaps.max(), 1e-4, at_most=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        one(int(sys.argv[2]))
    else:
        print(environment())
        parts = {"speed": speed, "growth": growth, "maxima": maxima}
        met = [parts[name]() for name in sys.argv[1:] or parts]
        sys.exit(not all(met))
