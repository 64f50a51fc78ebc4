"""A matrix-free linear solver: GMRES in its simpler, adaptive form.

It keeps an orthonormal basis of the images A·v of the directions v, so the least-squares problem
needs no factorization (Jiránek, Rozložník and Gutknecht, SIAM J. Matrix Anal. Appl. 30, 2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.masked import repeat

# A system up to the first size gets a full basis, and so is solved exactly. Any other gets a short
# one, and relies on being restarted by Newton's iteration.
_FULL_BASIS, _SHORT_BASIS = 96, 24


class _Search(NamedTuple):
    """The directions and images so far, the next direction, and the solution with its residual."""

    size: Array
    basis: Array
    candidate: Array
    solution: Array
    residual: Array
    length: Array


def gmres(
    operator: Callable[[Array], Array], rhs: Array, size: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Solve operator(x) = rhs, until the residual is below the tolerance.

    Args:
        operator: A linear map.
        rhs: The right-hand side.
        size: The sum of its absolute values. The system is solved at unit size, so that no square
            overflows or vanishes.
        tolerance: In the same measure.

    Returns:
        The solution, and the factor by which the residual fell.
    """
    unit = jnp.where(size > 0, rhs * (1 / size), 0)
    capacity = rhs.size if rhs.size <= _FULL_BASIS else _SHORT_BASIS
    # Rounding in the basis stalls the last digits, which Newton's next iteration finds anyway.
    reduction = jnp.maximum(tolerance / size, jnp.finfo(rhs.dtype).eps ** 0.75)

    def extend(search: _Search) -> _Search:
        def orthogonalize(state: tuple[Array, Array]) -> tuple[Array, Array]:
            j, pair = state
            row = lax.dynamic_index_in_dim(search.basis, j, keepdims=False)
            return j + 1, pair - _dot(pair[1], row[1]) * row

        pair = jnp.stack([search.candidate, operator(search.candidate)])
        _, pair = lax.while_loop(lambda x: x[0] < search.size, orthogonalize, (jnp.uint32(0), pair))
        norm = jnp.sqrt(_dot(pair[1], pair[1]))
        direction, image = pair = jnp.where(
            (search.length > reduction) & (norm > 0), pair * (1 / norm), 0
        )

        overlap = _dot(search.residual, image)
        residual = search.residual - overlap * image
        length = jnp.sqrt(rhs.size * _dot(residual, residual))
        return _Search(
            size=search.size + 1,
            basis=lax.dynamic_update_index_in_dim(search.basis, pair, search.size, 0),
            # A residual that has hardly moved is no new direction, but the last image is.
            candidate=jnp.where(length < 0.9 * search.length, residual, image),
            solution=search.solution + overlap * direction,
            residual=residual,
            length=jnp.where(search.length > reduction, length, search.length),
        )

    basis = jnp.zeros((capacity, 2, *rhs.shape), rhs.dtype)
    start = _Search(jnp.uint32(0), basis, unit, jnp.zeros_like(rhs), unit, jnp.ones_like(size))
    search = repeat(lambda x: (x.size < capacity) & (x.length > reduction), extend, start)
    return size * search.solution, search.length


def _dot(x: Array, y: Array) -> Array:
    return (x * y).sum()
