"""Checking that a resumed run has the system and the arguments of the run that it continues."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from clebschjax.results.solution import Solution
from clebschjax.solving.driver import course_of
from clebschjax.solving.launch import launch
from clebschjax.solving.program import Given, Program
from clebschjax.solving.request import Request


def require_same_run(past: Solution, onward: Solution, request: Request, going: np.ndarray) -> None:
    """Repeated steps must lead back to the end of the past, or else the velocity must agree."""
    mark, final = past._bookmark, np.where(going[..., None], past._bookmark.final, np.nan)
    given = request.given._replace(
        mu=final, x=None, first=np.int32(0 if mark.control else mark.steps)
    )
    at_end = request._replace(program=replace(request.program, progress=None), given=given)
    if mark.velocity is not None:
        step = np.abs(mark.dt if mark.control is None else mark.control["reach"])[..., None]
        expected, found = (
            [final + step * np.asarray(x)] for x in (mark.velocity, launch(_velocity, at_end))
        )
    else:
        if past.mu is None:
            expected, saved = launch(_observed, at_end), onward.values
        elif past.q is None:
            expected, saved = (
                jax.tree.leaves((final[..., : past.mu.shape[-1]], mark.x)),
                (onward.mu, onward.x),
            )
        else:
            expected, saved = np.split(final, 2, axis=-1), (onward.q, onward.p)
        found = [np.take(np.asarray(x), 0, going.ndim) for x in jax.tree.leaves(saved)]
    if not all(
        _agree(np.asarray(old)[going], new[going]) for old, new in zip(expected, found, strict=True)
    ):
        raise ValueError(
            "Repeating the end of the run does not lead to its last state, so the system or "
            "args differ from those it was made with. Pass the same ones, or start a new run "
            "from solution.mu[-1] with t0=solution.ts[-1]."
        )


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    # Another machine, back end or version may round differently.
    tolerance = np.sqrt(np.finfo(new.dtype).eps) * np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(new, old, rtol=0, atol=tolerance, equal_nan=True)


def _observed(program: Program, given: Given) -> list[Array]:
    """What is saved at the start, where `mu` is the whole state."""
    course = course_of(program, given)
    return program.problem(True).saved(course, course.times.start(), given.mu)


def _velocity(program: Program, given: Given) -> Any:
    course = course_of(program, given)
    return program.problem(False).velocity_before(course, course.times.start(), given.mu)
