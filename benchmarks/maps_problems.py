"""The data of benchmarks/maps.py: real sets from gstat and sp, terrain and simulated fields."""

import io
import subprocess
from typing import NamedTuple

import numpy as np
from matplotlib import cbook

FOLDS = 5


class Problem(NamedTuple):
    """Each of `folds` masks the rows that one fit leaves out. `options` go to the estimator."""

    X: np.ndarray
    y: np.ndarray
    folds: list
    options: dict


def run_r(script, stdin=""):
    """Return the table of numbers that an R script leaves in `out`."""
    script = (
        f"suppressMessages({{library(sp); library(gstat)}}); {script}; "
        "write.table(out, row.names = FALSE, col.names = FALSE)"
    )
    done = subprocess.run(["Rscript", "-e", script], input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed. It needs the packages gstat and sp.\n{done.stderr}")
    return np.loadtxt(io.StringIO(done.stdout.replace("NA", "nan")), ndmin=2)


def from_r(data, table, training=None, **options):
    """The last column of `table` is y. Without a number of `training` rows, cross-validate."""
    rows = run_r(f"data({data}); out <- {table}")
    n = len(rows)
    fold = np.random.default_rng(0).permutation(n) % FOLDS
    folds = [fold == k for k in range(FOLDS)] if training is None else [np.arange(n) >= training]
    return Problem(rows[:, :-1], rows[:, -1], folds, options)


def jura(metal):
    return from_r("jura", f'rbind(jura.pred, jura.val)[c("Xloc", "Yloc", "{metal}")]', 259)


def held_out(X, y, training, **options):
    return Problem(X, y, [np.arange(len(y)) >= training], options)


def terrain(is_observed, n):
    """Up to n observed cells of matplotlib's elevation grid, and 1500 of the others."""
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:200, :200]
    rng, cells = np.random.default_rng(0), np.indices(heights.shape).reshape(2, -1).T
    cells = rng.permutation(cells)
    observed = is_observed(*cells.T)
    cells = np.vstack([training := cells[observed][:n], cells[~observed][:1500]])
    y = heights[*cells.T].astype(float)
    return held_out(cells * [0.0927, 0.0744], y, len(training), neighbors=30)


def outside_holes(row, column):
    centres = np.random.default_rng(1).uniform(0, 200, (25, 2))
    return np.hypot(row[:, None] - centres[:, 0], column[:, None] - centres[:, 1]).min(axis=1) > 10


def matern_field(rng, points, nu, lengths, angle=0.0, waves=1000):
    """A sum of random waves with a Matérn spectrum, whose first axis is at `angle` degrees."""
    frequencies = rng.standard_normal((waves, points.shape[1]))
    frequencies /= np.sqrt(rng.chisquare(2 * nu, (waves, 1)) / (2 * nu)) * lengths
    if angle:
        cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        frequencies = frequencies @ [[cosine, sine], [-sine, cosine]]
    terms = zip(frequencies, rng.uniform(0, 2 * np.pi, waves), strict=True)
    return sum(np.cos(points @ wave + phase) for wave, phase in terms) * np.sqrt(2 / waves)


def simulated(n, sides, *terms, **options):
    """Each term has a standard deviation, and then the arguments of `matern_field`."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(n + 1000, len(sides))) * sides
    y = sum(size * matern_field(rng, X, *rest) for size, *rest in terms)
    return held_out(X, y + 0.1 * rng.standard_normal(len(X)), n, **options)


def clouded_image(rows=100, columns=160):
    """Two scales at different angles on a grid of longitudes and latitudes, with large gaps."""
    rng = np.random.default_rng(0)
    cells = np.indices((columns, rows)).reshape(2, -1).T.astype(float)
    y = 4 * matern_field(rng, cells, 1.5, [90, 45], 120) + matern_field(
        rng, cells, 1.5, [4, 1.5], 35
    )
    clouds = matern_field(rng, cells, 1.5, 12) > 0.6
    order = np.append(np.flatnonzero(~clouds), rng.permutation(np.flatnonzero(clouds))[:2000])
    X, y = cells * 0.01 + [-96, 34], y + 0.1 * rng.standard_normal(len(y))
    return held_out(X[order], y[order], (~clouds).sum(), neighbors=30, spherical=True)


def series(name):
    """A monthly series from R, with every fifth year left out."""
    problem = from_r(name, f"cbind(c(time({name})), c({name}))")
    return problem._replace(folds=[np.arange(len(problem.y)) // 12 % 5 == 2])


PROBLEMS = {
    "sic97 rainfall": lambda: from_r(
        "sic97",
        "cbind(coordinates(sic_full), sic_full$rainfall)[order(!sic_full$ID %in% sic_obs$ID), ]",
        100,
    ),
    "sic2004 radiation": lambda: from_r(
        "sic2004", 'rbind(sic.val, sic.test)[c("x", "y", "dayx")]', 200
    ),
    "jura nickel": lambda: jura("Ni"),
    "jura cobalt": lambda: jura("Co"),
    "jura cadmium": lambda: jura("Cd"),
    "meuse log zinc": lambda: from_r("meuse", "with(meuse, cbind(x, y, log(zinc)))"),
    "meuse log zinc, drift": lambda: from_r(
        "meuse", "with(meuse, cbind(x, y, sqrt(dist), log(zinc)))", drift=[2]
    ),
    "coalash": lambda: from_r("coalash", "coalash"),
    "walker V": lambda: from_r(
        "walker",
        "rbind(cbind(coordinates(walker), walker$V), "
        "cbind(coordinates(walker.exh), walker.exh$V)[seq(1, 78000, 37), ])",
        470,
    ),
    "terrain with gaps": lambda: terrain(outside_holes, 6000),
    "terrain on lines": lambda: terrain(lambda row, column: row % 12 == 3, 6000),
    "Mauna Loa CO₂": lambda: series("co2"),
    "Nottingham temperature": lambda: series("nottem"),
    "simulated, one scale": lambda: simulated(300, [1, 1], (1, 2.5, 0.15)),
    "simulated, rotated": lambda: simulated(300, [1, 1], (1, 1.5, [0.4, 0.08], 50)),
    "simulated, two scales": lambda: simulated(800, [1, 1], (2, 2.5, 0.4), (0.5, 2.5, 0.03)),
    "simulated, km and days": lambda: simulated(
        1500, [600, 600, 20], (1, 2.5, [200, 200, 1.5]), neighbors=30
    ),
    "simulated, clouded image": clouded_image,
}
