"""The classical families of matrix algebras, at any size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.bases.indexed import Diagonals, Entries, IndexedBasis
from clebschjax.algebra.bases.matrices import Commutator, DenseBasis, MatrixBasis
from clebschjax.algebra.lie_algebra import Casimir, LieAlgebra, checked_casimirs
from clebschjax.algebra.structure import MAX_TABLE_DIM
from clebschjax.core.arrays import integer, product

MAX_MATRIX_SIZE = 2048  # It bounds the memory: a state then has 4 million entries.
_MAX_SIZE_WITH_NAMED_TRACES = 8  # Beyond it, a Casimir for each degree would swamp a report.


def _cached(family: Callable[..., LieAlgebra]) -> Callable[..., LieAlgebra]:
    """Remember the algebras of plain integer sizes. Anything else goes to the family's checks."""
    remembered = lru_cache(maxsize=32)(family)

    @wraps(family)
    def build(*sizes: Any, **named: Any) -> LieAlgebra:
        plain = all(type(size) is int for size in (*sizes, *named.values()))
        return (remembered if plain else family)(*sizes, **named)

    return build


@_cached
def so(p: int, q: int = 0) -> LieAlgebra:
    """so(p), or so(p, q): the real X with XᵀJ + JX = 0 for J = diag(1 (p times), −1 (q times)).

    There is one basis matrix for each pair a < b, from the last pair to the first. A rotation
    has (−1)^(a+b) at (a, b) and its negative at (b, a); a boost has 1 at both. So `so(3)` and
    `so(2, 1)` have the bases of `so3()` and `so21()`.

    Example:
        >>> cj.algebras.so(3, 1)
        <LieAlgebra so(3,1) of dimension 6>
    """
    p, q = integer(p, "p", minimum=0), integer(q, "q", minimum=0)
    size = _size(p + q, minimum=2)
    a, b = (index[::-1] for index in np.triu_indices(size, 1))
    element, boost, sign = np.arange(len(a)), (a < p) & (b >= p), (-1.0) ** (a + b)
    upper = Entries(element, a, b, np.where(boost, 1.0, sign))
    lower = Entries(element, b, a, np.where(boost, 1.0, -sign))
    name = f"so({p},{q})" if q else f"so({p})"
    basis = IndexedBasis(name, size, [upper], [lower])
    return _algebra(name, basis, range(2, size + 1, 2), compact=p * q == 0)


@_cached
def su(n: int) -> LieAlgebra:
    """su(n): the traceless skew-Hermitian matrices.

    The basis is −iλ_a/2 for the generalized Gell-Mann matrices λ_a in their usual order, so
    su(2) has the constants of so(3), and su(3) the f_abc of particle physics.

    Example:
        >>> cj.algebras.su(256).dim
        65535
    """
    n = _size(n, minimum=2)
    return _unitary(f"su({n})", n, traceless=True)


@_cached
def u(n: int) -> LieAlgebra:
    """u(n): the skew-Hermitian matrices. The basis is that of `su(n)`, then −i I/√(2n)."""
    n = _size(n, minimum=1)
    return _unitary(f"u({n})", n, traceless=False)


