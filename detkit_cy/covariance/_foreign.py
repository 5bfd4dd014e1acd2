"""A user's covariance, with its answers checked and what it lacks filled in."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from detkit_cy._input import Array, as_array, require_square, working_dtype
from detkit_cy._limits import require_order
from detkit_cy._linalg import (
    Design,
    Factor,
    Restriction,
    StructuredFactor,
    by_parts,
    double,
    missing,
    norm,
    probe,
)
from detkit_cy._scalars import as_count
from detkit_cy._user_code import user_code

from ._interface import Covariance
from ._structure import Request, Structure

_PROBES = 4
_MISMATCH = 1e-3  # a relative gap between whiten and solve that is too large for rounding


class Foreign(Structure):
    """Any object with `shape` and `factor()`. It is real unless it has a complex `dtype`."""

    _to_dense = "your own code"

    def __init__(self, source: Any, name: str, *, may_restrict: bool = True) -> None:
        self._given, self._name, self._kind = source, name, f"a {type(source).__name__}"
        if not isinstance(shape := source.shape if _has(source, "shape") else None, tuple | list):
            raise TypeError(
                f"{name} is {self._kind}, whose shape is {shape!r}. Give it an attribute "
                "shape = (n, n)."
            )
        require_square(tuple(shape), name)
        self._order = as_count(shape[0], f"{name}.shape[0]")
        require_order(self._order, name)
        dtype = np.dtype(source.dtype if _has(source, "dtype") else float)
        self._dtype = working_dtype(dtype, name)
        self._multiplies = _offered(source, "__matmul__") is not None
        self._own_restrict = _offered(source, "restrict") if may_restrict else None

    def take(self, rows: Array) -> Any:
        return (_offered(self._given, "take") or partial(Covariance.take, self._given))(rows.copy())

    def _factor(self, request: Request) -> StructuredFactor:
        with user_code(f"{request.name}.factor()"):
            factor = self._given.factor()
        return ForeignFactor(factor, self._order, self._dtype, request.name)

    def _restrict(self, design: Design, request: Request) -> Restriction:
        if self._own_restrict is None:
            return super()._restrict(design, request)
        if not isinstance(restriction := self._own_restrict(design), Restriction):
            raise TypeError(
                f"{request.name}.restrict returned {restriction!r}. Return what the restrict of "
                "another covariance gives, or leave the method out."
            )
        return restriction

    def _multiply(self, B: Array) -> Array:
        multiply = _offered(self._given, "__matmul__") or partial(
            Covariance.__matmul__, self._given
        )
        return _through(multiply, f"{self._name} @ B", self._dtype, B)

    def _source(self) -> Any:
        return self._given


class ForeignFactor(StructuredFactor):
    """Any object with `log_det`, `whiten` and `solve`. Its accuracy is not estimated."""

    def __init__(self, source: Any, n: int, dtype: np.dtype[Any], name: str) -> None:
        self._given, self._dtype, self._name = source, dtype, f"{name}.factor()"
        for needed in ("log_det", "whiten", "solve"):
            if not _has(source, needed):
                raise TypeError(
                    f"{self._name} returned a {type(source).__name__}, which has no {needed}. A "
                    "factor needs the attribute log_det, and the methods whiten(B) and solve(B)."
                )
        if callable(source.log_det):
            raise TypeError(f"{self._name}.log_det is a method. Make it a number or a property.")
        self.log_det = float(self._array(source.log_det, "log_det", ()).real)

        # The diagonal of A is unknown, but the sizes of a solution give the scale of each row.
        probes = probe(n, _PROBES)
        solved, length = self.solve(probes), norm(self.whiten(probes))
        sizes = abs(solved).mean(axis=1)
        self.deviations = 1 / np.sqrt(np.where(sizes > 0, sizes, sizes.max() or 1))
        other = math.sqrt(max((probes * solved).real.sum(), 0))
        if not abs(length - other) <= _MISMATCH * length:
            raise np.linalg.LinAlgError(
                f"In {self._name}, whiten and solve disagree: the length of whiten(B) is "
                f"{length:.4g}, but the root of tr Bᵀsolve(B) is {other:.4g}. For A = L Lᵀ they "
                "must return L⁻¹B and A⁻¹B. If they do, A is singular to working precision."
            )

    def whiten(self, B: Array) -> Array:
        return self._apply("whiten", B, tall=True)

    def solve(self, B: Array) -> Array:
        return self._apply("solve", B)

    def inverse(self) -> Array:
        if (method := _offered(self._given, "inverse")) is None:
            return super().inverse()
        return self._array(method(), "inverse()", self.deviations.shape * 2)

    def inverse_diagonal(self) -> Array:
        if (method := _offered(self._given, "inverse_diagonal")) is None:
            return super().inverse_diagonal()
        return self._array(method(), "inverse_diagonal()", self.deviations.shape).real

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        method = _offered(self._given, "inverse_entries")
        if method and (entries := method(rows.copy(), columns.copy())) is not None:
            return self._array(entries, "inverse_entries(rows, columns)", rows.shape)
        fast = _offered(self._given, "inverse_diagonal")
        return super().inverse_entries(rows, columns) if fast else None

    def trace(self, dA: Any) -> float | None:
        method = _offered(self._given, "trace")
        trace = method and method(dA._source() if isinstance(dA, Structure) else dA)
        return None if trace is None else float(self._array(trace, "trace(dA)", ()).real)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if (method := _offered(self._given, "draw")) is None:
            raise missing(self._given, "draw(rng, count)", "Drawing samples")
        return self._array(method(rng, count), "draw(rng, count)", (len(self.deviations), count))

    def _apply(self, method: str, B: Array, tall: bool = False) -> Array:
        return _through(
            getattr(self._given, method), f"{self._name}.{method}(B)", self._dtype, B, tall
        )

    def _array(self, value: object, method: str, shape: tuple[int, ...]) -> Array:
        return _vetted(value, f"{self._name}.{method}", self._dtype, shape)


def _has(source: Any, name: str) -> bool:
    """As `hasattr`, which would take an AttributeError in a property's code for its absence."""
    declared = getattr(type(source), name, None)
    return isinstance(declared, property | cached_property) or hasattr(source, name)


