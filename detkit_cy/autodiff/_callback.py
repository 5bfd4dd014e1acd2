"""How a compiled JAX program calls `_host`.

`pure_callback` copies its arguments into new JAX arrays, on threads that the program itself may be
holding, so with several CPU devices it can wait for ever. `buffer_callback` lends the program's
own memory, which is also far faster. It needs a recent JAX, and buffers that lie on the host.
"""

from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from detkit_cy._warn import warn

from . import _host

if jax.__version_info__ < (0, 4, 35):
    raise ImportError(
        f"detkit_cy.autodiff.jax needs jax 0.4.35 or later, but this is {jax.__version__}. "
        "Run `pip install --upgrade jax`."
    )

_LENDS_BUFFERS = find_spec("jax.experimental.buffer_callback") is not None


def _call_host(function: str, derivatives: bool, *arguments: Any) -> list[Any]:
    dtype, rank = arguments[1].dtype, arguments[0].ndim
    outlines = _host.outlines(function, derivatives, [array.shape for array in arguments])
    results = [
        jax.ShapeDtypeStruct(shape, jnp.finfo(dtype).dtype if real else dtype)
        for shape, real in outlines
    ]
    # vmap puts its axes first, which lines them up only between arrays of one rank.
    lined_up = [jnp.expand_dims(array, range(rank - array.ndim)) for array in arguments]
    by_copies = partial(_by_copies, function, derivatives, results)
    if _LENDS_BUFFERS:
        in_place = partial(_in_place, function, results)
        found = jax.lax.platform_dependent(*lined_up, cpu=in_place, default=by_copies)
        # This zero is compiled away. It tells shard_map that results vary as the arguments do.
        zero = sum(jnp.zeros_like(array, results[0].dtype, shape=()) for array in arguments)
        return [result + zero for result in found]
    if jax.default_backend() == "cpu" and jax.local_device_count() > 1:
        warn(
            f"With several CPU devices, as for parallel chains, jax {jax.__version__} can hang in "
            "the functions of detkit_cy.autodiff.jax. Run `pip install --upgrade jax`, or run the "
            "chains one after another on one device.",
            RuntimeWarning,
        )
    return list(by_copies(*lined_up))


def _in_place(function: str, results: Sequence[Any], *arguments: Any) -> Any:
    from jax.experimental.buffer_callback import buffer_callback

    def host(_: Any, out: Sequence[Any], *buffers: Any) -> None:
        _host.evaluate(function, True, [*map(np.asarray, buffers)], [*map(np.asarray, out)])

    return buffer_callback(host, results, vmap_method="expand_dims")(*arguments)


def _by_copies(function: str, derivatives: bool, results: Sequence[Any], *arguments: Any) -> Any:
    def host(*arrays: Any) -> list[Any]:
        outlines = _host.outlines(function, derivatives, [array.shape for array in arrays])
        out = [np.empty(each.shape, r.dtype) for each, r in zip(outlines, results, strict=True)]
        _host.evaluate(function, True, [*map(np.asarray, arrays)], out)
        return out

    return jax.pure_callback(host, results, *arguments, vmap_method="expand_dims")


# Without jit, each call would compile its callback anew.
call_host = jax.jit(_call_host, static_argnums=(0, 1))
