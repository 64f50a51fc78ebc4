"""New algebras from old: direct sums, powers and semidirect products."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from clebschjax.algebra.bases.matrices import MAX_BASIS_ENTRIES
from clebschjax.algebra.lie_algebra import Casimir, LieAlgebra, checked_casimirs, require_algebra
from clebschjax.algebra.numerics import fingerprint, tolerance_of
from clebschjax.algebra.structure import Keyed, termwise
from clebschjax.core.arrays import constant_array, contract, integer, require_finite

MAX_POWER_DIM = 2**31 - 1  # Indices have 32 bits.
# A lattice's terms are written out, and each is taken for all sites at once. That does not pay for
# fewer sites, and compiles slowly for larger ones or more terms.
_FEWEST_SITES, _LARGEST_SITE, _MOST_TERMS = 64, 16, 64


def direct_sum(*algebras: LieAlgebra) -> LieAlgebra:
    """The direct sum g₁ ⊕ g₂ ⊕ …, whose state is those of the summands, one after another.

    Its Casimirs are those of the summands, with each one's position added to their names.

    Example:
        >>> list(cj.algebras.direct_sum(cj.algebras.so3(), cj.algebras.se2()).casimirs)
        ['|mu|^2[0]', '|P|^2[1]']
    """
    if not algebras:
        raise ValueError("direct_sum needs at least one algebra, got none.")
    for algebra in algebras:
        require_algebra(algebra, "Each argument of direct_sum")
    structure = _Sum(algebras)
    casimirs = {
        f"{name}[{position}]": _OnSummand(casimir, block.start, block.stop)
        for position, (algebra, block) in enumerate(structure.blocks())
        for name, casimir in algebra.casimirs.items()
    }
    name = "⊕".join(algebra.name for algebra in algebras)
    checked = checked_casimirs(structure.dim, casimirs)
    return LieAlgebra._assemble(structure, name, checked, summands=algebras)


def power(algebra: LieAlgebra, count: int) -> LieAlgebra:
    """The direct sum of `count` copies of an algebra, at a cost linear in `count`.

    `mu.reshape(count, algebra.dim)` has one factor in each row. Each Casimir returns one value
    for each factor.

    Example:
        >>> spins = cj.algebras.power(cj.algebras.so3(), 2)
        >>> spins.casimirs["|mu|^2"](jnp.array([1.0, 0, 0, 0, 3, 4])).tolist()
        [1.0, 25.0]
    """
    require_algebra(algebra)
    count = integer(count, "count", minimum=1)
    if count * algebra.dim > MAX_POWER_DIM:
        raise ValueError(
            f"A power is limited to dimension {MAX_POWER_DIM}, got {count} × {algebra.dim}."
        )
    casimirs = {name: _OnFactors(casimir, count) for name, casimir in algebra.casimirs.items()}
    name = f"{_grouped(algebra)}^{count}"
    checked = checked_casimirs(count * algebra.dim, casimirs)
    return LieAlgebra._assemble(_Power(algebra, count), name, checked, power_of=(algebra, count))


def semidirect(algebra: LieAlgebra, representation: ArrayLike) -> LieAlgebra:
    """The semidirect product g ⋉ V, with [(x, u), (y, v)] = ([x, y], ρ(x)v − ρ(y)u).

    The state is that of g followed by that of V. No Casimirs are attached: `cj.find_casimirs`
    finds them.

    Args:
        algebra: The algebra g, of dimension at most 256.
        representation: The real matrices ρ(E_i), of shape (n, m, m). They are checked to
            satisfy [ρ(E_i), ρ(E_j)] = c_ij^k ρ(E_k).

    Example:
        >>> so3 = cj.algebras.so3()
        >>> g = cj.algebras.semidirect(so3, [so3.ad(x) for x in np.eye(3)])
        >>> np.array_equal(g.structure_constants, cj.algebras.se3().structure_constants)
        True
    """
    require_algebra(algebra)
    rho = _checked_representation(algebra, representation)
    name = f"{_grouped(algebra)}⋉R^{rho.shape[1]}"
    return LieAlgebra._assemble(_Semidirect(algebra, rho), name, None)


def count_sites(algebra: LieAlgebra) -> int:
    """How many factors a lattice has: a power with many small ones. Zero for any other algebra."""
    factor = smallest_factor(algebra)
    count = algebra.dim // factor.dim
    return count if count >= _FEWEST_SITES and factor.dim <= _LARGEST_SITE else 0


def smallest_factor(algebra: LieAlgebra) -> LieAlgebra:
    """What a power, or a power of powers, is made of. Any other algebra is its own."""
    return algebra if algebra.power_of is None else smallest_factor(algebra.power_of[0])


def is_termwise(algebra: LieAlgebra, count: int) -> bool:
    """Whether a power has so many factors and so few terms that each is best taken for all."""
    is_small = count >= _FEWEST_SITES and algebra.dim <= _LARGEST_SITE
    return is_small and int(np.count_nonzero(algebra.structure_constants)) <= _MOST_TERMS


def _grouped(algebra: LieAlgebra) -> str:
    return f"({algebra.name})" if set(algebra.name) & set("⊕⋉^") else algebra.name


def _checked_representation(algebra: LieAlgebra, value: Any) -> np.ndarray:
    rho = constant_array(value, "The representation")
    if rho.ndim != 3 or len(rho) != algebra.dim or rho.shape[1] != rho.shape[2] or not rho.size:
        raise ValueError(
            f"The representation must have shape ({algebra.dim}, m, m), one square matrix for "
            f"each basis element of {algebra.name}, got {rho.shape}."
        )
    if rho.size > MAX_BASIS_ENTRIES:
        raise ValueError(
            f"A representation is limited to {MAX_BASIS_ENTRIES} entries, got shape {rho.shape}."
        )
    if np.iscomplexobj(rho):
        raise TypeError(
            f"The representation must be real, got dtype {rho.dtype}. "
            "Write each complex matrix A + iB as [[A, -B], [B, A]]."
        )
    require_finite(rho, "The representation")
    tolerance, rho, c = tolerance_of(rho), rho.astype(float), algebra.structure_constants
    scale = np.abs(rho).max() * max(np.abs(rho).max(), np.abs(c).max())
    for i, matrix in enumerate(rho):
        defects = np.abs(matrix @ rho - rho @ matrix - np.tensordot(c[i], rho, 1)).max(axis=(1, 2))
        if defects.max() > tolerance * scale:
            j = defects.argmax()
            raise ValueError(
                f"The matrices are not a representation of {algebra.name}: [ρ[{i}], ρ[{j}]] "
                f"differs from c[{i}, {j}, k] ρ[k] by {defects.max():.3g}. Check their order "
                "and their signs."
            )
    return rho


@dataclass(frozen=True)
class _Sum:
    summands: tuple[LieAlgebra, ...]

    @property
    def dim(self) -> int:
        return sum(summand.dim for summand in self.summands)

    def blocks(self) -> list[tuple[LieAlgebra, slice]]:
        edges = pairwise(accumulate((summand.dim for summand in self.summands), initial=0))
        return [(g, slice(*ends)) for g, ends in zip(self.summands, edges, strict=True)]

    def bracket(self, x: Array, y: Array) -> Array:
        return jnp.concatenate([g.bracket(x[block], y[block]) for g, block in self.blocks()])

    def coadjoint(self, x: Array, mu: Array) -> Array:
        return jnp.concatenate([g.coadjoint(x[block], mu[block]) for g, block in self.blocks()])

    def constants(self) -> np.ndarray:
        c = np.zeros((self.dim,) * 3)
        for summand, block in self.blocks():
            c[block, block, block] = summand.structure_constants
        return c


@dataclass(frozen=True)
class _Power:
    base: LieAlgebra
    count: int

    @property
    def dim(self) -> int:
        return self.base.dim * self.count

    def bracket(self, x: Array, y: Array) -> Array:
        if is_termwise(self.base, self.count):
            return self._termwise(self.base.structure_constants, x, y)
        return by_factor(self.base.bracket, self.count, x, y)

    def coadjoint(self, x: Array, mu: Array) -> Array:
        if is_termwise(self.base, self.count):
            return self._termwise(self.base.structure_constants.swapaxes(1, 2), x, mu)
        return by_factor(self.base.coadjoint, self.count, x, mu)

    def _termwise(self, table: np.ndarray, *arrays: Array) -> Array:
        x, y = (array.reshape(self.count, -1) for array in arrays)
        return termwise(table, x, y).ravel()

    def constants(self) -> np.ndarray:
        return _Sum((self.base,) * self.count).constants()


class _Semidirect(Keyed):
    def __init__(self, base: LieAlgebra, rho: np.ndarray) -> None:
        self.dim = base.dim + rho.shape[1]
        self._base, self._rho = base, rho
        self._key = (base, fingerprint(rho))

    def bracket(self, x: Array, y: Array) -> Array:
        (x, u), (y, v) = self._split(x), self._split(y)
        moved = contract(v, contract(x, self._rho).T) - contract(u, contract(y, self._rho).T)
        return jnp.concatenate([self._base.bracket(x, y), moved])

    def coadjoint(self, x: Array, mu: Array) -> Array:
        (x, u), (mu, a) = self._split(x), self._split(mu)
        diamond = contract(a, contract(u, self._rho.T))
        moved = contract(a, contract(x, self._rho))
        return jnp.concatenate([self._base.coadjoint(x, mu) - diamond, moved])

    def constants(self) -> np.ndarray:
        n, c = self._base.dim, np.zeros((self.dim,) * 3)
        c[:n, :n, :n] = self._base.structure_constants
        c[:n, n:, n:] = self._rho.transpose(0, 2, 1)
        c[n:, :n, n:] = -self._rho.transpose(2, 0, 1)
        return c

    def _split(self, x: Array) -> list[Array]:
        return jnp.split(x, [self._base.dim])


def by_factor(function: Callable[..., Any], count: int, *arrays: Array) -> Any:
    """A function of one factor of a power, applied to all. Arguments and results are flat."""
    results = jax.vmap(function)(*(array.reshape(count, -1) for array in arrays))
    return jax.tree.map(lambda result: result.ravel(), results)


@dataclass(frozen=True)
class _OnSummand:
    casimir: Casimir
    start: int
    stop: int

    def __call__(self, mu: Array) -> Array:
        return self.casimir(mu[self.start : self.stop])


@dataclass(frozen=True)
class _OnFactors:
    casimir: Casimir
    count: int

    def __call__(self, mu: Array) -> Array:
        return by_factor(self.casimir, self.count, mu)
