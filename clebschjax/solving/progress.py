"""A progress bar that a compiled run advances from any thread."""

import threading
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from tqdm import tqdm

from clebschjax.core.unstable import Tracer
from clebschjax.transforms.simulation import PROGRESS_UNITS

_lock = threading.Lock()
_open: dict["Bar", tqdm] = {}


@dataclass(frozen=True)
class Bar:
    """The bar for an ensemble of some size. It is a value, so showing it again compiles nothing."""

    members: int

    def __call__(self, units: Any) -> None:
        """Some members have come so much further, in all."""
        with _lock:
            if self not in _open:
                _open[self] = share_bar(self.members * PROGRESS_UNITS)
            bar = _open[self]
            bar.update(min(int(units), bar.total - bar.n))

    def close_after(self, result: Array) -> None:
        """End the bar when the run has ended, also if it is interrupted."""
        if isinstance(result, Tracer):
            jax.debug.callback(self._close, result.sum())
            return
        try:
            result.block_until_ready()
        finally:
            self._close()

    def _close(self, *_: Any) -> None:
        with _lock:
            if self in _open:
                _open.pop(self).close()


def share_bar(total: float, initial: float = 0) -> tqdm:
    """A bar that shows how much of a run is done, and the time that is left."""
    return tqdm(total=total, initial=initial, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")


def steps_bar(total: int, initial: int = 0) -> tqdm:
    """A bar that counts one for each step of each member."""
    return tqdm(total=total, initial=initial, unit="step", unit_scale=True)
