"""A matrix-free linear solver for every lane at once: GMRES in its simpler, adaptive form.

It keeps an orthonormal basis of the images A·v of the directions v, so the least-squares problem
needs no factorization (Jiránek, Rozložník and Gutknecht, SIAM J. Matrix Anal. Appl. 30, 2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.layout.lanes import Lanes

# A system up to the first size gets a full basis, and so is solved exactly. Any other gets a short
# one, and relies on being restarted by Newton's iteration.
_FULL_BASIS, _SHORT_BASIS = 96, 24


class _Search(NamedTuple):
    """Each direction is stacked with its image, and the solution with minus its residual."""

    size: Array
    basis: Array
    candidate: Array
    estimate: Array
    length: Array


def gmres(
    lanes: Lanes, operator: Callable[[Array], Array], rhs: Array, size: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Solve operator(x) = rhs in each lane, until the residual is below the tolerance.

    Args:
        lanes: The layout of the block.
        operator: A linear map of the block's vectors.
        rhs: The right-hand side.
        size: The sum of its absolute values. The system is solved at unit size, so that no square
            overflows or vanishes.
        tolerance: In the same measure.

    Returns:
        The solution, and the factor by which the residual fell.
    """
    entries = int(np.prod(rhs.shape[:-1]))
    capacity = entries if entries <= _FULL_BASIS else _SHORT_BASIS
    reduction = jnp.maximum(tolerance / size, jnp.finfo(rhs.dtype).eps ** 0.75)

    def orthogonalize(pair: Array, earlier: Array) -> Array:
        return pair - (pair[1] * earlier[1]).sum() * earlier

    def absorb(pair: Array, estimate: Array, length: Array, reduction: Array) -> tuple[Array, ...]:
        norm = jnp.sqrt((pair[1] ** 2).sum())
        pair = jnp.where((length > reduction) & (norm > 0), pair * (1 / norm), 0)
        estimate = orthogonalize(estimate, pair)
        shorter = jnp.sqrt(entries * (estimate[1] ** 2).sum())
        # A residual that has hardly moved is no new direction, but the last image is.
        return pair, jnp.where(shorter < 0.9 * length, estimate[1], pair[1]), estimate, shorter

    def extend(search: _Search) -> _Search:
        def against(j: Array, pair: Array) -> Array:
            return lanes.map(orthogonalize)(
                pair, lax.dynamic_index_in_dim(search.basis, j, 0, False)
            )

        pair = jnp.stack([search.candidate, operator(search.candidate)])
        pair = lax.fori_loop(np.uint32(0), search.size, against, pair)
        pair, *rest = lanes.map(absorb)(pair, search.estimate, search.length, reduction)
        basis = lax.dynamic_update_index_in_dim(search.basis, pair, search.size, 0)
        return _Search(search.size + 1, basis, *rest)

    def unfinished(search: _Search) -> Array:
        return (search.size < capacity) & lanes.any(search.length > reduction)

    unit = jnp.where(size > 0, rhs / size, 0)
    basis = jnp.zeros((capacity, 2, *rhs.shape), rhs.dtype)
    start = _Search(jnp.uint32(0), basis, unit, jnp.stack([0 * unit, -unit]), jnp.ones_like(size))
    search = lax.while_loop(unfinished, extend, start)
    return size * search.estimate[0], search.length
