"""Each heuristic of the search earns its place: without it, a fit is worse or takes longer.

test_driver.py covers the rule for a repeated maximum, and the ranking of failures.
"""

import warnings

import numpy as np
import pytest

from detkit_cy._reml import (
    Point,
    _driver,
    _multistart,
    _plateaus,
    _quadratic,
    _sampler,
    _trust_region,
)
from detkit_cy.gp import fit_covariance
from detkit_cy.mixed import fit_mixed

from support.reml import distances, same

N = 30
T = np.linspace(0, 1, N)
D, EYE = distances(T), np.eye(N)
NOISE = np.random.default_rng(0).standard_normal(N)
SMOOTH = np.sin(9 * T) + 0.1 * NOISE
CYCLE = 2 * np.sin(5 * T) + 0.5 * np.sin(40 * T) + 0.02 * NOISE


def nothing(*arguments):
    return ()


SWITCHES = {
    "secant update": (_quadratic.Hessian, "secant_update", nothing),
    "restart after a long step": (_trust_region, "_LARGE_RISE", np.inf),
    "rescaling": (_trust_region.TrustRegion, "_rescale", nothing),
    "ridge following": (_trust_region.TrustRegion, "_follow_ridge", lambda _, trial, gain: trial),
    "outward probes": (_plateaus, "_OUTWARD", np.empty(0)),
    "inward probes": (_plateaus, "_INWARD", np.empty(0)),
    "perturbations": (_plateaus, "_perturbations", nothing),
    "equivalent points": (_plateaus, "_equivalent_thetas", nothing),
    "pairs": (_plateaus, "combinations", nothing),
    "lines": (_sampler, "peaks_of_lines", lambda *arguments: []),
    "hypercube": (_sampler, "peaks", lambda *arguments: []),
    "later rounds": (_multistart, "_MAX_ROUNDS", 1),
    "approach": (_driver, "_APPROACH", 0),
    "deficit": (_driver, "_MAX_DEFICIT_IN_GAINS", np.inf),
}


def gaussian(theta):
    return theta[0] * np.exp(-((D / theta[1]) ** 2)) + theta[2] * EYE


def curve(y, theta0, transform=np.asarray):
    bounds = None if transform is np.exp else [(0, None)] * 3
    return fit_covariance(y, np.ones(N), lambda t: gaussian(transform(t)), theta0, bounds=bounds)


def slopes(seed, theta0):
    """Random intercepts and slopes, in two standard deviations, a correlation and a noise."""
    rng, groups, x = np.random.default_rng(seed), np.arange(N) % 6, np.arange(N) // 6 - 2.0
    y = rng.standard_normal(6)[groups] * (0.4 + 0.2 * x) + rng.standard_normal(N)
    Z, G = np.column_stack([np.ones(N), x]), same(groups)

    def cov(t):
        return G * (Z @ (np.outer(t[:2], t[:2]) * [[1, t[2]], [t[2], 1]]) @ Z.T) + t[3] ** 2 * EYE

    return fit_covariance(y, Z, cov, theta0, bounds=[(0, None), (0, None), (-1, 1), (0, None)])


def sites(seed, count=5):
    """Each site has a variance of its own among large groups and single rows, with two maxima."""
    rng, group = np.random.default_rng(seed), np.repeat(range(5), [30, 30, 30, 1, 1])
    y = rng.standard_normal((count, len(group)))
    y += (group > 2) * rng.normal(0, 3.5, (count, 5))[:, group]
    data = {"y": y.ravel(), "site": np.arange(count).repeat(len(group))}
    for k in range(count):
        data |= {f"g{k}": np.tile(group, count), f"at{k}": 1.0 * (data["site"] == k)}
    terms = " + ".join(f"(0 + at{k} | g{k})" for k in range(count))
    return fit_mixed(f"y ~ factor(site) + {terms}", data)


def measured(fit, monkeypatch, switch=None):
    """Return the log-likelihood that `fit` reaches, and its count of values and gradients."""
    calls, make_point = [], Point.__init__

    def counted(self, theta, value, differentiate, *rest, **options):
        def gradient():
            calls.append("gradient")
            return differentiate()

        calls.append("value")
        make_point(self, theta, value, gradient, *rest, **options)

    with monkeypatch.context() as patch, warnings.catch_warnings():
        patch.setattr(Point, "__init__", counted)
        if switch is not None:
            patch.setattr(*SWITCHES[switch])
            warnings.simplefilter("ignore", UserWarning)  # the fit may fail without it
        return fit().log_likelihood, len(calls)


# A list of one start asks for a local optimization, without the scan.
GAIN_A_MAXIMUM = {
    "rescaling": lambda: curve(SMOOTH, np.log([[1e-3, 1, 10]]), np.exp),
    "outward probes": lambda: curve(SMOOTH, np.log([[1, 1e-3, 1]]), np.exp),
    "inward probes": lambda: curve(CYCLE, np.sqrt([[1e-3, 1, 10]]), np.square),
    "perturbations": lambda: curve(SMOOTH, [[0, 5, 1]]),
    "equivalent points": lambda: slopes(8, [[0, 0, 0, 1]]),
    "pairs": lambda: slopes(7, [[1, 1, 0, 1]]),
    "lines": lambda: curve(CYCLE, [1e-3, 1, 10]),
    "hypercube": lambda: curve(CYCLE, np.log([1e-4, 0.2, 1e-4]), np.exp),
    "later rounds": lambda: sites(46),
}
SAVE_EVALUATIONS = {
    "secant update": lambda: slopes(2, [[1, 1, 0, 1]]),
    "restart after a long step": lambda: curve(SMOOTH, [[1e-4, 0.2, 1e-4]]),
    "ridge following": lambda: curve(CYCLE, [[1e-4, 0.2, 1e-4]]),
    "approach": lambda: curve(CYCLE, [1, 0.2, 1]),
    "deficit": lambda: curve(SMOOTH, np.log([1, 0.2, 1]), np.exp),
}


@pytest.mark.parametrize(("switch", "fit"), GAIN_A_MAXIMUM.items(), ids=list(GAIN_A_MAXIMUM))
def test_it_gains_a_maximum(monkeypatch, switch, fit):
    assert measured(fit, monkeypatch)[0] > measured(fit, monkeypatch, switch)[0] + 0.01


@pytest.mark.parametrize(("switch", "fit"), SAVE_EVALUATIONS.items(), ids=list(SAVE_EVALUATIONS))
def test_it_saves_a_tenth_of_the_evaluations(monkeypatch, switch, fit):
    (value, count), (other, more) = measured(fit, monkeypatch), measured(fit, monkeypatch, switch)
    assert value > other - 1e-6
    assert count < 0.9 * more
