"""Keeping a failed member out of a gradient.

A loss that masks the member with `where` still hands its rows NaN cotangents, as zero times NaN.
Dropping them takes a transpose rule, and so a primitive: `jax.custom_vjp` has no forward mode.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from clebschjax.core.unstable import Primitive, ad, define_batching, mlir

_mask_p = Primitive("clebschjax_mask")


def masked(rows: Array, failed: Array) -> Array:
    """The same rows, except that a NaN cotangent counts as zero if the member has failed."""
    return _mask_p.bind(rows, jnp.broadcast_to(failed, rows.shape))


def _batch(arrays: Any, axes: Any) -> tuple[Array, int]:
    fronted = (
        x[None] if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)
    )
    return _mask_p.bind(*jnp.broadcast_arrays(*fronted)), 0


def _transpose(cotangent: Any, _: Any, failed: Array) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent, None]
    return [jnp.where(failed & jnp.isnan(cotangent), jnp.zeros_like(cotangent), cotangent), None]


_mask_p.def_impl(lambda rows, _: rows)
_mask_p.def_abstract_eval(lambda rows, _: rows)
ad.defjvp(_mask_p, lambda change, _, failed: _mask_p.bind(change, failed), None)
ad.primitive_transposes[_mask_p] = _transpose
define_batching(_mask_p, _batch)
mlir.register_lowering(_mask_p, lambda _, rows, failed: [rows])
