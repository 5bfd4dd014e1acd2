"""The matrices and subspaces that the paper derives from (A, X, Y), each computed once."""

from functools import cached_property

import numpy as np
from numpy.linalg import svd

from .._input import Array
from ._arguments import as_triple
from ._errors import require
from ._qr import solve
from ._rank import RankRule, Split, Subspace
from ._scaling import adjoint, difference, norm, normalize
from ._spectral import deflate

KERNEL_CONDITION = "ker F = ker X"
COKERNEL_CONDITION = "im F = im Yᴴ"


class Triple:
    """(A, X, Y), each divided by a power of two. All that is derived is in those units."""

    def __init__(self, A: object, X: object, Y: object, rtol: float | None) -> None:
        arrays = as_triple(A, X, Y)
        self.rule = RankRule.of(rtol, *arrays)
        dtype = np.result_type(*arrays)
        scaled, exponents = zip(*(normalize(array.astype(dtype)) for array in arrays), strict=True)
        self.exponent, self.x_exponent, self.y_exponent = exponents
        self.A, self.X, self.Y = map(self.rule.split, scaled, ("A", "X", "X" if Y is None else "Y"))
        self.is_square = len(self.A.U) == len(self.A.V)

    @cached_property
    def F(self) -> tuple[Array, Array, Array]:
        """The non-zero singular triplets of Yᴴ A† X, on orthonormal bases of im Y and im X.

        Those bases keep the condition numbers of X and Y from being multiplied.
        """
        A, X, Y = self.A, self.X, self.Y
        U, values, Vh = svd(adjoint(Y.image.basis) @ A.pinv @ X.image.basis)
        U, V = U[:, : len(values)], adjoint(Vh[: len(values)])
        right, right_error = _sensitivity(A, X, V)
        left, left_error = _sensitivity(A.adjoint, Y, U)
        size = norm(A.pinv)
        error = size + A.size * left * right + left * right_error + left_error * right
        keep = self.rule.keeps(values, size, error / (size or 1), "F = Yᴴ A† X")
        return U[:, keep], values[keep], V[:, keep]

    @property
    def rank_F(self) -> int:
        return len(self.F[1])

    @property
    def rank(self) -> int:
        """The rank of M, by Wedderburn's rank reduction formula."""
        return self.A.rank - self.rank_F

    @property
    def kernel_condition(self) -> bool:
        return self.rank_F == self.X.rank

    @property
    def cokernel_condition(self) -> bool:
        return self.rank_F == self.Y.rank

    @cached_property
    def M(self) -> Split:
        """A† − A† X F† Yᴴ A†, without the rounding noise beyond its rank."""
        U, values, V = self.F
        inverse = self.A.pinv
        middle = _active(self.X, V) / values @ adjoint(_active(self.Y, U))
        M = np.zeros_like(inverse)
        if self.rank:
            M = difference(inverse, inverse @ middle @ inverse, "M")
        gain = (self.A.gain + self.X.gain + self.Y.gain) * (1 + norm(inverse) * norm(middle))
        return self.rule.split_at(M, self.rank, gain * max(norm(inverse), norm(M)))

    @cached_property
    def mapped_X(self) -> Subspace:
        """A† im X."""
        return self.A.pinv_maps(self.X.image)

    @cached_property
    def mapped_Y(self) -> Subspace:
        """A†ᴴ im Y."""
        return self.A.adjoint.pinv_maps(self.Y.image)

    @cached_property
    def kernel(self) -> Subspace:
        # The theorem intersects coker A with the complement of A†ᴴ im Y, which contains it.
        if self.kernel_condition:
            return self.X.image.direct_sum(self.A.cokernel)
        return self.M.kernel

    @cached_property
    def cokernel(self) -> Subspace:
        if self.cokernel_condition:
            return self.Y.image.direct_sum(self.A.kernel)
        return self.M.cokernel

    @cached_property
    def index(self) -> int:
        self.require_square()
        if self.kernel.complements(self.cokernel.complement):
            return min(self.kernel.dim, 1)
        return max(deflate(self.M)[1], 2)

    @cached_property
    def P(self) -> Array:
        """I − X̂ (Ŷᴴ X̂)⁻¹ Ŷᴴ, the projector onto im M along ker M."""
        self.require_index_one()
        onto_kernel = self.kernel.projector_along(self.cokernel.complement)
        result: Array = np.eye(len(onto_kernel)) - onto_kernel
        return result

    @cached_property
    def N(self) -> Array:
        return build_N(self.A.truncated, self.P)

    def require_square(self) -> None:
        require(self.is_square, "A is square", f"Its shape is {len(self.A.U), len(self.A.V)}.")

    def require_index_one(self) -> None:
        require(
            self.index <= 1,
            "ind M ≤ 1",
            f"M has index {self.index}: its kernel meets its image. The pseudo-inverse and the "
            "default pseudo-determinant do not need this hypothesis.",
        )


def build_N(A: Array, P: Array) -> Array:
    """Return I − P + A P."""
    result: Array = np.eye(len(P)) - P + A @ P
    return result


def _sensitivity(A: Split, X: Split, directions: Array) -> tuple[Array, Array]:
    """For unit vectors x of im X, return ‖A† x‖ and how much x amplifies errors in X and im A."""
    x = X.image.basis @ directions
    stretch, outside, weakness = (
        np.linalg.norm(vectors, axis=0)
        for vectors in (A.pinv @ x, adjoint(A.cokernel.basis) @ x, directions / X.values[:, None])
    )
    return stretch, A.gain * outside + X.size * weakness


def _active(X: Split, V: Array) -> Array:
    """Return X (X₀ᴴ)†, where the columns X₀ = Xᴴ U V span the coimage of F.

    If F loses rank that X has, F† depends on the columns of X and not just on their span.
    """
    if V.shape[0] == V.shape[1] or not V.size:
        result: Array = X.image.basis @ V
    else:
        Q, R = np.linalg.qr(X.values[:, None] * V)
        result = X.image.basis * X.values @ adjoint(solve(R, adjoint(Q)))
    return result
