"""The method of multipliers, by which an optax optimizer minimizes a loss under constraints."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from clebschjax.control.tuning.descent import descend
from clebschjax.control.tuning.feasibility import ConstrainedLoss, Iterate
from clebschjax.control.tuning.objective import Point
from clebschjax.control.tuning.optimizer import Optimizer

# Steps between updates of the multipliers. Far fewer leave no minimum to update them from.
_ROUND = 10
# By how much the penalty rises at a time and in all, with a line search and without one.
_GROWTH = {True: (10.0, 1e8), False: (2.0, 1e2)}


def augmented(problem: ConstrainedLoss, start: Iterate, optimizer: Any) -> Iterator[Iterate]:
    """Yield the iterates. The first step goes onto the constraints, which shows their scale."""
    iterate = problem.restored(start)
    if not iterate.point.feasible and (nudged := problem.nudged(start)).is_finite:
        iterate = problem.restored(nudged)
    lagrangian = _Lagrangian(problem, iterate)
    rule = Optimizer(optimizer, problem.objective, lagrangian.at, iterate.point)
    yield iterate
    length, size = _ROUND, float(np.linalg.norm(iterate.point.x)) or 1.0
    while True:
        before = iterate
        farthest = 2 * problem.distance(before.values) + size / 2
        for point in islice(descend(rule, lagrangian.at(before.point.x)), length):
            yield (iterate := lagrangian.iterate(point.x))
            if problem.distance(iterate.values) > farthest and lagrangian.stiffen(rule.searches):
                # Under too weak a penalty the Lagrangian may have no minimum.
                iterate = before
                break
        else:
            searched, value = rule.searches or iterate is before, before.point.value
            idle = abs(iterate.point.value - value) <= problem.least_change * abs(value)
            if searched and idle and (iterate.point.feasible or not lagrangian.stiffen(searched)):
                return
            lagrangian.update(iterate, searched)
            length += rule.searches * _ROUND // 2
        if rule.searches:
            rule.restart(iterate.point)


class _Lagrangian:
    """loss + penalty/2·|violation of the weighted constraints, shifted by their multipliers|²."""

    def __init__(self, problem: ConstrainedLoss, start: Iterate) -> None:
        problem.weigh(start)
        self._problem, self._last, self._distance = problem, start, 0.0
        self._least_penalty = self._penalty = 2 * start.curvature
        self._multipliers = np.zeros(len(problem.constraints))

    def iterate(self, x: np.ndarray) -> Iterate:
        if not np.array_equal(x, self._last.point.x):
            self._last = self._problem.at(x)
        return self._last

    def at(self, x: np.ndarray) -> Point:
        iterate = self.iterate(x)
        forces, point = self._forces(iterate), iterate.point
        squares = forces @ forces - self._multipliers @ self._multipliers
        value = point.value + squares / (2 * self._penalty)
        return Point(x, value, point.grad - (forces * self._problem.weights) @ iterate.jacobian)

    def update(self, iterate: Iterate, searched: bool) -> None:
        """Update the multipliers, and raise the penalty if the violation does not fall enough."""
        self._multipliers = self._forces(iterate)
        distance = self._problem.distance(iterate.values)
        # With a fixed learning rate the violation swings, and a stiffer penalty makes that worse.
        if searched and not iterate.point.feasible and distance >= self._distance / 10:
            self.stiffen(searched)
        self._distance = distance

    def stiffen(self, searched: bool) -> bool:
        """Raise the penalty, and tell whether it could be raised."""
        factor, most = _GROWTH[searched]
        if possible := self._penalty < most * self._least_penalty:
            self._penalty *= factor
        return possible

    def _forces(self, iterate: Iterate) -> np.ndarray:
        forces = self._multipliers - self._penalty * self._problem.weights * iterate.values
        return np.where(self._problem.constraints.is_equality, forces, np.maximum(forces, 0))
