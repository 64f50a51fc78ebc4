"""Canonical spaces on which an algebra acts, with a lift that is linear in μ.

In each, an element x of the algebra moves q by a representation and p by its dual, and the
momentum map M(q, p) then moves by −ad*_x μ. The lift keeps q fixed and solves for p.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import combinations, islice
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.bases.balance import balance
from clebschjax.algebra.bases.matrices import MatrixBasis
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.numerics import rank, snap
from clebschjax.algebra.products import by_factor, is_termwise, smallest_factor
from clebschjax.algebra.structure import termwise
from clebschjax.core.arrays import contract, product


class Realization(ABC):
    """A space of pairs (q, p), each a real vector.

    Attributes:
        size: The length of q, and of p.
    """

    size: int

    @abstractmethod
    def lift(self, mu: Array) -> tuple[Array, Array]:
        """The fixed q, and a p with M(q, p) = μ."""

    @abstractmethod
    def momentum(self, q: Array, p: Array) -> Array:
        """M(q, p)."""

    @abstractmethod
    def momentum_at_rest(self, p: Array) -> Array:
        """M(q, p) at the fixed q."""

    @abstractmethod
    def act(self, x: Array, q: Array, p: Array) -> tuple[Array, Array]:
        """The velocity of (q, p) under the Hamiltonian ⟨M, x⟩."""

    def reaches(self, mu: Array) -> Array:
        """Whether μ is a value of M."""
        return jnp.array(True)


class AdjointCopies(Realization):
    """The paper's T*g, in as many copies as a linear lift needs: M = −Σ ad*_q p. Two, as a rule."""

    def __init__(self, algebra: LieAlgebra) -> None:
        self._algebra = algebra
        self._frame = _frame(algebra)
        self.size = self._frame.q.size

    def lift(self, mu: Array) -> tuple[Array, Array]:
        return jnp.asarray(self._frame.q.ravel(), mu.dtype), contract(mu, self._frame.lift)

    def momentum(self, q: Array, p: Array) -> Array:
        return -jax.vmap(self._algebra.coadjoint)(*self._copies(q, p)).sum(axis=0)

    def momentum_at_rest(self, p: Array) -> Array:
        return contract(p, self._frame.momentum)

    def act(self, x: Array, q: Array, p: Array) -> tuple[Array, Array]:
        qs, ps = self._copies(q, p)
        dq = jax.vmap(self._algebra.bracket, (None, 0))(x, qs)
        dp = -jax.vmap(self._algebra.coadjoint, (None, 0))(x, ps)
        return dq.ravel(), dp.ravel()

    def reaches(self, mu: Array) -> Array:
        if self._frame.complete:
            return super().reaches(mu)
        missed = jnp.abs(mu - self.momentum_at_rest(self.lift(mu)[1])).sum()
        # The lift may lose a quarter of the digits. What misses by more is not in M's range.
        return missed <= jnp.finfo(mu.dtype).eps ** 0.75 * jnp.abs(mu).sum()

    def _copies(self, q: Array, p: Array) -> tuple[Array, Array]:
        return q.reshape(self._frame.q.shape), p.reshape(self._frame.q.shape)


@dataclass(frozen=True, eq=False)
class _Frame:
    """Fixed points q, the matrix of p ↦ M(q, p) and its inverse, and whether M is onto."""

    q: np.ndarray
    momentum: np.ndarray
    lift: np.ndarray
    complete: bool


@lru_cache(maxsize=64)
def _frame(algebra: LieAlgebra) -> _Frame:
    """The fewest q that reach every μ that any (q, p) reach, chosen in a well-conditioned basis."""
    balanced, n = balance(algebra), algebra.dim
    rng = np.random.default_rng(0)

    def momentum(c: np.ndarray, q: np.ndarray) -> np.ndarray:
        return np.einsum("ijk,aj->aki", c, q).reshape(-1, n)

    reach = rank(momentum(balanced.c, np.eye(n)), balanced.tolerance)

    def quality(q: np.ndarray) -> float:
        values = np.linalg.svd(momentum(balanced.c, q), compute_uv=False)
        return values[reach - 1] / values[0] if values[0] > 0 else float(reach == 0)

    # Too few copies have the quality of rounding, and enough have one far above it.
    copies = next(k for k in range(1, n + 1) if k == n or quality(rng.normal(size=(k, n))) > 1e-5)
    # Basis vectors keep the blocks of μ apart in p, so that a small one stays accurate.
    plain = max(map(np.array, islice(combinations(np.eye(n), copies), 100)), key=quality)
    generic = max(rng.normal(size=(30, copies, n)) / np.sqrt(n), key=quality)
    q = plain if quality(plain) > quality(generic) / 2 else generic

    left, values, right = np.linalg.svd(momentum(balanced.c, q), full_matrices=False)
    inverse = (right[:reach].T / values[:reach] @ left[:, :reach].T).reshape(n, copies, n)
    inverse = snap(inverse, 1e-14 * np.abs(inverse).max())  # The SVD's rounding fills its zeros.
    change = balanced.stretching() * 2.0**balanced.exponents
    lift = (np.tensordot(change.T, inverse, 1) @ np.linalg.inv(change).T).reshape(n, -1)
    # Scaling q and p in opposite ways leaves M alone, and brings q to the size of one.
    unit = 2.0 ** np.round(np.log2(np.abs(q @ change).max()))
    q = q @ change / unit
    return _Frame(q, momentum(algebra.structure_constants, q), lift * unit, reach == n)


