"""A matrix-free linear solver for every lane at once: GMRES in its simpler, adaptive form.

It keeps an orthonormal basis of the images A·v of the directions v, so the least-squares problem
needs no factorization (Jiránek, Rozložník and Gutknecht, SIAM J. Matrix Anal. Appl. 30, 2008).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.layout.xla import any_lane

# A system up to the first size gets a full basis, and so is solved exactly. Any other gets a short
# one, and relies on being restarted by Newton's iteration.
_FULL_BASIS, _SHORT_BASIS = 96, 24


class _Search(NamedTuple):
    """The basis so far, the next direction, and the solution with its residual and that length."""

    size: Array
    directions: Array
    images: Array
    candidate: Array
    solution: Array
    residual: Array
    length: Array


def gmres(
    operator: Callable[[Array], Array], rhs: Array, size: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Solve operator(x) = rhs in each lane, until the residual is below the tolerance.

    Args:
        operator: A linear map of the block's vectors.
        rhs: The right-hand side.
        size: The sum of its absolute values. The system is solved at unit size, so that no square
            overflows or vanishes.
        tolerance: In the same measure.

    Returns:
        The solution, and the factor by which the residual fell.
    """
    unit = jnp.where(size > 0, rhs / size, 0).reshape(-1, len(size))
    capacity = len(unit) if len(unit) <= _FULL_BASIS else _SHORT_BASIS
    reduction = jnp.maximum(tolerance / size, jnp.finfo(rhs.dtype).eps ** 0.75)

    def extend(search: _Search) -> _Search:
        def orthogonalize(j: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            row = partial(lax.dynamic_index_in_dim, index=j, keepdims=False)
            overlap = _dot(pair[1], row(search.images))
            return pair[0] - overlap * row(search.directions), pair[1] - overlap * row(
                search.images
            )

        pair = search.candidate, operator(search.candidate.reshape(rhs.shape)).reshape(unit.shape)
        direction, image = lax.fori_loop(np.uint32(0), search.size, orthogonalize, pair)
        norm = jnp.sqrt(_dot(image, image))
        useful = (search.length > reduction) & (norm > 0)
        direction, image = (jnp.where(useful, x * (1 / norm), 0) for x in (direction, image))

        overlap = _dot(search.residual, image)
        residual = search.residual - overlap * image
        length = jnp.sqrt(len(unit) * _dot(residual, residual))
        write = partial(lax.dynamic_update_index_in_dim, index=search.size, axis=0)
        return _Search(
            size=search.size + 1,
            directions=write(search.directions, direction),
            images=write(search.images, image),
            # A residual that has hardly moved is no new direction, but the last image is.
            candidate=jnp.where(length < 0.9 * search.length, residual, image),
            solution=search.solution + overlap * direction,
            residual=residual,
            length=length,
        )

    def unfinished(search: _Search) -> Array:
        return (search.size < capacity) & any_lane(search.length > reduction)

    basis = jnp.zeros((capacity, *unit.shape), rhs.dtype)
    start = _Search(jnp.uint32(0), basis, basis, unit, 0 * unit, unit, jnp.ones_like(size))
    search = lax.while_loop(unfinished, extend, start)
    return (size * search.solution).reshape(rhs.shape), search.length


def _dot(x: Array, y: Array) -> Array:
    return (x * y).sum(axis=0)
