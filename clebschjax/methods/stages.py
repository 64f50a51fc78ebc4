"""Solving stage equations K = F(K, x), and differentiating their solution.

No derivative passes through an iteration. Differentiating the equations gives

    dK = F_K·dK + F_x·dx        forward, and        K̄ = F_Kᵀ·K̄ + (the cotangent of K)

in reverse. Both are stage equations again, linear ones, and the same solver takes them.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from clebschjax.layout.lanes import Lanes, no_tangent, nonzero_tangents, push_forward
from clebschjax.layout.xla import any_lane
from clebschjax.methods.equations import Equations
from clebschjax.methods.newton import newton
from clebschjax.methods.predictor import Forecast, guess
from clebschjax.methods.sweeps import sweep


class Stages(NamedTuple):
    """The solution of the stage equations in each lane, and what it took."""

    unknowns: Array
    converged: Array
    sweeps: Array
    newton_iterations: Array


@dataclass(frozen=True)
class StageSolver:
    """Sweeps, then Newton's iteration in the lanes where they did not converge. Either may be off.

    Attributes:
        lanes: The layout of the block.
        sweeps: Whether to sweep.
        newton: Whether to use Newton's iteration.
        ahead: How many sweeps to write out ahead of their loop, at some cost in compiling.
    """

    lanes: Lanes
    sweeps: bool
    newton: bool
    ahead: int = 0

    def solve(
        self, equations: Equations, forecast: Forecast, active: Array, *operands: Any
    ) -> Stages:
        """Solve the equations in the active lanes. The result has forward-mode derivatives."""
        return _solve(self, equations, forecast, active, operands)


def adjoint(equations: Equations, extrapolation: np.ndarray | None) -> Equations:
    """The equations for D = K̄ − source. Their operands are the source, K and those of K."""

    def image(change: Array, source: Array, *point: Any) -> Array:
        return equations.transposed(source + change, *point)

    return Equations(image, partial(guess, extrapolation), lambda source, *_: jnp.abs(source).sum())


def _linearized(equations: Equations) -> Equations:
    """The equations for dK. Their operands are the source F_x·dx, K and those of K."""

    def image(change: Array, source: Array, *point: Any) -> Array:
        return source + equations.derivative(change, *point)

    return Equations(image, equations.guess, lambda *_: 0)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(
    solver: StageSolver, equations: Equations, forecast: Forecast, active: Array, operands: Any
) -> Stages:
    lanes, none = solver.lanes, jnp.zeros(solver.lanes.count, forecast.last.dtype)
    if forecast.last.size == 0:
        return Stages(forecast.last, active, none, none)
    iterate = partial(newton, lanes, equations, forecast, seldom=solver.sweeps)
    if not solver.sweeps:
        unknowns, converged, iterations = iterate(active, operands)
        return Stages(unknowns, converged, none, iterations)

    swept = Stages(*sweep(lanes, equations, forecast, active, operands, solver.ahead), none)
    if not solver.newton:
        return swept
    stalled = active & ~swept.converged

    def take_over(swept: Stages) -> Stages:
        unknowns, converged, iterations = iterate(stalled, operands)
        unknowns = jnp.where(stalled, unknowns, swept.unknowns)
        return Stages(unknowns, swept.converged | converged, swept.sweeps, iterations)

    return lax.cond(any_lane(stalled), take_over, lambda swept: swept, swept)


def _solve_jvp(
    solver: StageSolver, equations: Equations, primals: Any, tangents: Any
) -> tuple[Stages, Stages]:
    stages = _solve(solver, equations, *primals)
    operands, (forecast, _, changes) = primals[2], tangents
    moving, changes = nonzero_tangents(changes)

    def source(unknowns: Array, x: Any, dx: Any) -> Array:
        return push_forward(partial(equations.image, unknowns), x, moving, dx)[1]

    known = solver.lanes.map(source)(stages.unknowns, operands, changes), stages.unknowns, *operands
    forecast = jax.tree.map(_instantiated, forecast)
    # At an equilibrium the sweeps for K end at once, however slowly those for dK contract.
    careful = replace(solver, newton=True)
    change = _solve(careful, _linearized(equations), forecast, stages.converged, known)
    tangent = jnp.where(change.converged, change.unknowns, jnp.nan)
    counts: Any = map(SymbolicZero, map(jax.typeof, stages[2:]))
    return stages, Stages(tangent, no_tangent(stages.converged), *counts)


def _instantiated(x: Array | SymbolicZero) -> Array:
    return jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
