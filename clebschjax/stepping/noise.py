"""Brownian paths that depend only on a member's seed, the time on the grid, and the channel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p

from clebschjax.core.masked import repeat

# The path within a step is drawn down to so many halvings of it, a millionth. Each costs two draws,
# and float32 could tell few more apart.
_LEVELS = 20


class Noise(NamedTuple):
    """A path on a grid.

    Attributes:
        seed: Two words.
        dt: The step of the grid.
        shift: The number on the grid of the run's step 0.
        bridged: Whether the path is a Brownian bridge within a step. Otherwise it is linear there.
    """

    seed: Array
    dt: Array
    shift: Array
    bridged: Array | bool = True

    def white(self, n: Array, channels: int, dtype: np.dtype) -> Array:
        """ΔW/dt over the whole of step n."""
        return self._normal(n, jnp.uint32(0), channels, dtype) * self._strength(dtype)

    def deviation(
        self, n: Array, start: Array, share: Array, channels: int, dtype: np.dtype
    ) -> Array:
        """What ΔW/dt adds to that over a share of step n, from some fraction of it on.

        The path has no slope. So its derivative by the share is that of its standard deviation,
        which is right on average.
        """
        ends = lax.stop_gradient(jnp.stack([start, start + share]))
        ticks = jnp.round(jnp.clip(ends, 0, 1) * 2**_LEVELS).astype(jnp.int32)
        ticks = jnp.where(self.bridged & (ticks[0] != ticks[1]), ticks, 0)
        rise = self._bridge(n, ticks, channels, dtype)
        inner = (ticks[0] < ticks[1]) & (share > 0) & (share < 1)
        share = jnp.where(inner, share, 0.5).astype(dtype)
        spread = jnp.sqrt(share * (1 - share))
        slope = rise / lax.stop_gradient(spread) * (spread / share)
        return jnp.where(inner, slope, 0) * self._strength(dtype)

    def _bridge(self, n: Array, ticks: Array, channels: int, dtype: np.dtype) -> Array:
        """The rise of a standard bridge between two ticks, by Lévy's sum of hat functions."""

        def add_hat(state: tuple[Array, Array]) -> tuple[Array, Array]:
            turn, rise = state
            level, late = turn // 2, turn % 2 == 1
            tick, width = jnp.where(late, ticks[1], ticks[0]), 2**_LEVELS >> level
            node, place = ((1 << level) + (tick >> (_LEVELS - level))), tick & (width - 1)
            height = jnp.minimum(place, width - place).astype(dtype) * 2.0**-_LEVELS
            height *= jnp.sqrt((1 << level).astype(dtype))
            normal = self._normal(n, node.astype(jnp.uint32), channels, dtype)
            return turn + 1, rise + jnp.where(late, height, -height) * normal

        def going(state: tuple[Array, Array]) -> Array:
            return jnp.any(ticks & ((2**_LEVELS >> (state[0] // 2)) - 1) != 0)

        return repeat(going, add_hat, (jnp.int32(0), jnp.zeros(channels, dtype)))[1]

    def _normal(self, n: Array, node: Array, channels: int, dtype: np.dtype) -> Array:
        """Standard normal numbers for a node of the bridge in step n. Node 0 is the whole step.

        Box and Muller's transform of 32-bit words stops at 6.8 standard deviations. That is the cut
        in the tail without which some stage equations would have no solution.
        """
        pairs, step = (channels + 1) // 2, (n + self.shift).astype(jnp.uint32)
        inputs = self.seed[0] ^ node, self.seed[1], step, lax.iota(jnp.uint32, pairs)
        # Stacked, all four have the same axes under `vmap`, which the primitive's lowering needs.
        words = threefry2x32_p.bind(*jnp.unstack(jnp.stack(jnp.broadcast_arrays(*inputs))))
        first, second = ((x.astype(dtype) + 0.5) * 2.0**-32 for x in words)
        radius, angle = jnp.sqrt(-2 * jnp.log(first)), 2 * np.pi * second
        normal = jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], axis=1)
        return normal.ravel()[:channels]

    def _strength(self, dtype: np.dtype) -> Array:
        return (jnp.sqrt(jnp.abs(self.dt)) / self.dt).astype(dtype)


def step_on_grid(t0: Array, dt: Array) -> Array:
    """The number of the step that starts at t0, counted from time zero and modulo 2³².

    It is rounded at a fraction of a step where no run is likely to start, so that chained runs
    agree on it.
    """
    steps = jnp.floor(lax.stop_gradient(t0 / jnp.where(dt == 0, 1, dt)) + 0.4142)
    return (steps - 2.0**32 * jnp.round(steps * 2.0**-32)).astype(jnp.int32)
