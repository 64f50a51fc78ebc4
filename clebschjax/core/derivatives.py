"""Derivatives of a function of pytrees by some of their leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero


def along(function: Callable[[Any], Any], point: Any, changes: dict[int, Array]) -> tuple[Any, Any]:
    """`jax.jvp`, along changes of the leaves at some positions."""
    moving, leaves = restricted(function, point, list(changes))
    return jax.jvp(moving, (leaves,), (list(changes.values()),))


def pull_back(
    function: Callable[[Any], Any], point: Any, wanted: Sequence[int], cotangent: Any
) -> list[Array]:
    """The cotangents of the leaves at some positions."""
    moving, leaves = restricted(function, point, wanted)
    return jax.vjp(moving, leaves)[1](cotangent)[0]


def restricted(
    function: Callable[[Any], Any], point: Any, positions: Sequence[int]
) -> tuple[Callable[[list[Array]], Any], list[Array]]:
    """A function as one of the leaves at some positions, and those leaves."""
    leaves, tree = jax.tree.flatten(point)

    def moving(moved: list[Array]) -> Any:
        replaced = dict(zip(positions, moved, strict=True))
        return function(jax.tree.unflatten(tree, [replaced.get(*x) for x in enumerate(leaves)]))

    return moving, [leaves[i] for i in positions]


def nonzero(tangents: Any) -> dict[int, Array]:
    """The tangents that a rule with symbolic zeros was given, by their positions."""
    return {
        i: x
        for i, x in enumerate(jax.tree.leaves(tangents))
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    }


@jax.custom_jvp
def with_tangent_of(value: Array, model: Array) -> Array:
    """A value, with the derivatives of a model that equals it but for rounding."""
    return value


with_tangent_of.defjvp(lambda pair, changes: (with_tangent_of(*pair), changes[1]))
