"""Solving stage equations K = F(K, x), and differentiating their solution.

No derivative passes through an iteration. Differentiating the equations gives

    dK = F_K·dK + F_x·dx        forward, and        K̄ = F_Kᵀ·K̄ + (the cotangent of K)

in reverse. Both are stage equations again, linear ones, and the same solver takes them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes, no_tangent, nonzero_tangents, push_forward
from clebschjax.methods.newton import newton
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
    """

    lanes: Lanes
    sweeps: bool
    newton: bool

    def solve(
        self, equation: Callable[..., Array], guess: Array, active: Array, *operands: Any
    ) -> Stages:
        """Solve K = equation(K, *operands) in the active lanes, for a K that is free of units."""
        return _solve(self, equation, 1.0, guess, active, operands)

    def solve_adjoint(
        self, equation: Callable[..., Array], guess: Array, active: Array, *operands: Any
    ) -> Stages:
        """Solve K̄ = F_Kᵀ·K̄ + source for F = equation(K, *x). The operands are source, K and x."""

        def transposed(cotangent: Array, source: Array, unknowns: Array, *x: Any) -> Array:
            return source + jax.vjp(lambda k: equation(k, *x), unknowns)[1](cotangent)[0]

        return _solve(self, transposed, 0.0, guess, active, operands)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solve(
    solver: StageSolver,
    equation: Callable[..., Array],
    floor: float,
    guess: Array,
    active: Array,
    operands: Any,
) -> Stages:
    lanes, none = solver.lanes, jnp.zeros(solver.lanes.count, int)
    if guess.size == 0:
        return Stages(guess, active, none, none)
    if not solver.sweeps:
        unknowns, converged, iterations = newton(lanes, equation, floor, guess, active, operands)
        return Stages(unknowns, converged, none, iterations)

    swept = Stages(*sweep(lanes, equation, floor, guess, active, operands), none)
    if not solver.newton:
        return swept
    stalled = active & ~swept.converged

    def take_over(swept: Stages) -> Stages:
        # This is seldom needed, so it runs in the layout that is quickest to compile.
        plain = replace(lanes, unrolled=False)
        unknowns, converged, iterations = newton(plain, equation, floor, guess, stalled, operands)
        unknowns = jnp.where(stalled, unknowns, swept.unknowns)
        return Stages(unknowns, swept.converged | converged, swept.sweeps, iterations)

    return lax.cond(jnp.any(stalled), take_over, lambda swept: swept, swept)


def _solve_jvp(
    solver: StageSolver, equation: Callable[..., Array], floor: float, primals: Any, tangents: Any
) -> tuple[Stages, Stages]:
    stages = _solve(solver, equation, floor, *primals)
    operands, (guess, _, changes) = primals[2], tangents
    moving, changes = nonzero_tangents(operands, changes)

    def source(unknowns: Array, x: Any, dx: Any) -> Array:
        return push_forward(partial(equation, unknowns), x, moving, dx)[1]

    def linearized(change: Array, source: Array, unknowns: Array, x: Any) -> Array:
        return source + jax.jvp(lambda k: equation(k, *x), (unknowns,), (change,))[1]

    known = solver.lanes.map(source)(stages.unknowns, operands, changes), stages.unknowns, operands
    if isinstance(guess, jax.custom_derivatives.SymbolicZero):
        guess = jnp.zeros_like(stages.unknowns)
    # At an equilibrium the sweeps for K end at once, however slowly those for dK contract.
    change = _solve(replace(solver, newton=True), linearized, 0.0, guess, stages.converged, known)
    tangent = jnp.where(change.converged, change.unknowns, jnp.nan)
    return stages, Stages(tangent, *map(no_tangent, stages[1:]))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
