"""The class of finite-dimensional real Lie algebras."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from clebschjax.algebra.axioms import MAX_CONSTANTS_DIM, checked_constants
from clebschjax.algebra.bases.matrices import Commutator, DenseBasis, MatrixBasis
from clebschjax.algebra.bases.membership import require_states
from clebschjax.algebra.numerics import frozen
from clebschjax.algebra.structure import MAX_TABLE_DIM, Keyed, Structure, Table
from clebschjax.core.arrays import aligned, is_traced, number_array, vector

Casimir = Callable[[Array], Array]

MAX_OPERATOR_DIM = 8192
"""The largest dimension for which ad and ad* are formed as matrices (537 MB)."""


class LieAlgebra(Keyed):
    """A real Lie algebra with a basis E_i, in which [E_i, E_j] = c_ij^k E_k.

    Algebras are immutable, and equal when they were built from equal parts.

    Args:
        c: The structure constants, c[i, j, k] = c_ij^k, of dimension at most 256. They are
            checked for antisymmetry and the Jacobi identity.
        name: What to call the algebra in messages.
        casimirs: Known Casimirs by name, each a function of one (n,) state.

    Attributes:
        dim: The dimension n.
        name: What the algebra is called in messages.
        matrices: The basis of matrices, or None. It reads as an array of shape (n, N, N), whose
            matrices are formed only by `np.asarray`, `jnp.asarray` or an index.
        power_of: (g, count) if the algebra is a power of g, or None.
        summands: The algebras of which this one is the direct sum, or None.

    Example:
        >>> c = np.zeros((2, 2, 2))
        >>> c[0, 1, 1], c[1, 0, 1] = 1, -1
        >>> cj.LieAlgebra(c).bracket([2, 0], [0, 3]).tolist()
        [0.0, 6.0]
    """

    dim: int
    name: str
    matrices: MatrixBasis | None
    power_of: "tuple[LieAlgebra, int] | None"
    summands: "tuple[LieAlgebra, ...] | None"
    _structure: Structure
    _casimirs: dict[str, Casimir]

    def __init__(
        self,
        c: ArrayLike,
        *,
        name: str | None = None,
        casimirs: Mapping[str, Casimir] | None = None,
    ) -> None:
        vars(self).update(vars(self._assemble(Table(checked_constants(c)), name, casimirs)))

    @classmethod
    def from_matrices(
        cls,
        basis: ArrayLike,
        *,
        name: str | None = None,
        casimirs: Mapping[str, Casimir] | None = None,
    ) -> Self:
        """The real span of some real or complex matrices, with the bracket XY − YX.

        Args:
            basis: At most 1024 independent matrices, of shape (n, N, N), whose commutators
                are real combinations of them.
            name: What to call the algebra in messages.
            casimirs: Known Casimirs by name, each a function of one (n,) state.

        Example:
            >>> pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
            >>> cj.LieAlgebra.from_matrices(-0.5j * pauli).structure_constants[0, 1].tolist()
            [0.0, 0.0, 1.0]
        """
        matrices = DenseBasis(basis)
        return cls._assemble(Commutator(matrices), name, casimirs, matrices=matrices)

    @classmethod
    def _assemble(
        cls,
        structure: Structure,
        name: str | None,
        casimirs: Mapping[str, Casimir] | None,
        *,
        matrices: MatrixBasis | None = None,
        power_of: "tuple[LieAlgebra, int] | None" = None,
        summands: "tuple[LieAlgebra, ...] | None" = None,
    ) -> Self:
        """An algebra from a bracket that is already known to satisfy the axioms."""
        casimirs = {} if casimirs is None else casimirs
        if not isinstance(casimirs, Mapping) or not all(map(callable, casimirs.values())):
            raise TypeError(f"casimirs must map names to functions of μ, got {casimirs!r}.")
        if structure.dim <= MAX_TABLE_DIM and power_of is None:
            structure = Table(structure.constants())
        name = f"g({structure.dim})" if name is None else str(name)
        algebra = object.__new__(cls)
        vars(algebra).update(
            dim=structure.dim,
            name=name,
            matrices=matrices,
            power_of=power_of,
            summands=summands,
            _structure=structure,
            _casimirs=dict(casimirs),
            _key=(structure, name, matrices, summands, tuple(casimirs.items())),
        )
        return algebra

    @property
    def casimirs(self) -> Mapping[str, Casimir]:
        """The known Casimirs by name. For a large algebra, one function may return many."""
        return MappingProxyType(self._casimirs)

    @cached_property
    def structure_constants(self) -> np.ndarray:
        """The read-only array c[i, j, k] = c_ij^k, for dimensions up to 256."""
        self._require_dim(MAX_CONSTANTS_DIM, "Structure constants and the Killing form")
        return frozen(self._structure.constants())

    @cached_property
    def killing_form(self) -> np.ndarray:
        """The read-only matrix κ_ij = tr(ad_i ad_j) = c_ik^l c_jl^k, for dimensions up to 256."""
        c = self.structure_constants
        return frozen(np.tensordot(c, c, axes=((1, 2), (2, 1))))

    def bracket(self, x: Any, y: Any) -> Array:
        """The bracket [x, y]^k = c_ij^k x^i y^j of two (n,) arrays.

        Example:
            >>> cj.algebras.so3().bracket([1, 0, 0], [0, 1, 0]).tolist()
            [0.0, 0.0, 1.0]
        """
        return self._structure.bracket(*self._vectors(x=x, y=y))

    def coadjoint(self, x: Any, mu: Any) -> Array:
        """The coadjoint action ad*_x μ of (n,) arrays, defined by ⟨ad*_x μ, y⟩ = ⟨μ, [x, y]⟩.

        Example:
            >>> cj.algebras.so3().coadjoint([1, 0, 0], [0, 0, 1]).tolist()
            [0.0, 1.0, 0.0]
        """
        return self._structure.coadjoint(*self._vectors(x=x, mu=mu))

    def ad(self, x: Any, y: Any = None) -> Array:
        """The (n, n) matrix of ad_x = [x, ·], or its value at `y` if that is given."""
        if y is not None:
            return self.bracket(x, y)
        self._require_dim(MAX_OPERATOR_DIM, "The matrices of ad and ad*")
        (x,) = self._vectors(x=x)
        columns = jax.vmap(self._structure.bracket, in_axes=(None, 0), out_axes=1)
        return columns(x, jnp.eye(self.dim, dtype=x.dtype))

    def ad_star(self, x: Any, mu: Any = None) -> Array:
        """The (n, n) matrix of ad*_x, the transpose of ad_x, or its value at `mu`."""
        return self.ad(x).T if mu is None else self.coadjoint(x, mu)

    def to_matrix(self, mu: Any) -> Array:
        """The matrix W of a state: μ_i = Re tr(W† E_i), with W† in the algebra.

        The spectrum of W is constant on coadjoint orbits. Where the trace form is degenerate,
        as on se(3), there is no such W, and this is the smallest W with those pairings. A power
        has one W for each factor, so the result has shape (..., count, N, N).

        Args:
            mu: States of shape (..., n).

        Example:
            >>> cj.algebras.gl(2).to_matrix([1, 2, 3, 4]).tolist()
            [[1.0, 2.0], [3.0, 4.0]]
        """
        mu = vector(mu, self.dim, "mu", batched=True)
        basis, counts = self._basis()
        factors = mu.reshape(*mu.shape[:-1], *counts, basis.dim)
        return jnp.vectorize(basis.to_matrix, signature="(n)->(a,b)")(factors)

    def from_matrix(self, matrix: Any, *, project: bool = False) -> Array:
        """The state μ_i = Re tr(W† E_i) of a matrix W. This undoes `to_matrix`.

        Args:
            matrix: Matrices of shape (..., N, N), or for a power (..., count, N, N).
            project: Whether to accept any matrix, and drop the part that its state does not
                hold. Traced matrices cannot be checked, and are always projected.

        Raises:
            ValueError: If a matrix is not that of any state, by more than rounding error.

        Example:
            >>> rho = np.array([[0.5, 0.5], [0.5, 0.5]])
            >>> cj.algebras.u(2).from_matrix(-1j * rho).tolist()
            [0.5, 0.0, 0.0, 0.5]
        """
        (basis, counts), array = self._basis(), number_array(matrix, "matrix")
        shape = *counts, basis.size, basis.size
        if array.shape[-len(shape) :] != shape:
            raise ValueError(
                f"matrix must have shape (..., {', '.join(map(str, shape))}) for {self.name}, "
                f"got {array.shape}."
            )
        if not (project or is_traced(matrix)):
            require_states(basis, np.asarray(matrix, array.dtype), self.name)
        factors = jnp.vectorize(basis.pair, signature="(a,b)->(n)")(array)
        return factors.reshape(*array.shape[: -len(shape)], self.dim)

    def _basis(self) -> tuple[MatrixBasis, tuple[int, ...]]:
        """That of the algebra or of its factor, and the count of each power that is taken."""
        if self.power_of is not None:
            basis, counts = self.power_of[0]._basis()
            return basis, (self.power_of[1], *counts)
        if self.matrices is None:
            raise ValueError(
                f"{self.name} has no basis of matrices. Build it with LieAlgebra.from_matrices."
            )
        return self.matrices, ()

    def _vectors(self, **values: Any) -> list[Array]:
        return aligned(**{name: vector(value, self.dim, name) for name, value in values.items()})

    def _require_dim(self, limit: int, what: str) -> None:
        if self.dim > limit:
            raise ValueError(
                f"{what} are limited to dimension {limit}, and {self.name} has dimension "
                f"{self.dim}. Use bracket(x, y) and coadjoint(x, mu), which work at any size."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A LieAlgebra is immutable: cannot set {name!r}.")

    def __repr__(self) -> str:
        return f"<LieAlgebra {self.name} of dimension {self.dim}>"


@dataclass(frozen=True)
class _OfOneState:
    casimir: Casimir
    dim: int

    def __call__(self, mu: Any) -> Array:
        return self.casimir(vector(mu, self.dim, "The state given to a Casimir"))


def checked_casimirs(dim: int, casimirs: Mapping[str, Casimir]) -> dict[str, Casimir]:
    """The same functions, made to refuse all but one real state of this dimension."""
    return {name: _OfOneState(casimir, dim) for name, casimir in casimirs.items()}


def require_algebra(value: Any, name: str = "algebra") -> None:
    """Raise a TypeError unless `value` is a LieAlgebra."""
    if not isinstance(value, LieAlgebra):
        remedy = "Call it, as in so3()." if callable(value) else "See cj.LieAlgebra, cj.algebras."
        raise TypeError(f"{name} must be a LieAlgebra, got a {type(value).__name__}. {remedy}")
