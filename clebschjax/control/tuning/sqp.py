"""Sequential quadratic programming, for a loss under constraints.

Each step minimizes a quadratic model of the Lagrangian, whose Hessian is a damped BFGS estimate.
The model need only get as near to the linearized constraints as a Gauss–Newton step does. So it
has a minimum also where those are redundant, contradictory, or flat as at a control of zero.
A line search on loss + penalty·(distance from feasibility) decides how much of the step is taken.
"""

from collections.abc import Iterator

import numpy as np

from clebschjax.control.tuning.feasibility import ConstrainedLoss, Iterate, reach
from clebschjax.control.tuning.quadratic import Linear, Minimum, minimize

_MAX_TRIALS = 25  # Each at least halves the step, which is then below 1e-7 of the first.
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant, which lets nearly any decrease pass.
# A step that promises less of the distance from feasibility, in units of √ε, gets no nearer.
_LEAST_GAIN = 1e-2
# How far, for its size, the search leaves an infeasible point from which no step gets nearer.
_NUDGES = 1e-2, 1.0, 1e2


def sqp(problem: ConstrainedLoss, iterate: Iterate) -> Iterator[Iterate]:
    """Yield the iterates, until a fresh model finds nothing better."""
    nudges = list(_NUDGES)
    while True:
        model, before = _Model(problem, iterate), iterate.point
        while (moved := model.step(iterate)) is not None:
            yield (iterate := moved)
        point = iterate.point
        if point.feasible:
            gain = before.value - point.value
            if before.feasible and gain <= problem.least_change * abs(before.value):
                break
        elif before.feasible or point.violation > before.violation / 2:
            if not nudges or not (moved := problem.nudged(iterate, nudges.pop(0))).is_finite:
                break
            yield (iterate := moved)
    if model.obstacle is not None:
        model.obstacle.require_finite()


class _Model:
    """What the steps so far tell of the problem.

    Attributes:
        obstacle: The point that ended the last line search by not being finite, if one did.
    """

    def __init__(self, problem: ConstrainedLoss, start: Iterate) -> None:
        x = start.point.x
        problem.forget()
        self._problem, self._eps = problem, problem.constraints.eps
        self._hessian = np.eye(len(x)) * start.curvature
        self._measured, self._penalty, self._radius = False, 0.0, reach(x)
        # A loss that tends to zero is done once it has fallen by twice its digits.
        self._negligible = self._eps**2 * abs(start.point.value)
        self.obstacle: Iterate | None = None

    def step(self, iterate: Iterate) -> Iterate | None:
        """The next iterate, or None if none is better."""
        problem, point = self._problem, iterate.point
        problem.weigh(iterate)
        equal, at_least = problem.linearized(iterate, iterate.values)
        normal = problem.normal_step(iterate, iterate.values, self._radius)
        minimum = minimize(
            self._hessian,
            point.grad,
            Linear(equal.matrix, equal.matrix @ normal),
            Linear(at_least.matrix, np.minimum(at_least.target, at_least.matrix @ normal)),
            problem.cutoff,
        )
        d, active = minimum or Minimum(normal, np.zeros(len(at_least.target), bool))

        distance = problem.distance(iterate.values)
        gain = distance - problem.distance(iterate.values + iterate.jacobian @ d)
        if not point.feasible and gain <= _LEAST_GAIN * problem.cutoff * distance:
            return None
        normals = np.vstack([equal.matrix, at_least.matrix[active]])
        self._update_penalty(normals, point.grad, d, gain)
        slope = point.grad @ d - self._penalty * gain
        if point.feasible and -slope <= self._eps * abs(point.value) + self._negligible:
            return None
        moved = self._search(iterate, d, slope, normal)
        if moved is not None:
            equal, at_least = problem.linearized(moved, moved.values)
            after = np.vstack([equal.matrix, at_least.matrix[active]])
            turning = self._multipliers(after, moved.point.grad) @ (after - normals)
            self._update_hessian(moved.point.x - point.x, moved.point.grad - point.grad - turning)
        return moved

    def _multipliers(self, normals: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """By least squares, which unlike the model's own do not depend on the Hessian."""
        multipliers = np.linalg.lstsq(normals.T, grad, rcond=self._problem.cutoff)[0]
        equalities = np.count_nonzero(self._problem.constraints.is_equality)
        multipliers[equalities:] = np.maximum(multipliers[equalities:], 0)
        return multipliers

    def _update_penalty(
        self, normals: np.ndarray, grad: np.ndarray, d: np.ndarray, gain: float
    ) -> None:
        """Keep it high enough for d to descend, and let it sink towards that."""
        needed = float(np.linalg.norm(self._multipliers(normals, grad)))
        if gain > self._eps * np.linalg.norm(d):
            needed = max(needed, (grad @ d + d @ self._hessian @ d / 2) / gain)
        self._penalty = max(2 * needed, np.sqrt(2 * needed * self._penalty))

    def _search(
        self, start: Iterate, d: np.ndarray, slope: float, normal: np.ndarray
    ) -> Iterate | None:
        """Backtrack along d, bent so as to follow the curvature of the constraints."""
        problem, x = self._problem, start.point.x
        merit = start.point.value + self._penalty * problem.distance(start.values)
        length, bend, self.obstacle = 1.0, None, None
        for _ in range(_MAX_TRIALS):
            correction = 0 if bend is None else length**2 * bend
            y = problem.objective.box.clip(x + length * d + correction)
            if not slope < 0 or (np.abs(y - x) <= self._eps * np.abs(x)).all():
                break
            point, values = problem.objective.at(y), problem.constraints.values(y)
            rise = point.value + self._penalty * problem.distance(values) - merit
            trial = Iterate(point, values, start.jacobian)
            if trial.is_finite and rise < _SUFFICIENT_DECREASE * length * slope:
                trial = problem.at(y, values)
                if trial.is_finite:
                    self._update_radius(length, normal)
                    return trial
            if not trial.is_finite:
                length, self.obstacle = length / 4, trial
            elif length == 1 and bend is None and (bend := self._bend(start, d, values)).any():
                continue
            else:
                # The minimum of the parabola through what is known.
                length *= np.clip(0.5 / (1 - rise / (length * slope)), 0.1, 0.5)
        return None

    def _bend(self, start: Iterate, d: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The second-order correction, without which good steps fail near the solution."""
        end = start._replace(point=start.point._replace(x=start.point.x + d))
        bend = self._problem.normal_step(end, values, self._radius)
        return bend * (np.linalg.norm(bend) < np.linalg.norm(d))

    def _update_radius(self, length: float, normal: np.ndarray) -> None:
        """As for a trust region: it grows after a full step, and shrinks after a short one."""
        if length == 1:
            self._radius = min(4 * self._radius, 1 / self._eps**2)
        elif length < 0.25:
            self._radius = max(2 * length * float(np.linalg.norm(normal)), self._radius / 100)

    def _update_hessian(self, step: np.ndarray, change: np.ndarray) -> None:
        """BFGS, with Powell's damping to keep the estimate positive definite."""
        curvature = step @ change
        if not self._measured and curvature > 0:
            self._hessian = np.eye(len(step)) * curvature / (step @ step)
            self._measured, self._penalty = True, 0.0
        image = self._hessian @ step
        expected = step @ image
        if curvature < 0.2 * expected:  # Powell's own constant.
            share = 0.8 * expected / (expected - curvature)
            change = share * change + (1 - share) * image
        update = np.outer(change, change / (step @ change)) - np.outer(image, image / expected)
        if np.isfinite(update).all():
            self._hessian += update
