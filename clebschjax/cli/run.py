"""A run that advances a chunk at a time, and can be saved between any two."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from clebschjax.cli.settings import Settings
from clebschjax.core.status import Status
from clebschjax.methods.stepper import Tolerance
from clebschjax.results import storage
from clebschjax.results.solution import Solution
from clebschjax.solving.assembly import simulate
from clebschjax.solving.checks import inputs
from clebschjax.solving.options import Options, Past
from clebschjax.solving.request import Request, prepare
from clebschjax.solving.resume import resume
from clebschjax.solving.sampling import count_saves
from clebschjax.transforms.choice import Choice
from clebschjax.transforms.memory import require_memory
from clebschjax.transforms.primitive import backend_of


class Run:
    """An ensemble at some step of its run.

    Each chunk resumes from the last saved row alone, and the earlier rows wait in a list. That
    keeps the cost of a chunk, and the shapes that it compiles for, the same all the way.

    Attributes:
        backend: The back end that was asked for.
        choice: The one that runs, once compiling has settled it.
    """

    def __init__(
        self,
        settings: Settings,
        past: Solution | None = None,
        states: np.ndarray | None = None,
        backend: str = "auto",
    ) -> None:
        self.settings, self.method = settings, settings.integrator()
        self.model, self.args, x0 = settings.source
        self.backend, self.choice = backend, Choice(None)
        members, x0 = settings.members, inputs.checked_x(self.model, x0, None)[1]
        entries = sum(np.size(x) * (1 + np.iscomplexobj(x)) for x in jax.tree.leaves(x0))
        self._size = self.model.algebra.dim + entries
        rows = count_saves(0, settings.steps, settings.save_every)
        require_memory(members * self._size * np.dtype(float).itemsize, rows, settings.steps, None)
        self._x0 = jax.tree.map(lambda x: np.broadcast_to(x, (members, *x.shape)), x0)
        self._pieces = [] if past is None else [past]
        self._start = _initial_states(settings, past, states)
        self.step = 0 if past is None else int(past._bookmark.steps)
        if past is not None and settings.t1 is not None:
            self.step = len(past.ts) - 1

    def compile(self, intervals: int) -> None:
        """Compile for chunks that span so many saves, by a run whose members all end at once."""
        request = self._request(intervals, save_every=1)
        request = request._replace(given=request.given._replace(mu=self._start * np.nan))
        self.choice = backend_of(lambda: simulate(request))
        jax.block_until_ready(simulate(request))

    def catch_up(self) -> None:
        """Let members of a saved run that ran out of steps go on, if they now get more."""
        if self._pieces and self.settings.t1 is not None and self.settings.max_steps is not None:
            past, most = self._pieces[0], self.settings.max_steps
            ran_out = (past.status == Status.MAX_STEPS).any()
            if ran_out and most > past._bookmark.control["max_steps"]:
                self._pieces = [self._resumed(past, max_steps=most)]

    def advance(self, steps: int) -> None:
        if self._pieces:
            last, times = self._pieces[-1], self._times(self.step + 1, self.step + steps)
            mu, x = jax.tree.map(lambda rows: rows[:, -1:], (last.mu, last.x))
            last = replace(last, ts=last.ts[-1:], mu=mu, x=x)
            piece = self._resumed(last, **times or {"steps": steps})
        else:
            piece = simulate(self._request(steps, self.settings.save_every))
        self._pieces.append(jax.device_get(piece))
        self.step += steps

    def solution(self) -> Solution:
        """The run so far."""

        # A piece starts with the last row of the one before, if the run keeps that row at all.
        def joined(name: str, axis: int) -> Any:
            parts = [getattr(piece, name) for piece in self._pieces]
            leaves = [
                np.concatenate([*(np.delete(x, -1, axis) for x in earlier), last], axis)
                for *earlier, last in zip(*map(jax.tree.leaves, parts), strict=True)
            ]
            return jax.tree.unflatten(jax.tree.structure(self._x0 if name == "x" else 0), leaves)

        rows = {"ts": joined("ts", 0), "mu": joined("mu", 1), "x": joined("x", 1)}
        self._pieces = [replace(self._pieces[-1], **rows)]
        return self._pieces[0]

    def save(self, path: Path) -> None:
        storage.write(path, self.solution(), asdict(self.settings))

    def _resumed(self, past: Solution, **extent: Any) -> Solution:
        options = {"args": self.args, "x0": self._x0, "backend": self.backend, "throw": False}
        return jax.device_get(resume(self.model, past, **options, **extent))

    def _times(self, first: int, last: int) -> dict[str, Any]:
        """With error control, the arguments that save at these steps of the grid and end there."""
        if self.settings.t1 is None:
            return {}
        ts = np.array([self.settings.time(step) for step in range(first, last + 1)], float)
        tolerance = {name: getattr(self.settings, name, None) for name in Tolerance._fields}
        return {"ts": ts, "t1": ts[-1], **tolerance}

    def _request(self, steps: int, save_every: int) -> Request:
        """A first chunk. It has the arrays that a resumed one brings, and so shares its code."""
        settings, times = self.settings, self._times(0, steps)
        grid = {"dt": settings.dt, "steps": steps, "save_every": save_every}
        zeros = np.zeros((settings.members, self._size))
        options = Options(
            **times or grid,
            args=self.args,
            method=self.method,
            x0=self._x0,
            key=self.model.noise and jax.random.key(settings.seed),
            backend=self.backend,
            past=Past(error=zeros),
        )
        return prepare(self.model, self._start, options)


def _initial_states(settings: Settings, past: Solution | None, states: np.ndarray | None) -> Any:
    """Those of the saved run, or those that were given, or else a sample of the system's."""
    model = settings.model()
    if past is not None:
        if states is not None and not np.array_equal(states, past.mu[:, 0]):
            raise ValueError(
                "--states differ from those that the saved run started from. Leave that out, or "
                "start a new run."
            )
        states = past.mu[:, 0]
    elif states is None:
        if not hasattr(model, "sample"):
            raise ValueError(f"{settings.system} has no states of its own. Give --states FILE.")
        states = model.sample(settings.members, settings.seed)
    states = inputs.checked_ensemble(states, model.algebra.dim)
    if past is None:
        settings.integrator().check(model.algebra, states)
    return states
