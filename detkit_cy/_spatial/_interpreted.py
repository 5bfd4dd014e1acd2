"""A kernel that evaluates itself, through its own Python code."""

import sys
from typing import Any

import numpy as np

from detkit_cy._input import Array, as_array
from detkit_cy._kernels import dense
from detkit_cy._kernels.spatial import selection
from detkit_cy._user_code import user_code

from ._function import CovarianceFunction
from ._rotation import RotatedAxes, axes_matrix, rotation

# Successive blocks share most of their points, so one call to the kernel serves this many.
_BLOCKS_PER_CALL = 8
_DIAGONAL_RUN = 64
# One call serves rows of candidates that together have at most this many times a row's points.
_SHARED = 1.5


def sklearn_name(kernel: Any) -> str | None:
    """Return the name of a kernel's class, if that is scikit-learn's own and not a subclass."""
    module, name = sys.modules.get("sklearn.gaussian_process.kernels"), type(kernel).__name__
    return name if getattr(module, name, None) is type(kernel) else None


class Interpreted(CovarianceFunction):
    """Any scikit-learn kernel. For values alone, any function from points to their matrix."""

    is_compiled = False

    def __init__(self, kernel: Any, noisy: bool = True) -> None:
        self._kernel, self._noisy = kernel, noisy

    def at(self, theta: Array) -> CovarianceFunction:
        with user_code("the kernel"):
            return Interpreted(self._kernel.clone_with_theta(theta)) if len(theta) else self

    def without_noise(self) -> CovarianceFunction:
        return Interpreted(self._kernel, noisy=False)

    def matrix(self, points: Array, others: Array | None = None) -> Array:
        if others is None and self._noisy:
            others, values = points, self._call(points)
        else:
            others = points if others is None else others
            values = self._call(points, others)
        matrix = as_array(values, "kernel(points)", check=False)
        if matrix.shape != (len(points), len(others)) or matrix.dtype.kind == "c":
            raise ValueError(
                f"kernel returned {matrix.dtype} of shape {matrix.shape} for {len(points)} points. "
                "Return the real matrix of their covariances."
            )
        return np.array(matrix, float, order="C")

    def variances(self, points: Array) -> Array:
        if self._noisy and hasattr(self._kernel, "diag"):
            with user_code("the kernel"):
                return np.array(self._kernel.diag(points), float)
        return self._diagonal(points, None)

    def paired(self, points: Array, others: Array) -> Array:
        return self._diagonal(points, others)

    def noise(self, points: Array) -> Array:
        white = self.variances(points) - self.without_noise().variances(points)
        return np.asarray(np.maximum(white, 0))

    def contract(self, points: Array, M: Array, weights: Array) -> tuple[Array, Array]:
        products, traces = [], []
        with user_code("the kernel"):
            derivatives = _walk(self._kernel, points)[1]
        for A in derivatives:
            if A.ndim == 1:
                products.append(A[:, None] * weights)
                traces.append((M.diagonal() * A).sum())
            else:
                A = np.ascontiguousarray(np.broadcast_to(A, M.shape), float)
                products.append(dense.matmul(A, weights))
                traces.append(np.einsum("ij,ij->", A, M.T if M.flags.f_contiguous else M))
        return np.dstack(products), np.array(traces)

    def blocks(self, points: Array, index: Array, derivatives: bool) -> tuple[Array, float]:
        (i, j), parts = np.tril_indices(index.shape[1]), []
        for start in range(0, len(index), _BLOCKS_PER_CALL):
            rows = index[start : start + _BLOCKS_PER_CALL]
            members, places = np.unique(rows, return_inverse=True)
            places = places.reshape(rows.shape)
            if derivatives:
                stack = np.dstack(self._call(points[members], eval_gradient=True))
            else:
                stack = self.matrix(points[members])[:, :, None]
            parts.append(stack[places[:, i], places[:, j]].swapaxes(1, 2))
        return np.ascontiguousarray(np.concatenate(parts), float), 0.0

    def select(self, points: Array, alpha: Array, candidates: Array, out: Array) -> None:
        members, places = np.unique(candidates, return_inverse=True)
        # Rows that share few of their candidates need fewer covariances when taken apart.
        if len(candidates) > 1 and len(members) > _SHARED * candidates.shape[1]:
            for half in slice(len(out) // 2), slice(len(out) // 2, None):
                self.select(points, alpha, candidates[half], out[half])
            return
        where, places = points[members], places.reshape(candidates.shape).astype(np.intc)
        selection.select(self.matrix(where), where, 0.0, alpha[members], places, out)
        out[:] = members[out]

    def chain(self) -> Array:
        return np.eye(self._kernel.n_dims + 1, self._kernel.n_dims)

    def metric(self, dimension: int) -> Array | None:
        """Follow the first part that has a length for each axis."""
        parameters = self._kernel.get_params() if hasattr(self._kernel, "get_params") else {}
        for name, value in [("", self._kernel), *parameters.items()]:
            if isinstance(value, RotatedAxes):
                lengths, angles = value._axes()
            elif name.endswith("length_scale"):
                lengths, angles = np.ravel(value).astype(float), np.empty(0)
            else:
                continue
            if len(lengths) == dimension > 1:
                return axes_matrix(lengths.min() / lengths, rotation(angles)[0])
        return None

    def _diagonal(self, points: Array, others: Array | None) -> Array:
        diagonal = np.empty(len(points))
        for start in range(0, len(points), _DIAGONAL_RUN):
            run = slice(start, start + _DIAGONAL_RUN)
            block = self.matrix(points[run], None if others is None else others[run])
            diagonal[run] = block.diagonal()
        return diagonal

    def _call(self, *points: Array, **options: bool) -> Any:
        with user_code("the kernel"):
            return self._kernel(*points, **options)


def _walk(kernel: Any, points: Array) -> tuple[Array, list[Array]]:
    """Return a kernel's matrix and its derivatives: (n, n), or () if constant, or (n,) if diagonal.

    scikit-learn stacks the derivatives, and copies the stack at every sum and product, which costs
    more than the factorization. So those two are taken apart here.
    """
    name = sklearn_name(kernel)
    if name in ("Sum", "Product"):
        (A, dA), (B, dB) = _walk(kernel.k1, points), _walk(kernel.k2, points)
        if name == "Sum":
            return _add(A, B), dA + dB
        product = _times(A, B)
        return product, [
            product if derivative is own else _times(derivative, other)
            for own, other, derivatives in ((A, B, dA), (B, A, dB))
            for derivative in derivatives
        ]
    if name == "ConstantKernel" and np.ndim(kernel.constant_value) == 0:
        value = np.array(kernel.constant_value, float)
    elif name == "WhiteKernel":
        value = np.full(len(points), kernel.noise_level, float)
    elif not kernel.n_dims:
        return kernel(points), []
    else:
        value, stack = kernel(points, eval_gradient=True)
        return value, list(np.moveaxis(stack, -1, 0))
    # A sill is its own derivative in its logarithm.
    return value, [value] * kernel.n_dims


def _add(A: Array, B: Array) -> Array:
    if (A.ndim == 1) == (B.ndim == 1):
        return np.asarray(A + B)
    diagonal, other = (A, B) if A.ndim == 1 else (B, A)
    total = np.array(np.broadcast_to(other, (len(diagonal),) * 2), order="C")
    total.ravel()[:: len(total) + 1] += diagonal
    return total


def _times(A: Array, B: Array) -> Array:
    if {A.ndim, B.ndim} == {1, 2}:
        A, B = (M.diagonal() if M.ndim == 2 else M for M in (A, B))
    return np.asarray(A * B)
