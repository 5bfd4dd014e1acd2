"""Each heuristic of the search earns its place: without it, a fit is worse or takes longer."""

import warnings

import numpy as np

from detkit_cy._reml import (
    Point,
    _driver,
    _multistart,
    _outcome,
    _plateaus,
    _quadratic,
    _sampler,
    _trust_region,
)
from detkit_cy.gp import _function, fit_covariance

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
    "diagonal metric": (_function.FunctionModel, "has_curved_ridges", False),
    "rescaling": (_trust_region.TrustRegion, "_rescale", nothing),
    "ridge following": (_trust_region.TrustRegion, "_follow_ridge", lambda _, trial, gain: trial),
    "stagnation": (_trust_region, "_MAX_STAGNANT", np.inf),
    "outward probes": (_plateaus, "_OUTWARD", np.empty(0)),
    "inward probes": (_plateaus, "_INWARD", np.empty(0)),
    "additive probes": (_plateaus, "_ADDITIVE", np.empty(0)),
    "perturbations": (_plateaus, "_perturbations", nothing),
    "equivalent points": (_plateaus, "_equivalent_thetas", nothing),
    "pairs": (_plateaus, "combinations", nothing),
    "lines": (_sampler, "peaks_of_lines", lambda *arguments: []),
    "hypercube": (_sampler, "peaks", lambda *arguments: []),
    "later rounds": (_multistart, "_MAX_ROUNDS", 1),
    "same maximum": (_driver, "_SAME_MAXIMUM", 0),
    "approach": (_driver, "_APPROACH", 0),
    "deficit": (_driver, "_MAX_DEFICIT_IN_GAINS", np.inf),
    "surrogate's error": (_driver, "_SURROGATE_ERROR", np.inf),
    "failure penalty": (_outcome, "_FAILURE_PENALTY", 0),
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


def measured(fit, monkeypatch, switch=None):
    """Return the log-likelihood that `fit` reaches, and its count of values and gradients."""
    calls, make_point = [], Point.__init__

    def counted(self, theta, value, differentiate, *rest):
        calls.append("value")
        make_point(self, theta, value, lambda: calls.append("gradient") or differentiate(), *rest)

    with monkeypatch.context() as patch, warnings.catch_warnings():
        patch.setattr(Point, "__init__", counted)
        if switch is not None:
            patch.setattr(*SWITCHES[switch])
            warnings.simplefilter("ignore", UserWarning)  # the fit may fail without it
        return fit().log_likelihood, len(calls)
