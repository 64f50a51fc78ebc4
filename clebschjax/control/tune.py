"""Minimize a loss inside bounds and under constraints, compiling each function once."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, Literal

import jax
import numpy as np
import optax
from tqdm import tqdm

from clebschjax.control.tuning.constraints import Constraints
from clebschjax.control.tuning.descent import descend
from clebschjax.control.tuning.feasibility import ConstrainedLoss
from clebschjax.control.tuning.lagrangian import augmented
from clebschjax.control.tuning.objective import NonFiniteError, Objective, Point
from clebschjax.control.tuning.optimizer import Optimizer
from clebschjax.control.tuning.sqp import sqp
from clebschjax.core.arrays import integer

Status = Literal["finished", "converged", "infeasible", "non-finite", "interrupted"]


@dataclasses.dataclass(frozen=True)
class TuningResult:
    """What `tune` found.

    Attributes:
        params: the best parameters, shaped like the initial ones: those with the lowest loss that
            meet the constraints, or if none do, those that violate them least.
        loss: the loss at `params`.
        history: the loss at the start and after each completed step.
        status: why tuning ended: it "finished" its steps, its line search "converged" sooner, the
            constraints stayed "infeasible", it met a "non-finite" value or derivative, or it was
            "interrupted" by Ctrl-C.
        message: the same, as a sentence.
        violation: the most by which `params` miss a constraint. Zero if there are none.
    """

    params: Any
    loss: float
    history: np.ndarray = dataclasses.field(repr=False)
    status: Status
    message: str
    violation: float = 0.0

    @property
    def success(self) -> bool:
        """Whether tuning ran to its end, and the constraints hold."""
        return self.status in ("finished", "converged")


def tune(
    loss: Callable[[Any], jax.Array],
    params: Any,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    *,
    steps: int = 100,
    bounds: tuple[Any, Any] | None = None,
    equalities: Callable[[Any], Any] | None = None,
    inequalities: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
) -> TuningResult:
    """Minimize `loss(params)` by its gradient, and return the best parameters seen.

    The loss and its gradient are compiled once, together, also for a line search. On a value or
    derivative that is not finite, on constraints that cannot be met, or on Ctrl-C, tuning stops
    with a `RuntimeWarning` and returns the best result so far.

    Args:
        loss: a JAX function from parameters to a real scalar.
        params: the initial parameters: any pytree of real or complex numbers and arrays. They need
            not meet the constraints.
        optimizer: any optax optimizer, such as `optax.adam(0.01)`. It is given the loss and its
            derivatives if it asks for them. For `optax.lookahead`, pass plain `params`. The default
            is `optax.lbfgs()`, and under constraints sequential quadratic programming.
        steps: the most updates to make, counting those that a schedule or `optax.MultiSteps`
            makes zero. A line search stops once it finds no lower loss.
        bounds: `(lower, upper)`. Each is None, a number, or a pytree like `params` in which a
            number or None may stand for a whole branch. The loss is never evaluated outside
            them. A parameter can come to rest on a bound, but backs away from one where the loss
            is singular. The real and imaginary parts of a complex parameter are bounded apart.
        equalities: a JAX function from parameters to any pytree, all of whose entries must be zero.
            They may be complex, and may be redundant.
        inequalities: likewise, with real entries that must be zero or more. A constraint holds if
            it is missed by at most 1e-8, by 1e-4 in float32, or by the round-off of its terms.
        progress: whether to show a progress bar. By default, at a terminal or in a notebook.

    Example:
        >>> def loss(params):
        ...     return (params["gain"] - 3.0) ** 2
        >>> result = cj.tune(loss, {"gain": 0.0}, bounds=(-1.0, 2.0))
        >>> float(result.params["gain"]), result.loss
        (2.0, 1.0)
        >>> result = cj.tune(jnp.sum, np.zeros(2), equalities=lambda x: x @ x - 2)
        >>> np.round(result.params, 6).tolist(), result.violation < 1e-12
        ([-1.0, -1.0], True)
    """
    steps = integer(steps, "steps", minimum=0)
    objective = Objective(loss, params, bounds)
    constrained = equalities is not None or inequalities is not None
    log = _Log(objective.start, constrained, steps, progress)
    status: Status
    try:
        with jax.disable_jit(False):
            constraints = Constraints(equalities, inequalities, objective.parameters)
            if len(constraints):
                _under_constraints(ConstrainedLoss(objective, constraints), optimizer, log)
            else:
                _inside_bounds(objective, optax.lbfgs() if optimizer is None else optimizer, log)
        status, message = log.outcome()
    except NonFiniteError as error:
        status, message = "non-finite", log.failure(error, optimizer is not None)
    except (KeyboardInterrupt, jax.errors.JaxRuntimeError) as error:
        # Ctrl-C in a callback of the loss comes out of JAX as an error of its own.
        if isinstance(error, Exception) and "KeyboardInterrupt" not in str(error):
            raise
        status, message = "interrupted", f"Tuning was interrupted at step {len(log.losses)}."

    best, parameters = log.best, objective.parameters
    found = parameters.as_given(parameters.unflatten(best.x))
    history = np.array(log.losses or [best.value])
    result = TuningResult(found, best.value, history, status, message, best.violation)
    if not result.success:
        warnings.warn(f"{message} The result holds the best parameters so far.", RuntimeWarning, 2)
    return result


class _Log:
    """The losses and the best point so far. Until the start is evaluated, its loss is NaN."""

    def __init__(self, x: np.ndarray, constrained: bool, steps: int, progress: bool | None) -> None:
        self.best = self.last = Point(x, np.nan, x, np.nan if constrained else 0.0)
        self.losses: list[float] = []
        self._constrained, self._steps, self._progress = constrained, steps, progress
        self._started = False

    def begin(self, start: Point) -> None:
        self.best, self.losses = start, [start.value]

    def follow(self, points: Iterator[Point]) -> None:
        """Take as many steps as are allowed."""
        self._started, hidden = True, None if self._progress is None else not self._progress
        with tqdm(total=self._steps, desc="tune", disable=hidden) as bar:
            for point in islice(points, self._steps):
                self.best = min(self.best, point, key=lambda candidate: candidate.rank)
                self.last = point
                self.losses.append(point.value)
                shown = {"violation": point.violation} if self._constrained else {}
                bar.set_postfix(loss=point.value, best=self.best.value, **shown, refresh=False)
                bar.update()

    def outcome(self) -> tuple[Status, str]:
        """Why a search that met no error ended."""
        finished = len(self.losses) > self._steps
        if not self.best.feasible:
            cause = f"after all {self._steps} steps" if finished else "and no step gets nearer"
            return "infeasible", (
                f"The constraints are violated by {self.best.violation:.3g} {cause}. Check that "
                "they agree with each other and with the bounds, start from other parameters"
                f"{', or allow more steps' if finished else ''}."
            )
        if finished:
            return "finished", f"Tuning made all its {self._steps} steps."
        return "converged", f"No lower loss was found at step {len(self.losses)}."

    def failure(self, error: NonFiniteError, has_rate: bool) -> str:
        if not self._started:
            return f"Tuning could not start because {error} at the initial parameters."
        remedy = "Lower the learning rate, or set" if has_rate else "Set"
        return (
            f"Tuning stopped at step {len(self.losses)} because {error}. {remedy} bounds that "
            "keep the parameters where the loss is defined."
        )


def _inside_bounds(objective: Objective, optimizer: Any, log: _Log) -> None:
    log.begin(start := objective.at(objective.start))
    rule = Optimizer(optimizer, objective, objective.at, start)
    start.require_finite()
    log.follow(descend(rule, start))


def _under_constraints(problem: ConstrainedLoss, optimizer: Any, log: _Log) -> None:
    start = problem.at(problem.objective.start)
    log.begin(start.point)
    if not start.is_finite and np.isfinite([start.point.value, *start.values]).all():
        start = problem.nudged(start)
    start.require_finite()
    iterates = sqp(problem, start) if optimizer is None else augmented(problem, start, optimizer)
    log.follow(iterate.point for iterate in iterates)
    if len(log.losses) > 1:
        log.best = problem.concluded(log.best, log.last)
