"""Guessing the solution of the next step's stage equations.

When steps are short, each stage's unknowns vary smoothly from step to step, and a polynomial
through the last twelve is wrong only in the twelfth power of the step. That saves about half of the
sweeps. When steps are long it is useless, and the last step's collocation polynomial is continued.
"""

from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax._arrays import contract

# The polynomial amplifies rounding errors by 2^depth, so fewer steps serve float32.
_DEPTH, _DEPTH_FLOAT32 = 12, 4
# A polynomial that moves the unknowns by more than this fraction is not to be trusted.
_PLAUSIBLE = 0.4


class Forecast(NamedTuple):
    """The last step's unknowns, and the value of the polynomial through the last few, if any."""

    last: Array
    polynomial: Array | None


def guess(extrapolation: np.ndarray | None, forecast: Forecast) -> Array:
    """The guess for one member."""
    last, polynomial = forecast
    onward = last if extrapolation is None else contract(jnp.asarray(extrapolation), last)
    if polynomial is None:
        return onward
    smooth = jnp.abs(polynomial - last).sum() < _PLAUSIBLE * jnp.abs(last).sum()
    return jnp.where(smooth, polynomial, onward)


class History(NamedTuple):
    """A block's last unknowns, a ring of those of the last few steps, and the step it began at.

    The steps may run either way. Each method takes the step that the block has arrived at.
    """

    last: Array
    ring: Array | None
    origin: Array

    @classmethod
    def empty(cls, n: Array, shape: tuple[int, ...], dtype: np.dtype, remembers: bool) -> "History":
        """No steps yet, for unknowns of this shape. It has a ring only if it `remembers`."""
        depth = _DEPTH if dtype.itemsize > 4 else _DEPTH_FLOAT32
        ring = jnp.zeros((depth, *shape), dtype) if remembers and 0 not in shape else None
        return cls(jnp.zeros(shape, dtype), ring, n)

    def add(self, n: Array, unknowns: Array) -> "History":
        if self.ring is None:
            return self._replace(last=unknowns)
        slot = (self._steps(n) - 1) % len(self.ring)
        ring = lax.dynamic_update_index_in_dim(self.ring, unknowns, slot, 0)
        return History(unknowns, ring, self.origin)

    def forecast(self, n: Array) -> Forecast:
        if self.ring is None:
            return Forecast(self.last, None)
        depth, steps = len(self.ring), self._steps(n)
        row = jnp.minimum(steps, depth + steps % depth)
        weights = lax.dynamic_index_in_dim(_weights(depth), row, keepdims=False)
        return Forecast(self.last, contract(weights.astype(self.ring.dtype), self.ring))

    def _steps(self, n: Array) -> Array:
        return jnp.abs(n - self.origin).astype(jnp.uint32)


def _weights(depth: int) -> np.ndarray:
    """The weight of each slot after 0, 1, … steps. From `depth` steps on they only rotate."""
    weights = np.zeros((2 * depth, depth))
    for steps, row in enumerate(weights):
        points = min(steps, depth)
        for age in range(1, points + 1):
            row[(steps - age) % depth] = (-1) ** (age + 1) * comb(points, age)
    return weights
