"""Keeping the rotations within an attitude orthogonal, or unitary."""

from dataclasses import dataclass
from math import prod

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.arrays import product
from clebschjax.core.derivatives import with_tangent_of


@dataclass(frozen=True)
class Attitude:
    """Where the group element g lies in the vector x.

    Attributes:
        start: Its first entry. If it `is_complex`, the imaginary parts follow the real ones.
        shape: That of the matrix, or of a stack of them.
        rotations: The first row and the size of each diagonal block that is unitary.
        sign: That of the system. With −1 the motion keeps R·R† of any R, and with +1 R†·R.
    """

    start: int
    shape: tuple[int, ...]
    is_complex: bool
    rotations: tuple[tuple[int, int], ...]
    sign: int

    def targets(self, x: Array) -> list[Array]:
        """The defects of the rotations at the start of a step. Rounding counts as none."""
        defects = [self._defect(block) for block in self._blocks(x)]
        rounding = 64 * jnp.finfo(x.dtype).eps
        return [with_tangent_of(jnp.where(jnp.abs(d).max() <= rounding, 0, d), d) for d in defects]

    def move(self, x: Array, targets: list[Array]) -> Array:
        """The change of x in a step of the iteration of Newton and Schulz."""
        move = jnp.zeros_like(self._matrix(x))
        for (first, size), block, target in zip(
            self.rotations, self._blocks(x), targets, strict=True
        ):
            excess = self._defect(block) - target
            change = product(excess, block) if self.sign < 0 else product(block, excess)
            # A matrix that is far from a rotation is the user's own choice.
            change = jnp.where(jnp.abs(target).sum(axis=-1).max() < 0.1, -0.5 * change, 0)
            around = (first, self.shape[-1] - first - size)
            move += jnp.pad(change, [*[(0, 0)] * (len(self.shape) - 2), around, around])
        parts = [move.real, move.imag] if self.is_complex else [move]
        flat = jnp.concatenate([part.ravel() for part in parts])
        return jnp.pad(flat, (self.start, len(x) - self.start - len(flat)))

    def _matrix(self, x: Array) -> Array:
        count = 1 + self.is_complex
        parts = x[self.start : self.start + count * prod(self.shape)].reshape(count, *self.shape)
        return lax.complex(*parts) if self.is_complex else parts[0]

    def _blocks(self, x: Array) -> list[Array]:
        matrix = self._matrix(x)
        return [matrix[..., k : k + size, k : k + size] for k, size in self.rotations]

    def _defect(self, block: Array) -> Array:
        adjoint = block.conj().swapaxes(-1, -2)
        square = product(block, adjoint) if self.sign < 0 else product(adjoint, block)
        identity = jnp.eye(block.shape[-1], dtype=block.dtype)
        return square - jnp.broadcast_to(identity, block.shape)
