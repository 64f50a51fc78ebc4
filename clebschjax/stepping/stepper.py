"""One step of one scheme, forward and in reverse."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax._control import choose
from clebschjax._derivatives import pull_back
from clebschjax.methods.scheme import Scale, Scheme, Step, Sum
from clebschjax.methods.stages.equations import ADJOINT, Equations
from clebschjax.methods.stages.predictor import History, Predictor, takes_long_steps
from clebschjax.methods.stages.solver import Stages, StageSolver
from clebschjax.stepping.control import error_ratio
from clebschjax.stepping.problem import Course, Problem
from clebschjax.stepping.status import Status
from clebschjax.stepping.timetable import Clock


class Attempt(NamedTuple):
    """A step that was tried.

    Attributes:
        y: The state after it.
        status: Whether it could be taken, as a `Status`.
        ratio: With error control, its error over what that may be, and NaN if it failed.
    """

    y: Sum
    stages: Stages
    status: Array
    ratio: Array | None


class Stepper:
    """A scheme with the solvers for its stages.

    Args:
        last_resort: Whether Newton's iteration takes over where sweeps fail. Otherwise the step
            is left to another scheme, or to a shorter step.
    """

    def __init__(self, problem: Problem, scheme: Scheme, course: Course, last_resort: bool) -> None:
        self.problem, self.scheme = problem, scheme
        sweeps, equal = problem.method.stage_solver != "newton", course.times.is_regular
        self._solver = StageSolver(sweeps, newton=last_resort and course.tolerance is None)
        self._adjoint_solver = StageSolver(sweeps, newton=last_resort)
        smooth = course.noise is None and not problem.brief
        self.predictor = Predictor(scheme, equal, smooth)
        self.adjoint_predictor = Predictor(scheme, equal, smooth, backward=True)
        # Through `jit`, each is traced once however often it is used.
        self._sweep, self._increment = jax.jit(scheme.sweep), jax.jit(scheme.increment)
        self._equations = Equations(
            lambda k, at: self._sweep(k, *at)[0], lambda _: 1, _margin(scheme)
        )

    def attempt(
        self, course: Course, history: History, turn: Array, y: Sum, step: Step, active: Array
    ) -> Attempt:
        guess = self.predictor.guess(history, turn, step.length)
        stages = self._solver.solve(self._equations, guess, active, (y.value, step))
        after = y.plus(self._increment(stages.unknowns, y.value, step))
        point = lax.stop_gradient((stages.unknowns, y.value, step))
        defect = self.scheme.defect(*point)
        solved = stages.converged
        if course.tolerance is None and defect is not None:
            solved &= defect <= 1
        status = jnp.where(solved, Status.SUCCESS.code, Status.NOT_CONVERGED.code)
        status = jnp.where(self.scheme.is_sound(after.value), status, Status.NOT_FINITE.code)
        if course.tolerance is None:
            return Attempt(after, stages, status, None)

        ratio = self._error_ratio(lax.stop_gradient(course.tolerance), *point)
        if defect is not None:
            # Steps that are all as long as the defect allows would add it up.
            ratio = jnp.maximum(ratio, 3 * defect)
        return Attempt(after, stages, status, jnp.where(status == 0, ratio, jnp.nan))

    def _error_ratio(self, tolerance: Any, unknowns: Array, y: Array, step: Step) -> Array:
        """Error control uses only schemes whose state is u."""
        changes = (
            self._sweep(unknowns, y, step)[1] - y[None],
            self._increment(unknowns, y, step)[None],
        )
        return error_ratio(self.problem.dynamics, tolerance, step, y, jnp.concatenate(changes))

    def retreat(
        self,
        course: Course,
        wanted: Sequence[int],
        history: History,
        turn: Array,
        taped: tuple[Array, Array, Clock, Clock, Scale],
        cotangent: Array,
        active: Array,
    ) -> tuple[list[Array], History, Array]:
        """Pull the cotangent of y back through a step, given by its K, its y and its two clocks.

        Returns:
            The cotangents of y and of the wanted leaves of the course, the history of the adjoint
            equations, and whether those were solved.
        """
        unknowns, y, *place = taped
        step = self.problem.step(course, *place)  # type: ignore[arg-type]
        (source,) = jax.vjp(lambda k: self._increment(k, y, step), unknowns)[1](cotangent)
        _, transposed = jax.vjp(lambda k: self._equations.image(k, (y, step)), unknowns)
        guess = self.adjoint_predictor.guess(history, turn, step.length)
        stages = self._adjoint_solver.solve(ADJOINT, guess, active, (source, transposed))

        def whole(point: tuple[Array, Course]) -> tuple[Array, Array]:
            at = point[0], self.problem.step(point[1], *place)  # type: ignore[arg-type]
            return at[0] + self._increment(unknowns, *at), self._equations.image(unknowns, at)

        positions = [0, *(1 + i for i in wanted)]
        pulled = pull_back(whole, (y, course), positions, (cotangent, source + stages.unknowns))
        stages = stages._replace(unknowns=choose(active, stages.unknowns, history.last))
        history = self.adjoint_predictor.learn(history, turn, stages, step.length, active)
        return pulled, history, stages.converged


def _margin(scheme: Scheme) -> float | None:
    """The fraction of a rounding of K that sweeps may leave undone.

    What they leave tends to have one sign, and so would make the Casimirs drift. On long steps
    rounding itself has a larger bias, and a large state takes too few steps for it to add up.
    """
    if scheme.dynamics.size > 1000:
        return None
    return 2.0**-3 if takes_long_steps(scheme) else 2.0**-10


def steppers_for(problem: Problem, course: Course, derivatives: int) -> list[Stepper]:
    """A stepper for each scheme that is worth having, in a run that is differentiated so often."""
    schemes = problem.schemes()
    if course.tolerance is not None:
        # A lift that is carried along would grow too fast over long steps.
        schemes = (schemes[-1].for_control(),)
    elif problem.brief or derivatives > 1:
        schemes = schemes[-1:]
    return [Stepper(problem, scheme, course, scheme is schemes[-1]) for scheme in schemes]
