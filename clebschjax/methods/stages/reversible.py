"""Solving stage equations so that `jax.vjp` can pass through the solution.

A run's own steps have a reverse sweep that predicts its guesses. This serves the odd step to a time
within one of those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.derivatives import along, nonzero
from clebschjax.methods.stages.equations import LINEARIZED, Equations
from clebschjax.methods.stages.solver import Guess, StageSolver


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solution(
    solver: StageSolver, equations: Equations, guess: Array, active: Array, operands: Any
) -> Array:
    """The unknowns, or NaN if they were not found."""
    return _solved(solver, equations, guess, active, operands)


def _solved(
    solver: StageSolver, equations: Equations, guess: Array, active: Array, operands: Any
) -> Array:
    stages = solver.solve(equations, Guess(guess, jnp.int32(2)), active, operands)
    return jnp.where(stages.converged, stages.unknowns, jnp.nan)


def _jvp(
    solver: StageSolver, equations: Equations, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    unknowns, (_, active, operands) = solution(solver, equations, *primals), primals
    if not nonzero(tangents[2]):
        return unknowns, jnp.zeros_like(unknowns)
    _, source = along(partial(equations.image, unknowns), operands, nonzero(tangents[2]))
    _, slope = jax.linearize(lambda k: equations.image(k, operands), unknowns)

    def solve(operator: Callable[[Array], Array], source: Array) -> Array:
        rest = jax.tree_util.Partial(lambda change: change - operator(change))
        return _solved(solver, LINEARIZED, source, active, (source, rest))

    return unknowns, lax.custom_linear_solve(lambda x: x - slope(x), source, solve, solve)


solution.defjvp(_jvp, symbolic_zeros=True)
