"""Bases of matrices: passing between coordinates and matrices, and the commutator bracket."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.bases.classical import is_classical
from clebschjax.algebra.numerics import fingerprint, rank, snap, tolerance_of
from clebschjax.algebra.structure import Keyed
from clebschjax.core.arrays import constant_array, contract, product, require_finite

MAX_BASIS_DIM, MAX_BASIS_ENTRIES = 1024, 2**22  # The checks take about their product in operations.
MAX_FORMED_ENTRIES = 2**26  # 1 GB if complex. All of su(256) would take 69 GB.
_ROUNDING = 32 * np.finfo(float).eps  # Less leaves noise in zeros, and more erases constants.


class MatrixBasis(Keyed, ABC):
    """A basis E_i of a real Lie algebra of N×N matrices, which reads as an (n, N, N) array.

    `np.asarray(basis)` forms all the matrices, and `basis[i]` or `basis[i:j]` only those. Either
    returns a copy. `len(basis)` and `basis.shape` form none.

    Attributes:
        dim: The number n of matrices.
        size: Their size N. Unlike an array's `size`, it is not the number of entries.
        is_complex: Whether they have complex entries.
    """

    dim: int
    size: int
    is_complex: bool
    ndim = 3

    def __repr__(self) -> str:
        return f"<{self.dim} matrices of size {self.size}, which np.asarray forms>"

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.dim, self.size, self.size

    def __len__(self) -> int:
        return self.dim

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) and key else [None]
        if isinstance(first, slice):
            return self[first][:, *rest]
        if isinstance(first, int | np.integer):
            return self[[first]][0, *rest]
        if isinstance(key, tuple) or np.ndim(key) > 1:
            return self[:][key]
        chosen = np.arange(self.dim)[key]
        if chosen.size * self.size**2 > MAX_FORMED_ENTRIES:
            raise ValueError(
                f"At most {MAX_FORMED_ENTRIES} entries are formed at once, got {chosen.size} "
                f"matrices of size {self.size}. Take fewer, as in matrices[i] or matrices[i:j]."
            )
        return self.array(chosen.ravel()).reshape(*chosen.shape, self.size, self.size)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("The matrices are formed anew at each call. Leave out copy=False.")
        return np.asarray(self[:], dtype)

    @property
    @abstractmethod
    def isospectral(self) -> bool:
        """Whether the span is gl(N), all that preserves a form J, or the traceless part of one."""

    @property
    def condition(self) -> float:
        """About how much `to_matrix` and `pair` together magnify rounding errors."""
        return 1.0

    @property
    @abstractmethod
    def is_skew(self) -> bool:
        """Whether all the matrices are skew-Hermitian."""

    @abstractmethod
    def array(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The chosen matrices, or all, of shape (count, N, N)."""

    @abstractmethod
    def embed(self, xi: Array) -> Array:
        """The matrix ξ^i E_i."""

    @abstractmethod
    def pair(self, matrix: Array) -> Array:
        """μ_i = Re tr(W† E_i), for any N×N matrix W."""

    @abstractmethod
    def to_matrix(self, mu: Array) -> Array:
        """The W with pair(W) = μ and W† in the algebra, whose spectrum is constant on orbits.

        Where the trace form is degenerate there is no such W, and this is the smallest W
        with pair(W) = μ.
        """

    @abstractmethod
    def coordinates(self, matrix: Array) -> Array:
        """The ξ with embed(ξ) = X, for X in the algebra."""

    def flatten(self, matrix: Any) -> Any:
        """The real entries of matrices along one axis, followed by the imaginary ones if any."""
        flat = matrix.reshape(*matrix.shape[:-2], self.size**2)
        if not self.is_complex:
            return flat.real
        numpy = np if isinstance(flat, np.ndarray) else jnp
        return numpy.concatenate([flat.real, flat.imag], axis=-1)

    def unflatten(self, entries: Array) -> Array:
        """Undo `flatten` for one matrix."""
        parts = entries.reshape(-1, self.size, self.size)
        return jax.lax.complex(parts[0], parts[1]) if self.is_complex else parts[0]


