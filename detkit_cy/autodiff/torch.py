"""`logdet`, `loggdet`, `logpdet` and `log_likelihood` for PyTorch, on CPU tensors.

They work under `torch.vmap`, `torch.func` and `torch.compile`, with derivatives of any order by
every argument. A failure raises the error of the NumPy function.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from detkit_cy._extras import needs_extra
from detkit_cy._input import as_numeric
from detkit_cy.determinants import LogDet

from . import _host, _rules

with needs_extra("torch", "detkit_cy.autodiff.torch"):
    import torch
    from torch.autograd import forward_ad

__all__ = ["log_likelihood", "logdet", "loggdet", "logpdet"]


def logdet(A: Any) -> LogDet:
    """Return ``log |det A|`` and the sign of det A.

    Parameters
    ----------
    A : tensor of shape (..., n, n)
        Real or complex.

    Returns
    -------
    LogDet
        ``(value, sign)``, each of shape ``A.shape[:-2]``.

    Examples
    --------
    >>> import torch
    >>> from detkit_cy.autodiff.torch import logdet
    >>> torch.func.grad(lambda a: logdet(a * torch.eye(3)).value)(torch.tensor(2.0))
    tensor(1.5000)
    """
    return loggdet(A, _no_columns(A=A))


def loggdet(A: Any, X: Any) -> LogDet:
    """Return the logarithm and the sign of gdet(A, X), as `detkit_cy.loggdet` does.

    Parameters
    ----------
    A : tensor of shape (..., n, n)
        Real or complex.
    X : tensor of shape (n, p) or (n,)
        Of full column rank.

    Returns
    -------
    LogDet
        ``(value, sign)``, each of shape ``A.shape[:-2]``. A zero determinant is ``(-inf, 0)``,
        and its derivatives are NaN.

    Examples
    --------
    >>> import torch
    >>> from detkit_cy.autodiff.torch import loggdet
    >>> a = torch.tensor(4.0, requires_grad=True)
    >>> loggdet(a * torch.eye(3), torch.ones(3)).value.backward()
    >>> a.grad
    tensor(0.5000)
    """
    return LogDet(*_call("loggdet", *_checked(A=A, X=X)))


def logpdet(A: Any, X: Any) -> LogDet:
    """Return the logarithm and the sign of pdet M, as `detkit_cy.logpdet` does.

    Parameters
    ----------
    A : tensor of shape (..., n, n)
        Real or complex.
    X : tensor of shape (n, p) or (n,)
        It may have dependent columns, but then the derivative by X is NaN, since moving one of
        them changes the rank.

    Returns
    -------
    LogDet
        ``(value, sign)``, each of shape ``A.shape[:-2]``.

    Examples
    --------
    >>> import torch
    >>> from detkit_cy.autodiff.torch import logpdet
    >>> a = torch.tensor(4.0, requires_grad=True)
    >>> logpdet(a * torch.eye(3), torch.ones(3)).value.backward()
    >>> a.grad
    tensor(-0.5000)
    """
    return LogDet(*_call("logpdet", *_checked(A=A, X=X)))


def log_likelihood(cov: Any, X: Any, y: Any) -> Any:
    """Return the restricted (REML) log-likelihood, as `detkit_cy.gp.log_likelihood` does.

    Parameters
    ----------
    cov : tensor of shape (..., n, n)
        Real, symmetric, and positive definite on the complement of X.
    X : tensor of shape (n, p) or (n,), or None if there is no trend
        The columns of the trend.
    y : tensor of shape (n,), or (n, k) for k responses
        The data.

    Returns
    -------
    tensor
        With the leading axes of `cov`, and then the k columns of y.

    Examples
    --------
    >>> import torch
    >>> from detkit_cy.autodiff.torch import log_likelihood
    >>> y = torch.tensor([1.0, 3.0], requires_grad=True)
    >>> log_likelihood(torch.eye(2), torch.ones(2), y).backward()
    >>> y.grad
    tensor([ 1., -1.])
    """
    arguments = _checked(cov=cov, X=_no_columns(cov=cov) if X is None else X, y=y)
    if arguments[1].is_complex():
        raise TypeError(_host.NOT_REAL)
    (values,) = _call("log_likelihood", *arguments)
    return values[..., 0] if _tensors(y=y)[0].ndim == 1 else values


def _tensors(**arguments: Any) -> list[Any]:
    """Return them as tensors of one BLAS type.

    A `cov` in single precision stays so, which is the standard that its symmetry is judged by.
    """
    tensors = []
    for name, value in arguments.items():
        if not isinstance(value, torch.Tensor):
            value = torch.from_numpy(as_numeric(value, name).copy())
        if value.device.type != "cpu":
            raise ValueError(f"{name} is on {value.device}, not on the CPU. Pass {name}.cpu().")
        tensors.append(value)
    dtype = reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
    exact = not (dtype.is_floating_point or dtype.is_complex)
    dtype = torch.promote_types(torch.get_default_dtype() if exact else dtype, torch.float32)
    return [
        tensor if tensor.dtype == (torch.float32 if name == "cov" else dtype) else tensor.to(dtype)
        for name, tensor in zip(arguments, tensors, strict=True)
    ]


def _no_columns(**matrix: Any) -> Any:
    (A,) = _tensors(**matrix)
    return torch.zeros((A.shape[-1] if A.ndim else 0, 0), dtype=A.dtype, device="cpu")


def _checked(**arguments: Any) -> list[Any]:
    """As `_tensors`, with shapes that fit and a column axis for each vector."""
    _host.require_labels(arguments)
    tensors = _tensors(**arguments)
    _host.require_shapes(next(iter(arguments)), *(tuple(tensor.shape) for tensor in tensors))
    return [tensor[:, None] if tensor.ndim == 1 else tensor for tensor in tensors]


# The compiler's front end would skip `_Call` inside vmap, and refuse it for having a forward mode.
@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _call(function: str, *arguments: Any) -> tuple[Any, ...]:
    """Return a function's values. None of them is saved, so the caller may change them in place."""
    value, *rest = _Call.apply(function, _requires_grad(arguments), *arguments)
    return (value,) if function == "log_likelihood" else (value, rest[0].clone())


