"""Calls, and the operations that leave their operands as they are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from clebschjax.backends.compiler.arrays.tables import Value, read
from clebschjax.backends.compiler.graph import INDEX, Callback
from clebschjax.backends.compiler.translate import Site, call, rule
from clebschjax.core.unstable import Jaxpr

# Primitives that call a jaxpr, and differ only in how they are transformed or laid out.
_CALLS = "jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"
_OF_CALLS = (
    *("name", "inline", "keep_unused", "donated_invars", "ctx_mesh", "compiler_options_kvs"),
    *("in_shardings", "out_shardings", "in_layouts", "out_layouts"),
    *("prevent_cse", "differentiated", "policy"),
    *("num_consts", "symbolic_zeros", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"),
)


@rule(*_CALLS, ignoring=_OF_CALLS)
def _call(site: Site, *operands: Value, jaxpr: Jaxpr = None, call_jaxpr: Jaxpr = None) -> Any:
    return call(site.graph, call_jaxpr if jaxpr is None else jaxpr, operands)


@rule("debug_callback", ignoring=["partitioned"])
def _callback(site: Site, *operands: Value, callback: Callable[..., Any], effect: Any) -> Any:
    scalars = all(not x.shape and site.type_of(k) == INDEX for k, x in enumerate(operands))
    if not scalars or "Ordered" in type(effect).__name__:
        raise site.refuse("")
    site.graph.region.effects.append(Callback(callback, [read(x, ()) for x in operands]))
    return []


@rule("copy", "stop_gradient")
@rule("name", ignoring=["name"])
@rule("sharding_constraint", ignoring=["layout", "context_mesh", "unconstrained_dims"])
def _identity(site: Site, array: Value) -> Value:
    return array


@rule("optimization_barrier")
@rule("device_put", ignoring=["devices", "srcs", "copy_semantics"])
def _identities(site: Site, *arrays: Value) -> list[Value]:
    return list(arrays)


@rule("reduce_precision")
def _reduce_precision(site: Site, array: Value, *, exponent_bits: int, mantissa_bits: int) -> Value:
    """`jax.checkpoint` applies this to what it saves, with the precision that it has."""
    own = np.finfo(site.dtype)
    if exponent_bits < own.nexp or mantissa_bits < own.nmant:
        raise site.refuse(f"with {exponent_bits=} and {mantissa_bits=}")
    return array
