"""Warn when the data reject the default kernel, and a richer one would change the map."""

from typing import Any

import numpy as np
import scipy.spatial

from detkit_cy._input import Array
from detkit_cy._reml import Region
from detkit_cy._spatial import Workers
from detkit_cy._warn import warn
from detkit_cy.gp import from_factorization, observed

from ._data import Data
from ._exact import Exact, ExactLikelihood
from ._fitting import Stopping, keep_kernel
from ._predictor import Query
from ._selection import optimized
from ._space import Space
from ._starts import KernelModel
from ._steps import Groups, Steps
from ._structure import Structure

# The sample has this multiple of ∛n rows, up to a limit. They are the nearest few to each target.
_ROWS, _MOST_ROWS, _NEAREST = 20, 500, 4
_STOPPING = Stopping(tol=3.0, max_iter=4, progress=False)
# A rival must lower the BIC by this much. A difference of 10 would do for normal data, but outliers
# and discrete values reach several times that.
_EVIDENCE = 60.0
# It must put the default's error at this multiple of its own, and the two maps must differ by this
# share of the residual's standard deviation.
_WORSE, _VISIBLE = 1.2, 0.05


def warn_if_rejected(kernel: Any, space: Space, X: Array, residual: Array, alpha: Array) -> None:
    """Fit rivals of the default `kernel` to a small sample, and compare their maps with its own."""
    if len(X) < 2 * _NEAREST:
        return
    targets, rows = _targets_and_rows(space, X)
    y, observations = observed(residual[rows], np.ones(len(rows)))
    data = Data(space.training[rows], observations.residual(y), alpha[rows], observations.design)
    sample, steps = ExactLikelihood(kernel, data), Steps(data, space.spherical)
    structure = Structure.of_default(sample.theta)
    model = KernelModel(sample)
    default = model.scaled(Region(model), sample.theta).value
    if default == -np.inf:  # close points can be singular together, though not in small blocks
        return
    bic = len(sample.theta) * np.log(len(rows) - 1) - 2 * default

    def predict(kernel: Any) -> tuple[Array, Array]:
        _, cov, restriction, *_ = keep_kernel(Exact(), kernel, data, Workers())
        normal = from_factorization(cov, observations, restriction)
        predictor = Exact().predictor(kernel, data.points, y[:, 0], normal, data.alpha)
        return predictor.marginal(Query(targets, np.ones((len(targets), 1)), True, Workers()))

    for name, groups in _rivals(steps, structure).items():
        rival = optimized(sample, steps, groups, _STOPPING)
        if rival is None or rival.bic > bic - _EVIDENCE:
            continue
        mean, variance = predict(steps.kernel(rival.structure))
        excess = np.mean((predict(kernel)[0] - mean) ** 2)
        ratio = np.sqrt(1 + excess / np.mean(variance + data.alpha.mean()))
        if ratio > _WORSE and excess > _VISIBLE**2 * residual.var():
            warn(
                f"The data reject the default kernel. On {len(rows)} of the points, one with "
                f"{name} has a log-likelihood {rival.log_likelihood - default:.0f} higher, and "
                f"puts the default's error between the points at {ratio:.1f} times its own. "
                'Pass kernel="auto" to choose a kernel from the data.',
                UserWarning,
            )
            return


def _targets_and_rows(space: Space, X: Array) -> tuple[Array, Array]:
    """Return points between pairs of observations, which fall into gaps too, and rows near them."""
    rng, size = np.random.default_rng(0), min(int(_ROWS * len(X) ** (1 / 3)), _MOST_ROWS)
    (first, second), share = rng.integers(len(X), size=(2, size)), rng.uniform(size=(size, 1))
    targets = space.points(X[first] + share * (X[second] - X[first]))
    tree = scipy.spatial.KDTree(space.training, balanced_tree=False)
    nearest = tree.query(targets, _NEAREST)[1]
    rows = nearest.flat[np.sort(np.unique(nearest, return_index=True)[1])[:size]]
    return targets[np.isin(nearest, rows).all(axis=1)], rows


def _rivals(steps: Steps, structure: Structure) -> dict[str, Groups]:
    """Return the starts of each rival as a single group, so that it costs one optimization."""
    turned = [start for group in steps.angle(structure, 0) for start in group]
    angles = np.zeros(1 if turned else 0)
    along = [s.with_term(0, angles=angles) for group in steps.per_axis(structure, 0) for s in group]
    nested = [start for group in steps.second_scale(structure) for start in group]
    rivals = {
        "a length for each direction": turned + along,
        "a season": next(iter(steps.season(structure)), []),
        "a second scale": nested,
    }
    return {name: [starts] for name, starts in rivals.items() if starts}