def _requires_grad(arguments: Sequence[Any]) -> bool:
    return bool(torch.is_grad_enabled()) and any(tensor.requires_grad for tensor in arguments)


def _outline(function: str, derivatives: bool, arguments: Sequence[Any]) -> list[Any]:
    X = arguments[1]
    outlines = _host.outlines(function, derivatives, [tuple(each.shape) for each in arguments])
    return [
        X.new_empty(shape, dtype=X.dtype.to_real() if real else None) for shape, real in outlines
    ]


def _on_host(function: str, derivatives: bool, arguments: Sequence[Any]) -> list[Any]:
    results = _outline(function, derivatives, arguments)
    arrays = [tensor.numpy(force=True) for tensor in arguments]
    _host.evaluate(function, False, arrays, [result.numpy() for result in results])
    return results


# As an operator, it is one step to the compiler, which cannot follow it into our kernels.
_evaluate = torch.library.custom_op(
    "detkit_cy::evaluate",
    _on_host,
    mutates_args=(),
    schema="(str function, bool derivatives, Tensor[] arguments) -> Tensor[]",
)
_evaluate.register_fake(_outline)


class _Call(torch.autograd.Function):  # type: ignore[misc]
    """A function's values, followed by what their `derivatives` need if that is asked."""

    @staticmethod
    def forward(function: str, derivatives: bool, *arguments: Any) -> tuple[Any, ...]:
        return tuple(_evaluate(function, derivatives, list(arguments)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Any]) -> None:
        ctx.function, ctx.derivatives, *arguments = inputs
        ctx.count = len(arguments)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*arguments, *output[1:])
        ctx.save_for_forward(*arguments, *output[1:])

    @staticmethod
    def backward(ctx: Any, *given: Any) -> tuple[Any, ...]:
        arguments, results = _saved(ctx, ctx.saved_tensors)
        given += (None,) * (len(results) - len(given))
        found = _rules.cotangents(ctx.function, arguments, results, given, ctx.needs_input_grad[2:])
        pairs = zip(found, arguments, strict=True)
        return None, None, *(None if g is None else g.sum_to_size(each.shape) for g, each in pairs)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> tuple[Any, ...]:
        # PyTorch turns forward mode off in here, which would make a nested derivative 0. Leaving
        # inference mode is the public way to turn it on again.
        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            saved = [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]
            arguments, results = _saved(ctx, saved)
            changes = tuple(None if c is None else c.to(arguments[1].dtype) for c in changes[2:])
            tangents = _rules.value_tangents(ctx.function, results, changes)
            if ctx.derivatives:
                tangents += _rules.block_tangents(ctx.function, arguments, results, changes)
        return tuple(
            torch.zeros_like(result) if tangent is None else tangent
            for result, tangent in zip(results, tangents, strict=False)
        )

    @staticmethod
    def vmap(_: Any, axes: Any, function: str, derivatives: bool, *arguments: Any) -> Any:
        moved = [
            tensor[None] if axis is None else tensor.movedim(axis, 0)
            for tensor, axis in zip(arguments, axes[2:], strict=True)
        ]
        rank = max(tensor.ndim for tensor in moved)
        lined_up = [tensor[(slice(None), *[None] * (rank - tensor.ndim))] for tensor in moved]
        # Only outside vmap does a tensor show that it requires a gradient.
        results = _Call.apply(function, derivatives or _requires_grad(moved), *lined_up)
        results = results if derivatives else results[: _host.VALUES[function]]
        return results, (0,) * len(results)


def _saved(ctx: Any, tensors: Sequence[Any]) -> tuple[list[Any], Sequence[Any]]:
    """Return the arguments in one type, and all the results but the value, which is not needed."""
    arguments, results = tensors[: ctx.count], (None, *tensors[ctx.count :])
    if not ctx.derivatives:
        results = _Call.apply(ctx.function, True, *arguments)
    return [tensor.to(arguments[1].dtype) for tensor in arguments], results
