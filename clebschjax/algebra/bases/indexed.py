"""Bases whose matrices have at most two entries or are diagonal, handled in O(N²)."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.bases.matrices import MatrixBasis
from clebschjax.core.arrays import contract


class Entries(NamedTuple):
    """Matrix `element[i]` has the real or imaginary `value[i]` at (`row[i]`, `column[i]`)."""

    element: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: complex | np.ndarray


class Diagonals(NamedTuple):
    """Matrix `element[i]` is diag(`values[i]`), times 1j in a complex basis."""

    element: np.ndarray
    values: np.ndarray


class IndexedBasis(MatrixBasis):
    """An orthogonal basis of a classical algebra that is closed under †.

    Apart from the `diagonals`, no two matrices share a real or an imaginary entry, so passing
    between coordinates and matrices is a gather in either direction.

    Args:
        name: Identifies the basis.
        size: The size N of the matrices.
        first: The first entry of each matrix that is not among the diagonals.
        second: The second entry of those that have one.
        diagonals: The diagonal matrices that overlap.
    """

    def __init__(
        self,
        name: str,
        size: int,
        first: Sequence[Entries],
        second: Sequence[Entries] = (),
        diagonals: Diagonals | None = None,
    ) -> None:
        self._key, self.size, self._diagonals = name, size, diagonals
        self.is_complex = any(np.iscomplexobj(entries.value) for entries in first)
        self.dim = sum(len(entries.element) for entries in first)
        self.dim += len(diagonals.element) if diagonals else 0
        length = (1 + self.is_complex) * size**2
        self._diagonal = slice(length - size**2, length, size + 1)

        # Where each coordinate finds its entries, and where each entry finds its coordinate.
        self._positions = np.zeros((1 + bool(second), self.dim), np.int32)
        self._weights = np.zeros(self._positions.shape)
        self._owners, self._values = np.zeros(length, np.int32), np.zeros(length)
        for slot, group in enumerate((first, second)):
            for element, row, column, value in group:
                position = np.iscomplexobj(value) * size**2 + row * size + column
                self._positions[slot, element], self._owners[position] = position, element
                self._weights[slot, element] = np.real(value) + np.imag(value)
                self._values[position] = self._weights[slot, element]
        self._squared_norms = np.sum(self._weights**2, axis=0)

        # The diagonal part is computed separately, and appended to what is gathered from.
        if diagonals:
            self._positions[0, diagonals.element] = length + np.arange(len(diagonals.element))
            self._owners[self._diagonal] = self.dim + np.arange(size)
            self._weights[0, diagonals.element] = self._values[self._diagonal] = 1.0
            self._squared_norms[diagonals.element] = np.sum(diagonals.values**2, axis=1)

    @property
    def isospectral(self) -> bool:
        return True

    @cached_property
    def is_skew(self) -> bool:
        (matrix,) = self._combinations(np.random.default_rng(0).uniform(1, 2, (1, self.dim)))
        return np.array_equal(matrix, -matrix.conj().T)

    def array(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        elements = np.arange(self.dim)
        return self._combinations(np.equal.outer(elements[chosen], elements).astype(float))

    def _combinations(self, sources: np.ndarray) -> np.ndarray:
        """As `embed`, in NumPy and for each row."""
        if self._diagonals:
            element, values = self._diagonals
            sources = np.hstack([sources, sources[:, element] @ values])
        parts = (sources[:, self._owners] * self._values).reshape(-1, self.size, self.size)
        return parts[0::2] + 1j * parts[1::2] if self.is_complex else parts

    def embed(self, xi: Array) -> Array:
        if self._diagonals:
            element, values = self._diagonals
            xi = jnp.concatenate([xi, contract(_gather(xi, element), values)])
        return self.unflatten(_gather(xi, self._owners) * self._values.astype(xi.dtype))

    def pair(self, matrix: Array) -> Array:
        entries = self.flatten(matrix)
        if self._diagonals:
            diagonal = contract(entries[self._diagonal], self._diagonals.values.T)
            entries = jnp.concatenate([entries, diagonal])
        first, *second = (
            _gather(entries, positions) * weights.astype(entries.dtype)
            for positions, weights in zip(self._positions, self._weights, strict=True)
        )
        return sum(second, first)

    def to_matrix(self, mu: Array) -> Array:
        return self.embed(mu / self._squared_norms.astype(mu.dtype))

    def coordinates(self, matrix: Array) -> Array:
        paired = self.pair(matrix)
        return paired / self._squared_norms.astype(paired.dtype)


def _gather(values: Array, indices: np.ndarray) -> Array:
    """values[indices], without the index arithmetic that XLA would fold at compile time."""
    chosen = jnp.asarray(values).at[indices]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)
