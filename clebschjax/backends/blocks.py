"""Running an ensemble a block of members at a time, so that its working memory is bounded."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import ceil_div

WHOLE_VECTORS = 32
"""A multiple of the lanes of any vector, so a loop over it needs no code for a remainder."""


def count_members(inputs: Sequence[Any], shared: Sequence[bool]) -> int:
    return next(x.shape[0] for x, same in zip(inputs, shared, strict=True) if not same)


def padded(x: Any, multiple: int) -> Any:
    """The members of an array, filled up to a multiple with copies of the last."""
    missing, xp = -len(x) % multiple, np if isinstance(x, np.ndarray) else jnp
    return xp.concatenate([x, xp.repeat(x[-1:], missing, 0)]) if missing else x


def in_blocks(
    function: Callable[..., list[Array]],
    results: Sequence[Any],
    widest: int,
    inputs: Sequence[Array],
    shared: Sequence[bool],
    summed: Sequence[bool],
) -> list[Array]:
    """Call a function of many members on at most `widest` at a time.

    Args:
        results: The shapes of one member's results.
        summed: For each result, whether only its sum over the members is wanted.
    """
    members = count_members(inputs, shared)
    count = ceil_div(members, widest)
    if count == 1:
        outputs = zip(function(*inputs), summed, strict=True)
        return [x.sum(axis=0) if whole else x for x, whole in outputs]
    size = min(WHOLE_VECTORS * ceil_div(members, WHOLE_VECTORS * count), widest)

    # The last block is moved back to end with the members, and repeats some of the one before.
    def block(i: Array, outputs: list[Array]) -> list[Array]:
        start = jnp.minimum(i * size, members - size)
        own = (
            x if same else lax.dynamic_slice_in_dim(x, start, size)
            for x, same in zip(inputs, shared, strict=True)
        )
        fresh = start + jnp.arange(size) >= i * size

        def added(output: Array, part: Array, whole: bool) -> Array:
            if whole:
                return output + part.sum(axis=0, where=jnp.expand_dims(fresh, range(1, part.ndim)))
            return lax.dynamic_update_slice_in_dim(output, part, start, 0)

        return list(map(added, outputs, function(*own), summed))

    zeros = [
        jnp.zeros(x.shape if whole else (members, *x.shape), x.dtype)
        for x, whole in zip(results, summed, strict=True)
    ]
    return lax.fori_loop(0, count, block, zeros)
