"""An algebra in a well-conditioned basis, with the components that share a unit."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from clebschjax.algebra.bases.balance import balance
from clebschjax.algebra.blocks import split_into
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.products import direct_sum, power
from clebschjax.algebra.structure import Table

# Balancing takes about n⁵ operations, so a larger algebra keeps the basis that it came in.
_MAX_BALANCED_DIM = 40


class _Block(NamedTuple):
    """A run of components that changes as `count` vectors, each by one matrix or not at all."""

    size: int
    change: np.ndarray | None
    inverse: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Basis:
    """A change of basis, and what the structure constants say of the new components.

    Attributes:
        algebra: The algebra in the new basis.
        groups: For each component, the number of its unit. The Π and the Γ of a top have two.
            The factors of a power share theirs.
        summands: For each component, the number of the direct summand that it lies in.
        condition: The condition number of the change, apart from exact scalings.
        noise: The relative error of the new structure constants.
    """

    algebra: LieAlgebra
    blocks: tuple[_Block, ...]
    groups: np.ndarray
    summands: np.ndarray
    condition: float = 1.0
    noise: float = 0.0

    def state(self, mu: Array) -> Array:
        """The new components of a state."""
        return self._applied([block.change for block in self.blocks], mu)

    def original(self, mu: Array) -> Array:
        """Undo `state`."""
        return self._applied([block.inverse for block in self.blocks], mu)

    def element(self, xi: Array) -> Array:
        """The new components of an element of the algebra, such as Dh."""
        return self._applied([None if x is None else x.T for *_, x in self.blocks], xi)

    def _applied(self, matrices: list[np.ndarray | None], vector: Array) -> Array:
        if all(matrix is None for matrix in matrices):
            return vector
        parts = split_into(vector, [block.size for block in self.blocks])
        for k, x in enumerate(matrices):
            if x is not None:
                parts[k] = (parts[k].reshape(-1, len(x)) @ x.T.astype(vector.dtype)).ravel()
        return jnp.concatenate(parts)


@lru_cache(maxsize=64)
def basis_of(algebra: LieAlgebra) -> Basis:
    if algebra.power_of is not None:
        return _of_power(basis_of(algebra.power_of[0]), algebra.power_of[1])
    if algebra.summands is not None:
        return _of_sum(list(map(basis_of, algebra.summands)))
    n = algebra.dim
    if n > _MAX_BALANCED_DIM:
        return Basis(algebra, (_Block(n, None, None),), np.zeros(n, int), np.zeros(n, int))
    balanced = balance(algebra)
    # μ_k drives μ_i wherever c_ij^k is not zero. Components that drive each other share a unit.
    drives = np.abs(balanced.c).max(axis=1) > balanced.tolerance
    groups, summands = (connected_components(drives, connection=x)[1] for x in ("strong", "weak"))
    if not balanced.stretch.any() and not np.ptp(balanced.exponents):
        return Basis(algebra, (_Block(n, None, None),), groups, summands, noise=balanced.noise)
    scales, stretching = np.exp2(balanced.exponents), balanced.stretching()
    block = _Block(n, stretching * scales, balanced.stretching(-1) / scales[:, None])
    rebased = LieAlgebra._assemble(Table(balanced.c), algebra.name, None)
    condition = float(np.linalg.cond(stretching))
    return Basis(rebased, (block,), groups, summands, condition, balanced.noise)


def _of_power(factor: Basis, count: int) -> Basis:
    first, *others = factor.blocks
    blocks = factor.blocks * count if others else (first._replace(size=first.size * count),)
    summands = np.add.outer(np.arange(count) * (factor.summands.max() + 1), factor.summands)
    algebra, groups = power(factor.algebra, count), np.tile(factor.groups, count)
    return Basis(algebra, blocks, groups, summands.ravel(), factor.condition, factor.noise)


def _of_sum(parts: list[Basis]) -> Basis:
    return Basis(
        direct_sum(*(part.algebra for part in parts)),
        tuple(block for part in parts for block in part.blocks),
        renumbered([part.groups for part in parts]),
        renumbered([part.summands for part in parts]),
        max(part.condition for part in parts),
        max(part.noise for part in parts),
    )


def renumbered(labels: list[np.ndarray]) -> np.ndarray:
    """Lists of labels, one after another, with no label shared between two of them."""
    firsts = np.cumsum([0, *(part.max() + 1 for part in labels[:-1])])
    return np.concatenate([part + first for part, first in zip(labels, firsts, strict=True)])
