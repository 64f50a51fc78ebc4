"""What the loops over steps carry for a block of members, going forward and coming back."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.methods.predictor import History
from clebschjax.methods.scheme import Sum


class Parameters(NamedTuple):
    """What a run depends on besides its initial state. Step n starts at t0 + n·dt."""

    t0: Any
    dt: Any
    args: Sequence[Any]


class Tally(NamedTuple):
    """For each lane: the last step that it completed, how it ended, and the iterations it took."""

    reached: Array
    status: Array
    sweeps: Array
    newton_iterations: Array


class Walk(NamedTuple):
    """A block after step n. Lanes that did not reach n hold no meaningful y.

    Attributes:
        counts: The rows n and those of a `Tally`. As one array they cost a loop one copy, and as n
            is among them, nothing in a step is independent of the rest: see `layout.xla`.
    """

    y: Sum
    counts: Array
    history: History

    @property
    def n(self) -> Array:
        return self.counts[0, 0]

    @property
    def tally(self) -> Tally:
        return Tally(*self.counts[1:])


class Retreat(NamedTuple):
    """The cotangents of y at step n and of the parameters.

    Attributes:
        counts: Two rows, as in a `Walk`: n, and how many adjoint solves have failed.
    """

    y: Array
    parameters: list[Array]
    counts: Array
    history: History

    @property
    def n(self) -> Array:
        return self.counts[0, 0]

    @property
    def converged(self) -> Array:
        return self.counts[1] == 0


class Tape(NamedTuple):
    """The states and the unknowns of a walk after each step, from the step `first` on."""

    first: Array
    states: Array
    unknowns: Array

    @classmethod
    def starting(cls, walk: Walk, steps: int) -> "Tape":
        """A walk as it stands, and room for so many steps."""
        rows = walk.y.value, walk.history.last
        return cls(walk.n, *(jnp.broadcast_to(row, (1 + steps, *row.shape)) for row in rows))

    def add(self, walk: Walk) -> "Tape":
        write = partial(lax.dynamic_update_index_in_dim, index=self._index(walk.n), axis=0)
        rows = write(self.states, walk.y.value), write(self.unknowns, walk.history.last)
        return Tape(self.first, *rows)

    def state(self, n: Array) -> Array:
        return lax.dynamic_index_in_dim(self.states, self._index(n), keepdims=False)

    def step_to(self, n: Array) -> tuple[Array, Array]:
        """The unknowns of the step that ends at n, and the state that it starts from."""
        unknowns = lax.dynamic_index_in_dim(self.unknowns, self._index(n), keepdims=False)
        return unknowns, self.state(n - 1)

    def _index(self, n: Array) -> Array:
        return (n - self.first).astype(jnp.uint32)


def stacked(*counts: Any) -> Array:
    """Counts and flags as the rows of one array of integers."""
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(x).astype(jnp.int32) for x in counts)))
