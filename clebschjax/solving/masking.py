"""Keeping a failed member out of a gradient.

A loss that masks the member with `where` still hands its rows NaN cotangents, as zero times NaN.
Dropping them takes a transpose rule, and so a primitive: `jax.custom_vjp` has no forward mode.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from clebschjax.solving.status import Status

_excuse_p = Primitive("clebschjax_excuse")


def excused(rows: Array, status: Array) -> Array:
    """The same rows, except that a NaN cotangent counts as zero for the members that failed."""
    if not isinstance(rows, Tracer):
        return rows
    return _excuse_p.bind(
        rows, jnp.expand_dims(status != Status.SUCCESS.value, range(1, rows.ndim))
    )


def _transpose(cotangent: Any, _: Any, failed: Array) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent, None]
    return [jnp.where(failed & jnp.isnan(cotangent), jnp.zeros_like(cotangent), cotangent), None]


_excuse_p.def_impl(lambda rows, _: rows)
_excuse_p.def_abstract_eval(lambda rows, _: rows)
ad.defjvp(_excuse_p, lambda change, _, failed: _excuse_p.bind(change, failed), None)
ad.primitive_transposes[_excuse_p] = _transpose
batching.defbroadcasting(_excuse_p)
mlir.register_lowering(_excuse_p, lambda _, rows, failed: [rows])
