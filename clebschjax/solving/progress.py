"""A progress bar that a compiled run advances from any thread."""

import threading
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

_lock = threading.Lock()
_open: dict["Bar", tqdm] = {}


@dataclass(frozen=True)
class Bar:
    """The bar for an ensemble of some size. It is a value, so showing it again compiles nothing."""

    members: int

    def advance(self, lanes: int, steps: Any, total: Any) -> None:
        """Some lanes have taken some more of their `total` steps."""
        with _lock:
            if self not in _open:
                _open[self] = steps_bar(self.members * int(total))
            bar = _open[self]
            bar.update(min(lanes * int(steps), bar.total - bar.n))

    def close(self, _: Any) -> None:
        """End the bar. The argument makes the call wait for the run."""
        with _lock:
            if self in _open:
                _open.pop(self).close()


def steps_bar(total: int, initial: int = 0) -> tqdm:
    """A bar that counts one for each step of each member."""
    return tqdm(total=total, initial=initial, unit="step", unit_scale=True)
