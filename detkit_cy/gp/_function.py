"""The restricted likelihood under a user's function from θ to a covariance, and its derivatives."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from operator import itemgetter
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._linalg import Restriction, Traces, norm
from detkit_cy._reml import Derivatives, Model, MultistartSampler, Point, Region, restricted_point
from detkit_cy._user_code import user_code
from detkit_cy.covariance import multiplies, restrict

from ._differences import Differences, Sample, Stencil
from ._matrices import as_matrix, as_symmetric, multiply, named_matrices
from ._rows import EPS, Rows

# Up to this order, a trace that has no shortcut is found by n solves and not by differences.
_MOST_SOLVES = 1000
# The relative rounding to expect of a solve, which sets the steps of first and second differences.
_SOLVE_ROUNDING, _SECOND_ROUNDING = 1e-13, 1e-9
# `jac` counts as wrong if it differs from finite differences by more than the first share, while
# their own relative error is below the second.
_JAC_TOLERANCE, _DIFFERENCE_TOLERANCE = 0.01, 1e-6
# A direction of θ rescales Σ if it does so to within the first share. Singular values below the
# second share of the largest are the noise of finite differences.
_SCALING_TOLERANCE, _RANK_TOLERANCE = 0.01, 1e-6


class FunctionModel(Model):
    """The likelihood of a y in X⊥. A point's state is Σ and its restriction."""

    domain_errors: tuple[type[Exception], ...] = (ValueError, ArithmeticError)
    advice = (
        "If the covariance is nearly singular there, keep a noise variance in it above a positive "
        "bound. Otherwise check that it is valid, and smooth in the parameters."
    )

    def __init__(
        self,
        rows: Rows,
        y: Array,
        cov: Callable[[Array], Any],
        jac: Callable[[Array], Any] | None,
        lower: Array,
        upper: Array,
        starts: Array,
        scan: bool,
    ) -> None:
        self._rows, self.y, self._function, self._jac = rows, y, cov, jac
        self.lower, self.upper, self._starts = lower, upper, starts
        self._movable: list[int] = np.flatnonzero(lower < upper).tolist()
        self._sampler = MultistartSampler(starts[0]) if scan else None
        self._probe = np.random.default_rng(0).standard_normal((rows.n, 1))
        self._of_products = Differences(lambda theta: self._product(self._cov(theta)), lower, upper)
        self._of_solves = Differences(lambda theta: self._solution(self.at(theta)), lower, upper)
        self._eps = EPS

    def starts(self) -> Array:
        return self._starts

    def further_starts(self, best: Point | None, region: Region) -> list[Array]:
        if self._sampler is None:
            return []
        if best is not None:
            # The user's start has given a fit, which no failure at a point of our choice may undo.
            self.domain_errors = (Exception,)
        return self._sampler.starts(region, best)

    def at(self, theta: Array) -> Point:
        cov = self._cov(theta)
        restriction = restrict(cov, self._rows.design, "cov(theta)")
        state, residual_df = (cov, restriction), self._rows.n - self._rows.rank
        derivatives = partial(self._derivatives, theta, *state)
        point = restricted_point(theta, restriction, self.y, residual_df, derivatives, state)
        if self._jac is not None or multiplies(cov):
            return point
        by_differences = partial(self._derivatives_by_differences, point)
        return Point(theta, point.value, by_differences, residual_df, point.quadratic_form, state)

    def wrong_derivative(self, point: Point) -> int | None:
        """Return a parameter for which `jac` contradicts differences that can be trusted."""
        if self._jac is None:
            return None
        given, (cov, restriction) = self._given(point.theta), point.state
        if by_products := multiplies(cov):
            differences, centre, eps = self._of_products, self._product(cov), self._eps
        else:
            differences, centre, eps = self._of_solves, self._solution(point), _SOLVE_ROUNDING
        for j in self._movable:
            with np.errstate(all="ignore"):
                stencil, error = differences.along(point.theta, centre, j, eps)
            if stencil is None or error > _DIFFERENCE_TOLERANCE:
                continue
            if by_products:
                found = stencil.derivative(partial(multiply, B=self._probe))
                claimed = multiply(given[j], self._probe)
            else:
                found = stencil.derivative(itemgetter("solved"))
                claimed = -restriction.solve(multiply(given[j], centre[1]))
            if abs(claimed - found).max() > _JAC_TOLERANCE * abs(found).max():
                return j
        return None

    def _cov(self, theta: Array) -> Any:
        # Both copies guard against a function that writes to its argument or reuses its result.
        with user_code("cov(theta)"):
            matrix = self._function(theta.copy())
        if getattr(matrix, "dtype", None) == np.float32:
            self._eps = float(np.finfo(np.float32).eps)
        return as_matrix(matrix, "cov(theta)", self._rows, copy=True)

    def _given(self, theta: Array) -> list[Any]:
        assert self._jac is not None
        with user_code("jac(theta)"):
            matrices = self._jac(theta.copy())
        named = named_matrices(matrices, "jac(theta)")
        if len(named) != len(theta):
            raise ValueError(
                f"jac(theta) returned {len(named)} matrices for {len(theta)} parameters. "
                "Return the derivative of cov in each of them."
            )
        return [as_symmetric(A, name, self._rows) for name, A in named.items()]

    def _product(self, cov: Any) -> Sample:
        """Return Σ, and its product with a random vector, by which steps are tuned."""
        if not np.isfinite(product := multiply(cov, self._probe)).all():
            raise FloatingPointError("cov(theta) is not finite.")
        return cov, product

    def _solution(self, point: Point) -> Sample:
        """Return what the factor of Σ gives, and M times a random vector to tune steps by."""
        solved = point.state[1].solve(self._probe)
        return {"value": point.value, "log_gdet": point.state[1].log_gdet, "solved": solved}, solved

    def _derivatives(
        self, theta: Array, cov: Any, restriction: Restriction, weights: Array
    ) -> tuple[Array, Array]:
        """Return the columns Σⱼ `weights` and the traces tr M Σⱼ, from `jac` or differences."""
        products, trace = np.zeros((len(weights), len(theta))), np.zeros(len(theta))
        traces, apply = Traces(restriction), partial(multiply, B=weights)

        def trace_of(A: Any) -> float:
            found = traces.exact(A, _MOST_SOLVES if self._jac is not None else 0)
            return np.nan if found is None else found

        given = None if self._jac is None else self._given(theta)
        along = partial(self._of_products.along, theta, eps=self._eps, magnify=restriction.solve)
        for j in self._movable:
            if given is not None:
                products[:, [j]], trace[j] = apply(given[j]), trace_of(given[j])
            elif stencil := along(self._product(cov), j)[0]:
                products[:, [j]], trace[j] = stencil.derivative(apply), stencil.derivative(trace_of)
            if np.isnan(trace[j]):  # tr M Σⱼ is the derivative of log gdet
                solved = restriction.solve(self._probe)
                here = {"log_gdet": restriction.log_gdet}, solved
                stencil = self._of_solves.along(theta, here, j, max(self._eps, _SOLVE_ROUNDING))[0]
                trace[j] = stencil.derivative(itemgetter("log_gdet")) if stencil else 0
        return products, trace

    def _derivatives_by_differences(self, point: Point) -> Derivatives:
        """Without products there is no average information, so take the observed one."""
        theta, centre, value = point.theta, self._solution(point), itemgetter("value")
        gradient, H = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        changes = np.zeros((self._rows.n, len(theta)))
        stencils: dict[int, Stencil] = {}
        eps = max(self._eps, _SECOND_ROUNDING)
        for j in self._movable:
            if stencil := self._of_solves.along(theta, centre, j, eps)[0]:
                gradient[j], H[j, j] = stencil.derivative(value), stencil.second_derivative(value)
                stencils[j], changes[:, [j]] = stencil, stencil.derivative(itemgetter("solved"))
        for (i, first), (j, second) in combinations(stencils.items(), 2):
            for side in (0, 1):
                a, b, corner = first.offsets[side], second.offsets[side], theta.copy()
                corner[[i, j]] += a, b
                edges = value(first.values[side + 1]) + value(second.values[side + 1])
                H[[i, j], [j, i]] += (self.at(corner).value - edges + point.value) / (2 * a * b)
        # Away from a maximum the Hessian can be indefinite, and only its size is of use.
        sizes = np.array([norm(column) or 1 for column in changes.T])
        values, vectors = np.linalg.eigh(H / sizes / sizes[:, None])
        root = sizes[:, None] * vectors * np.sqrt(abs(values))
        # Scaling Σ up scales every solution down.
        step = np.linalg.lstsq(changes / sizes, -centre[1][:, 0], rcond=_RANK_TOLERANCE)[0]
        direction = step / sizes
        scales = norm(changes @ direction + centre[1][:, 0]) < _SCALING_TOLERANCE * norm(centre[1])
        return Derivatives(gradient, root @ root.T, scaling=direction if scales else None)