def _offered(source: Any, name: str) -> Any:
    """Return a method of the user's own, or None where it has none or only our placeholder."""
    method = getattr(source, name, None)
    ours = [getattr(base, name, None) for base in (Covariance, Factor)] + [Structure.restrict]
    if not callable(method) or getattr(method, "__func__", method) in ours:
        return None
    return user_code(f"{type(source).__name__}.{name}")(method)


def _through(
    method: Callable[[Array], Any], name: str, dtype: np.dtype[Any], B: Array, tall: bool = False
) -> Array:
    """Return method(B), giving it a copy that has columns and is of its own kind."""

    def apply(B: Array) -> Array:
        with user_code(name):
            result = method(np.array(B))
        rows = max(len(B), *np.shape(result)[:1], 0) if tall else len(B)
        return _vetted(result, name, dtype, (rows, B.shape[1]))

    if not B.shape[1]:
        return apply(np.zeros((len(B), 1), double(dtype)))[:, :0]
    return by_parts(apply, double(dtype), B)


def _vetted(value: object, name: str, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    """Return a copy of what a user's method gave, since it may use that array again."""
    if value is None:
        raise TypeError(f"{name} is None. Return a result of shape {shape}.")
    array = as_array(value, name, check=False)
    if array.shape != shape:
        raise TypeError(f"{name} has shape {array.shape}. Return a result of shape {shape}.")
    if array.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(
            f"{name} is complex. Give a complex covariance the attribute dtype=complex."
        )
    if not np.isfinite(array).all():
        raise np.linalg.LinAlgError(
            f"{name} is not finite. Check that the covariance is positive definite."
        )
    return array.astype(double(dtype))
