"""The small algebras of mechanics, in their usual bases and with their Casimirs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.lie_algebra import Casimir, LieAlgebra, checked_casimirs


def _algebra(name: str, basis: list[np.ndarray], casimirs: Mapping[str, Casimir]) -> LieAlgebra:
    checked = checked_casimirs(len(basis), casimirs)
    return LieAlgebra.from_matrices(basis, name=name, casimirs=checked)


def _units(size: int, *entries: tuple[int, int]) -> list[np.ndarray]:
    """For each (row, column), the matrix with a one there."""
    identity = np.eye(size)
    return [np.outer(identity[row], identity[column]) for row, column in entries]


def _rotations(size: int) -> list[np.ndarray]:
    """The matrices of e_i × (·), in the upper left corner."""
    return [unit - unit.T for unit in _units(size, (2, 1), (0, 2), (1, 0))]


def _motions(size: int) -> list[np.ndarray]:
    """The rotations, and three translations in each further column."""
    return _rotations(size) + _units(size, *((i, j) for j in range(3, size) for i in range(3)))


@dataclass(frozen=True)
class _Dot:
    """The dot product of the parts of μ that start at two places. Unlike a lambda, it pickles."""

    left: int
    right: int
    length: int = 3

    def __call__(self, mu: Array) -> Array:
        return jnp.sum(mu[self.left :][: self.length] * mu[self.right :][: self.length])


def _lorentz_square(mu: Array) -> Array:
    return mu[0] ** 2 + mu[1] ** 2 - mu[2] ** 2


def _cross_square(mu: Array) -> Array:
    return jnp.sum(jnp.cross(mu[3:6], mu[6:9]) ** 2)


def _third(mu: Array) -> Array:
    return mu[2]


@cache
def so3() -> LieAlgebra:
    """so(3): R³ with the cross product. Its Casimir is |μ|².

    Example:
        >>> float(cj.algebras.so3().casimirs["|mu|^2"](jnp.array([1.0, 2.0, 2.0])))
        9.0
    """
    return _algebra("so(3)", _rotations(3), {"|mu|^2": _Dot(0, 0)})


@cache
def so21() -> LieAlgebra:
    """so(2,1) as for the Kida vortex: [E₁, E₂] = E₃, [E₁, E₃] = E₂, [E₂, E₃] = −E₁.

    Its Casimir is μ₁² + μ₂² − μ₃².
    """
    boosts = [unit + unit.T for unit in _units(3, (1, 2), (0, 2))]
    return _algebra("so(2,1)", [*boosts, _rotations(3)[2]], {"mu1^2+mu2^2-mu3^2": _lorentz_square})


@cache
def se2() -> LieAlgebra:
    """se(2), the motions of the plane, with μ = (Π, P₁, P₂). Its Casimir is |P|²."""
    basis = [_rotations(3)[2], *_units(3, (0, 2), (1, 2))]
    return _algebra("se(2)", basis, {"|P|^2": _Dot(1, 1, length=2)})


@cache
def se3() -> LieAlgebra:
    """se(3), the motions of space, with μ = (Π, P). Its Casimirs are |P|² and Π·P."""
    return _algebra("se(3)", _motions(4), {"|P|^2": _Dot(3, 3), "Pi.P": _Dot(0, 3)})


@cache
def se3_r3() -> LieAlgebra:
    """se(3)⋉R³, with μ = (Π, P, Γ). Its Casimirs are |P|², P·Γ and |Γ|²."""
    casimirs = {"|P|^2": _Dot(3, 3), "P.Gamma": _Dot(3, 6), "|Gamma|^2": _Dot(6, 6)}
    return _algebra("se(3)⋉R³", _motions(5), casimirs)


@cache
def se3_r4() -> LieAlgebra:
    """se(3)⋉R⁴, with μ = (Π, P, Γ, x₃). Its Casimirs are |Γ|² and |P×Γ|²."""
    basis = _motions(5) + _units(5, (3, 4))
    return _algebra("se(3)⋉R⁴", basis, {"|Gamma|^2": _Dot(6, 6), "|PxGamma|^2": _cross_square})


@cache
def heisenberg() -> LieAlgebra:
    """The Heisenberg algebra, whose only bracket is [E₁, E₂] = E₃. Its Casimir is μ₃."""
    return _algebra("heisenberg", _units(3, (0, 1), (1, 2), (0, 2)), {"mu3": _third})
