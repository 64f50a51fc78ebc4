"""Steps of `Projected`. Its interior is its dense output, projected too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import largest_size
from clebschjax.core.derivatives import along, with_tangent_of
from clebschjax.core.masked import choose, when
from clebschjax.core.status import Status
from clebschjax.methods.projection.scheme import ProjectedScheme, Slopes
from clebschjax.methods.step import Step, Sum
from clebschjax.methods.stepper import AdaptiveStepper, Attempt, Course, Estimate, Taped

# A block counts as no smaller than this fraction of the largest of its kind. One that is zero but
# for rounding would otherwise hold up the run.
_SMALLEST_BLOCK = 1e-6
# A step of order p moves a state by more than this, times the pth root of the tolerance.
_USUAL_MOVE = 0.3
# A projection may move the state by so many times the tolerance, which dense output needs.
_LONGEST_MOVE = 30


class ProjectedStepper(AdaptiveStepper):
    """A rejected step holds up all members of a vector, so this one is cautious."""

    caution = 0.8

    def __init__(self, scheme: ProjectedScheme, course: Course) -> None:
        super().__init__(scheme.dynamics)
        self.scheme, self.order, self._tolerance = scheme, scheme.order, course.tolerance

    def blank_record(self, history: None, levels: Sum | None) -> Sum | None:
        return levels

    def attempt(
        self, history: None, turn: Array, y: Sum, levels: Sum | None, step: Step, active: Array
    ) -> Attempt:
        stages = self.recall(levels, y.value, step)
        end, reached, move = self.scheme.advance(y, stages, step, active, False)
        status = jnp.int32(Status.SUCCESS.code)
        if self._tolerance is None:
            is_stable = self._is_stable(y.value, move, step)
            status = jnp.where(is_stable, status, Status.NOT_CONVERGED.code)
        status = jnp.where(jnp.isfinite(end.value.sum()), status, Status.NOT_FINITE.code)
        onward = lax.stop_gradient(reached) if self.scheme.levels_move else levels
        return Attempt(step, y, end, onward, stages, levels, status)

    def _is_stable(self, u: Array, move: Array, step: Step) -> Array:
        """Whether the projection only corrects the step. It would hide one that has blown up."""
        (mu, x), (move, _) = map(self.dynamics.split, lax.stop_gradient((u, move)))
        size = jnp.abs(mu).sum()
        if self.dynamics.force is not None:
            end = step.times_inside(np.ones(1))[0]
            size += jnp.abs(step.length * self.dynamics.force(end, mu, x, step.args)).sum()
        return jnp.abs(move).sum() <= size / 2

    def estimate(self, attempt: Attempt) -> Estimate:
        """The estimate is of an order below the step's, so a run's error follows it as it is.

        A step that moves the state far less than the tolerance would let it gets a smaller share.
        So a small oscillation is followed to its own size.
        """
        assert self._tolerance is not None
        u, slopes, means = attempt.start.value, attempt.stages.slopes, self.dynamics.means
        change, precision = means(jnp.abs(self.scheme.change(slopes))), jnp.finfo(u.dtype)
        size = means(jnp.abs(u)) + change / 2
        size += _SMALLEST_BLOCK * self.dynamics.largest(size) + precision.tiny
        usual = _USUAL_MOVE * (self._tolerance.rtol + precision.eps) ** (1 / self.order)
        motion = largest_size(change / size) * (1 / usual)
        return Estimate(self.scheme.error(slopes), size, change, motion)

    def estimate_tangent(
        self, attempt: Attempt, of_u: Array, of_args: dict[int, Array]
    ) -> Estimate:
        moved = {0: of_u} | {1 + k: change for k, change in of_args.items()}

        def slopes(point: tuple[Array, Any]) -> list[Array]:
            return self.scheme.slopes(point[0], attempt.step._replace(args=point[1]), rolled=True)

        changes = along(slopes, (attempt.start.value, attempt.step.args), moved)[1]
        change = jnp.abs(self.scheme.change(changes)) + jnp.abs(self.scheme.bend(changes))
        change = self.dynamics.means(change)
        return Estimate(self.scheme.error(changes), self.dynamics.means(of_u) + change, change)

    def dense_output(self, stages: Slopes, y: Sum, step: Step, needed: Array | None) -> Any:
        """Under noise a part of a step has a path of its own, and so is a step of its own."""
        if self.dynamics.channels:
            return lax.stop_gradient(stages.levels)

        def polynomial() -> Array:
            return self.scheme.polynomial(y.value, stages.slopes, step)

        blank = jnp.zeros((len(self.scheme.tableau.dense), *stages.slopes[0].shape), y.value.dtype)
        return y, polynomial() if needed is None else when(needed, polynomial, blank), stages.goal

    def within(
        self, dense: Any, step: Step, y: Sum, part: Step, fraction: Array, wanted: Array, back: bool
    ) -> Sum:
        if self.dynamics.channels:
            stages = self.recall(dense, y.value, part)
            return self.scheme.advance(y, stages, part, wanted, back)[0]
        found = self.scheme.within(*dense, step, fraction.astype(y.value.dtype), wanted, back)
        return choose(fraction < 1, found, jax.tree.map(with_tangent_of, y, found))

    def recall(self, record: Any, y: Array, step: Step) -> Slopes:
        limit = None
        if (tolerance := self._tolerance) is not None:
            limit = tolerance.rtol + 8 * jnp.finfo(y.dtype).eps
            if tolerance.atol is not None:
                size = jnp.abs(lax.stop_gradient(self.dynamics.split(y)[0])).max()
                limit += jnp.minimum(tolerance.atol.max() / size, 1)
            limit *= _LONGEST_MOVE
        return self.scheme.stages(y, record, step, limit)

    def pull_back(
        self, history: None, turn: Array, taped: Taped, cotangent: Array, active: Array
    ) -> tuple[list[Array], None, Array]:
        def end(y: Array, step: Step) -> Array:
            stages = self.recall(taped.record, y, step)
            return self.scheme.advance(Sum.exactly(y), stages, step, active, True)[0].value

        return taped.pull_back(end, cotangent), None, active
