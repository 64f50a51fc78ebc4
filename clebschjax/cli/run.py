"""A run that advances a chunk at a time, and can be saved between any two."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from clebschjax.cli.settings import Settings
from clebschjax.solving import storage
from clebschjax.solving.memory import require_memory
from clebschjax.solving.resume import resume
from clebschjax.solving.sampling import count_saves
from clebschjax.solving.solution import Solution
from clebschjax.solving.solve import solve_ensemble


class Run:
    """An ensemble at some step of its run.

    Each chunk resumes from the last saved row alone, and the earlier rows wait in a list. That
    keeps the cost of a chunk, and the shapes that it compiles for, the same all the way.
    """

    def __init__(self, settings: Settings, past: Solution | None = None) -> None:
        self.settings, self.model, self.method = settings, settings.model(), settings.integrator()
        row_bytes = settings.members * self.model.algebra.dim * np.dtype(float).itemsize
        rows = count_saves(0, settings.steps, settings.save_every)
        require_memory(row_bytes, rows, settings.steps, None)
        self._pieces = [] if past is None else [past]
        self._start = (
            self.model.sample(settings.members, settings.seed) if past is None else past.mu[:, 0]
        )

    @property
    def step(self) -> int:
        return int(self._pieces[-1]._bookmark.steps) if self._pieces else 0

    def compile(self, intervals: int) -> None:
        """Compile for chunks that span so many saves, by a run of one step for each."""
        jax.block_until_ready(self._from_start(intervals, save_every=1))

    def advance(self, steps: int) -> None:
        if self._pieces:
            last = self._pieces[-1]
            end = replace(last, ts=last.ts[-1:], mu=last.mu[:, -1:])
            piece = resume(self.model, end, steps, throw=False)
        else:
            piece = self._from_start(steps, self.settings.save_every)
        self._pieces.append(jax.device_get(piece))

    def solution(self) -> Solution:
        """The run so far."""

        # A piece starts with the last row of the one before, if the run keeps that row at all.
        def joined(name: str, axis: int) -> Any:
            *earlier, last = (getattr(piece, name) for piece in self._pieces)
            return np.concatenate([*(np.delete(x, -1, axis) for x in earlier), last], axis)

        self._pieces = [replace(self._pieces[-1], ts=joined("ts", 0), mu=joined("mu", 1))]
        return self._pieces[0]

    def save(self, path: Path) -> None:
        storage.write(path, self.solution(), asdict(self.settings))

    def _from_start(self, steps: int, save_every: int) -> Solution:
        return solve_ensemble(
            self.model,
            self._start,
            self.settings.dt,
            steps,
            method=self.method,
            save_every=save_every,
            throw=False,
        )
