"""Steps of a scheme with stage equations. Its interior is a shorter step from the same state."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.derivatives import along
from clebschjax.core.masked import choose
from clebschjax.core.status import Status
from clebschjax.methods.gauss.error import linear_error, local_error, tangent_error
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.projection.invariants import Projection
from clebschjax.methods.stages.equations import ADJOINT, Equations
from clebschjax.methods.stages.predictor import History, Predictor, rescaled, takes_long_steps
from clebschjax.methods.stages.reversible import solution
from clebschjax.methods.stages.solver import Stages, StageSolver
from clebschjax.methods.stages.sweeps import MAX_SWEEPS
from clebschjax.methods.step import Step, Sum
from clebschjax.methods.stepper import AdaptiveStepper, Attempt, Course, Estimate, Taped

# An entry counts as no smaller than this fraction of the largest of its kind. Otherwise the steps
# would shrink wherever one passes through zero.
_SMALLEST_ENTRY = 1e-3
# Sweeps contract in proportion to the step, and must stay well short of their limit. After a close
# guess so many would be too slow to end at round-off, and fewer are allowed.
_MOST_SWEEPS, _MOST_AFTER_A_CLOSE_GUESS = MAX_SWEEPS - 10, 26
# Sweeps with slack end so much sooner, on a step of the same length.
_SAVED_BY_SLACK = 2


class GaussStepper(AdaptiveStepper):
    """A scheme with the solvers for its stages.

    Args:
        sweeps: Whether sweeps come before Newton's iteration.
        last_resort: Whether Newton's iteration takes over where sweeps fail. Otherwise the step
            is left to another scheme, or to a shorter step.
    """

    caution = 0.9  # As in SciPy's `solve_ivp`.

    def __init__(self, scheme: Scheme, course: Course, sweeps: bool, last_resort: bool) -> None:
        super().__init__(scheme.dynamics)
        self.scheme, self.space, self.order = scheme, scheme, 2 * scheme.shape[0]
        self._is_adaptive = course.tolerance is not None
        margin, slack, alternates = _leeway(scheme, course)
        most = _MOST_AFTER_A_CLOSE_GUESS if scheme.continues else _MOST_SWEEPS
        self.most_sweeps = most - _SAVED_BY_SLACK if slack > 1 else most
        self._solver = StageSolver(sweeps, newton=last_resort and not self._is_adaptive)
        # Adjoint equations, and steps to a given time, cannot be made shorter.
        self._patient_solver = StageSolver(sweeps, newton=last_resort)
        self._predictor = Predictor(
            scheme, course.is_regular, not self.dynamics.channels, alternates
        )
        self._adjoint_predictor = replace(self._predictor, alternates=False, backward=True)
        # Through `jit`, each is traced once however often it is used.
        self._sweep, self._increment = jax.jit(scheme.sweep), jax.jit(scheme.increment)
        self._equations = Equations(
            lambda k, at: self._sweep(k, *at)[0], lambda _: 1, margin, slack
        )
        self._part = jax.jit(self._part_of_a_step)

    def clear_round_off(self, u: Sum, levels: Sum, step: Step) -> tuple[Sum, Sum]:
        point = lax.stop_gradient((u.value, levels.value))
        move, values = Projection.at(self.dynamics, step).clearing(*point)
        return u.plus(move), Sum(values, levels.error)

    def first_history(self, backward: bool) -> History:
        return (self._adjoint_predictor if backward else self._predictor).start(self.dynamics.dtype)

    def blank_record(self, history: History, levels: Sum | None) -> Array:
        return history.last

    def learn(self, history: History, turn: Array, attempt: Attempt, taken: Array) -> History:
        return self._predictor.learn(history, turn, attempt.stages, attempt.step.length, taken)

    def attempt(
        self, history: History, turn: Array, y: Sum, levels: Sum | None, step: Step, active: Array
    ) -> Attempt:
        guess = self._predictor.guess(history, turn, step.length)
        stages = self._solver.solve(self._equations, guess, active, (y.value, step))
        end, solved = y.plus(self._increment(stages.unknowns, y.value, step)), stages.converged
        if not self._is_adaptive:
            defect = self.scheme.defect(*lax.stop_gradient((stages.unknowns, y.value, step)))
            solved &= True if defect is None else defect <= 1
        status = jnp.where(solved, Status.SUCCESS.code, Status.NOT_CONVERGED.code)
        status = jnp.where(self.scheme.is_sound(end.value), status, Status.NOT_FINITE.code)
        work = stages.sweeps, stages.newton_iterations
        return Attempt(step, y, end, levels, stages, stages.unknowns, status, work)

    def estimate(self, attempt: Attempt) -> Estimate:
        """The error is held in proportion to how far the step moves the state.

        That of a run then follows the tolerance at every order. Error control uses only schemes
        whose state is u.
        """
        step, u, changes = attempt.step, attempt.start.value, self._changes(attempt)
        change, size = jnp.abs(changes).max(axis=0), jnp.abs(u[None] + changes).max(axis=0)
        size += _SMALLEST_ENTRY * self.dynamics.largest(size) + jnp.finfo(u.dtype).tiny
        error = jnp.abs(local_error(self.dynamics, step, u, changes))
        # Steps that are all as long as the defect allows would add it up.
        defect = self.scheme.defect(attempt.record, u, step)
        defect = None if defect is None else 3 * defect
        return Estimate(error, size, change, (change / size).max(), defect)

    def estimate_tangent(
        self, attempt: Attempt, of_u: Array, of_args: dict[int, Array]
    ) -> Estimate:
        """How well the stages integrate what drives a tangent, and how well they turn it."""
        step, u = attempt.step, attempt.start.value

        def drive(t: Array, u: Array, v: Array) -> Array:
            moved = {0: v} | {1 + k: change for k, change in of_args.items()}
            return along(lambda point: self.dynamics.velocity(t, *point), (u, step.args), moved)[1]

        error, change = tangent_error(drive, step, u, self._changes(attempt), of_u)
        error += linear_error(self.dynamics, step, u, self.scheme.shape[0]) * of_u
        return Estimate(error, self.dynamics.means(of_u + change), change)

    def _changes(self, attempt: Attempt) -> Array:
        """Those of the state up to each stage, and up to the end."""
        point = attempt.record, attempt.start.value, attempt.step
        stages = self._sweep(*point)[1] - attempt.start.value[None]
        return jnp.concatenate([stages, self._increment(*point)[None]])

    def dense_output(self, stages: Stages, y: Sum, step: Step, needed: Array | None) -> Array:
        return lax.stop_gradient(stages.unknowns)

    def within(
        self, dense: Any, step: Step, y: Sum, part: Step, fraction: Array, wanted: Array, back: bool
    ) -> Sum:
        share = lax.stop_gradient(jnp.where(fraction < 1, fraction, 0)).astype(dense.dtype)
        return self._part(rescaled(self.scheme.tableau, dense, 0, share), y, part, wanted)

    def _part_of_a_step(self, guess: Array, y: Sum, part: Step, wanted: Array) -> Sum:
        # What the sweeps leave undone does not add up here, so they need no margin.
        equations = replace(self._equations, margin=None)
        unknowns = solution(self._patient_solver, equations, guess, wanted, (y.value, part))
        return y.plus(self._increment(unknowns, y.value, part))

    def recall(self, record: Array, y: Array, step: Step) -> Stages:
        none = jnp.int32(0)
        return Stages(record, jnp.ones((), bool), none, none)

    def pull_back(
        self, history: History, turn: Array, taped: Taped, cotangent: Array, active: Array
    ) -> tuple[list[Array], History, Array]:
        unknowns, y, step = taped.record, taped.y, taped.step(taped.inputs)
        (source,) = jax.vjp(lambda k: self._increment(k, y, step), unknowns)[1](cotangent)
        _, transposed = jax.vjp(lambda k: self._equations.image(k, (y, step)), unknowns)
        guess = self._adjoint_predictor.guess(history, turn, step.length)
        stages = self._patient_solver.solve(ADJOINT, guess, active, (source, transposed))

        def whole(y: Array, step: Step) -> tuple[Array, Array]:
            end = y + self._increment(unknowns, y, step)
            return end, self._equations.image(unknowns, (y, step))

        pulled = taped.pull_back(whole, (cotangent, source + stages.unknowns))
        stages = stages._replace(unknowns=choose(active, stages.unknowns, history.last))
        history = self._adjoint_predictor.learn(history, turn, stages, step.length, active)
        return pulled, history, stages.converged


class _Leeway(NamedTuple):
    """How early sweeps may end, as in `Equations`, and whether their `Predictor` alternates."""

    margin: float | None
    slack: float
    alternates: bool


def _leeway(scheme: Scheme, course: Course) -> _Leeway:
    """What sweeps leave undone tends to have one sign, and adds up unless the run clears it.

    A run clears nothing from x, nor what came before a reset, and a Poisson method nothing from
    the energy. A large state takes too few steps for anything to add up.
    """
    dynamics, invariants = scheme.dynamics, scheme.dynamics.invariants
    is_large = dynamics.size > 1000
    if invariants is not None and not dynamics.groups and not course.has_resets:
        may_drift = invariants.energy is None and not is_large
        # From order 6 on, the energy's band is narrow enough for a drift to show.
        roundings = 4 if may_drift and scheme.shape[0] > 2 else 16
        return _Leeway(roundings, roundings, may_drift)
    if takes_long_steps(scheme):
        # Rounding itself has a larger bias there.
        return _Leeway(None if is_large else 2.0**-3, 1, not course.is_regular)
    return _Leeway(None if is_large else 2.0**-10, 1, True)
