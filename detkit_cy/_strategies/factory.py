"""Random matrices with known singular values, from which every strategy builds its examples."""

import math
from typing import Any

import numpy as np
from hypothesis import strategies as st
from numpy.typing import DTypeLike

from .._input import Array
from .._scalars import as_real


class Factory:
    """Makes double-precision matrices, real or complex as `dtype` is."""

    def __init__(self, seed: int, dtype: np.dtype[Any], cond: float) -> None:
        self.rng, self.dtype, self.cond = np.random.default_rng(seed), dtype, cond

    def gaussian(self, rows: int, columns: int) -> Array:
        real, imaginary = self.rng.standard_normal((2, rows, columns))
        result: Array = real + 1j * imaginary if self.dtype.kind == "c" else real
        return result

    def orthonormal(self, rows: int, columns: int) -> Array:
        Q, R = np.linalg.qr(self.gaussian(rows, columns))
        result: Array = Q * np.sign(np.diag(R).real)
        return result

    def values(self, count: int) -> Array:
        """Return positive numbers whose ratios are at most `cond`."""
        return self.cond ** self.rng.uniform(-0.5, 0.5, count)

    def general(self, rows: int, columns: int, rank: int) -> Array:
        U, V = self.orthonormal(rows, rank), self.orthonormal(columns, rank)
        result: Array = U * self.values(rank) @ V.conj().T
        return result

    def invertible(self, size: int) -> Array:
        return self.general(size, size, size)

    def hermitian(self, basis: Array, eigenvalues: Array) -> Array:
        A = basis * eigenvalues @ basis.conj().T
        result: Array = (A + A.conj().T) / 2
        return result

    def finish(self, A: Array) -> Array:
        return np.array(A, dtype=self.dtype, order="C")


def draw_factory(
    draw: st.DrawFn, dtype: DTypeLike | None, max_cond: float, factors: int
) -> Factory:
    """Draw a factory, a product of `factors` of whose matrices keeps within `max_cond`."""
    dtypes = [np.dtype(np.float64), np.dtype(np.complex128)] if dtype is None else [np.dtype(dtype)]
    if dtypes[0].char not in "fdFD":
        raise ValueError(f"dtype is {dtypes[0]}. Pass float32, float64, complex64 or complex128.")
    if not 1 <= as_real(max_cond, "max_cond") < math.inf:
        raise ValueError(f"max_cond is {max_cond}. Pass a finite number of at least 1.")
    seed = draw(st.integers(0, 2**32 - 1))
    return Factory(seed, draw(st.sampled_from(dtypes)), max_cond ** (1 / factors))
