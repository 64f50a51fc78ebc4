"""Checking that `Conservative` has kept an energy that its quadrature may not resolve."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.warnings import warn
from clebschjax.solving.checks.inputs import concrete
from clebschjax.solving.driver import Result, initial_state
from clebschjax.solving.request import Arguments
from clebschjax.tracing.program import Program
from clebschjax.tracing.traced import Traced
from clebschjax.transforms.evaluation import evaluated

# Round-off explains so many roundings of the energy, and so many more for each step.
_ROUNDINGS, _FOR_EACH_STEP = 1000, 4


def lost_energy(program: Program, given: Arguments, result: Result) -> Array | None:
    """How much the energy of one member has changed, or zero if round-off explains that.

    It is None unless the method has promised to keep the energy, and may have failed to.
    """
    method, problem, energy = program.problem.method, program.problem, program.constant_energy
    if energy is None or problem.has_resets or not method._may_lose_energy(problem.dynamics):
        return None
    (given, final), dynamics = lax.stop_gradient((given, result.final)), problem.dynamics

    def value_and_terms(u: Array) -> tuple[Array, Array]:
        mu, x = dynamics.split(u)
        value, gradient = (
            evaluated(problem, function, given.t0, mu, x, (given.args, None)).astype(u.dtype)
            for function in (energy, cast(Traced, dynamics.gradient))
        )
        sizes, _ = dynamics.split(dynamics.means(jnp.abs(u)))
        return value, jnp.abs(value) + jnp.sum(jnp.abs(gradient) * sizes)

    (first, before), (last, after) = map(value_and_terms, (initial_state(program, given), final))
    roundings = _ROUNDINGS + _FOR_EACH_STEP * result.report.statistics.steps.astype(final.dtype)
    explained = roundings * jnp.finfo(final.dtype).eps * (before + after)
    return jnp.where(jnp.abs(last - first) > explained, jnp.abs(last - first), 0)


def warn_of_lost_energy(lost: Array | None) -> None:
    """Warn if any member has lost some. Under `jit` or `vmap` that cannot be known."""
    known = None if lost is None else concrete(lax.stop_gradient(lost))
    if known is None or not known.any():
        return
    who = f" in {np.count_nonzero(known)} of {known.size} members" if known.ndim else ""
    warn(
        f"Conservative did not keep the energy{who}: it changed by {known.max():.1e}. Its "
        "quadrature cannot average Dh over a step in which h has a kink, as from jnp.maximum, "
        "jnp.abs or jnp.where, or varies sharply. Smooth h, take shorter steps, or use "
        "cj.Projected, which keeps any energy. To accept the error, give the method its nodes."
    )
