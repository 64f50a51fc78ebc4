"""Minimize a loss with any optax optimizer, inside bounds, compiling the loss once."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import optax
from tqdm import tqdm

from clebschjax._arrays import integer
from clebschjax.analysis._objective import Box, Objective, Point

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
    optimizer: optax.GradientTransformation,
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
        optimizer: any optax optimizer, such as `optax.adam(0.01)` or `optax.lbfgs()`.
        steps: the most updates to make. A line search stops once it finds no lower loss.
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
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(0.01), but got {optimizer!r}."
        )
    objective = Objective(loss, params, bounds)
    best = objective.at(objective.start)
    history = [best.value]
    status: Status
    try:
        _require_finite(best)
        points = _descend(objective, best, optax.with_extra_args_support(optimizer))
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


class _LineSearchError(Exception):
    """The optimizer asked for the loss at a point of its own."""


class _Proposal(NamedTuple):
    """Where the optimizer wants to go, its next state, and the points it tried on the way."""

    x: np.ndarray
    state: optax.OptState
    trials: list[Point]


def _descend(
    objective: Objective, point: Point, optimizer: optax.GradientTransformationExtraArgs
) -> Iterator[Point]:
    """Yield the iterates of a projected descent, until a line search finds nothing lower."""
    state = optimizer.init(objective.unflatten(point.x))
    propose, searches = _proposer(objective, optimizer, point, state)
    restarted = True
    while True:
        free = objective.box.holding(point)
        proposal = propose(point, state, free)
        reached = _step_to(objective, free, point, proposal.x)
        if searches and reached.value >= point.value:
            # A singular bound can lie nearer than the shortest step that a line search tries.
            shortest = proposal.trials[-1].x if proposal.trials else point.x
            if free.stops(point.x, shortest).any():
                reached = _step_to(objective, free, point, shortest)
        if not searches or reached.value < point.value:
            point, state, restarted = reached, proposal.state, False
            yield point
        elif not restarted:
            # What the optimizer learnt of the curvature may be stale once a bound is met.
            state, restarted = optimizer.init(objective.unflatten(point.x)), True
        else:
            for trial in proposal.trials:
                if not free.stops(point.x, trial.x).any():
                    _require_finite(trial)
            return


def _proposer(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    start: Point,
    state: optax.OptState,
) -> tuple[Callable[[Point, optax.OptState, Box], _Proposal], bool]:
    """Return the optimizer's update as a function of points, and whether it has a line search."""

    def update(params: Any, value: Any, grad: Any, state: Any, value_fn: Any = _refuse) -> Any:
        change, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn
        )
        return optax.apply_updates(params, change), state

    compiled = jax.jit(update)
    try:
        compiled.trace(objective.unflatten(start.x), *objective.as_jax(start), state)
        searches = False
    except _LineSearchError:
        searches = True

    def propose(point: Point, state: optax.OptState, box: Box) -> _Proposal:
        inputs = objective.unflatten(point.x), *objective.as_jax(box.project(point)), state
        trials: list[Point] = []
        if searches:
            # Compiling a line search would compile the loss anew at each place that calls it.
            with jax.disable_jit():
                params, state = update(*inputs, objective.clipped_to(box, trials))
        else:
            params, state = compiled(*inputs)
        return _Proposal(objective.flatten(params), state, trials)

    return propose, searches


def _refuse(params: Any) -> jax.Array:
    raise _LineSearchError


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
