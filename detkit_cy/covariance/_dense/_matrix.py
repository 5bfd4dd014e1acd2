"""A dense array as a covariance, factored on X⊥ by the route that suits it."""

from collections.abc import Sequence

import numpy as np

from detkit_cy._input import Array, as_array, not_symmetric, require_finite, require_square
from detkit_cy._kernels import dense
from detkit_cy._kernels.scaled import Factored, ScaledMatrix
from detkit_cy._labels import square_labels
from detkit_cy._limits import require_memory
from detkit_cy._linalg import (
    ALARM,
    ROUNDOFF,
    Basis,
    Design,
    Restriction,
    StructuredFactor,
    Traces,
    double,
    whitened,
)

from .._structure import Request, Structure, not_definite
from ._cholesky import CholeskyFactor
from ._eliminated import Eliminated

_DOUBLE = np.dtype(np.float64)


class Dense(Structure):
    """A square `array` of a BLAS type, which may share the memory of A."""

    _kind, _factored_whole = "an array", False

    def __init__(self, A: object, name: str) -> None:
        self.array = as_array(A, name, check=False)
        require_square(self.array.shape, name)
        self._order, self._dtype = len(self.array), self.array.dtype
        self._labels = square_labels(A, name)

    def take(self, rows: Array) -> Array:
        return np.asarray(self.array[np.ix_(rows, rows)])

    def contract(self, traces: Traces) -> float | None:
        return traces.of(self.array)

    def _factor(self, request: Request) -> StructuredFactor:
        self._require_room(request.name)
        scaled = _scan(np.asarray(self.array, double(self._dtype)), request.name)
        factored = scaled.factor()
        if factored and factored.coherent:
            scaled.dither()
            factored = scaled.factor()
        if factored is None:
            raise np.linalg.LinAlgError(
                f"{request.name} is not positive definite. Add a noise term."
            )
        return CholeskyFactor(factored, scaled.scale)

    def _restrict(self, design: Design, request: Request) -> Restriction:
        self._require_room(request.name)
        scaled = _scan(np.asarray(self.array, _DOUBLE), request.name)
        restriction, coherent = _by_best_route(scaled, design, request.name)
        if coherent:
            del restriction  # its memory is needed
            scaled.dither()
            restriction, _ = _by_best_route(scaled, design, request.name)
        restriction.dense = True
        return restriction

    def _units(self) -> Sequence[Array]:
        scanned = ScaledMatrix(self.array, False)
        return () if scanned.fault else (scanned.scale, scanned.column_scale)

    def _require_symmetric(self, name: str) -> None:
        if self._order:
            _scan(self.array, name)

    def _require_room(self, name: str) -> None:
        require_memory(
            double(self._dtype).itemsize * self.array.size,
            f"The factor of {name}, of order {self._order:,},",
            "Pass a structure from detkit_cy.covariance, or a Dask array.",
        )

    def _multiply(self, B: Array) -> Array:
        return dense.matmul(self.array, B)

    def _source(self) -> Array:
        return self.array


def _scan(A: Array, name: str) -> ScaledMatrix:
    scanned = ScaledMatrix(A, True)
    if scanned.fault:
        require_finite(A, name)
        raise not_symmetric(A, name, scanned.skew_entry, "Check how it was built.")
    return scanned


def _by_best_route(scaled: ScaledMatrix, design: Design, name: str) -> tuple[Restriction, bool]:
    """Return the restriction by the first of the kernel's routes that stands, or else the best.

    The flag says that its error hangs on whether equal entries round alike.
    """
    scale = scaled.scale
    basis = Basis(design, _DOUBLE, scale if scaled.graded else None)
    candidates: list[tuple[Restriction, Factored]] = []
    for route in scaled.routes(basis.rank):
        restriction: Restriction
        if (factored := scaled.factor(None if route == "whiten" else basis.prepared)) is None:
            continue
        if route == "whiten":
            restriction = whitened(CholeskyFactor(factored, scale), basis, ROUNDOFF)
            cancels = restriction.singular_along_trend(scale)
        else:
            restriction, cancels = Eliminated(factored, scale, basis), False
        if factored.stands and not cancels and factored.typical < ALARM:
            return restriction, factored.coherent
        candidates.append((restriction, factored))
    if not candidates:
        raise not_definite(name)
    # One that stands is left only if M cancels in it, and is still the best short of the alarm.
    restriction, factored = min(
        candidates,
        key=lambda each: (not each[1].stands or each[1].typical >= ALARM, each[1].typical),
    )
    return restriction, factored.coherent
