"""Minimize a loss with any optax optimizer, inside bounds, compiling the loss once."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np
import optax
from tqdm import tqdm

from clebschjax._arrays import integer
from clebschjax.analysis._objective import Box, Objective, Point
from clebschjax.analysis._optimizer import Optimizer, Proposal

Status = Literal["finished", "converged", "non-finite", "interrupted"]

# How often a step that fails on a bound is halved: enough to get within 1e-9 of its start.
_MAX_RETREATS = 30


@dataclasses.dataclass(frozen=True)
class TuningResult:
    """What `tune` found.

    Attributes:
        params: the parameters with the lowest loss, shaped like the initial ones.
        loss: the loss at `params`.
        history: the loss at the start and after each completed step.
        status: why tuning ended: it "finished" its steps, its line search "converged" sooner, it
            met a "non-finite" loss or gradient, or it was "interrupted" by Ctrl-C.
        message: the same, as a sentence.
    """

    params: Any
    loss: float
    history: np.ndarray = dataclasses.field(repr=False)
    status: Status
    message: str

    @property
    def success(self) -> bool:
        """Whether tuning ran to its end."""
        return self.status in ("finished", "converged")


def tune(
    loss: Callable[[Any], jax.Array],
    params: Any,
    optimizer: optax.GradientTransformation | optax.MultiSteps,
    *,
    steps: int = 100,
    bounds: tuple[Any, Any] | None = None,
    progress: bool | None = None,
) -> TuningResult:
    """Minimize `loss(params)` by gradient descent, and return the best parameters seen.

    The loss and its gradient are compiled once, together, also for a line search. On a loss or
    gradient that is not finite, or on Ctrl-C, tuning stops with a `RuntimeWarning` and returns
    the best result so far.

    Args:
        loss: a JAX function from parameters to a real scalar.
        params: the initial parameters: any pytree of real numbers and arrays.
        optimizer: any optax optimizer, such as `optax.adam(0.01)` or `optax.lbfgs()`. It is
            given the loss and its derivatives if it asks for them. For `optax.lookahead`, pass
            plain `params`.
        steps: the most updates to make, counting those that a schedule or `optax.MultiSteps`
            makes zero. A line search stops once it finds no lower loss.
        bounds: `(lower, upper)`. Each is None, a number, or a pytree like `params` in which a
            number or None may stand for a whole branch. The loss is never evaluated outside
            them. A parameter can come to rest on a bound, but backs away from one where the loss
            is singular.
        progress: whether to show a progress bar. By default, at a terminal or in a notebook.

    Example:
        >>> import optax
        >>> def loss(params):
        ...     return (params["gain"] - 3.0) ** 2
        >>> result = cj.tune(loss, {"gain": 0.0}, optax.lbfgs(), bounds=(-1.0, 2.0))
        >>> float(result.params["gain"]), result.loss
        (2.0, 1.0)
    """
    steps = integer(steps, "steps", minimum=0)
    objective = Objective(loss, params, bounds)
    best = objective.at(objective.start)
    rule = Optimizer(optimizer, objective, best)
    history = [best.value]
    status: Status
    try:
        _require_finite(best)
        points = _descend(objective, best, rule)
        with tqdm(
            total=steps, desc="tune", disable=None if progress is None else not progress
        ) as bar:
            for _, point in zip(range(steps), points, strict=False):
                best = min(best, point, key=lambda candidate: candidate.value)
                history.append(point.value)
                bar.set_postfix(loss=point.value, best=best.value, refresh=False)
                bar.update()
    except _NonFiniteError as error:
        status = "non-finite"
        message = (
            f"Tuning stopped at step {len(history)} because {error}. Lower the learning rate, or "
            "set bounds that keep the parameters where the loss is defined."
            if best.is_finite
            else f"Tuning could not start because {error} at the initial parameters."
        )
    except KeyboardInterrupt:
        status, message = "interrupted", f"Tuning was interrupted at step {len(history)}."
    else:
        status, message = "finished", f"Tuning made all its {steps} steps."
        if len(history) <= steps:
            status, message = "converged", f"No lower loss was found at step {len(history)}."

    result = TuningResult(
        objective.unflatten(best.x), best.value, np.array(history), status, message
    )
    if not result.success:
        warnings.warn(f"{message} The result holds the best parameters so far.", RuntimeWarning, 2)
    return result


class _NonFiniteError(Exception):
    """The descent reached a point where the loss or its gradient is not finite."""


def _descend(objective: Objective, point: Point, optimizer: Optimizer) -> Iterator[Point]:
    """Yield the iterates of a projected descent, until it can find nothing lower."""
    state, restarted = optimizer.init(point), True
    while True:
        free = objective.box.holding(point)
        proposal = optimizer.propose(point, state, free)
        stationary = not free.project(point).grad.any()
        if stationary and not np.isfinite(proposal.x).all():
            return  # The optimizer divided by the length of the gradient.
        if not stationary and _waits(point, proposal):
            state = proposal.state
            yield point
            continue
        reached = _step_to(objective, free, point, proposal.x)
        searched = bool(proposal.trials) and not _overrules(point, proposal, free)
        if searched and reached.value >= point.value:
            # A singular bound can lie nearer than the shortest step that a line search tries.
            shortest = proposal.trials[-1].x
            if free.stops(point.x, shortest).any():
                reached = _step_to(objective, free, point, shortest)
        if not searched or reached.value < point.value:
            point, state, restarted = reached, proposal.state, False
            yield point
        elif not restarted:
            # What the optimizer learnt of the curvature may be stale once a bound is met.
            state, restarted = optimizer.init(point), True
        else:
            for trial in proposal.trials:
                if not free.stops(point.x, trial.x).any():
                    _require_finite(trial)
            return


def _waits(point: Point, proposal: Proposal) -> bool:
    """Whether the optimizer stays put by choice: it did not look, or passed over a lower loss."""
    looked = any(not np.array_equal(trial.x, point.x) for trial in proposal.trials)
    return proposal.idle and (_saw_lower(point, proposal) or not looked)


def _overrules(point: Point, proposal: Proposal, box: Box) -> bool:
    """Whether a line search found a lower loss, but a later transformation changed its step."""
    tried = any(np.array_equal(trial.x, box.clip(proposal.x)) for trial in proposal.trials)
    return _saw_lower(point, proposal) and not tried


def _saw_lower(point: Point, proposal: Proposal) -> bool:
    return any(trial.is_finite and trial.value < point.value for trial in proposal.trials)


def _step_to(objective: Objective, box: Box, start: Point, x: np.ndarray) -> Point:
    """Go to `x` or as far as the bounds allow, backing away from a bound that does no good."""
    if not np.isfinite(x).all():
        raise _NonFiniteError("the optimizer's update is not finite")
    stopped = box.stops(start.x, x)
    point = objective.at(box.clip(x))
    if stopped.any() and not (point.is_finite and point.value <= start.value):
        for _ in range(_MAX_RETREATS):
            point = objective.at(np.where(stopped, (start.x + point.x) / 2, point.x))
            if point.is_finite:
                break
    _require_finite(point)
    return point


def _require_finite(point: Point) -> None:
    if not np.isfinite(point.value):
        raise _NonFiniteError(f"the loss is {point.value}")
    if not point.is_finite:
        raise _NonFiniteError("the gradient of the loss is not finite")
