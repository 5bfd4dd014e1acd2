"""Kenward and Roger's (1997) corrected covariance of the fixed effects, and their df.

The correction is in its linear form, without second derivatives of V, so that it is the same for
every parametrization. With Vᵢ = ∂V/∂θᵢ, and W the inverse of the expected information
½ tr M Vᵢ M Vⱼ, it is 2 Σ Wᵢⱼ Fᵀ Vᵢ M Vⱼ F, where M = V⁻¹ - FFᵀ. The last θ is log σ².
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import slabs
from detkit_cy._warn import warn

from ._information import inverse_root
from ._likelihood import Likelihood, symmetric_units
from ._probing import colours, components
from ._products import Products
from ._wald import WaldTests

# The most columns × parameters × rows that are taken on, which is about a minute's work. So many
# entries of the sparse factor cost as much as one row.
_MOST_WORK, _ENTRIES_PER_ROW = 1e9, 50
# The relative error of V⁻¹B, for each unit of the ratio of the largest variance to the noise.
_ROUNDING = 1e-14


class KenwardRoger(WaldTests):
    """Tests with that correction, as in pbkrtest."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self._likelihood, self._products = likelihood, likelihood.products
        self._units = [symmetric_units(block.k) for block in self._products.blocks]
        F, p = likelihood.trend_root, self._products.p
        # As the noise vanishes, rounding hides its information. It is then held at its limit.
        root = inverse_root(self._information(), _ROUNDING * likelihood.largest_variance)
        self.changes, covariance = [], np.eye(p)
        for direction in root.T:
            moved = self._times(direction[:-1], F)
            change = dense.matmul(F, moved, adjoint_a=True)
            covariance += 2 * dense.matmul(moved, likelihood.solve(moved), adjoint_a=True)
            covariance -= 2 * dense.gram(change)
            self.changes.append(change + direction[-1] * np.eye(p))
        self.correction = np.linalg.cholesky(covariance)

    def _match_f(self, rows: Array) -> tuple[float, float]:
        """Match the mean and the variance of F. The letters are those of the paper of 1997."""
        q, parts = len(rows), np.array([rows @ change @ rows.T for change in self.changes])
        A1, A2 = (np.trace(parts, axis1=1, axis2=2) ** 2).sum(), (parts**2).sum()
        if np.isclose(A1, q * A2, 1e-8, 0):  # F is exact, and the formula below may be 0/0
            return 1.0, float(2 * q / A2)
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B) / q
        df = 4 + (q + 2) / (q * rho - 1)
        if not min(df, scale := df * (1 - A2 / q) / (df - 2)) > 0:
            warn(
                "Kenward and Roger's approximation gives no F distribution for so few data, so "
                'the test is NaN. Fit with df="satterthwaite".',
                RuntimeWarning,
            )
            return np.nan, np.nan
        return float(scale), float(df)

    def _information(self) -> Array:
        """tr M Vᵢ M Vⱼ is tr V⁻¹VᵢV⁻¹Vⱼ, which probes give, and terms in F."""
        likelihood, products = self._likelihood, self._products
        F, colour = likelihood.trend_root, probe_colours(products)
        units = np.eye(count := _count(products))
        traces, by_scale = np.zeros((count, count)), np.zeros(count)
        width = len(F) * count // 8  # these slabs are larger than others, as each costs many calls
        for part in slabs(colour.max(initial=-1) + 1 if count else 0, width):
            P = (colour[:, None] == np.arange(part.start, part.stop)).astype(float)
            if products.residual is None:
                changes = (products.each(self._changes_of(unit), P) for unit in units)
                left, moved = products.scatter(P), map(products.scatter, changes)
            else:
                left = P * np.sqrt(products.residual.layout.counts)[:, None]
                moved = map(partial(self._times, V=left), units)
            solved = _stacked(map(likelihood.solve, moved))
            first = _stacked(map(partial(self._times, V=likelihood.solve(left)), units))
            traces += dense.matmul(first, solved, adjoint_a=True)
            by_scale += dense.matmul(_stacked([left]), solved, adjoint_a=True)[0]
        for part in slabs(products.p if count else 0, width):
            parts = [self._times(unit, F[:, part]) for unit in units]
            in_trend = _stacked(dense.matmul(F, V, adjoint_a=True) for V in parts)
            first, solved = _stacked(parts), _stacked(map(likelihood.solve, parts))
            traces += dense.gram(in_trend) - 2 * dense.matmul(first, solved, adjoint_a=True)
            by_scale -= dense.matmul(_stacked([F[:, part]]), first, adjoint_a=True)[0]
        last = np.append(by_scale, likelihood.residual_df)
        return np.vstack([np.column_stack([(traces + traces.T) / 2, by_scale]) / 2, last / 2])

    def _changes_of(self, direction: Array) -> list[Array]:
        """Return the change of each Ψ along a direction of θ."""
        parts = np.split(direction, np.cumsum([len(units) for units in self._units], dtype=int))
        return [
            np.tensordot(part, units, 1) for part, units in zip(parts, self._units, strict=False)
        ]

    def _times(self, direction: Array, V: Array) -> Array:
        """Return the change of the covariance along a direction of θ, times V."""
        products, total = self._products, np.zeros(V.shape)
        cut = len(direction) - len(products.phi)
        if direction[:cut].any():
            total += products.scatter(
                products.each(self._changes_of(direction), products.gather(V))
            )
        if products.residual is not None and direction[cut:].any():
            total += products.residual.derivative_times(direction[cut:], V)
        return total


def probe_colours(products: Products) -> Array:
    """Return the probe of each random effect, or with a residual covariance, of each row."""
    if products.residual is None:
        return colours(components(products.pattern))
    layout = products.residual.layout
    links = [np.arange(len(layout.sizes)).repeat(layout.sizes)]
    links += [block.codes[layout.order] * (block.root is None) for block in products.blocks]
    ones, starts = np.ones(len(layout.order)), np.arange(len(layout.order) + 1)
    indicators = [scipy.sparse.csr_array((ones, codes, starts)) for codes in links]
    return colours(components(scipy.sparse.hstack(indicators)))


def require_affordable(products: Products) -> None:
    """Refuse a model whose correction would take more than about a minute."""
    probes, rows = int(probe_colours(products).max(initial=-1)) + 1, len(products.data)
    work = (probes + products.p) * _count(products) * (rows + products.fill / _ENTRIES_PER_ROW)
    if work > _MOST_WORK:
        members = "random effects" if products.residual is None else "rows"
        raise ValueError(
            f'df="kenward-roger" would take {work / _MOST_WORK:.2g} times the work allowed: '
            f"the model has {products.n:,} rows, {products.p:,} fixed columns, and {probes:,} "
            f'{members} that are all connected. Use df="satterthwaite", which differs little '
            "when each variance rests on many levels."
        )


def _count(products: Products) -> int:
    return sum(block.k * (block.k + 1) // 2 for block in products.blocks) + len(products.phi)


def _stacked(matrices: Iterable[Array]) -> Array:
    """Return each matrix as one column."""
    return np.array([matrix.ravel("F") for matrix in matrices]).T
