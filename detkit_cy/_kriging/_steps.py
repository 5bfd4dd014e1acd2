"""The steps from one structure to a richer one. Each gives starts of one form, in groups.

The best start of each group is worth an optimization of its own.
"""

from typing import Any

import numpy as np

from detkit_cy._input import Array

from ._data import Data
from ._default import DataScales
from ._geometry import likely_periods, spacings
from ._starts import HARMONICS, NUGGET_SHARE
from ._structure import Structure, Term

Groups = list[list[Structure]]

# On the sphere, "up" is ignored if it varies less than this beside east and north. The points then
# lie within about 15° of their centre, where distances in the tangent plane are right to 4 %.
_FLAT = 0.1
# The lengths that are tried where the present ones may be no guide, as shares of the spread.
_SHARES = np.log([0.03, 0.1, 0.3, 1])
# An angle starts from these correlations between the first two axes.
_SHEARS = (-0.5, 0.0, 0.5)


class Steps:
    """The steps that suit some data. `ignored` masks the axes that get no length of their own."""

    def __init__(self, data: Data, spherical: bool) -> None:
        self._data, self._spherical = data, spherical
        self._scales = scales = DataScales(data.points, data.y)
        self.ignored = ~scales.varies
        if spherical:
            self.ignored[2] |= scales.spreads[2] < _FLAT * scales.spreads[:2].max()

    def kernel(self, structure: Structure) -> Any:
        return structure.kernel(self._scales, self.ignored)

    def smoothness(self, structure: Structure, k: int, nu: float) -> Groups:
        """A rougher term needs a longer length, and takes over some of the nugget."""
        term = structure.terms[k]
        shifts = np.log(term.nu / nu) * np.arange(3)
        starts = [structure.with_term(k, nu=nu, lengths=term.lengths + shift) for shift in shifts]
        return [starts]

    def per_axis(self, structure: Structure, k: int) -> Groups:
        """Start from the common length, and from lengths in proportion to the axes' spreads."""
        term, scales = structure.terms[k], self._scales
        if len(term.lengths) > 1 or (~self.ignored).sum() < 2:
            return []
        groups = [[structure.with_term(k, lengths=term.lengths.repeat(len(self.ignored)))]]
        spreads = np.log(scales.spreads)
        if len(structure.terms) == 1 and np.ptp(spreads[~self.ignored]) > np.log(2):
            sill, nugget = np.log(scales.variance * np.array([0.8, 0.2]))
            groups.append([Structure((Term(term.nu, sill, spreads + s),), nugget) for s in _SHARES])
        return groups

    def angle(self, structure: Structure, k: int) -> Groups:
        """Shear the first two axes, which unlike a turn means the same in any units."""
        term = structure.terms[k]
        if len(term.angles) or len(self.ignored) < 2 or self.ignored[:2].any():
            return []
        lengths, starts = np.resize(term.lengths, len(self.ignored)), []
        for shear in _SHEARS[:: 1 if lengths[0] != lengths[1] else 2]:
            angle, turned = _principal_axes(lengths[:2], shear)
            fields = {"lengths": np.append(turned, lengths[2:]), "angles": np.array([angle])}
            starts.append(structure.with_term(k, **fields))
        return [starts]

    def three_angles(self, structure: Structure, k: int) -> Groups:
        """Tilt the third axis towards the first or the second."""
        term = structure.terms[k]
        if len(self.ignored) != 3 or self._spherical or self.ignored.any() or len(term.angles) > 1:
            return []
        starts = []
        for j, shear in [(0, 0.0), *((j, shear) for j in (0, 1) for shear in _SHEARS if shear)]:
            lengths, angles = np.resize(term.lengths, 3), np.append(term.angles, np.zeros(3))[:3]
            angles[1 + j], lengths[[j, 2]] = _principal_axes(lengths[[j, 2]], shear)
            starts.append(structure.with_term(k, lengths=lengths, angles=angles))
        return [starts]

    def second_scale(self, structure: Structure) -> Groups:
        """Split the first term in two, or let a short copy of it take over the nugget."""
        (term, *others), nugget = structure
        points = self._data.points / np.exp(term.lengths)
        # The logarithms of the points' spread and spacing, in units of the term's lengths.
        spread = np.log(points[:, ~self.ignored].var(axis=0).sum() or 1) / 2
        spaced = spread + np.log(np.median(spacings(points, 1)))

        def copy(sill: float, shift: float) -> Term:
            return term._replace(sill=sill, lengths=term.lengths + shift)

        # A shorter term keeps the variogram near lag 0 if its sill shrinks with the length to 2ν.
        splits = [
            (
                copy(term.sill + 2 * term.nu * short, short),
                copy(np.log(self._scales.variance), long),
            )
            for short in np.minimum(spread, 0) - np.log([1.5, 3, 8])
            for long in {short + np.log(5), max(spread, short + np.log(5))}
        ]
        taken, left = nugget + np.log([NUGGET_SHARE, 1 - NUGGET_SHARE])
        return [
            [Structure((*pair, *others), nugget) for pair in splits],
            [Structure((copy(taken, spaced + np.log(f)), term, *others), left) for f in (1, 3, 9)],
        ]

    def season(self, structure: Structure) -> Groups:
        """Add a cycle from the periodogram, beside the present term or beside a long one."""
        (points, y, _, _), scales = self._data, self._scales
        if points.shape[1] > 1:
            return []
        t, ((term,), nugget) = points[:, 0], structure
        periods = np.outer(likely_periods(t, y[:, 0]), np.arange(1, HARMONICS + 1))
        periods, spread = periods[periods < np.ptp(t) / 2], np.log([scales.spread])
        # The cycle has so far been taken for noise, or for a term of short length.
        slow = term._replace(sill=np.log(scales.variance), lengths=spread)
        sill = np.logaddexp(nugget, min(term.sill, np.log(scales.variance)) - 2)
        return [
            [
                Structure((first, Term(1.5, sill, spread + 1, season=np.log([1, period]))), nugget)
                for period in periods
            ]
            for first in ((term, slow) if len(periods) else ())
        ]


def _principal_axes(lengths: Array, shear: float) -> tuple[float, Array]:
    """Return the angle and the lengths of two axes once they are sheared, by Jacobi's rotation."""
    a, c = np.exp(-2 * (lengths - lengths.mean()))
    angle = np.pi / 4 if a == c else np.arctan(2 * shear / (a - c)) / 2
    shift = shear * np.tan(angle)
    return float(angle), lengths.mean() - np.log([a + shift, c - shift]) / 2
