"""The Casimirs of any algebra, in the forms that a projection needs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.algebra.bases.matrices import MatrixBasis
from clebschjax.algebra.blocks import split_into
from clebschjax.core.arrays import larger, product
from clebschjax.methods.projection.newton import (
    Metric,
    Normal,
    Target,
    dot,
    newton_move,
    rate_along,
    size_of_terms,
)


class Casimirs(ABC):
    """So many functions of a state of some dimension. They compare by value."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Their number, and the dimension."""

    @abstractmethod
    def values(self, mu: Array, metric: Metric) -> tuple[Array, Array]:
        """Their values, and the sizes of their terms."""

    @abstractmethod
    def rates(self, mu: Array, force: Array) -> Array:
        """How fast a force changes them."""

    @abstractmethod
    def restore(
        self, mu: Array, metric: Metric, target: Target, gradient: Array, limit: Array
    ) -> tuple[Array, Array]:
        """One of Newton's moves to their levels, and the part of a gradient along those."""


@dataclass(frozen=True)
class Functions(Casimirs):
    """A few Casimirs, each of which gives its value and its gradient."""

    dim: int
    functions: tuple[Callable[[Array], tuple[Array, Array]], ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.functions), self.dim

    def values(self, mu: Array, metric: Metric) -> tuple[Array, Array]:
        pairs = [function(mu) for function in self.functions]
        terms = [size_of_terms(gradient, metric) for _, gradient in pairs]
        return jnp.array([value for value, _ in pairs], mu.dtype), jnp.array(terms, mu.dtype)

    def rates(self, mu: Array, force: Array) -> Array:
        return jnp.array([rate_along(f(mu)[1], force) for f in self.functions], mu.dtype)

    def restore(
        self, mu: Array, metric: Metric, target: Target, gradient: Array, limit: Array
    ) -> tuple[Array, Array]:
        move, normals = jnp.zeros_like(mu), list[Normal]()
        for function, level, uncertainty in zip(self.functions, *target, strict=True):
            value, own = function(mu)
            excess, terms = value - level + dot(own, move), size_of_terms(own, metric)
            for normal in normals:
                own = normal.removed_from(own)
            noise = uncertainty + jnp.finfo(mu.dtype).eps * larger(terms, jnp.abs(level))
            part, normal = newton_move(own, excess, terms, noise, metric, limit)
            move, gradient = move + part, normal.removed_from(gradient)
            normals.append(normal)
        return move, gradient


@dataclass(frozen=True)
class Spectrum(Casimirs):
    """The eigenvalues of a skew-Hermitian matrix, which stay well conditioned at any size.

    Where two of them meet they have no derivative, so neither has their correction.
    """

    basis: MatrixBasis

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.size, self.basis.dim

    def values(self, mu: Array, metric: Metric) -> tuple[Array, Array]:
        values, _ = self._eigensystem(mu)
        return values, jnp.full_like(values, 4 * jnp.abs(values).max())

    def rates(self, mu: Array, force: Array) -> Array:
        matrix = self._hermitian(lax.stop_gradient(force))
        rates = self._diagonal(self._eigensystem(mu)[1], matrix)
        rounding = jnp.finfo(mu.dtype).eps * jnp.abs(matrix).sum(axis=0).max()
        return jnp.where(jnp.abs(rates) <= 8 * rounding, 0, rates)

    def restore(
        self, mu: Array, metric: Metric, target: Target, gradient: Array, limit: Array
    ) -> tuple[Array, Array]:
        values, vectors = self._eigensystem(mu)
        excess, size = lax.stop_gradient(values - target.level), jnp.abs(values).max()
        noise = target.uncertainty + 4 * jnp.finfo(mu.dtype).eps * size
        wanted = (jnp.abs(excess) > noise) & (jnp.abs(excess) <= self.basis.size * limit * size)
        move = self.basis.pair(self._skew(vectors, jnp.where(wanted, -excess, 0)))
        across = self._diagonal(vectors, self._times_i(self.basis.embed(gradient)))
        return move, gradient - self.basis.coordinates(self._skew(vectors, across))

    def _eigensystem(self, mu: Array) -> tuple[Array, Array]:
        return jnp.linalg.eigh(self._hermitian(lax.stop_gradient(mu)))

    def _hermitian(self, mu: Array) -> Array:
        return self._times_i(self.basis.to_matrix(mu))

    @staticmethod
    def _times_i(matrix: Array) -> Array:
        return lax.complex(-matrix.imag, matrix.real)

    @staticmethod
    def _diagonal(vectors: Array, matrix: Array) -> Array:
        return (vectors.conj() * product(matrix, vectors)).real.sum(axis=0)

    def _skew(self, vectors: Array, values: Array) -> Array:
        """The matrix W for which iW has these eigenvectors and eigenvalues."""
        scaled = vectors * values[None].astype(vectors.dtype)
        matrix = -self._times_i(product(scaled, vectors.conj().T))
        return matrix if self.basis.is_complex else matrix.real


@dataclass(frozen=True)
class OfPower(Casimirs):
    """Those of each factor by itself, at a cost linear in their number."""

    factor: Casimirs
    count: int

    @property
    def shape(self) -> tuple[int, int]:
        number, dim = self.factor.shape
        return self.count * number, self.count * dim

    def values(self, mu: Array, metric: Metric) -> tuple[Array, Array]:
        return self._by_factor(self.factor.values, mu, metric)

    def rates(self, mu: Array, force: Array) -> Array:
        return self._by_factor(self.factor.rates, mu, force)

    def restore(
        self, mu: Array, metric: Metric, target: Target, gradient: Array, limit: Array
    ) -> tuple[Array, Array]:
        restore = partial(self.factor.restore, limit=limit)
        return self._by_factor(restore, mu, metric, target, gradient)

    def _by_factor(self, function: Callable[..., Any], *arrays: Any) -> Any:
        rows = jax.tree.map(lambda x: x.reshape(self.count, len(x) // self.count), arrays)
        return jax.tree.map(jnp.ravel, jax.vmap(function)(*rows))


@dataclass(frozen=True)
class OfSum(Casimirs):
    """Those of each summand by itself."""

    summands: tuple[Casimirs, ...]

    @property
    def shape(self) -> tuple[int, int]:
        numbers, dims = self._sizes
        return sum(numbers), sum(dims)

    def values(self, mu: Array, metric: Metric) -> tuple[Array, Array]:
        return _joined([x.values(*own) for x, own in self._parts(mu, metric)])

    def rates(self, mu: Array, force: Array) -> Array:
        return _joined([x.rates(*own) for x, own in self._parts(mu, force)])

    def restore(
        self, mu: Array, metric: Metric, target: Target, gradient: Array, limit: Array
    ) -> tuple[Array, Array]:
        targets = map(Target, *(split_into(x, self._sizes[0]) for x in target))
        parts = zip(self._parts(mu, metric, gradient), targets, strict=True)
        return _joined([x.restore(m, w, goal, g, limit) for (x, (m, w, g)), goal in parts])

    @property
    def _sizes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(zip(*(summand.shape for summand in self.summands), strict=True))

    def _parts(self, *arrays: Any) -> list[tuple[Casimirs, Any]]:
        """Each summand, with its part of some arrays that are as long as the state."""
        leaves, tree = jax.tree.flatten(arrays)
        parts = zip(*(split_into(x, self._sizes[1]) for x in leaves), strict=True)
        return list(zip(self.summands, (jax.tree.unflatten(tree, x) for x in parts), strict=True))


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
