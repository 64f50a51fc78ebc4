"""What a run returns, and the error that carries it when a member fails."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.core.settings import own_settings
from clebschjax.core.status import Status
from clebschjax.methods.method import Method


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bookmark:
    """Where a run stopped. What a run has no use for is None.

    On equal steps `resume` repeats those since the anchor, and then goes on. Otherwise the anchor
    is the end, and the velocity there tells whether the system is the same.

    Attributes:
        t0: The time of step 0.
        dt: The step, or with error control the length of the last call.
        steps: The last step.
        anchor_step: The step at which the run last started afresh from its state.
        anchor: The state there, and the rounding error that it was owed: (..., 2, n).
        anchor_counts: The sweeps and the Newton iterations up to there: (..., 2).
        final: The state at the last step.
        save_every: As given to `solve`, or 0 if `ts` was given.
        velocity: du/dt at the end.
        x: The final x as a pytree.
        seed: That of the noise.
        control: With error control: "t1", the "time" that was reached, the "reach" of the next
            step, and the settings of its `Tolerance`.
        carried: At the anchor, the "levels" of the invariants and the "sides" and "counts" of
            events. And the "jumps" that were declared, and whether the noise is "timed".
    """

    t0: Any
    dt: Any
    steps: Any
    anchor_step: Any
    anchor: Array
    anchor_counts: Array
    final: Array
    save_every: int | None = field(metadata={"static": True})
    velocity: Any = None
    x: Any = None
    seed: Any = None
    control: Any = None
    carried: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stop:
    """Whether an event stopped a run, and its time and state, or else NaN."""

    occurred: Array
    t: Array
    mu: Array
    x: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Record:
    """How often an event fired, and its first times and states before any reset, then NaN."""

    count: Array
    t: Array
    mu: Array
    x: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of a run. It is a pytree, and can pass through `jax.jit` and `jax.vmap`.

    The shapes are for one run. An ensemble has a leading axis of members on all, but for times that
    the members share.

    Attributes:
        ts: The saved times, (saves,).
        mu: The saved states, (saves, n), NaN after a failure or an event. None with `save_fn`.
        status: How the run ended, as the integer value of a `Status`.
        stats: "steps" completed, and the "sweeps" and "newton_iterations" that they took. With
            error control, also the steps that were "rejected".
        method: The method that ran, which is never `Auto`.
        values: What `save_fn` returned, with an axis of saves on each leaf. Otherwise None.
        q: The saved q, (saves, n), from `solve_canonical`. Otherwise None.
        p: The saved p, likewise.
        x: The saved x of a coupled system, with an axis of saves on each leaf. None with `save_fn`.
        event: With `stop` or `events`, the `.occurred`, `.t`, `.mu` and `.x` of the one that ended
            the run. Otherwise None.
        events: For each of `events`, its `.count`, and `.t`, `.mu` and `.x` with `max_events` rows.
    """

    ts: Array
    mu: Any
    status: Array
    stats: Mapping[str, Array]
    method: Method = field(metadata={"static": True})
    values: Any
    q: Any
    p: Any
    _bookmark: Bookmark
    x: Any = None
    event: Any = None
    events: tuple[Record, ...] = ()

    @property
    def success(self) -> Array:
        """Whether the run reached its end, or its event."""
        return self.status == Status.SUCCESS.value

    def __repr__(self) -> str:
        saved = {name: getattr(self, name) for name in ("ts", *SAVED)}
        shapes = {name: jax.tree.map(jnp.shape, x) for name, x in saved.items() if x is not None}
        parts = ", ".join(f"{name}: {shape}" for name, shape in shapes.items())
        return f"<Solution by {self.method}, {parts}>"


SAVED = "mu", "x", "values", "q", "p"
"""The attributes of a solution that have an axis of saves."""


class SolverError(RuntimeError):
    """A member of a run failed.

    Attributes:
        solution: The whole result, in which failed members are NaN after their failure.
    """

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> Any:
        return type(self), (str(self), self.solution)


_KINKS = (
    "A force that jumps with the state, such as jnp.sign(mu) or the gradient of a ReLU network, "
    "can leave a step without a solution: smooth it, as in jnp.tanh(mu / width) or softplus"
)
_ATOL = "Where a part of the state is zero but for rounding, give an atol"
_EXPLANATIONS = {
    Status.NOT_CONVERGED: "the stages or the projection did not converge. Take a smaller dt, and "
    f"check that the solution does not blow up. {_KINKS}",
    Status.NOT_FINITE: "a value was not finite. Check that args are finite, that the state stays "
    "where the Hamiltonian and any condition are defined and that it does not blow up, or take a "
    "smaller dt",
    Status.NO_LIFT: "no (q, p) reaches the state. Use cj.Coadjoint, which needs no lift",
    Status.MAX_STEPS: "error control has used up max_steps. Raise max_steps or rtol. A stiff "
    f"system does better with dt and steps. {_ATOL}. {_KINKS}",
    Status.STEP_TOO_SMALL: "the step is too short for the precision of the time. Check that the "
    "solution does not blow up, pass the times of any jumps as jumps=, and count the time from "
    f"near the run. {_ATOL}. {_KINKS}",
    Status.EVENTS_PILE_UP: "its events pile up, as a ball's last bounces do. Let the reset move "
    "the state clear of the zero, end the series with a second event that stops the run or changes "
    "a mode, or for very many events in one step take a smaller dt",
}


def raise_if_failed(result: Any, steps: Any, times: Callable[[], Any]) -> None:
    """Raise a SolverError if `result.status` tells of a failure after some steps, at some time.

    Under `jit` or `vmap` that cannot be known, and nothing is raised.
    """
    status = result.status
    try:
        # On another process's devices only JAX can look.
        local = getattr(status, "is_fully_addressable", True)
        if not (np.asarray(status) if local else status).any():
            return
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        return
    failed = status != Status.SUCCESS.value
    with own_settings():
        ends = status, steps, times()
    member = jnp.argmax(failed)
    code, step, time = (jax.lax.stop_gradient(x).ravel()[member].item() for x in ends)
    who = f"Member {member} ({failed.sum()} of {failed.size} failed)" if failed.ndim else "The run"
    raise SolverError(
        f"{who} stopped at t = {time:.6g}, after {step} steps: {_EXPLANATIONS[Status(code)]}. "
        "What was computed is in this error's .solution. Pass throw=False to get it returned.",
        result,
    )
