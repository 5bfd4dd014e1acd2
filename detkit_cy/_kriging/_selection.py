"""Choose a kernel by forward selection: a step to a richer one is kept if it lowers the BIC."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array
from detkit_cy._reml import Point, Region, reporting
from detkit_cy._warn import warn

from ._data import Data
from ._fitting import Fitted, Stopping, conclude, search
from ._method import KernelLikelihood
from ._starts import GlobalSearch, KernelModel, highest
from ._steps import Groups, Steps
from ._structure import Structure

_SMOOTHNESSES = (0.5, 1.5, 2.5)
# A candidate's optimization stops with this much left to gain, or after this many steps.
_TOL, _MAX_ITER = 0.03, 30
# The neighbours are found anew at most this often, as the shape of the first term changes.
_MOST_ROUNDS = 3
# Two scales are worth refining if their BIC is no more than this above that of one.
_CLOSE = 10.0
# The observations that a richer kernel needs for each entry of θ, and that two anisotropic scales
# need. With fewer, a thin ridge through a few chance pairs can win by BIC and predict worse.
_PER_PARAMETER, _PER_NESTED_PARAMETER = 4, 15
# A nugget below this share of the variance of the residuals counts as none.
_NO_NUGGET = 1e-6


class Candidate(NamedTuple):
    """A structure at its maximum, on a sample that has `residual_df` degrees of freedom."""

    structure: Structure
    log_likelihood: float
    parameters: int
    residual_df: int

    @property
    def bic(self) -> float:
        return self.parameters * math.log(self.residual_df) - 2 * self.log_likelihood


def optimized(
    sample: KernelLikelihood, steps: Steps, groups: Groups, stopping: Stopping
) -> Candidate | None:
    """Return the highest maximum from the best start of each group, or None if none is valid."""
    form = groups[0][0]
    likelihood = sample.with_kernel(steps.kernel(form))
    region = Region(model := KernelModel(likelihood))
    scaled = [[model.scaled(region, start.theta) for start in group] for group in groups]
    region.release()
    starts = highest([max(group, key=lambda start: start.value) for group in scaled], len(groups))
    try:
        return (
            _candidate(form, likelihood, search(model, stopping, starts).point) if starts else None
        )
    except (np.linalg.LinAlgError, FloatingPointError):  # no start has derivatives
        return None


def fit_best_kernel(
    whole: KernelLikelihood,
    spherical: bool,
    restarts: Callable[[Any], Sequence[Array]],
    stopping: Stopping,
) -> tuple[Fitted, list[dict[str, Any]]]:
    """Go forward from the default kernel of `whole`. Return the fit and the candidates."""
    steps = Steps(whole.data, spherical)
    with reporting(stopping.progress) as report:
        selection = _Selection(whole, steps, Stopping(_TOL, _MAX_ITER, report))
        best = selection.run()
        kernel = steps.kernel(best.structure)
        whole = selection.whole.adapted(kernel) or selection.whole.with_kernel(kernel)
        starts = [whole.theta, *restarts(kernel)]
        outcome = search(KernelModel(whole), stopping._replace(progress=report), starts)
    _warn_of_duplicates(best.structure.at(outcome.point.theta), whole.data)
    return conclude(whole, outcome), [
        {
            "model": each.structure.describe(),
            "kernel": steps.kernel(each.structure),
            "parameters": each.parameters,
            "observations": selection.sample.size,
            "log_likelihood": each.log_likelihood,
            "bic": each.bic,
            "chosen": each is best,
        }
        for each in selection.tried.values()
    ]


class _Selection:
    """`tried` has the best candidate of each form, all fitted to one `sample` of the `whole`."""

    def __init__(self, whole: KernelLikelihood, steps: Steps, stopping: Stopping) -> None:
        self.whole, self.sample = whole, whole.selection_sample()
        self._steps, self._stopping = steps, stopping
        self.tried: dict[str, Candidate] = {}

    @property
    def _best(self) -> Candidate:
        return min(self.tried.values(), key=lambda candidate: candidate.bic)

    def run(self) -> Candidate:
        form = Structure.of_default(self.sample.theta)
        first = self.sample.with_kernel(self._steps.kernel(form))
        default = _candidate(form, first, search(GlobalSearch(first), self._stopping).point)
        self.tried[default.structure.describe()] = default
        self._with_shape(self._with_smoothness(default, 0), 0)
        self._settle_neighbors()
        single = self._with_smoothness(self._best, 0)
        # A season that soon fades can pass for a second scale, so that is also tried without it.
        singles = [single]
        if self._fit(self._steps.season(single.structure)) is self._best:
            singles.append(self._with_smoothness(self._best, 0))
        least = self._best.bic
        nested = _lowest(*map(self._with_second_scale, singles))
        if nested is not None and nested.bic < least + _CLOSE:
            for step, k in product([self._with_smoothness, self._with_shape], [0, 1]):
                nested = step(nested, k)
        return self._best

    def _with_second_scale(self, single: Candidate) -> Candidate | None:
        """One rough term can pass for two smooth ones, so the smoothest is split as well."""
        smooth = self.tried.get(single.structure.with_term(0, nu=_SMOOTHNESSES[-1]).describe())
        splits = (self._steps.second_scale(each.structure) for each in (single, smooth) if each)
        return _lowest(*map(self._fit, splits))

    def _with_smoothness(self, candidate: Candidate, k: int) -> Candidate:
        """Return the candidate with the best smoothness of term k."""
        others = (self._steps.smoothness(candidate.structure, k, nu) for nu in _SMOOTHNESSES)
        return _lowest(candidate, *map(self._fit, others)) or candidate

    def _with_shape(self, candidate: Candidate, k: int) -> Candidate:
        """Try a length per axis, and then angles: a ridge at 45° gains nothing from the first."""
        for step in self._steps.per_axis, self._steps.angle, self._steps.three_angles:
            candidate = _lowest(candidate, self._fit(step(candidate.structure, k))) or candidate
        return candidate

    def _settle_neighbors(self) -> None:
        """Find the neighbours in the best candidate's metric, and fit every candidate to those."""
        for _ in range(_MOST_ROUNDS):
            if (whole := self.whole.adapted(self._steps.kernel(self._best.structure))) is None:
                return
            self.whole, self.sample = whole, whole.selection_sample()
            earlier, self.tried = self.tried, {}
            for candidate in earlier.values():
                self._fit([[candidate.structure]])

    def _fit(self, groups: Groups) -> Candidate | None:
        """Return the candidate that a step's starts lead to. Each form is fitted once."""
        if not groups or self._is_too_rich(groups[0][0]):
            return None
        form = groups[0][0].describe()
        if form not in self.tried and (
            found := optimized(self.sample, self._steps, groups, self._stopping)
        ):
            self.tried[form] = found
        return self.tried.get(form)

    def _is_too_rich(self, structure: Structure) -> bool:
        is_anisotropic = any(len(term.lengths) > 1 for term in structure.terms)
        is_nested = len(structure.terms) > 1
        needed = _PER_NESTED_PARAMETER if is_nested and is_anisotropic else _PER_PARAMETER
        return (is_nested or is_anisotropic) and self.sample.size < needed * len(structure.theta)


def _warn_of_duplicates(structure: Structure, data: Data) -> None:
    """One duplicate row drives the nugget to 0, if a short second scale can take its place."""
    variance = np.mean(data.y**2)
    if len(structure.terms) < 2 or np.exp(structure.nugget) > _NO_NUGGET * variance:
        return
    rounded = (data.y / np.sqrt(variance)).round(8)  # equal values have residuals that round apart
    rows = np.hstack([data.points, rounded])[data.alpha == 0]
    if count := len(rows) - len(np.unique(rows, axis=0)):
        warn(
            f"{count:,} of the rows repeat another in both X and y, which the fit takes as proof "
            "that there is no noise. If they are copies, and not new measurements, drop them.",
            UserWarning,
        )


def _lowest(*candidates: Candidate | None) -> Candidate | None:
    return min(filter(None, candidates), key=lambda candidate: candidate.bic, default=None)


def _candidate(form: Structure, likelihood: KernelLikelihood, point: Point) -> Candidate:
    parameters = int((likelihood.lower < likelihood.upper).sum())
    return Candidate(form.at(point.theta), point.value, parameters, point.residual_df)
