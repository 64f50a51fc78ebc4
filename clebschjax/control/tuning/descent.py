"""Descent by an optax optimizer, projected onto a box."""

from collections.abc import Iterator

import numpy as np

from clebschjax.control.tuning.objective import Box, NonFiniteError, Point
from clebschjax.control.tuning.optimizer import Optimizer, Proposal

# How often a step that fails on a bound is halved: enough to get within 1e-9 of its start.
_MAX_RETREATS = 30


def descend(optimizer: Optimizer, point: Point) -> Iterator[Point]:
    """Yield the iterates of a projected descent, until it can find nothing lower."""
    restarted = True
    while True:
        free = optimizer.box.holding(point)
        proposal = optimizer.propose(point, free)
        stationary = not free.project(point).grad.any()
        if stationary and not np.isfinite(proposal.x).all():
            return  # The optimizer divided by the length of the gradient.
        if not stationary and _waits(point, proposal):
            optimizer.state = proposal.state
            yield point
            continue
        reached = _step_to(optimizer, free, point, proposal.x)
        searched = bool(proposal.trials) and not _overrules(point, proposal, free)
        if searched and reached.value >= point.value:
            # A singular bound can lie nearer than the shortest step that a line search tries.
            shortest = proposal.trials[-1].x
            if free.stops(point.x, shortest).any():
                reached = _step_to(optimizer, free, point, shortest)
        if not searched or reached.value < point.value:
            point, optimizer.state, restarted = reached, proposal.state, False
            yield point
        elif not restarted:
            # What the optimizer learnt of the curvature may be stale once a bound is met.
            optimizer.restart(point)
            restarted = True
        else:
            for trial in proposal.trials:
                if not free.stops(point.x, trial.x).any():
                    trial.require_finite()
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


def _step_to(optimizer: Optimizer, box: Box, start: Point, x: np.ndarray) -> Point:
    """Go to `x` or as far as the bounds allow, backing away from a bound that does no good."""
    if not np.isfinite(x).all():
        raise NonFiniteError("the optimizer's update is not finite")
    stopped = box.stops(start.x, x)
    point = optimizer.at(box.clip(x))
    if stopped.any() and not (point.is_finite and point.value <= start.value):
        for _ in range(_MAX_RETREATS):
            point = optimizer.at(np.where(stopped, (start.x + point.x) / 2, point.x))
            if point.is_finite:
                break
    point.require_finite()
    return point
