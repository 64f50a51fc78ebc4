"""Checking that a resumed run has the system and the arguments of the run that it continues."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from clebschjax.solving.driver import course_of
from clebschjax.solving.launch import launch
from clebschjax.solving.program import Given, Program
from clebschjax.solving.request import Request
from clebschjax.solving.solution import Solution


def require_same_run(past: Solution, onward: Solution, request: Request, going: np.ndarray) -> None:
    """Repeated steps must lead back to the end of the past, or else the velocity there must agree."""
    mark, program = past._bookmark, request.program
    state, axis = np.where(going[..., None], mark.final, np.nan), going.ndim
    at_end = request._replace(
        program=replace(program, progress=None), given=request.given._replace(error=state)
    )
    if mark.velocity is not None:
        expected, found = [mark.velocity], [launch(_velocity, at_end)]
    else:
        saved = {"values": onward.values} if past.mu is None else {"q": onward.q, "p": onward.p}
        if past.mu is not None and past.q is None:
            saved = {"mu": onward.mu, "x": onward.x}
        found = [np.take(np.asarray(x), 0, axis) for x in jax.tree.leaves(list(saved.values()))]
        if past.mu is None:
            expected = launch(
                _observed, at_end._replace(given=at_end.given._replace(first=mark.steps))
            )
        elif past.q is None:
            expected = [state[..., : past.mu.shape[-1]], *jax.tree.leaves(mark.x)]
        else:
            expected = np.split(state, 2, axis=-1)
    if not all(map(_agree, *([np.asarray(x)[going] for x in part] for part in (expected, found)))):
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
    """What is saved of the state that comes as `error`."""
    course = course_of(program, given)
    return program.problem(True).saved(course, course.times.start(), given.error)


def _velocity(program: Program, given: Given) -> Any:
    """du/dt at the state that comes as `error`, as the step that ended there saw it."""
    course = course_of(program, given)
    return program.problem(False).velocity_before(course, course.times.start(), given.error)
