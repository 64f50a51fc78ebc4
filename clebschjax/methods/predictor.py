"""Guessing the solution of the next step's stage equations.

When steps are short, each stage's unknowns vary smoothly from step to step, and a polynomial
through the last few is wrong only in the eighth power of the step. That saves about half of the
sweeps. When steps are long it is useless, and the last step's collocation polynomial is continued.
"""

from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.methods.krylov import lane_sum

_DEPTH = 8
# A polynomial that moves the unknowns by more than this fraction is not to be trusted.
_PLAUSIBLE = 0.4


class History(NamedTuple):
    """The unknowns of the last steps, in a ring, and how many steps there have been."""

    ring: Array
    count: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype, extrapolates: bool) -> "History":
        """No steps yet, for unknowns of this shape, with the stages first and the lanes last."""
        # Methods of high order are used with long steps.
        depth = 1 if extrapolates and shape[0] > 3 else _DEPTH if dtype.itemsize > 4 else 4
        return cls(jnp.zeros((depth, *shape), dtype), jnp.int32(0))

    def add(self, unknowns: Array) -> "History":
        slot = self.count % len(self.ring)
        return History(
            lax.dynamic_update_index_in_dim(self.ring, unknowns, slot, 0), self.count + 1
        )

    def guess(self, extrapolation: np.ndarray | None) -> Array:
        depth = len(self.ring)
        last = lax.dynamic_index_in_dim(self.ring, (self.count - 1) % depth, keepdims=False)
        onward = last
        if extrapolation is not None:
            onward = sum(
                column[:, None, None] * row
                for column, row in zip(extrapolation.T, last, strict=True)
            )
        if depth == 1:
            return onward
        row = jnp.where(self.count < depth, self.count, depth + self.count % depth)
        weights = lax.dynamic_index_in_dim(_weights(depth).astype(last.dtype), row, keepdims=False)
        polynomial = sum(weights[slot] * self.ring[slot] for slot in range(depth))
        smooth = lane_sum(jnp.abs(polynomial - last) - _PLAUSIBLE * jnp.abs(last)) < 0
        return jnp.where(smooth, polynomial, onward)


def _weights(depth: int) -> np.ndarray:
    """The weight of each slot after 0, 1, … steps. From `depth` steps on they only rotate."""
    weights = np.zeros((2 * depth, depth))
    for count, row in enumerate(weights):
        points = min(count, depth)
        for age in range(1, points + 1):
            row[(count - age) % depth] = (-1) ** (age + 1) * comb(points, age)
    return weights
