"""Turning a tolerance into a fixed step."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from clebschjax.core.settings import own_settings
from clebschjax.geometry.coupled import System
from clebschjax.methods.auto import Auto
from clebschjax.methods.method import Method
from clebschjax.results.solution import raise_if_failed
from clebschjax.solving.checks import inputs
from clebschjax.solving.driver import run_member, signal_times
from clebschjax.solving.launch import launch
from clebschjax.solving.options import Options
from clebschjax.solving.request import Arguments, prepare
from clebschjax.tracing.program import Program


def suggest_step(
    system: System,
    mu0: Any,
    t1: ArrayLike,
    rtol: ArrayLike,
    *,
    method: Method | None = None,
    args: Any = None,
    args_axis: Any = None,
    t0: ArrayLike = 0.0,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    jumps: Any = None,
    x0: Any = None,
    backend: str = "auto",
    max_dt: ArrayLike | None = None,
) -> Any:
    """A fixed step that is as accurate as error control at this tolerance.

    It makes a run with error control, and takes the shortest step that any member needed, or the
    shortest piece of a signal. That is rounded down so that a whole number of steps,
    `round((t1 - t0) / dt)`, ends at `t1`. Under `jit` a failure gives NaN. The other arguments are
    those of `solve_ensemble`.

    Args:
        mu0: One initial state, or many.
        method: The method that the step is for. The default is that of fixed steps.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> dt = cj.suggest_step(body, body.sample(8), t1=10.0, rtol=1e-8)
        >>> sol = cj.solve(body, body.example_state, dt, round(10 / dt))
        >>> round(float(sol.ts[-1]), 12)
        10.0
    """
    options = Options.of(locals())
    inputs.require_system(system)
    dim, many = system.algebra.dim, inputs.floats(mu0, "mu0").ndim == 2
    states = inputs.checked_ensemble(mu0, dim) if many else inputs.checked_state(mu0, dim, "mu0")
    inputs.require_method(method := Auto() if method is None else method)
    stand_in, ratio = method._stand_in()
    trial = launch(_trial, prepare(system, states, replace(options, method=stand_in)))
    raise_if_failed(trial, trial.steps, lambda: trial.time)

    with own_settings():
        span = trial.span.ravel()[jnp.argmax(jnp.abs(trial.span))]
        longest = trial.shortest.min() * ratio
        dt = jnp.where(trial.status.any(), jnp.nan, span / jnp.ceil(jnp.abs(span) / longest))
    if (known := inputs.concrete(dt)) is not None and not np.isfinite(known):
        raise ValueError(f"t1 must differ from t0, got {t1} for both.")
    return dt if known is None else float(known)


class Trial(NamedTuple):
    """How a run with error control went, which a `SolverError` carries."""

    status: Array
    steps: Array
    time: Array
    span: Array
    shortest: Array


def _trial(program: Program, given: Arguments) -> Trial:
    given = jax.lax.stop_gradient(given)
    # A step is often for tuning a control from zero, where only the tangents show what it takes.
    moving = (k for k, x in enumerate(given.args) if jnp.issubdtype(x.dtype, jnp.inexact))
    result = run_member(replace(program, probed=tuple(moving)), given)
    span, statistics = given.t1 - given.t0, result.report.statistics
    assert statistics.shortest is not None and given.tolerance is not None
    # If no step was held back by its error, their mean length will do.
    mean = jnp.abs(span) / statistics.steps
    bounds = [jnp.where(statistics.shortest < jnp.inf, statistics.shortest, mean)]
    bounds += [] if given.tolerance.max_dt is None else [given.tolerance.max_dt]
    for knots in signal_times(program, given):
        middles, widths = (knots[:, 1:] + knots[:, :-1]) / 2, jnp.abs(jnp.diff(knots))
        overlaps = jnp.abs(middles - (given.t0 + given.t1) / 2) < (widths + jnp.abs(span)) / 2
        bounds.append(jnp.where(overlaps, widths, jnp.inf).min())
    return Trial(result.status, result.steps, result.time, span, jnp.stack(bounds).min())
