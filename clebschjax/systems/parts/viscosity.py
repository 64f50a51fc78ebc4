"""Viscosity in Zeitlin's model: the force ν(Δ + 2)W, and the resolvent of its stiff part."""

import math
from typing import Any, cast

import jax

from clebschjax import algebras
from clebschjax.algebra.bases.matrices import MatrixBasis
from clebschjax.systems.parts.laplacian import laplacian, solve_helmholtz


def friction(mu: jax.Array, viscosity: jax.Array, **_: Any) -> jax.Array:
    """Return ν(Δ + 2)μ. It leaves rigid rotations alone, and so that of the sphere."""
    return viscosity * (_state(laplacian(packed(mu))) + 2 * mu)


def viscous_resolvent(z: jax.Array, mu: jax.Array) -> jax.Array:
    """Return (1 − zΔ)⁻¹μ, for a complex z and a complex combination μ of states."""
    solved = solve_helmholtz(z, jax.lax.complex(packed(mu.real), packed(mu.imag)))
    return jax.lax.complex(_state(solved.real), _state(solved.imag))


def packed(mu: jax.Array) -> jax.Array:
    """Return the skew real part of W plus its symmetric imaginary part. Δ keeps the two apart."""
    vorticity = su_basis(math.isqrt(len(mu) + 1)).to_matrix(mu)
    return vorticity.real + vorticity.imag


def _state(matrix: jax.Array) -> jax.Array:
    return su_basis(len(matrix)).pair(jax.lax.complex(matrix, matrix))


def su_basis(size: int) -> MatrixBasis:
    return cast(MatrixBasis, algebras.su(size).matrices)
