"""A matrix-free linear solver for every lane at once: GMRES in its simpler, adaptive form.

It keeps an orthonormal basis of the images A·v of the directions v, so the least-squares problem
needs no factorization (Jiránek, Rozložník and Gutknecht, SIAM J. Matrix Anal. Appl. 30, 2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A system up to the first size gets a full basis, and so is solved exactly. Any other gets a short
# one, and relies on being restarted by Newton's iteration.
_FULL_BASIS, _SHORT_BASIS = 96, 24


class _Search(NamedTuple):
    size: Array
    directions: Array
    images: Array
    candidate: Array
    solution: Array
    residual: Array
    length: Array


def lane_sum(x: Array) -> Array:
    """The sum of the entries in each lane."""
    return x.sum(axis=tuple(range(x.ndim - 1)))


def gmres(operator: Callable[[Array], Array], rhs: Array, reduction: Array) -> tuple[Array, Array]:
    """Solve operator(x) = rhs in each lane, until the residual has fallen by `reduction`.

    Returns:
        The solution, and the factor by which the residual fell.
    """
    entries = int(np.prod(rhs.shape[:-1]))
    capacity = entries if entries <= _FULL_BASIS else _SHORT_BASIS

    def norm(x: Array) -> Array:
        return jnp.sqrt(lane_sum(x * x))

    def extend(search: _Search) -> _Search:
        def orthogonalize(j: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = lane_sum(pair[1] * search.images[j])
            return pair[0] - overlap * search.directions[j], pair[1] - overlap * search.images[j]

        pair = search.candidate, operator(search.candidate)
        direction, image = lax.fori_loop(0, search.size, orthogonalize, pair)
        length = norm(image)
        useful = (search.length > reduction) & (length > 0)
        direction, image = (jnp.where(useful, x / length, 0) for x in (direction, image))

        share = lane_sum(search.residual * image)
        residual = search.residual - share * image
        length = norm(residual)
        return _Search(
            size=search.size + 1,
            directions=search.directions.at[search.size].set(direction),
            images=search.images.at[search.size].set(image),
            # A residual that has hardly moved is no new direction, but the last image is.
            candidate=jnp.where(length < 0.9 * search.length, residual, image),
            solution=search.solution + share * direction,
            residual=residual,
            length=length,
        )

    def unfinished(search: _Search) -> Array:
        return (search.size < capacity) & jnp.any(search.length > reduction)

    # Squares of the entries might overflow or vanish, so the system is solved at unit size.
    unit = jnp.maximum(lane_sum(jnp.abs(rhs)), jnp.finfo(rhs.dtype).tiny)
    unit *= jnp.maximum(norm(rhs / unit), jnp.finfo(rhs.dtype).eps)
    residual = rhs / jnp.where(unit > 0, unit, 1)
    basis = jnp.zeros((capacity, *rhs.shape), rhs.dtype)
    start = _Search(jnp.int32(0), basis, basis, residual, 0 * residual, residual, norm(residual))
    search = lax.while_loop(unfinished, extend, start)
    return unit * search.solution, search.length
