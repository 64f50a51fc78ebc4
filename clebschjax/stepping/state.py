"""What the loops of a run carry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.methods.scheme import Sum
from clebschjax.stepping.control import Pace
from clebschjax.stepping.timetable import Clock


class Bracket(NamedTuple):
    """The last step's length, and the height over the surface before and after it."""

    dt: Array
    before: Array
    after: Array

    def crosses(self, direction: int, first: Array) -> Array:
        """Whether the step crosses the surface. One that lands on it does, and the next does not.

        Nor does the `first` step of a run that starts on the surface, give or take rounding.
        """
        sense = direction * jnp.sign(self.dt)
        rising = (self.before < 0) & (self.after >= 0) & (sense >= 0)
        falling = (self.before > 0) & (self.after <= 0) & (sense <= 0)
        rounding = jnp.finfo(self.after.dtype).eps ** 0.6 * jnp.abs(self.after)
        return (rising | falling) & ~(first & (jnp.abs(self.before) <= rounding))


class Mark(NamedTuple):
    """All that the rest of a run depends on, at the start of a segment.

    Attributes:
        row: The next row to save.
        pace: That of error control, if there is any.
        bracket: The last step, if the run looks for a surface.
    """

    clock: Clock
    u: Sum
    row: Array
    pace: Pace | None
    bracket: Bracket | None


class Tally(NamedTuple):
    """How a run has fared.

    Attributes:
        status: A `Status`.
        stopped: Whether it has met its event.
        steps: How many it took, and then how many error control `rejected`.
        shortest: With error control, the least length that the error of a step allowed.
    """

    status: Array
    stopped: Array
    steps: Array
    rejected: Array
    sweeps: Array
    newton_iterations: Array
    shortest: Array | None

    @property
    def is_running(self) -> Array:
        return (self.status == 0) & ~self.stopped


def blank_rows(model: Any, count: int, value: float = 0) -> Any:
    """Room for so many copies of a pytree. Its floats start at some value."""

    def rows(x: Any) -> Array:
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.full((count, *x.shape), value if inexact else 0, x.dtype)

    return jax.tree.map(rows, model)


def read_row(rows: Any, index: Array) -> Any:
    row = index.astype(jnp.uint32)
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False), rows)


def write_row(rows: Any, index: Array, values: Any, wanted: Array | None = None) -> Any:
    """Rows with one replaced, if that is wanted and there is room for it."""
    row = index.astype(jnp.uint32)
    if wanted is None:
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(x, new, row, 0), rows, values
        )
    row = jnp.where(wanted, row, jnp.iinfo(jnp.int32).max)
    return jax.tree.map(lambda x, new: x.at[row].set(new, mode="drop"), rows, values)
