"""What a run returns, and the error that carries it when a member fails."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.methods.method import Method
from clebschjax.solving.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bookmark:
    """Where a run stopped. `resume` repeats the steps since the anchor, and then goes on.

    Attributes:
        t0: The time of step 0.
        dt: The step.
        steps: The last step.
        anchor_step: The step at which the run last started afresh from its state.
        anchor: The state there, and the rounding error that it was owed: (..., 2, n).
        anchor_counts: The sweeps and the Newton iterations up to there: (..., 2).
        final: The state at the last step.
        save_every: As given to `solve`, or 0 if `ts` was given.
    """

    t0: Array
    dt: Array
    steps: Any
    anchor_step: Any
    anchor: Array
    anchor_counts: Array
    final: Array
    save_every: int | None = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of a run. It is a pytree, and can pass through `jax.jit` and `jax.vmap`.

    The shapes are for one run. An ensemble has a leading axis of members on all but `ts`.

    Attributes:
        ts: The saved times, (saves,).
        mu: The saved states, (saves, n), which are NaN after a failure. None with `save_fn`.
        status: How the run ended, as the integer value of a `Status`.
        stats: "steps" completed, and the "sweeps" and "newton_iterations" that they took.
        method: The method that ran, which is never `Auto`.
        values: What `save_fn` returned, with an axis of saves on each leaf. Otherwise None.
        q: The saved q, (saves, n), from `solve_canonical`. Otherwise None.
        p: The saved p, likewise.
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

    @property
    def success(self) -> Array:
        """Whether every step was taken."""
        return self.status == Status.SUCCESS.value

    def __repr__(self) -> str:
        saved = {"ts": self.ts, "mu": self.mu, "values": self.values, "q": self.q, "p": self.p}
        shapes = {name: jax.tree.map(jnp.shape, x) for name, x in saved.items() if x is not None}
        parts = ", ".join(f"{name}: {shape}" for name, shape in shapes.items())
        return f"<Solution by {self.method}, {parts}>"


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


_EXPLANATIONS = {
    Status.NOT_CONVERGED: "the stage equations did not converge. Take a smaller dt, and check "
    "that the Hamiltonian is smooth there and that the solution does not blow up",
    Status.NOT_FINITE: "a value was not finite. Check that args are finite, that the state stays "
    "where the Hamiltonian is defined and that it does not blow up, or take a smaller dt",
    Status.NO_LIFT: "no (q, p) reaches the state. Use cj.Coadjoint, which needs no lift",
}


def raise_if_failed(result: Any, steps: Array, t0: Array, dt: Array) -> None:
    """Raise a SolverError if `result.status` tells of a failure after so many `steps`.

    Under `jit` or `vmap` that cannot be known, and nothing is raised.
    """
    try:
        if not result.status.any():
            return
    except jax.errors.ConcretizationTypeError:
        return
    failed = result.status != Status.SUCCESS.value
    member = jnp.argmax(failed)
    status, step = (int(x.ravel()[member]) for x in (result.status, steps))
    time = float(jax.lax.stop_gradient(t0 + step * dt))
    who = f"Member {member} ({failed.sum()} of {failed.size} failed)" if failed.ndim else "The run"
    raise SolverError(
        f"{who} stopped at t = {time:.6g}, after {step} steps: {_EXPLANATIONS[Status(status)]}. "
        "What was computed is in this error's .solution. Pass throw=False to get it returned.",
        result,
    )
