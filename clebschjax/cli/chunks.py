"""Cutting a run into chunks of a few seconds that share their compiled code.

The number of saved rows decides what is compiled, and the number of steps does not. So every chunk
spans the same number of intervals between saves, but for the last, which may span fewer.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clebschjax.cli.settings import Settings
from clebschjax.solving.sampling import count_saves

_SECONDS = 4.0  # Longer chunks delay Ctrl-C and saving, and shorter ones spend more on resuming.
# Resuming repeats up to 128 steps, so a chunk of slow steps may take longer, to outweigh that.
_ENOUGH_STEPS, _MOST_SECONDS = 1024, 30.0
# A cautious guess at what a step costs. It affects how often a run saves, and no result.
_WORK = 4
_SECONDS_PER_STEP, _SECONDS_PER_WORK, _NEWTON_FACTOR = 1e-6, 5e-10, 10
# Error control takes steps of about so many times the suggested one, if there is any.
_CONTROLLED_STEP, _USUAL_STEP = 4, 0.1


@dataclass(frozen=True)
class Chunks:
    """The steps from `first` to `last`, saved every `save_every`, about `length` at a time."""

    first: int
    last: int
    save_every: int
    length: int

    @classmethod
    def for_run(cls, settings: Settings, first: int) -> "Chunks":
        method = settings.integrator()
        work = _WORK * method.order * settings.model().algebra.dim ** 1.5 * settings.members
        work *= _NEWTON_FACTOR if method.stage_solver == "newton" else 1
        if settings.t1 is not None:
            suggested = getattr(settings.model(), "dt", _USUAL_STEP)
            work *= max(abs(settings.dt) / (_CONTROLLED_STEP * suggested), 1)
        rate = 1 / (_SECONDS_PER_STEP + _SECONDS_PER_WORK * work)
        length = np.clip(_ENOUGH_STEPS, _SECONDS * rate, _MOST_SECONDS * rate)
        return cls(first, settings.steps, settings.save_every, math.ceil(length))

    @property
    def spans(self) -> set[int]:
        """The numbers of intervals that chunks span. Each takes one compilation."""
        return {self._span, self._intervals % self._span} - {0} if self._intervals else set()

    def __iter__(self) -> Iterator[int]:
        """The number of steps in each chunk."""
        step, span, every = self.first, self._span, self.save_every
        while step < self.last:
            steps = min((step // every + span) * every, self.last, step + self.length) - step
            yield steps
            step += steps

    @property
    def _intervals(self) -> int:
        has_steps = self.last != self.first
        return count_saves(self.first, self.last, self.save_every) - 1 if has_steps else 0

    @property
    def _span(self) -> int:
        """As many intervals as fit, or somewhat fewer if that spares a shorter last chunk."""
        is_short = self.last - self.first <= self.length
        fitting = self._intervals if is_short else self.length // self.save_every
        most = max(min(fitting, self._intervals), 1)
        even = (span for span in range(most, most // 3, -1) if self._intervals % span == 0)
        return next(even, most)
