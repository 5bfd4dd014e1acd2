"""A dense array as a covariance, factored on X⊥ by the route that suits it."""

from collections.abc import Sequence

import numpy as np

from detkit_cy._input import Array, as_array, not_symmetric, require_finite, require_square
from detkit_cy._kernels import dense
from detkit_cy._kernels.likelihood import Factors
from detkit_cy._kernels.scaled import ScaledMatrix, widened
from detkit_cy._labels import square_labels
from detkit_cy._limits import require_memory
from detkit_cy._linalg import (
    Design,
    Restriction,
    StructuredFactor,
    Traces,
    conditions,
    prepare,
    unstable_basis,
)

from .._structure import Request, Structure, not_definite
from ._cholesky import CholeskyFactor
from ._restricted import ByElimination, ByWhitening, contiguous

_DOUBLE = np.dtype(np.float64)


class Dense(Structure):
    """A square `array` of a BLAS type, which may share the memory of A."""

    _kind, _factored_whole = "an array", False

    def __init__(self, A: object, name: str) -> None:
        self.array = as_array(A, name, check=False)
        require_square(self.array.shape, name)
        self._order, self._dtype = len(self.array), self.array.dtype
        self._labels = None if self.array is A else square_labels(A, name)

    def take(self, rows: Array) -> Array:
        return np.asarray(self.array[np.ix_(rows, rows)])

    def contract(self, traces: Traces) -> float | None:
        return traces.of(self.array)

    def _factor(self, request: Request) -> StructuredFactor:
        self._require_room(request.name)
        scaled = _scan(widened(self.array), request.name)
        factored = scaled.factor()
        if factored and factored.coherent:
            scaled.dither()
            factored = scaled.factor()
        if factored is None:
            raise np.linalg.LinAlgError(
                f"{request.name} is not positive definite. Add a noise term."
            )
        return CholeskyFactor(
            factored.work, scaled.scale, *conditions(factored.typical, factored.bound)
        )

    def _restrict(self, design: Design, request: Request) -> Restriction:
        self._require_room(request.name)
        factors = Factors(contiguous(self.array), prepare(design, _DOUBLE))
        if factors.failure is not None:
            fault, _, entry = factors.failure
            raise refusal(fault, self.array, request.name, entry)
        return (ByElimination if factors.eliminated else ByWhitening)(factors, design)

    def _units(self) -> Sequence[Array]:
        scanned = ScaledMatrix(self.array, False)
        return () if scanned.fault else (scanned.scale, scanned.column_scale)

    def _require_symmetric(self, name: str) -> None:
        if self._order:
            _scan(self.array, name)

    def _require_room(self, name: str) -> None:
        size = (16 if self._dtype.kind == "c" else 8) * self.array.size
        require_memory(
            size,
            f"The factor of {name}, of order {self._order:,},",
            "Pass a structure from detkit_cy.covariance, or a Dask array.",
        )

    def _multiply(self, B: Array) -> Array:
        return dense.matmul(self.array, B)

    def _source(self) -> Array:
        return self.array


def refusal(fault: str, A: Array, name: str, entry: tuple[int, int]) -> Exception:
    """Return the error for a kernel's `fault` with the matrix A. That for a NaN is raised."""
    if fault == "unstable":
        return unstable_basis()
    if fault == "not definite":
        return not_definite(name)
    require_finite(A, name)
    return not_symmetric(A, name, entry, "Check how it was built.")


def _scan(A: Array, name: str) -> ScaledMatrix:
    scanned = ScaledMatrix(A, True)
    if scanned.fault:
        raise refusal(scanned.fault, A, name, scanned.skew_entry)
    return scanned
