"""How a bracket is computed: the interface, and its implementation by a table of constants."""

from collections.abc import Hashable
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.numerics import fingerprint
from clebschjax.core.arrays import contract

MAX_TABLE_DIM = 32
"""Up to this dimension a table of constants is the fastest way to compute any bracket."""


def termwise(table: np.ndarray, x: Array, y: Array) -> Array:
    """Σ_ij table[i, j, k] x_i y_j from the nonzero terms alone, with the components last."""
    xs, ys = jnp.unstack(x, axis=-1), jnp.unstack(y, axis=-1)

    def component(terms: np.ndarray) -> Array:
        products = (float(terms[i, j]) * xs[i] * ys[j] for i, j in np.argwhere(terms))
        return sum(products, jnp.zeros_like(xs[0] * ys[0]))

    return jnp.stack([component(terms) for terms in table.transpose(2, 0, 1)], axis=-1)


class Structure(Protocol):
    """The bracket of a Lie algebra. Implementations are hashable and compare by value."""

    @property
    def dim(self) -> int:
        """The dimension n."""

    def bracket(self, x: Array, y: Array) -> Array:
        """[x, y], for two (n,) arrays of one dtype."""

    def coadjoint(self, x: Array, mu: Array) -> Array:
        """ad*_x μ, for two (n,) arrays of one dtype."""

    def constants(self) -> np.ndarray:
        """The (n, n, n) structure constants."""


class Keyed:
    """Equality and hashing by a key, for objects that hold arrays."""

    _key: Hashable

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Keyed):
            return NotImplemented
        return type(other) is type(self) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Table(Keyed):
    """A bracket given by its structure constants."""

    def __init__(self, c: np.ndarray) -> None:
        self.dim = len(c)
        self._c = c
        self._key = fingerprint(c)
        self._bracket = _Bilinear(c)
        self._coadjoint = _Bilinear(c.swapaxes(1, 2))

    def bracket(self, x: Array, y: Array) -> Array:
        return self._bracket(x, y)

    def coadjoint(self, x: Array, mu: Array) -> Array:
        return self._coadjoint(x, mu)

    def constants(self) -> np.ndarray:
        return self._c


class _Bilinear:
    """The map (x, y) ↦ Σ_ij table[i, j, k] x_i y_j. A large sparse table keeps only its terms."""

    def __init__(self, table: np.ndarray) -> None:
        n = len(table)
        width = int(np.count_nonzero(table, axis=(0, 1)).max())
        # A gathered term costs several terms of a dense product, so it must skip 7 in 8.
        self._sparse = n > MAX_TABLE_DIM and 8 * width < n * n
        self._table = table
        if self._sparse:
            # Each output lists its nonzero terms first, and is padded with terms that are zero.
            flat = table.reshape(n * n, n)
            terms = np.argsort(flat == 0, axis=0, kind="stable")[:width]
            self._left, self._right = np.divmod(terms, n)
            self._table = np.take_along_axis(flat, terms, axis=0)

    def __call__(self, x: Array, y: Array) -> Array:
        if self._sparse:
            return (x[self._left] * y[self._right] * self._table.astype(x.dtype)).sum(axis=0)
        return contract(y, contract(x, self._table))
