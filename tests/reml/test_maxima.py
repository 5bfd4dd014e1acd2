"""A few of the problems of benchmarks/maxima.py, against their independent maxima."""

import importlib
from itertools import count, islice
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings(
    "ignore::detkit_cy.gp.IdentifiabilityWarning", "ignore:.*stopped at its .* bound"
)


@pytest.fixture
def problems(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("maxima_problems")


def assert_reaches(problem):
    assert problem.fit() > problem.reference() - 0.01


@pytest.mark.parametrize(
    ("kind", "sizes", "number"),
    [
        ("meta-analysis with outliers", (1, 149), 10),
        ("meta-analysis with outliers", (150, 600), 10),
        ("one kernel", (1, 150), 4),
        ("uneven crossed groups", (1, 30), 2),
        ("two smooth kernels", (1, 30), 2),
        ("variance, length and noise", (1, 60), 3),
        ("random slopes", (1, 30), 2),
        ("Toeplitz autoregression", (1, 40), 1),
        ("seasonal series", (1, 100), 2),
        ("seasonal series", (250, 390), 1),
        ("seasonal series", (410, 410), 1),
        ("two scales", (1, 100), 2),
        ("random field", (1, 100), 2),
        ("faint or no signal", (1, 100), 2),
        ("Matérn from the defaults", (1, 100), 2),
        ("sum of two kernels", (1, 40), 1),
        ("a length per axis", (1, 40), 1),
        ("unknown period", (1, 60), 1),
    ],
    ids=ascii,
)
def test_seeded_problems(problems, kind, sizes, number):
    (make,) = (kinds[kind] for kinds in problems.SEEDED.values() if kind in kinds)
    made = (make(np.random.default_rng(seed)) for seed in count())
    for problem in islice((each for each in made if sizes[0] <= each.n <= sizes[1]), number):
        assert_reaches(problem)


@pytest.mark.parametrize(("kind", "seed"), [("a length per axis", 5013), ("unknown period", 5010)])
def test_a_maximum_that_no_line_through_a_lower_one_meets(problems, kind, seed):
    rng = np.random.default_rng([seed, *kind.encode()])
    assert_reaches(problems.SEEDED["KrigingRegressor"][kind](rng))


def test_a_maximum_that_one_close_pair_makes(problems):
    rng = np.random.default_rng([1000, *(kind := "faint or no signal").encode()])
    problem = problems.SEEDED["KrigingRegressor"][kind](rng)
    assert problem.fit() > -512.1315 - 0.01  # its reference, which takes long to compute


def test_a_cycle_is_not_called_noise_where_one_optimization_would(problems):
    t = np.arange(240) / 12
    y = t + 3 * np.sin(2 * np.pi * t) + 0.3 * np.random.default_rng(1).standard_normal(240)
    D, X, shape = abs(t - t[:, None]), problems.ones(y), problems.SHAPES[2.5]

    def cov(theta):
        return theta[0] * shape(D / theta[1]) + theta[2] * np.eye(240)

    best = problems.over_lengths(shape, D, X, y, (0.1, 30))
    one, scanned = (
        problems.fit_covariance(
            y, X, cov, start, bounds=[(0, None), (0.1, 30), (0, None)]
        ).log_likelihood
        for start in ([[40, 10, 4]], [40, 10, 4])
    )
    assert one < best - 100
    assert scanned > best - 0.01


def test_a_smooth_kernel_whose_variance_dwarfs_that_of_y(problems):
    assert_reaches(problems.smooth_kernels(np.random.default_rng([14, *b"two smooth kernels"])))
