"""Operations that act on each entry, or that only move entries."""

import numpy as np
from jax import lax

from clebschjax.backends.xla.batching.interpreter import Site, rule
from clebschjax.backends.xla.batching.values import Batched, Value, varies

ELEMENTWISE = frozenset({
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite", "select_n"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "floor", "ceil", "round"),
    *("integer_pow", "square", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tanh", "atan2", "erf_inv", "complex", "real", "imag", "conj", "nextafter"),
    *("convert_element_type", "stop_gradient", "threefry2x32"),
})  # fmt: skip


@rule(*ELEMENTWISE - {"add_any"})
def _elementwise(site: Site, *operands: Value) -> list[Value]:
    # Most primitives broadcast a scalar themselves.
    is_strict = site.name in ("select_n", "clamp", "threefry2x32")
    return site.bind(
        *(
            site.spread(x, site.result.shape) if is_strict or varies(x) or np.ndim(x) else x
            for x in operands
        )
    )


@rule("bitcast_convert_type")
def _bitcast(site: Site, x: Batched) -> list[Value] | None:
    return site.bind(x.array) if site.result.shape == x.array.shape[:-1] else None


@rule("rev", "squeeze", "split", "unstack", "concatenate", "stack")
def _along_own_axes(site: Site, *operands: Value) -> list[Value]:
    return site.bind(*map(site.spread, operands))


@rule("broadcast_in_dim")
def _broadcast(site: Site, x: Batched) -> list[Value]:
    shape, axes = site.result.shape, site.params["broadcast_dimensions"]
    return [
        Batched(lax.broadcast_in_dim(x.array, (*shape, site.batch.members), (*axes, len(shape))))
    ]


@rule("reshape")
def _reshape(site: Site, x: Batched) -> list[Value]:
    order = site.params["dimensions"]
    order = None if order is None else (*order, len(order))
    return [Batched(lax.reshape(x.array, (*site.result.shape, site.batch.members), order))]


@rule("transpose")
def _transpose(site: Site, x: Batched) -> list[Value]:
    order = site.params["permutation"]
    return site.bind(x.array, permutation=(*order, len(order)))


@rule("slice")
def _slice(site: Site, x: Batched) -> list[Value]:
    starts, limits, strides = (
        site.params[x] for x in ("start_indices", "limit_indices", "strides")
    )
    strides = None if strides is None else (*strides, 1)
    return [Batched(lax.slice(x.array, (*starts, 0), (*limits, site.batch.members), strides))]
