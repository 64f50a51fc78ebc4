"""Brownian increments that depend only on a member's seed, the step and the channel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry_2x32


class Noise(NamedTuple):
    """A path that is linear within each step of a grid.

    Attributes:
        seed: Two words.
        dt: The step of the grid.
        shift: The number on the grid of the run's step 0.
    """

    seed: Array
    dt: Array
    shift: Array

    def white(self, n: Array, channels: int, dtype: np.dtype) -> Array:
        """ΔW/dt in step n.

        Box and Muller's transform of 32-bit words stops at 6.8 standard deviations. That is the cut
        in the tail without which some stage equations would have no solution.
        """
        pairs = (channels + 1) // 2
        step = jnp.full(pairs, (n + self.shift).astype(jnp.uint32))
        counts = jnp.concatenate([step, np.arange(pairs, dtype=np.uint32)])
        uniform = (threefry_2x32(tuple(self.seed), counts).astype(dtype) + 0.5) * 2.0**-32
        radius, angle = jnp.sqrt(-2 * jnp.log(uniform[:pairs])), 2 * np.pi * uniform[pairs:]
        normal = jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], axis=1)
        return normal.ravel()[:channels] * (jnp.sqrt(jnp.abs(self.dt)) / self.dt).astype(dtype)
