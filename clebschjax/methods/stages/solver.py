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
from jax import Array
from jax.custom_derivatives import SymbolicZero

from clebschjax.core.derivatives import along, nonzero
from clebschjax.core.masked import rarely
from clebschjax.methods.stages.equations import LINEARIZED, Equations
from clebschjax.methods.stages.newton import newton
from clebschjax.methods.stages.sweeps import sweep


class Guess(NamedTuple):
    """A first K, and how many sweeps it is sure to need."""

    unknowns: Array
    ahead: Array


class Stages(NamedTuple):
    """The solution of the stage equations, and what it took."""

    unknowns: Array
    converged: Array
    sweeps: Array
    newton_iterations: Array


@dataclass(frozen=True)
class StageSolver:
    """Sweeps, then Newton's iteration if they did not converge. Either may be off."""

    sweeps: bool
    newton: bool

    def solve(self, equations: Equations, guess: Guess, active: Array, operands: Any) -> Stages:
        """Solve the equations, if `active`. The result has forward-mode derivatives."""
        return _solve(self, equations, guess, active, operands)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(
    solver: StageSolver, equations: Equations, guess: Guess, active: Array, operands: Any
) -> Stages:
    none = jnp.zeros_like(guess.ahead)
    iterate = partial(newton, equations, guess.unknowns, operands=operands, stiff=solver.sweeps)
    if not solver.sweeps:
        unknowns, converged, iterations = iterate(active)
        return Stages(unknowns, converged, none, iterations)

    # A doubtful stall is let pass only if its error does not add up and nothing could take over.
    strict = solver.newton or equations.margin is not None
    swept = Stages(*sweep(equations, *guess, active, operands, strict=strict), none)
    stalled = active & ~swept.converged

    def take_over(swept: Stages) -> Stages:
        unknowns, converged, iterations = iterate(stalled)
        unknowns = jnp.where(stalled, unknowns, swept.unknowns)
        return Stages(unknowns, swept.converged | converged, swept.sweeps, iterations)

    return rarely(stalled, take_over, swept) if solver.newton else swept


def _solve_jvp(
    solver: StageSolver, equations: Equations, primals: Any, tangents: Any
) -> tuple[Stages, Stages]:
    stages = _solve(solver, equations, *primals)
    (guess, _, operands), (first, _) = primals, tangents[0]
    _, source = along(partial(equations.image, stages.unknowns), operands, nonzero(tangents[2]))
    first = source if isinstance(first, SymbolicZero) else first
    # At an equilibrium the sweeps for K end at once, however slowly those for dK contract.
    change = replace(solver, newton=True).solve(
        LINEARIZED,
        Guess(first, jnp.clip(stages.sweeps - 3, 1, guess.ahead)),
        stages.converged,
        (source, jax.linearize(lambda k: equations.image(k, operands), stages.unknowns)[1]),
    )
    constant: Any = (SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in stages[1:])
    return stages, Stages(jnp.where(change.converged, change.unknowns, jnp.nan), *constant)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
