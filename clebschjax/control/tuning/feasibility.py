"""The linearized constraints of `tune`, and Gauss–Newton steps onto the constraints themselves."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from clebschjax.control.tuning.constraints import Constraints
from clebschjax.control.tuning.objective import NonFiniteError, Objective, Point
from clebschjax.control.tuning.quadratic import Linear, Minimum, minimize

# A double root halves its distance at each correction, so 30 gain nine digits. 20 halvings cut a
# step a million times. More of either only delays the verdict on constraints that cannot be met.
_MAX_CORRECTIONS, _MAX_HALVINGS = 30, 20
# Less damping than this would leave too few digits in a step.
_LEAST_DAMPING = 1e-6


class Iterate(NamedTuple):
    """A point, with the values of the constraints and their Jacobian."""

    point: Point
    values: np.ndarray
    jacobian: np.ndarray

    @property
    def is_finite(self) -> bool:
        finite = np.isfinite(self.values).all() and np.isfinite(self.jacobian).all()
        return bool(finite) and self.point.is_finite

    @property
    def curvature(self) -> float:
        """A first guess at that of the loss, in the right units where the point has any."""
        return float(np.linalg.norm(self.point.grad) / (np.linalg.norm(self.point.x) or 1)) or 1.0

    def require_finite(self) -> None:
        self.point.require_finite()
        if not self.is_finite:
            part = "the derivative of a" if np.isfinite(self.values).all() else "a"
            raise NonFiniteError(f"{part} constraint is not finite")


class ConstrainedLoss:
    """A loss under constraints, each of which is weighted to be free of its units.

    Attributes:
        weights: One over the steepest slope that each constraint has shown since `forget`.
    """

    def __init__(self, objective: Objective, constraints: Constraints) -> None:
        self.objective, self.constraints = objective, constraints
        self.cutoff = constraints.eps**0.5  # For ranks. Below it, rounding would steer a step.
        self.least_change = constraints.eps**0.75  # Of the loss, relative. Less may be rounding.
        self._random = np.random.default_rng(0)
        self.forget()

    def at(self, x: np.ndarray, values: np.ndarray | None = None) -> Iterate:
        constraints = self.constraints
        values = constraints.values(x) if values is None else values
        jacobian, missed = constraints.jacobian(x), constraints.violations(values)
        feasible = bool((missed <= constraints.tolerances(x, jacobian)).all())
        point = self.objective.at(x)._replace(violation=float(missed.max()), feasible=feasible)
        return Iterate(point, values, jacobian)

    def nudged(self, iterate: Iterate, fraction: float = 1e-2) -> Iterate:
        """A point nearby, in no special direction. At zero, derivatives often vanish or are NaN."""
        x, box = iterate.point.x, self.objective.box
        size = fraction * np.minimum(np.abs(x).max() or 1.0, box.upper - box.lower)
        step = size * self._random.uniform(-1, 1, len(x))
        return self.at(box.clip(np.where(box.clip(x + step) == x, x - step, x + step)))

    def forget(self) -> None:
        self._slopes = self.weights = np.zeros(len(self.constraints))

    def weigh(self, iterate: Iterate) -> None:
        """Take the slopes at an iterate into the weights."""
        x, missed = iterate.point.x, self.constraints.violations(iterate.values)
        violated = missed > self.constraints.tolerances(x, iterate.jacobian)
        slopes = np.maximum(self._slopes, np.linalg.norm(iterate.jacobian, axis=1))
        # A constraint that is flat here, but violated, has to be steeper somewhere.
        slopes = np.maximum(slopes, np.where(violated, missed, 0) / reach(x))
        # One that holds by a symmetry is nothing but round-off, which must not be magnified.
        counts = violated | (slopes > self.constraints.eps**0.8 * slopes.max())
        self._slopes = slopes
        self.weights = np.divide(1, slopes, out=np.zeros_like(slopes), where=counts)

    def distance(self, values: np.ndarray) -> float:
        """The norm of the weighted violations, which is about the distance from feasibility."""
        return float(np.linalg.norm(self.weights * self.constraints.violations(values)))

    def linearized(self, iterate: Iterate, values: np.ndarray) -> tuple[Linear, Linear]:
        """The equalities on a step, and the inequalities, which end with the bounds."""
        equal, box, x = self.constraints.is_equality, self.objective.box, iterate.point.x
        matrix, target = self.weights[:, None] * iterate.jacobian, -self.weights * values
        room = np.concatenate([box.lower - x, x - box.upper])
        sides, bounded = np.vstack([np.eye(len(x)), -np.eye(len(x))]), np.isfinite(room)
        rows = np.vstack([matrix[~equal], sides[bounded]])
        at_least = Linear(rows, np.append(target[~equal], room[bounded]))
        return Linear(matrix[equal], target[equal]), at_least

    def normal_step(self, iterate: Iterate, values: np.ndarray, radius: float) -> np.ndarray:
        """The shortest step onto the linearized constraints, or towards them within a radius."""
        zero, distance = np.zeros_like(iterate.point.x), self.distance(values)
        if distance == 0:
            return zero
        equal, at_least = self.linearized(iterate, values)
        step = minimize(np.eye(len(zero)), zero, equal, at_least, self.cutoff)
        if step is None or np.linalg.norm(step.d) > radius:
            step = self._damped(equal, at_least, max(distance / radius, _LEAST_DAMPING))
        return zero if step is None else step.d[: len(zero)]

    def restored(self, iterate: Iterate) -> Iterate:
        """Move onto the constraints, for as long as that brings them nearer."""
        self.weigh(iterate)
        radius = reach(iterate.point.x)
        for _ in range(_MAX_CORRECTIONS):
            x, distance = iterate.point.x, self.distance(iterate.values)
            for _ in range(1 if iterate.point.feasible else _MAX_HALVINGS):
                step = self.normal_step(iterate, iterate.values, radius)
                values = self.constraints.values(moved := self.objective.box.clip(x + step))
                # What holds already is worth another step only if that gains a digit.
                closer = self.distance(values) < distance / (10 if iterate.point.feasible else 1)
                if closer and (trial := self.at(moved, values)).is_finite:
                    iterate, radius = trial, 2 * radius
                    break
                if (radius := float(np.linalg.norm(step)) / 2) == 0:
                    return iterate
            else:
                break
        return iterate

    def concluded(self, best: Point, last: Point) -> Point:
        """The better of two points, once neither profits from the tolerance."""
        final = self.restored(self.at(last.x)).point
        other = self.restored(self.at(best.x))
        if final.feasible and self.distance(other.values) > self.cutoff * reach(best.x):
            return final
        candidates = (final, other.point) if other.point.feasible else (final, other.point, best)
        return min(candidates, key=lambda point: point.rank)

    def _damped(self, equal: Linear, at_least: Linear, damping: float) -> Minimum | None:
        """Levenberg and Marquardt's step, followed by the slack that each inequality needs."""
        size, slacks = equal.matrix.shape[1], int(np.sum(~self.constraints.is_equality))
        hessian = equal.matrix.T @ equal.matrix + damping**2 * np.eye(size)
        matrix = np.hstack([at_least.matrix, np.eye(len(at_least.matrix), slacks)])
        return minimize(
            block_diag(hessian, np.eye(slacks)),
            np.append(-equal.target @ equal.matrix, np.zeros(slacks)),
            Linear(matrix[:0], np.zeros(0)),
            Linear(matrix, at_least.target),
            self.cutoff,
        )


def reach(x: np.ndarray) -> float:
    """How far the constraints may be from x, for all that is known before a step is tried."""
    return 10 * max(float(np.linalg.norm(x)), 1.0)