@_cached
def gl(n: int) -> LieAlgebra:
    """gl(n): all real n×n matrices. The coordinates are the entries, row by row."""
    n = _size(n, minimum=1)
    name, element = f"gl({n})", np.arange(n * n)
    basis = IndexedBasis(name, n, [Entries(element, element // n, element % n, 1.0)])
    return _algebra(name, basis, range(1, n + 1))


@_cached
def sl(n: int) -> LieAlgebra:
    """sl(n): the traceless real matrices.

    The basis is the off-diagonal units, row by row, then diag(1, …, 1, −k, 0, …) with k ones.
    """
    n = _size(n, minimum=2)
    name, (a, b) = f"sl({n})", np.nonzero(~np.eye(n, dtype=bool))
    diagonals = Diagonals(len(a) + np.arange(n - 1), _traceless_diagonals(n))
    basis = IndexedBasis(name, n, [Entries(np.arange(len(a)), a, b, 1.0)], diagonals=diagonals)
    return _algebra(name, basis, range(2, n + 1))


@_cached
def sp(size: int) -> LieAlgebra:
    """sp(2n): the real matrices [[A, B], [C, −Aᵀ]] with B and C symmetric.

    The coordinates are A row by row, then the upper triangles of B and of C.

    Args:
        size: The size 2n of the matrices.
    """
    size = _size(size, minimum=2)
    if size % 2:
        raise ValueError(f"sp takes the size 2n of its matrices, which is even, got {size}.")
    name, n = f"sp({size})", size // 2
    in_a = np.arange(n * n)
    first = [Entries(in_a, in_a // n, in_a % n, 1.0)]
    second = [Entries(in_a, n + in_a % n, n + in_a // n, -1.0)]
    a, b = np.triu_indices(n)
    for block, (top, left) in enumerate([(0, n), (n, 0)]):
        element, off = n * n + block * len(a) + np.arange(len(a)), a != b
        first.append(Entries(element, top + a, left + b, 1.0))
        second.append(Entries(element[off], top + b[off], left + a[off], 1.0))
    return _algebra(name, IndexedBasis(name, size, first, second), range(2, size + 1, 2))


def _unitary(name: str, n: int, *, traceless: bool) -> LieAlgebra:
    b, a = np.tril_indices(n, -1)
    element = b * b - 1 + 2 * a
    first = [Entries(element, a, b, -0.5j), Entries(element + 1, a, b, -0.5)]
    second = [Entries(element, b, a, -0.5j), Entries(element + 1, b, a, 0.5)]
    places = np.append(np.arange(2, n + 1) ** 2 - 2, n * n - 1)
    values = np.vstack([_traceless_diagonals(n), np.ones(n)])
    values /= -np.sqrt(2 * np.sum(values**2, axis=1, keepdims=True))
    diagonals = Diagonals(places[: n - traceless], values[: n - traceless])
    basis = IndexedBasis(name, n, first, second, diagonals)
    return _algebra(name, basis, range(1 + traceless, n + 1), compact=True)


def _traceless_diagonals(n: int) -> np.ndarray:
    return np.tri(n - 1, n) - np.arange(1, n)[:, None] * np.eye(n - 1, n, 1)


def _size(value: Any, *, minimum: int) -> int:
    size = integer(value, "The size of the matrices", minimum=minimum)
    if size > MAX_MATRIX_SIZE:
        raise ValueError(f"The size of the matrices is limited to {MAX_MATRIX_SIZE}, got {size}.")
    return size


def _algebra(
    name: str, basis: MatrixBasis, degrees: Sequence[int], *, compact: bool = False
) -> LieAlgebra:
    if basis.dim <= MAX_TABLE_DIM:
        basis = DenseBasis(basis.array())
    casimirs: dict[str, Casimir]
    if basis.size <= _MAX_SIZE_WITH_NAMED_TRACES:
        matrix = "(iW)" if basis.is_complex else "W"
        casimirs = {f"tr({matrix}^{k})": _Traces(basis, k) for k in degrees}
    elif compact:
        casimirs = {"spectrum": _Spectrum(basis)}
    else:
        casimirs = {"traces": _Traces(basis, tuple(degrees))}
    checked = checked_casimirs(basis.dim, casimirs)
    return LieAlgebra._assemble(Commutator(basis), name, checked, matrices=basis)


@dataclass(frozen=True)
class _Traces:
    """tr(W^k) for one degree k or for several, with iW in place of a skew-Hermitian W."""

    basis: MatrixBasis
    degrees: int | tuple[int, ...]

    def __call__(self, mu: Array) -> Array:
        matrix = self.basis.to_matrix(mu)
        matrix = 1j * matrix if self.basis.is_complex else matrix

        def multiply(power: Array, _: None) -> tuple[Array, Array]:
            return product(power, matrix), jnp.trace(power).real

        degrees = np.array(self.degrees)
        return jax.lax.scan(multiply, matrix, length=int(degrees.max()))[1][degrees - 1]


@dataclass(frozen=True)
class _Spectrum:
    """The eigenvalues of iW in ascending order, for a skew-Hermitian W."""

    basis: MatrixBasis

    def __call__(self, mu: Array) -> Array:
        matrix = self.basis.to_matrix(mu)
        return jnp.linalg.eigvalsh(jax.lax.complex(-matrix.imag, matrix.real))
