"""What each entry of a scikit-learn kernel's θ does, as the type of its kernel tells."""

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels

from detkit_cy._input import Array

from ._rotated import Rotated


class Role(Enum):
    SILL = auto()  # a variance that multiplies its term of the outermost sum
    NUGGET = auto()  # the sill of a term that is white noise
    LENGTH = auto()  # a range, in the units of the points
    PERIOD = auto()
    ANGLE = auto()  # in radians, where every other entry is a logarithm
    SHAPE = auto()  # any other hyperparameter of a known type
    UNKNOWN = auto()


# The hyperparameters of each type that have a role besides SHAPE. A Matérn is an RBF, and the
# length of a periodic kernel is a share of its period and no distance.
_ROLES = {
    kernels.ConstantKernel: {"constant_value": Role.SILL},
    kernels.WhiteKernel: {"noise_level": Role.NUGGET},
    kernels.RBF: {"length_scale": Role.LENGTH},
    kernels.RationalQuadratic: {"length_scale": Role.LENGTH},
    kernels.ExpSineSquared: {"periodicity": Role.PERIOD},
    kernels.DotProduct: {},
    Rotated: {"length_scale": Role.LENGTH, "angle": Role.ANGLE},
}
_VARIANCES = Role.SILL, Role.NUGGET


class _Entry(NamedTuple):
    role: Role
    axis: int = -1


class Roles:
    """A mask of θ for each role. `variance` joins the sills and the nuggets.

    `term` numbers the term of the outermost sum that an entry is in. `axis` is the column of the
    points that a length applies to, or -1 for all. `scalable` says whether the variances, when
    they all move alike, multiply the whole kernel.
    """

    def __init__(self, kernel: Any) -> None:
        terms = [(*_entries(term), _is_white(term)) for term in terms_of(kernel)]
        entries = [(k, *entry) for k, (own, _, _) in enumerate(terms) for entry in own]
        self.term = np.array([k for k, _, _ in entries], int)
        self.axis = np.array([axis for _, _, axis in entries], int)
        self.scalable = all(is_scalable for _, is_scalable, _ in terms)

        def mask(*roles: Role) -> Array:
            return np.array([role in roles for _, role, _ in entries], bool)

        self.variance = mask(*_VARIANCES)
        self.nugget = self.variance & np.array([is_white for _, _, is_white in terms])[self.term]
        self.sill = self.variance & ~self.nugget
        self.length, self.period = mask(Role.LENGTH), mask(Role.PERIOD)
        self.angle, self.unknown = mask(Role.ANGLE), mask(Role.UNKNOWN)


def terms_of(kernel: Any) -> list[Any]:
    """Return the terms of the outermost sum."""
    is_sum = isinstance(kernel, kernels.Sum)
    return terms_of(kernel.k1) + terms_of(kernel.k2) if is_sum else [kernel]


def has_part(kernel: Any, kind: type) -> bool:
    """Say whether the kernel is of that type, or is built from one that is."""
    if isinstance(kernel, kernels.KernelOperator):
        return has_part(kernel.k1, kind) or has_part(kernel.k2, kind)
    is_wrapper = isinstance(kernel, kernels.Exponentiation | Rotated)
    return isinstance(kernel, kind) or (is_wrapper and has_part(kernel.kernel, kind))


def _is_white(kernel: Any) -> bool:
    if isinstance(kernel, kernels.Product):
        return _is_white(kernel.k1) or _is_white(kernel.k2)
    return isinstance(kernel, kernels.WhiteKernel)


def _entries(kernel: Any) -> tuple[list[_Entry], bool]:
    """Return the entries of θ, and whether their variances multiply all of the kernel."""
    if isinstance(kernel, kernels.Sum | kernels.Product):
        (first, first_scales), (second, second_scales) = _entries(kernel.k1), _entries(kernel.k2)
        if isinstance(kernel, kernels.Sum):
            return first + second, first_scales and second_scales
        # The variances of one factor are enough to scale a product.
        if first_scales or not any(entry.role in _VARIANCES for entry in second):
            return first + _as_shapes(second, *_VARIANCES), first_scales
        return _as_shapes(first, *_VARIANCES) + second, second_scales
    if isinstance(kernel, kernels.Exponentiation):
        return _as_shapes(_entries(kernel.kernel)[0], *_VARIANCES), False
    hyperparameters, entries, is_scalable = kernel.hyperparameters, [], False
    if isinstance(kernel, Rotated):
        # Its own lengths set the units of the inner ones, of which it may hold one fixed.
        (inner, is_scalable), specified = _entries(kernel.kernel), kernel.kernel.hyperparameters
        pairs = zip(specified, hyperparameters, strict=False)
        held = [outer.fixed for own, outer in pairs if not own.fixed for _ in range(own.n_elements)]
        entries = [entry for entry, is_held in zip(inner, held, strict=True) if not is_held]
        entries = _as_shapes(entries, Role.LENGTH, Role.PERIOD)
        hyperparameters = hyperparameters[len(specified) :]
    roles = next((_ROLES[kind] for kind in _ROLES if isinstance(kernel, kind)), None)
    for each in (each for each in hyperparameters if not each.fixed):
        role = Role.UNKNOWN if roles is None else roles.get(each.name, Role.SHAPE)
        entries += [_Entry(role, j if each.n_elements > 1 else -1) for j in range(each.n_elements)]
        is_scalable |= role in _VARIANCES
    return entries, is_scalable


def _as_shapes(entries: list[_Entry], *roles: Role) -> list[_Entry]:
    return [_Entry(Role.SHAPE) if entry.role in roles else entry for entry in entries]
