"""The isospectral step of order 2 for skew-Hermitian matrices, in five real products a sweep.

With one stage, Q and P can be eliminated. If X is the velocity at the stage and V the state there,

    V = W + [X, V]/2 + X·V·X/4,        and the step is W ← W + [X, V].

A skew-Hermitian matrix is held as the sum of its real part, which is skew, and its imaginary part,
which is symmetric.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.algebra.bases.matrices import MatrixBasis
from clebschjax.core.arrays import product
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.orbit import OrbitScheme, Velocity
from clebschjax.methods.gauss.tableau import Tableau
from clebschjax.methods.step import Step


class Midpoint(OrbitScheme):
    """The unknowns are [X, V] and X·V·X."""

    def __init__(self, dynamics: Dynamics, tableau: Tableau) -> None:
        super().__init__(dynamics, tableau)
        self._basis = cast(MatrixBasis, dynamics.algebra.matrices)
        self.shape = 1, 2 * self._basis.size**2

    def follow(
        self, unknowns: Array, y: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array, Array]:
        commutator, sandwich = self._matrices(unknowns)
        change, start = commutator / 2 + sandwich / 4, self._basis.to_matrix(y * (1 / scale))
        mus = (y + scale * self._paired(change))[None]
        x = velocity(mus)
        generator, state = self._basis.embed(x[0]), start.real + start.imag + change
        a, b = generator.real, generator.imag
        if self._basis.is_complex:
            # Gauss's three products, for the real and the imaginary part of X·V.
            reals, imaginaries = (
                product(a, (state - state.T) / 2),
                product(b, (state + state.T) / 2),
            )
            real, imag = reals - imaginaries, product(a + b, state) - reals - imaginaries
            images = real + imag + (imag - real).T, product(real, a + b) + product(imag, a - b)
        else:
            real = product(a, state)
            images = real - real.T, product(real, a)
        return jnp.stack(images).reshape(self.shape), mus, x

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        return step.scale.mu * self._paired(self._matrices(unknowns)[0])

    def _matrices(self, unknowns: Array) -> Array:
        return unknowns.reshape(2, self._basis.size, self._basis.size)

    def _paired(self, matrix: Array) -> Array:
        """The μ of a matrix. The pairing picks the skew and the symmetric part by itself."""
        return self._basis.pair(lax.complex(matrix, matrix) if self._basis.is_complex else matrix)