class DenseBasis(MatrixBasis):
    """Any basis, stored entry by entry. Construction checks that it spans a Lie algebra."""

    def __init__(self, value: Any) -> None:
        basis = _checked_matrices(value)
        self._tolerance = tolerance_of(basis)
        self.is_complex = bool(np.any(basis.imag))
        self._basis = basis.astype(complex) if self.is_complex else basis.real.astype(float)
        self.dim, self.size, _ = basis.shape
        self._key = fingerprint(self._basis)
        self._entries = self.flatten(self._basis)

        # Matrices are compared at unit size, so that their scales decide nothing.
        self._scales = np.abs(self._entries).max(axis=1, keepdims=True)
        self._scales[self._scales == 0] = 1.0
        unit = self._entries / self._scales
        self._require_independent(unit)
        self._frame = np.linalg.qr(unit.T)[0].T
        self._dual = self._dual_within(self._frame)
        self._require_closed()

    @cached_property
    def isospectral(self) -> bool:
        # The form J is itself computed, so it gets two more digits of room.
        return is_classical(self._orthonormal(), 100 * self._tolerance)

    @cached_property
    def condition(self) -> float:
        return float(np.sum(self._scales[:, 0] * np.abs(self._trace_dual).max(axis=1)))

    @cached_property
    def is_skew(self) -> bool:
        return np.array_equal(self._basis, -self._basis.conj().swapaxes(1, 2))

    def array(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._basis[chosen]

    def embed(self, xi: Array) -> Array:
        return self.unflatten(contract(xi, self._entries))

    def pair(self, matrix: Array) -> Array:
        return contract(self.flatten(matrix), self._entries.T)

    def to_matrix(self, mu: Array) -> Array:
        return self.unflatten(contract(mu, self._trace_dual))

    def coordinates(self, matrix: Array) -> Array:
        return contract(self.flatten(matrix), self._dual.T)

    def constants(self) -> np.ndarray:
        """The structure constants, with what is only rounding error removed."""
        basis, c = self._basis, np.empty((self.dim,) * 3)
        reach = np.abs(self._dual).max(axis=1)
        for i, matrix in enumerate(basis):
            noise = _ROUNDING * self._scales[i] * self._scales * reach
            c[i] = snap(self.flatten(matrix @ basis - basis @ matrix) @ self._dual.T, noise)
        return (c - c.swapaxes(0, 1)) / 2

    @cached_property
    def _trace_dual(self) -> np.ndarray:
        adjoints = self.flatten(self._orthonormal().conj().swapaxes(1, 2))
        invertible = self.isospectral or rank(self._frame @ adjoints.T, self._tolerance) == self.dim
        return self._dual_within(adjoints) if invertible else self._dual

    def _orthonormal(self) -> np.ndarray:
        parts = self._frame.reshape(self.dim, -1, self.size, self.size)
        return parts[:, 0] + 1j * parts[:, 1] if self.is_complex else parts[:, 0]

    def _dual_within(self, span: np.ndarray) -> np.ndarray:
        """The combinations D_i of the rows of `span` with Re tr(D_i† E_j) = δ_ij."""
        dual = np.linalg.solve(span @ (self._entries / self._scales).T, span) / self._scales
        return snap(dual, _ROUNDING / 8 * np.abs(dual).max(axis=1, keepdims=True))

    def _require_independent(self, unit: np.ndarray) -> None:
        if rank(unit, self._tolerance) < self.dim:
            weights = np.abs(np.linalg.svd(np.linalg.qr(unit.T, mode="r"))[2][-1])
            involved = np.flatnonzero(weights > 1e-6).tolist()  # Of a unit vector, for the message.
            raise ValueError(
                "The matrices are linearly dependent over the reals: a combination of those at "
                f"{involved} is zero. Leave one of them out."
            )

    def _require_closed(self) -> None:
        unit = self._basis / self._scales[:, :, None]

        def excess(matrix: np.ndarray) -> np.ndarray:
            commutators = self.flatten(matrix @ unit - unit @ matrix)
            return np.abs(commutators - commutators @ self._frame.T @ self._frame).max(axis=1)

        # A random combination exposes every matrix whose commutators leave the span.
        probe = np.tensordot(np.random.default_rng(0).uniform(1, 2, self.dim), unit, 1)
        i = int(excess(probe).argmax())
        outside = excess(unit[i])
        if outside.max() > self._tolerance:
            i, j = sorted((i, int(outside.argmax())))
            raise ValueError(
                f"The matrices do not close under the commutator: [basis[{i}], basis[{j}]] is "
                f"not a real combination of them (relative distance {outside.max():.3g}). Add "
                "the missing matrices, or multiply Hermitian generators by 1j."
            )


def _checked_matrices(value: Any) -> np.ndarray:
    basis = constant_array(value, "The basis")
    if basis.ndim != 3 or basis.shape[1] != basis.shape[2] or basis.size == 0:
        raise ValueError(
            f"The basis must be n ≥ 1 square matrices, of shape (n, N, N), got {basis.shape}."
        )
    if len(basis) > MAX_BASIS_DIM or basis.size > MAX_BASIS_ENTRIES:
        raise ValueError(
            f"A basis is limited to {MAX_BASIS_DIM} matrices and {MAX_BASIS_ENTRIES} entries in "
            f"all, got shape {basis.shape}. The families in cj.algebras (su, so, ...) go further."
        )
    require_finite(basis, "The basis")
    return basis


def commutator(a: Array, b: Array) -> Array:
    """AB − BA."""
    return product(a, b) - product(b, a)


@dataclass(frozen=True)
class Commutator:
    """The bracket of a matrix algebra, by matrix products."""

    basis: MatrixBasis

    @property
    def dim(self) -> int:
        return self.basis.dim

    def bracket(self, x: Array, y: Array) -> Array:
        return self.basis.coordinates(commutator(self.basis.embed(x), self.basis.embed(y)))

    def coadjoint(self, x: Array, mu: Array) -> Array:
        return self.basis.pair(commutator(self.basis.embed(x).conj().T, self.basis.to_matrix(mu)))

    def constants(self) -> np.ndarray:
        return DenseBasis(self.basis.array()).constants()
