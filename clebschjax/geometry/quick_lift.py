"""A lift in closed form, for the ordinary states of algebras on which the paper's method is exact.

There the elements that commute with q are the Tq, for the T that commute with ad. So the q over μ
are those with ⟨μ, Tq⟩ = 0, which is linear in q, and M(q, p) = μ is then linear in p. Unlike the
search in `lift`, this has no loop, but it declines degenerate states.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.bases.balance import balance
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import contract, product
from clebschjax.geometry.lift import commuting_matrices

_CANDIDATES = 4  # Random q, of which the most regular is taken. Each lengthens every segment.
_MAX_CANCELLATION = 256  # M(q, p) may lose 8 bits. Less hands more runs to the slower scheme.


class QuickLift:
    """The lift for M(q, p) = −ad*_q p, on an algebra whose constants are of order one."""

    def __init__(self, algebra: LieAlgebra) -> None:
        self._algebra = algebra
        self._commuting = commuting_matrices(balance(algebra))
        self._candidates = np.random.default_rng(0).normal(size=(_CANDIDATES, algebra.dim))

    @staticmethod
    def suits(algebra: LieAlgebra) -> bool:
        """Whether the basis is within a factor of 4 of the balanced one, as `_lift` assumes."""
        balanced = balance(algebra)
        return not balanced.stretch.any() and np.abs(balanced.exponents).max() <= 2

    def __call__(self, mu: Array) -> tuple[Array, Array, Array]:
        """q, p and whether they are a good lift of a μ whose size is near one."""
        lift = jax.custom_jvp(self._lift)
        lift.defjvp(self._follow)
        return lift(mu)

    def _follow(self, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
        """The derivative is the smallest change of (q, p) that follows μ."""
        q, p, good = self(*primals)
        c = self._algebra.structure_constants
        jacobian = jnp.concatenate(
            [contract(p, c.transpose(2, 1, 0)), contract(q, c.swapaxes(0, 1)).T]
        )
        dq, dp = jnp.split(_least_norm(jacobian, jacobian, tangents[0]), 2)
        return (q, p, good), (dq, dp, np.zeros((), jax.dtypes.float0))

    def _lift(self, mu: Array) -> tuple[Array, Array, Array]:
        eps = jnp.finfo(mu.dtype).eps
        normals, lengths = _orthogonalized(contract(mu, self._commuting.transpose(2, 0, 1)))

        def over_mu(q: Array) -> Array:
            for normal, length in zip(normals, lengths, strict=True):
                q -= _dot(q, normal) / length * normal
            return q

        def regularity(q: Array) -> Array:
            _, volumes = _orthogonalized(self._centralizer(q))
            killing = _dot(q, contract(q, self._algebra.killing_form))
            return jnp.abs(killing) * jnp.prod(volumes) / _dot(q, q) ** (len(volumes) + 1)

        candidates = jax.vmap(over_mu)(jnp.asarray(self._candidates, mu.dtype))
        scores = jax.vmap(regularity)(candidates)
        q, best = candidates[0], scores[0]
        for candidate, score in zip(candidates[1:], scores[1:], strict=True):
            q, best = jnp.where(score > best, candidate, q), jnp.maximum(score, best)
        q = over_mu(q / jnp.sqrt(_dot(q, q)))

        # The centralizer spans what the range of p ↦ M(q, p) lacks.
        momentum = contract(q, self._algebra.structure_constants.swapaxes(0, 1)).T
        p = _least_norm(momentum, jnp.concatenate([momentum, self._centralizer(q)]), mu)

        # 16 roundings, as the search in `lift` reaches on these algebras.
        exact = jnp.abs(mu - self.momentum(q, p)).sum() < 16 * eps * jnp.abs(mu).sum()
        # Where the conditions on q become dependent, M is not a submersion, and the derivative
        # loses digits as 1/lengths. A state that is declined costs only the slower scheme.
        return q, p, exact & (jnp.min(lengths) > eps**0.4) & self.is_accurate(q, p)

    def momentum(self, q: Array, p: Array) -> Array:
        return -self._algebra.coadjoint(q, p)

    def is_accurate(self, q: Array, p: Array) -> Array:
        """Whether M(q, p) cancels few digits, and has not shrunk far below one."""
        weights = np.abs(self._algebra.structure_constants).sum(axis=0)
        terms = _dot(contract(jnp.abs(q), weights), jnp.abs(p))
        return 1 + terms < _MAX_CANCELLATION * jnp.abs(self.momentum(q, p)).sum()

    def _centralizer(self, q: Array) -> Array:
        return contract(q, self._commuting.transpose(1, 0, 2))


@lru_cache(maxsize=64)
def quick_lift(algebra: LieAlgebra) -> QuickLift:
    return QuickLift(algebra)


def _dot(x: Array, y: Array) -> Array:
    return (x * y).sum()


def _orthogonalized(rows: Array) -> tuple[list[Array], Array]:
    """Gram–Schmidt without normalizing: the new rows, and their squared lengths."""
    normals: list[Array] = []
    lengths: list[Array] = []
    for row in rows:
        for normal, length in zip(normals, lengths, strict=True):
            row -= _dot(row, normal) / length * normal
        normals.append(row)
        lengths.append(_dot(row, row))
    return normals, jnp.stack(lengths)


def _least_norm(matrix: Array, spanning: Array, rhs: Array) -> Array:
    """The least x with x·matrix = rhs. `spanning` is the matrix, with rows added to full rank."""
    factors = _factorized(product(spanning.T, spanning))
    x = contract(_solved(factors, rhs), matrix.T)
    return x + contract(_solved(factors, rhs - contract(x, matrix)), matrix.T)


def _factorized(matrix: Array) -> list[tuple[Array, Array]]:
    """LDLᵀ of a definite matrix, as the inverse pivots and the columns below them."""
    factors = []
    while len(matrix):
        inverse, column = 1 / matrix[0, 0], matrix[1:, 0]
        factors.append((inverse, inverse * column))
        matrix = matrix[1:, 1:] - (inverse * column)[:, None] * column
    return factors


def _solved(factors: list[tuple[Array, Array]], rhs: Array) -> Array:
    (inverse, column), *rest = factors
    if not rest:
        return inverse * rhs
    tail = _solved(rest, rhs[1:] - column * rhs[0])
    return jnp.concatenate([inverse * rhs[:1] - _dot(column, tail), tail])