class MatrixPairs(Realization):
    """T*Mat(N), with M = the pairing of W = P·Q† with the basis, and Q = I at the lift."""

    def __init__(self, algebra: LieAlgebra) -> None:
        self._basis = basis = cast(MatrixBasis, algebra.matrices)
        self.size = (1 + basis.is_complex) * basis.size**2

    def lift(self, mu: Array) -> tuple[Array, Array]:
        basis = self._basis
        identity = jnp.eye(basis.size, dtype=mu.dtype)
        return basis.flatten(identity), basis.flatten(basis.to_matrix(mu))

    def momentum(self, q: Array, p: Array) -> Array:
        basis = self._basis
        return basis.pair(product(basis.unflatten(p), basis.unflatten(q).conj().T))

    def momentum_at_rest(self, p: Array) -> Array:
        return self._basis.pair(self._basis.unflatten(p))

    def act(self, x: Array, q: Array, p: Array) -> tuple[Array, Array]:
        basis = self._basis
        generator = basis.embed(x)
        dq = product(generator, basis.unflatten(q))
        dp = -product(generator.conj().T, basis.unflatten(p))
        return basis.flatten(dq), basis.flatten(dp)


class _Repeated(Realization):
    """The realization of a power g^N that has one realization of g for each factor."""

    def __init__(self, factor: Realization, count: int) -> None:
        self._factor, self._count = factor, count
        self.size = count * factor.size

    def lift(self, mu: Array) -> tuple[Array, Array]:
        return by_factor(self._factor.lift, self._count, mu)

    def momentum(self, q: Array, p: Array) -> Array:
        return by_factor(self._factor.momentum, self._count, q, p)

    def momentum_at_rest(self, p: Array) -> Array:
        return by_factor(self._factor.momentum_at_rest, self._count, p)

    def act(self, x: Array, q: Array, p: Array) -> tuple[Array, Array]:
        return by_factor(self._factor.act, self._count, x, q, p)

    def reaches(self, mu: Array) -> Array:
        return jnp.all(by_factor(self._factor.reaches, self._count, mu))


class _AdjointField(Realization):
    """`AdjointCopies` for each of many factors, with each nonzero term taken for all at once."""

    def __init__(self, algebra: LieAlgebra, count: int) -> None:
        self._c, self._frame, self._count = algebra.structure_constants, _frame(algebra), count
        self.size = self._frame.q.size * count

    def lift(self, mu: Array) -> tuple[Array, Array]:
        q = self._frame.q.astype(mu.dtype)
        return jnp.broadcast_to(q, (self._count, *q.shape)).ravel(), self._map(self._frame.lift, mu)

    def momentum(self, q: Array, p: Array) -> Array:
        copies = termwise(self._c.swapaxes(1, 2), self._copies(q), self._copies(p))
        return -reduce(jnp.add, jnp.unstack(copies, axis=1)).ravel()

    def momentum_at_rest(self, p: Array) -> Array:
        return self._map(self._frame.momentum, p)

    def act(self, x: Array, q: Array, p: Array) -> tuple[Array, Array]:
        xs, qs, ps = map(self._copies, (x, q, p))
        return termwise(self._c, xs, qs).ravel(), termwise(-self._c.swapaxes(1, 2), xs, ps).ravel()

    def _copies(self, vector: Array) -> Array:
        return vector.reshape(self._count, -1, len(self._c))

    def _map(self, table: np.ndarray, vector: Array) -> Array:
        """The part of each factor, times a matrix."""
        rows = vector.reshape(self._count, -1)
        return termwise(table[:, None], rows, jnp.ones((1, 1), rows.dtype)).ravel()


def factorwise(realize: Callable[[LieAlgebra], Realization], algebra: LieAlgebra) -> Realization:
    """Realize an algebra, or each factor of it if it is a power."""
    if algebra.power_of is None:
        return realize(algebra)
    base, count = algebra.power_of
    if realize is AdjointCopies and is_termwise(base, count) and _frame(base).complete:
        return _AdjointField(base, count)
    return _Repeated(factorwise(realize, base), count)


def has_matrix_pairs(algebra: LieAlgebra) -> bool:
    """Whether Gauss–Legendre on `MatrixPairs` keeps the coadjoint orbits of an algebra."""
    basis = smallest_factor(algebra).matrices
    return basis is not None and basis.isospectral
