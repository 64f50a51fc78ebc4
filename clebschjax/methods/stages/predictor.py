"""Guessing the solution of the next step's stage equations.

When steps are short and equal, each stage's unknowns vary smoothly from step to step, and a
polynomial through the last fourteen is wrong only in a high power of the step. That saves about
half of the sweeps. Otherwise the last step's collocation polynomial is continued.
"""

from dataclasses import dataclass
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import contract
from clebschjax.core.masked import choose, when
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.gauss.tableau import Tableau
from clebschjax.methods.stages.equations import norm
from clebschjax.methods.stages.solver import Guess, Stages

# The polynomial amplifies rounding errors by 2^depth, so fewer steps serve float32.
_DEPTH, _DEPTH_FLOAT32 = 14, 4
# Beyond so many unknowns the last steps leave the cache, and fewer of them pay.
_MANY_UNKNOWNS, _DEPTH_OF_MANY = 10_000, 8
# A polynomial that moves the unknowns by more than this fraction is not to be trusted.
_PLAUSIBLE = 0.4
# How far a collocation polynomial is continued, in units of its own step. That is just beyond the
# most by which error control lengthens a step. Farther out, zero is the better guess.
_FARTHEST = 4.5


class History(NamedTuple):
    """What the steps so far tell of the next.

    Attributes:
        last: The unknowns of the last step.
        ahead: How many sweeps the next is sure to need.
        ring: The unknowns of the last few steps, if they are equal and short.
        stride: If they are unequal, the length of the last and how much of it was taken: 0 or 1.
    """

    last: Array
    ahead: Array
    ring: Array | None
    stride: tuple[Array, Array] | None


@dataclass(frozen=True)
class Predictor:
    """How to guess for a scheme.

    Attributes:
        equal: Whether the steps are of one length.
        smooth: Whether one step tells anything of the next, which under noise it does not.
        alternates: Whether the error of the guess changes its sign at every step. Sweeps end a
            little short, and on the side that they came from, and this keeps that from adding up.
        backward: Whether the equations are the adjoint ones, which run backward.
    """

    scheme: Scheme
    equal: bool
    smooth: bool
    alternates: bool
    backward: bool = False

    def start(self, dtype: np.dtype) -> History:
        zeros, zero = jnp.zeros(self.scheme.shape, dtype), jnp.zeros((), dtype)
        depth = _DEPTH if zeros.size <= _MANY_UNKNOWNS else _DEPTH_OF_MANY
        depth = depth if dtype.itemsize > 4 else _DEPTH_FLOAT32
        remembers = self.equal and self.smooth and not takes_long_steps(self.scheme)
        ring = jnp.zeros((depth, *zeros.shape), dtype) if remembers else None
        return History(zeros, jnp.int32(1), ring, None if self.equal else (zero, zero))

    def guess(self, history: History, turn: Array, length: Array) -> Guess:
        """The guess for a step of some length, after so many turns."""
        last, ahead, ring, stride = history
        if not self.smooth:
            return Guess(jnp.zeros_like(last), ahead)
        if stride is not None:
            ahead = jnp.where(_is_sliver(length, history), 0, ahead)
            return Guess(self._stretched(last, length, *stride, turn), ahead)
        if ring is None:
            unknowns = self._swung(last, turn) if self.alternates else self._continued(last)
            return Guess(unknowns, ahead)
        row = jnp.minimum(turn, len(ring) + turn % len(ring))
        weights = _weights(len(ring), ring.dtype, self.alternates)
        polynomial = contract(lax.dynamic_index_in_dim(weights, row, keepdims=False), ring)
        wild = ~(norm(polynomial[0] - last[0]) < _PLAUSIBLE * norm(last[0]))
        return Guess(when(wild, lambda: self._continued(last), polynomial), ahead)

    def learn(
        self, history: History, turn: Array, stages: Stages, length: Array, taken: Array
    ) -> History:
        """Add a step. Unless it was `taken`, the next starts where it did."""
        ahead = jnp.where(stages.newton_iterations > 0, 1, jnp.maximum(stages.sweeps - 2, 1))
        if history.stride is not None:
            # A sliver tells nothing. The next step may be shorter, and so need fewer sweeps.
            stride = length, taken.astype(length.dtype)
            learnt = History(stages.unknowns, ahead - ahead // 4, None, stride)
            return choose(stages.converged & ~_is_sliver(length, history), learnt, history)
        ring = history.ring
        if ring is not None:
            ring = lax.dynamic_update_index_in_dim(ring, stages.unknowns, turn % len(ring), 0)
        return History(stages.unknowns, ahead, ring, None)

    def _continued(self, last: Array) -> Array:
        tableau = self.scheme.tableau
        matrix = tableau.backward_extrapolation if self.backward else tableau.extrapolation
        return contract(jnp.asarray(matrix), last) if self.scheme.continues else last

    def _swung(self, last: Array, turn: Array) -> Array:
        """As `_continued`, with the highest term left out and doubled in turn."""
        if not self.scheme.continues:
            return last
        matrices = np.stack([_rescaling(self.scheme.tableau, 1, 1, x) for x in (0, 2)])
        return contract(lax.dynamic_index_in_dim(matrices, turn % 2, keepdims=False), last)

    def _stretched(
        self, last: Array, length: Array, previous: Array, start: Array, turn: Array
    ) -> Array:
        length, previous = lax.stop_gradient((length, previous))
        near = jnp.abs(length) < _FARTHEST * jnp.abs(previous)
        ratio = jnp.where(near, length / jnp.where(near, previous, 1), 0)
        if self.backward or not self.scheme.continues:
            return ratio * last
        highest = (2 * (turn % 2)).astype(last.dtype) if self.alternates else 1
        return rescaled(self.scheme.tableau, last, start, ratio, highest)


def rescaled(
    tableau: Tableau, unknowns: Array, start: Any, ratio: Array, highest: Any = 1
) -> Array:
    """The increments of a step's polynomial over another step, in units of the first.

    Args:
        highest: A factor for the polynomial's highest term.
    """
    return contract(_rescaling(tableau, start, ratio, highest), unknowns)


def _rescaling(tableau: Tableau, start: Any, ratio: Any, highest: Any) -> Any:
    points = (start - 0.5 + ratio * tableau.nodes)[:, None]
    *rows, matrix = tableau.monomials[:, None]
    matrix = matrix * highest if rows else matrix
    for row in rows[::-1]:
        matrix = matrix * points + row
    return (ratio * tableau.weights)[:, None] * matrix


def _is_sliver(length: Array, history: History) -> Array:
    """Whether a step is next to nothing beside the last, as from a node to a jump on it."""
    assert history.stride is not None
    return jnp.abs(length) <= jnp.finfo(length.dtype).eps ** 0.5 * jnp.abs(history.stride[0])


def takes_long_steps(scheme: Scheme) -> bool:
    """Whether a scheme continues its own polynomial, at an order meant for long steps."""
    return scheme.continues and scheme.shape[0] > 3


def _weights(depth: int, dtype: np.dtype, alternates: bool) -> np.ndarray:
    """The weight of each slot after 0, 1, … steps. From `depth` steps on they only rotate.

    If it `alternates`, the highest term of a whole polynomial is left out and doubled in turn.
    """
    weights = np.zeros((2 * depth, depth), dtype)
    for steps, row in enumerate(weights):
        points = min(steps, depth)
        swing = (-1) ** steps if alternates and points == depth else 0
        for age in range(1, points + 1):
            weight = comb(points, age) + swing * comb(points - 1, age - 1)
            row[(steps - age) % depth] = (-1) ** (age + 1) * weight
    return weights
