"""The blocks of a state: entries that the motion mixes both ways, and that so share a unit.

On se(3) they are Π and P. Each factor of a power and each summand of a sum has its own.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.casimirs.discovery import MAX_DISCOVERY_DIM
from clebschjax.algebra.lie_algebra import LieAlgebra


def by_part(
    function: Callable[[LieAlgebra, Array], Array], algebra: LieAlgebra, values: Array
) -> Array:
    """Apply a function to each factor of a power and each summand of a sum, along the last axis."""
    if algebra.power_of is not None:
        factor, count = algebra.power_of
        factors = values.reshape(*values.shape[:-1], count, factor.dim)
        changed = by_part(function, factor, factors)
        return values if changed is factors else changed.reshape(values.shape)
    if algebra.summands is not None:
        parts = split_into(values, [summand.dim for summand in algebra.summands])
        pairs = zip(algebra.summands, parts, strict=True)
        return jnp.concatenate([by_part(function, *pair) for pair in pairs], axis=-1)
    return function(algebra, values)


def block_means(algebra: LieAlgebra, values: Array) -> Array:
    """Each entry along the last axis, replaced by the mean of its block."""
    return by_part(lambda part, x: group_means(x, _block_sizes(part)), algebra, values)


def group_means(values: Array, sizes: Sequence[int]) -> Array:
    """The same, for consecutive groups of given sizes."""
    means = [
        jnp.broadcast_to(part.sum(axis=-1, keepdims=True) * (1 / part.shape[-1]), part.shape)
        for part in split_into(values, sizes)
    ]
    return jnp.concatenate(means, axis=-1)


def split_into(values: Array, sizes: Sequence[int]) -> list[Array]:
    """Consecutive parts along the last axis."""
    return jnp.split(values, np.cumsum(sizes[:-1], dtype=int), axis=-1)


def diagonal_blocks(pattern: np.ndarray) -> tuple[int, ...]:
    """The sizes of the shortest runs of indices between which a matrix has no cycle."""
    reach = pattern | np.eye(len(pattern), dtype=bool)
    for _ in range(len(pattern).bit_length()):
        reach = reach @ reach
    mutual = reach & reach.T
    ends = [k for k in range(1, len(pattern) + 1) if not mutual[:k, k:].any()]
    return tuple(np.diff(ends, prepend=0).tolist())


@lru_cache(maxsize=64)
def _block_sizes(algebra: LieAlgebra) -> tuple[int, ...]:
    if algebra.dim > MAX_DISCOVERY_DIM:
        return (algebra.dim,)
    return diagonal_blocks(np.count_nonzero(algebra.structure_constants, axis=1) > 0)
