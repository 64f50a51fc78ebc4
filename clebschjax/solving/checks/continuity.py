"""Checking that a resumed run has the system and the arguments of the run that it continues."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from clebschjax.results.solution import Solution
from clebschjax.solving.driver import inputs_of
from clebschjax.solving.launch import launch
from clebschjax.solving.request import Arguments, Request
from clebschjax.tracing.program import Program


def require_same_jumps(past: Solution, request: Request, going: np.ndarray) -> None:
    """Each jump that the run was told of, and that still lies ahead, must be given again."""
    mark, given = past._bookmark, request.given
    if "jumps" not in (mark.carried or {}):
        return
    start = given.t0 if given.dt is None else given.t0 + given.first * given.dt
    old, new = mark.carried["jumps"], np.full(1, np.nan) if given.jumps is None else given.jumps
    old, new, start, dt = (
        np.broadcast_to(x, (*going.shape, np.shape(x)[-1]))[going]
        for x in (old, new, np.asarray(start)[..., None], np.asarray(mark.dt)[..., None])
    )
    for before, now, t0, direction in zip(old, new, start, np.sign(dt), strict=True):
        if len(lost := np.setdiff1d(before[(before - t0) * direction >= 0], now)):
            raise ValueError(
                f"The run was made with jumps, and the one at t = {lost[0]:g} is still to come. "
                "Resume it with the same jumps=."
            )


def require_same_run(past: Solution, onward: Solution, request: Request, going: np.ndarray) -> None:
    """Repeated steps must lead back to the end of the past, or else the velocity must agree."""
    mark, final = past._bookmark, np.where(going[..., None], past._bookmark.final, np.nan)
    first = np.int32(0 if mark.control else mark.steps)
    given = request.given._replace(mu=final, x=None, first=first)
    at_end = request._replace(program=replace(request.program, progress=None), given=given)
    if mark.velocity is not None:
        step = np.abs(mark.dt if mark.control is None else mark.control["reach"])[..., None]
        velocities = mark.velocity, launch(_velocity, at_end)
        expected, found = ([final + step * np.asarray(x)] for x in velocities)
    else:
        if past.mu is None:
            expected, saved = launch(_observed, at_end), onward.values
        elif past.q is None:
            expected = jax.tree.leaves((final[..., : past.mu.shape[-1]], mark.x))
            saved = onward.mu, onward.x
        else:
            expected, saved = np.split(final, 2, axis=-1), (onward.q, onward.p)
        found = [np.take(np.asarray(x), 0, going.ndim) for x in jax.tree.leaves(saved)]
    pairs = zip(expected, found, strict=True)
    if not all(_agree(np.asarray(old)[going], new[going]) for old, new in pairs):
        raise ValueError(
            "Repeating the end of the run does not lead to its last state, so the system or "
            "args differ from those it was made with. Pass the same ones, or start a new run "
            "from solution.mu[-1] with t0=solution.ts[-1]."
        )


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    # Another machine, back end or version may round differently.
    tolerance = np.sqrt(np.finfo(new.dtype).eps) * np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(new, old, rtol=0, atol=tolerance, equal_nan=True)


def _observed(program: Program, given: Arguments) -> list[Array]:
    """What is saved at the start, where `mu` is the whole state."""
    inputs = inputs_of(program, given)
    return program.problem.saved(inputs, inputs.times.time(inputs.first_clock()), given.mu)


def _velocity(program: Program, given: Arguments) -> Any:
    inputs = inputs_of(program, given)
    return program.problem.velocity_before(inputs, inputs.first_clock(), given.mu)
