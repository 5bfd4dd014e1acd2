"""Checks of the estimator's kernel, by itself and against the data."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import (
    ConstantKernel,
    Exponentiation,
    Kernel,
    KernelOperator,
    NormalizedKernelMixin,
    Product,
    WhiteKernel,
)
from sklearn.utils import check_random_state

from detkit_cy._input import Array
from detkit_cy._scalars import as_count
from detkit_cy._warn import warn

from ._data import Data
from ._roles import Roles, terms_of
from ._rotated import Rotated
from ._space import Space
from ._table import TimeUnits

# One length cannot serve two columns whose standard deviations differ by this factor.
_UNEQUAL = 50
# A signal of variance 1 does not suit a y whose variance is below the first or above the second.
_SMALL, _LARGE = 0.01, 10.0


def is_auto(kernel: Any) -> bool:
    return isinstance(kernel, str) and kernel == "auto"


def check_kernel(kernel: Any, anisotropic: bool, optimize: bool) -> None:
    """Raise unless `kernel` is None, "auto", or one of scikit-learn's with its bounds in order."""
    if is_auto(kernel) and not optimize:
        raise ValueError(
            'kernel="auto" fits the kernels that it compares, but optimize is False. Leave that '
            "out, or pass the kernel_ of an earlier fit."
        )
    if kernel is None or is_auto(kernel):
        return
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f'kernel is {kernel!r}. Pass "auto", or one from sklearn.gaussian_process.kernels.'
        )
    if anisotropic:
        raise ValueError(
            "anisotropic=True shapes the default kernel, but a kernel was passed. Leave out one of "
            "them: a kernel takes its own length for each axis, as in Matern([1.0, 1.0])."
        )
    free = [each for each in kernel.hyperparameters if not each.fixed]
    bounds = [(each.name, *pair) for each in free for pair in np.asarray(each.bounds, float)]
    for (name, low, high), is_angle in zip(bounds, Roles(kernel).angle, strict=False):
        if not (low <= high and (is_angle or (low >= 0 and high > 0))):
            raise ValueError(
                f"The kernel's {name} has the bounds ({low:g}, {high:g}). Pass "
                f'{"" if is_angle else "positive "}bounds with the lower one first, or "fixed".'
            )


def warn_of_amplitude(kernel: Any, data: Data) -> None:
    """Warn if nothing can scale the kernel's signal, and that is not of the size of y."""
    terms = [
        term for term in terms_of(kernel) if not isinstance(term, ConstantKernel | WhiteKernel)
    ]
    # A type that we do not know may have an amplitude of its own, and a dot product needs none.
    if not terms or any(not _has_unit_variance(term) for term in terms):
        return
    variance = float(np.mean(data.y**2))
    fixed = [t.noise_level for t in terms_of(kernel) if isinstance(t, WhiteKernel) and not t.n_dims]
    signal = variance - data.alpha.mean() - sum(fixed)
    if variance and (signal > _LARGE * len(terms) or variance < _SMALL):
        warn(
            f"The kernel {kernel} has no amplitude: its signal has a variance of {len(terms)}, "
            f"while y varies about its trend with a variance of {variance:.3g}, and is not "
            'normalized. Multiply the kernel by ConstantKernel(), or pass kernel="auto".',
            UserWarning,
        )


def _has_unit_variance(kernel: Any) -> bool:
    if isinstance(kernel, Product):
        return _has_unit_variance(kernel.k1) and _has_unit_variance(kernel.k2)
    if isinstance(kernel, Exponentiation | Rotated):
        return _has_unit_variance(kernel.kernel)
    return isinstance(kernel, NormalizedKernelMixin)


def warn_of_time_units(space: Space, units: TimeUnits, kernel: Any) -> bool:
    """Warn, and return True, if lengths are in a resolution that the user may not know of.

    A `kernel` whose lengths reach from one time to the next, as fitted ones do, was made for it.
    """
    if not units:
        return False
    columns = zip(space.kept, space.labels, space.spans(), strict=True)
    # On the sphere, two columns become three axes.
    for axis, (j, label, span) in enumerate(columns, int(space.spherical)):
        is_fine = j in units and np.datetime_data(units[j]) not in (("D", 1), ("M", 1), ("Y", 1))
        if is_fine and (kernel is None or not _reach(kernel, axis) * len(space.training) > span):
            warn(
                f"Column {label} of X is counted in ticks of {units[j]}, which are therefore the "
                "unit of the kernel's lengths, so another resolution would give another fit. Pass "
                'kernel="auto", or convert the column to a number, such as of days.',
                UserWarning,
            )
            return True
    return False


def _reach(kernel: Any, axis: int) -> float:
    """Return the kernel's range along an axis, or NaN if it has none."""
    if isinstance(kernel, KernelOperator):
        combine = np.fmin if isinstance(kernel, Product) else np.fmax
        return float(combine(_reach(kernel.k1, axis), _reach(kernel.k2, axis)))
    given = kernel.get_params().items()
    freed = {name: (1, 1) for name, value in given if isinstance(value, str) and value == "fixed"}
    free = clone(kernel).set_params(**freed)  # θ leaves out what is fixed
    roles = Roles(free)
    is_range = (roles.length | roles.period | roles.unknown) & np.isin(roles.axis, [-1, axis])
    return float(np.exp(free.theta[is_range].max())) if is_range.any() else np.nan


def warn_of_spans(space: Space) -> bool:
    """Warn, and return True, if a column varies too little for a single length to see it."""
    spans, labels = space.spans(), space.labels
    if not spans.any():
        return False
    narrow, wide = np.where(spans > 0, spans, np.inf).argmin(), spans.argmax()
    if is_unequal := bool(spans[wide] >= _UNEQUAL * spans[narrow]):
        warn(
            f"Column {labels[wide]} of X varies {spans[wide] / spans[narrow]:.3g} times as much as "
            f"column {labels[narrow]}, which the default kernel all but ignores, since it has one "
            'length for all columns. Pass kernel="auto", or anisotropic=True if their units '
            "differ.",
            UserWarning,
        )
    return is_unequal


def draw_restarts(count: int | None, random_state: Any, kernel: Any) -> list[Array]:
    """Return `count` θs, uniform within the kernel's bounds."""
    count = 0 if count is None else as_count(count, "n_restarts")
    if not count:
        return []
    lower, upper = np.reshape(kernel.bounds, (-1, 2)).T
    if not np.isfinite([lower, upper]).all():
        raise ValueError("n_restarts draws from the kernel's bounds. Make them all finite.")
    return list(check_random_state(random_state).uniform(lower, upper, (count, len(lower))))
