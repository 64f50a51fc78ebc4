"""Point vortices on the unit sphere."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.core.arrays import is_traced, real_array
from clebschjax.systems.model import Model, jitter, site_labels, unit
from clebschjax.systems.parts.checks import Values, finite


class PointVortices(Model):
    """Vortices of strengths Γ_i at points x_i of the unit sphere, on (so(3)^N)* with sign +1.

    The state is μ_i = Γ_i x_i, and h = −(1/4π) Σ_{i<j} Γ_i Γ_j ln |x_i − x_j|², so that

        dx_i/dt = (1/4π) Σ_{j≠i} Γ_j (x_j × x_i) / (1 − x_i·x_j).

    The strengths are part of the state: when `args` replaces them, pass it to `from_positions` too.

    Args:
        strengths: the circulation of each vortex, of either sign but not zero.

    Example:
        >>> pair = cj.systems.PointVortices(strengths=(1.0, -2.0))
        >>> pair.from_positions([[1, 0, 0], [0, 0, 1]]).reshape(2, 3)[:, 2].tolist()
        [0.0, -2.0]
    """

    def __init__(self, *, strengths: Values = (1.0, 2.0, -1.5, 1.0, -0.5, 1.5)) -> None:
        shape = real_array(strengths, "strengths").shape
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(f"strengths must list two or more vortices, but has shape {shape}.")
        checked = finite("strengths", strengths, shape)
        if not is_traced(checked) and not checked.all():
            raise ValueError(f"strengths must not be zero, but got {strengths}. Drop that vortex.")
        algebra = algebras.power(algebras.so3(), shape[0])
        super().__init__(algebra, _energy, +1, {"strengths": checked})

    @property
    def example_state(self) -> np.ndarray:
        """Vortices spread evenly along a golden spiral."""
        return (self.parameters["strengths"][:, None] * _spiral(self._count)).ravel()

    @property
    def labels(self) -> tuple[str, ...]:
        return site_labels("μ", self._count)

    def from_positions(self, positions: ArrayLike, args: Any = None) -> jax.Array:
        """Return the states with vortices in these directions, of shape (..., vortices, 3)."""
        points = real_array(positions, "positions")
        if points.shape[-2:] != (self._count, 3):
            raise ValueError(
                f"positions must have shape (..., {self._count}, 3), but has shape {points.shape}."
            )
        if not is_traced(positions) and not np.any(positions, axis=-1).all():
            raise ValueError("positions must be directions, but one of them is (0, 0, 0).")
        states = self._strengths(points, args) * unit(points)
        return states.reshape(*points.shape[:-2], self.algebra.dim)

    def to_positions(self, mu: ArrayLike, args: Any = None) -> jax.Array:
        """Return the positions, of shape (..., vortices, 3), for states with any leading axes."""
        states = self._states(mu)
        vectors = states.reshape(*states.shape[:-1], self._count, 3)
        return vectors / self._strengths(vectors, args)

    def _strengths(self, vectors: jax.Array, args: Any) -> jax.Array:
        """Return the strength that goes with each entry of an array (..., vortices, 3)."""
        strengths = self._parameters.values(args, vectors.dtype)["strengths"]
        return jnp.broadcast_to(strengths[:, None], vectors.shape)

    @property
    def _count(self) -> int:
        return len(self.parameters["strengths"])

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        positions = unit(jitter(_spiral(self._count), members, rng))
        return (self.parameters["strengths"][:, None] * positions).reshape(members, -1)


def _energy(mu: jax.Array, strengths: jax.Array) -> jax.Array:
    positions = mu.reshape(-1, 3) / strengths[:, None]
    squared_chords = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1)
    # A vortex's distance to itself is made 1, which adds nothing to h or to its derivatives.
    logarithms = jnp.log(squared_chords + jnp.eye(len(strengths), dtype=mu.dtype))
    return -jnp.sum(strengths[:, None] * strengths[None] * logarithms) / (8 * math.pi)


def _spiral(points: int) -> np.ndarray:
    index = np.arange(points)
    height, longitude = 1 - (2 * index + 1) / points, np.pi * (3 - np.sqrt(5)) * index
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), height])
