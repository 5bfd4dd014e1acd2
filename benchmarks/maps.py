"""Judge kernel="auto" beside the default and gstat. Run: python benchmarks/maps.py [PART ...]"""

import argparse
import sys
import time
import warnings

import numpy as np
from maps_problems import PROBLEMS, matern_field, run_r

from detkit_cy.estimator import KrigingRegressor

from timing import environment, verdict

# gstat keeps the better of two variogram models, and predicts large data from their nearest points.
GSTAT = """
rows <- read.table(file("stdin")); d <- {coordinates}; out <- NULL
names(rows)[1:2] <- c("fold", "z")
if (d == 1) rows$flat <- 0
place <- c(names(rows)[2 + 1:d], if (d == 1) "flat")
model <- reformulate(c("1", setdiff(names(rows)[-(1:2)], place)), "z")
coordinates(rows) <- place
for (k in 1:max(rows$fold)) {{
  known <- rows[rows$fold != k, ]
  fitted <- suppressWarnings(fit.variogram(variogram(model, known), vgm(c("Sph", "Exp"))))
  map <- krige(model, known, rows[rows$fold == k, ], fitted, debug.level = 0,
               nmax = if (nrow(known) > 1000) 60 else Inf)
  out <- rbind(out, cbind(map$var1.pred, sqrt(pmax(map$var1.var, 0))))
}}"""


def gstat(problem):
    X, y, folds, options = problem
    if options.get("spherical"):
        X = X * [np.cos(np.radians(X[:, 1].mean())), 1]
    table = np.column_stack([sum(k * fold for k, fold in enumerate(folds, 1)), y, X])
    script = GSTAT.format(coordinates=X.shape[1] - len(options.get("drift", [])))
    return run_r(script, "\n".join(" ".join(map(str, row)) for row in table.tolist())).T


def ours(problem, kernel):
    """Return the predictions, the CPU seconds of the fits, the last model, and the warnings."""
    X, y, folds, options = problem
    predictions, seconds = [], 0.0
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for fold in folds:
            start = time.process_time()
            model = KrigingRegressor(kernel, **options).fit(X[~fold], y[~fold])
            seconds += time.process_time() - start
            predictions.append(model.predict(X[fold], return_std=True))
    return np.hstack(predictions), seconds, model, [str(each.message) for each in told]


def chosen(model):
    return next(row["model"] for row in model.candidates_ if row["chosen"])


def accuracy(only=""):
    """Held-out errors, and the coverage of 95 % intervals. A star marks a default that warned."""
    print(f"{'':25}     n {'auto':>15} {'default':>16} {'gstat':>15}  time  choice")
    ratios = []
    for name, make in PROBLEMS.items():
        if only not in name:
            continue
        problem = make()
        truth = np.concatenate([problem.y[fold] for fold in problem.folds])
        auto, seconds, model, told = ours(problem, "auto")
        default, default_seconds, _, warned = ours(problem, None)
        errors, cells = [], []
        for mean, std in auto, default, gstat(problem):
            errors.append(np.sqrt(np.mean((mean - truth) ** 2)))
            cells.append(f"{errors[-1]:9.4g} {np.mean(abs(mean - truth) < 1.96 * std):5.0%}")
        ratios.append([errors[0] / errors[2], errors[0] / errors[1], seconds / default_seconds])
        print(
            f"{name:25} {len(model.y_train_):5} {cells[0]} {cells[1]}{'*' if warned else ' '} "
            f"{cells[2]} {ratios[-1][2]:4.1f}×  {chosen(model)}",
            *told,
            flush=True,
        )
    targets = {"error over gstat's": 1.03, "error over the default's": 1.05, "time ratio": 15}
    met = [
        verdict(f"Worst {label}", worst, target, at_most=True)
        for (label, target), worst in zip(targets.items(), np.nanmax(ratios, axis=0), strict=True)
    ]
    return all(met)


def parsimony(count=40):
    """On fields from the default kernel: how often "auto" adds nothing, and the default warns."""
    simple = warned = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        n, d = rng.choice([100, 150, 250]), rng.choice([1, 2, 2, 3])
        X = rng.uniform(size=(n, d))
        y = matern_field(rng, X, 2.5, rng.uniform(0.08, 0.4))
        y += rng.choice([0.03, 0.1, 0.3]) * rng.standard_normal(n)
        options = {"neighbors": 30} if seed % 4 == 0 else {}
        simple += KrigingRegressor("auto", **options).fit(X, y).kernel_.n_dims == 3
        warned += bool(ours((X, y, [np.arange(n) == 0], options), None)[3])
    met = verdict(f"One isotropic scale, in percent of {count}", 100 * simple / count, 90)
    return verdict("Warnings of the default kernel", warned, 0, at_most=True) and met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="of accuracy, parsimony; both by default")
    parser.add_argument("--only", default="", help="part of the name of a data set")
    options = parser.parse_args()
    print(environment())
    parts = {"accuracy": lambda: accuracy(options.only), "parsimony": parsimony}
    results = [parts[name]() for name in options.parts or parts]
    sys.exit(not all(results))
