"""Lyapunov spectra."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from clebschjax.core.arrays import ceil_div
from clebschjax.core.masked import choose
from clebschjax.core.status import Status
from clebschjax.geometry.coupled import System
from clebschjax.methods.method import Method
from clebschjax.results.solution import raise_if_failed
from clebschjax.solving.assembly import states
from clebschjax.solving.checks import inputs
from clebschjax.solving.checks.timing import bounded
from clebschjax.solving.driver import Result, initial_state, run_member
from clebschjax.solving.events import Event, Timer
from clebschjax.solving.launch import launch
from clebschjax.solving.options import Options
from clebschjax.solving.request import Arguments, plan_for, prepare
from clebschjax.stepping.state import Memory
from clebschjax.tracing.program import Program
from clebschjax.transforms.mesh_types import varying_like

MAX_DIM = 4096  # The frame then takes 134 MB, and each QR about 10¹¹ operations.


class Estimate(NamedTuple):
    """The exponents over the stretches that were completed, which a `SolverError` carries."""

    exponents: Array
    status: Array


def lyapunov_spectrum(
    system: System,
    mu0: Any,
    *,
    dt: ArrayLike | None = None,
    steps: int | None = None,
    t0: ArrayLike = 0.0,
    args: Any = None,
    method: Method | None = None,
    transient: float = 0.1,
    throw: bool = True,
    t1: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    jumps: Any = None,
    x0: Any = None,
    key: Array | None = None,
    backend: str = "auto",
    max_dt: ArrayLike | None = None,
    events: Sequence[Event | Timer] = (),
) -> Array:
    """The n Lyapunov exponents of a trajectory, in descending order, per unit of time.

    A frame of n tangent vectors follows the exact derivative of the step, and is made orthonormal
    by a QR factorization every few steps. The exponents are the mean rates of log |R_ii|. Those of
    regular motion tend to zero only as 1/T. The call works under `jit` and `vmap`, where a failed
    run gives NaN. A coupled system has an exponent for each real entry of x as well.
    The other arguments are those of `solve`.

    Args:
        transient: The fraction of the run that only aligns the frame, and is left out of the mean.

    Example:
        >>> boost = cj.LiePoissonSystem(cj.algebras.so21(), lambda t, mu, args: mu[0] / 2, sign=+1)
        >>> exponents = cj.lyapunov_spectrum(boost, [0, 0, 0], dt=0.1, steps=2000)
        >>> np.allclose(exponents, [0.5, 0, -0.5], atol=1e-6)
        True
    """
    options = Options.of(locals(), save_every=None, max_events=1)
    inputs.require_system(system)
    state = inputs.checked_state(mu0, system.algebra.dim, "mu0")
    if not isinstance(transient, Real) or not 0 <= float(transient) < 1:
        raise ValueError(f"transient must be a fraction from 0 to below 1, got {transient!r}.")
    request = prepare(system, state, options)
    if any(rule.stops for rule in request.program.problem.events):
        raise ValueError("A spectrum is a mean over the whole run, so no event may stop it.")
    if (size := request.program.dynamics.size) > MAX_DIM:
        raise ValueError(
            f"A whole spectrum is limited to dimension {MAX_DIM}, got {size}. "
            "For the largest exponent, follow one vector with jax.jvp of solve."
        )
    exponents, estimate, reached, time = launch(_spectrum, request, steps, float(transient))
    if throw:
        raise_if_failed(estimate, reached, lambda: time)
    return exponents


class _Frame(NamedTuple):
    """A run between two stretches, with its tangent vectors and their growth over some time."""

    u: Array
    status: Array
    steps: Array
    time: Array
    memory: Memory
    vectors: Array
    growth: Array
    counted: Array


def _spectrum(
    program: Program, given: Arguments, steps: int | None, transient: float
) -> tuple[Array, Estimate, Array, Array]:
    u = initial_state(program, given)
    span = given.t1 - given.t0 if steps is None else steps * given.dt
    # Between factorizations the vectors must not grow so far apart that rounding merges them.
    length = (10 if u.itemsize > 4 else 4) // (2 if steps is None else 1)
    if steps is not None:
        program = replace(program, plan=plan_for(program, given, length))
    tolerance = bounded(given.tolerance, program.dynamics, given.t0, given.t1)
    program, given = replace(program, rows=0), given._replace(tolerance=tolerance)

    def stretch(frame: _Frame) -> _Frame:
        if steps is None:
            assert given.tolerance is not None
            next_dt = frame.memory.next_dt
            # With no step known yet, a stretch is tiny, which costs only a factorization.
            ahead = jnp.where(next_dt > 0, length * next_dt, 1e-6 * jnp.abs(span))
            end = jnp.where(
                ahead < jnp.abs(given.t1 - frame.time),
                frame.time + jnp.sign(span) * ahead,
                given.t1,
            )
            left = given.tolerance._replace(max_steps=given.tolerance.max_steps - frame.steps)
            part = given._replace(t0=frame.time, t1=end, tolerance=left)
        else:
            ends = jnp.stack([frame.steps, jnp.minimum(frame.steps + length, steps)])
            part = given._replace(first=ends[0], last=ends[1], saves=ends)

        def onward(u: Array) -> tuple[Array, Result]:
            mu, x = states(program, u)
            result = run_member(program, part._replace(mu=mu, x=x, memory=frame.memory))
            return result.final, result

        def follow(vector: Array) -> tuple[Array, Result]:
            return jax.jvp(onward, (frame.u,), (vector,), has_aux=True)[1:]

        images, result = jax.vmap(follow, in_axes=1, out_axes=(1, None))(frame.vectors)
        vectors, triangle = jnp.linalg.qr(images)
        failed = result.status != 0
        time = result.time if steps is not None else jnp.where(failed, result.time, part.t1)
        counts = (jnp.abs(time - given.t0) > transient * jnp.abs(span)) & ~failed
        after = _Frame(
            result.final,
            result.status,
            result.steps + (frame.steps if steps is None else 0),
            time,
            result.report.end.memory,
            vectors,
            frame.growth + jnp.where(counts, jnp.log(jnp.abs(triangle.diagonal())), 0),
            frame.counted + jnp.where(counts, jnp.abs(time - frame.time), 0),
        )
        return choose(frame.status == 0, after, frame)

    # Coordinate axes may lie in invariant subspaces, which would slow the alignment.
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(len(u), len(u))))[0]
    vectors, growth = jnp.asarray(axes.astype(u.dtype)), jnp.zeros_like(u)
    zero, never = jnp.int32(0), jnp.zeros_like(given.t0)
    start = varying_like(u, _Frame(u, zero, zero, given.t0, given.memory, vectors, growth, never))
    if steps is None:
        end = lax.while_loop(lambda x: (x.status == 0) & (x.time != given.t1), stretch, start)
    else:
        end = lax.fori_loop(0, ceil_div(steps, length), lambda _, x: stretch(x), start)
    exponents = jnp.sort(end.growth / end.counted.astype(u.dtype), descending=True)
    return (
        jnp.where(end.status == Status.SUCCESS.code, exponents, jnp.nan),
        Estimate(exponents, end.status),
        end.steps,
        end.time,
    )
