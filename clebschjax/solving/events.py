"""The events that a user gives a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from clebschjax.core.unstable import Tracer
from clebschjax.solving.checks import inputs

DEFAULT_MAX_EVENTS = 64


@dataclass(frozen=True)
class Event:
    """What happens at each zero of a condition: it is recorded, and may reset or stop the run.

    A zero is found within its step, also where the condition only dips through it. A start on a
    zero is no event. Derivatives pass through the event's time and through its reset.

    Args:
        condition: A function (t, mu, args) that returns a real number, or (t, mu, x, args) for a
            coupled system.
        direction: +1 to fire only where it rises in time, −1 where it falls, or 0 for both.
        reset: A function of the same arguments that returns the μ to go on from, or (μ, x).
        stop: Whether the run ends there.

    Example:
        >>> spin = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, args: mu[2], sign=-1)
        >>> halve = cj.Event(lambda t, mu, args: mu[0], reset=lambda t, mu, args: mu / 2)
        >>> sol = cj.solve(spin, [1, 0, 0], t1=2 * np.pi, events=[halve])
        >>> int(sol.events[0].count), round(float(sol.mu[-1, 0]), 6)
        (2, 0.25)
    """

    condition: Callable[..., Any]
    direction: int = 0
    reset: Callable[..., Any] | None = None
    stop: bool = False

    def __post_init__(self) -> None:
        _require_function(self.condition, "condition")
        if self.reset is not None:
            _require_function(self.reset, "reset")
        direction = self.direction
        is_real = not isinstance(direction, Tracer | bool | complex) and not np.ndim(direction)
        if not is_real or direction not in (-1, 0, 1):
            raise ValueError(f"direction must be +1, -1, or 0 for both, got {direction!r}.")
        if not isinstance(self.stop, bool | np.bool_):
            raise TypeError(f"stop must be True or False, got {self.stop!r}.")
        if self.stop and self.reset is not None:
            raise ValueError(
                "An event that stops the run has nothing to go on from. Give it reset or stop."
            )


@dataclass(frozen=True, eq=False)
class Timer:
    """A reset at given times, as of a controller that samples the state and holds its output.

    A time at the start of a run fires, and one at its end does not, so runs can be chained. What
    is saved at one of the times is the state before the reset.

    Args:
        times: In any order. In an ensemble they may have a row for each member, padded with NaN.
        reset: As for `Event`.

    Example:
        >>> rest = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, args: mu @ mu, sign=-1)
        >>> double = cj.Timer([0.0, 0.5, 1.0], lambda t, mu, args: 2 * mu)
        >>> cj.solve(rest, [1, 0, 0], dt=0.5, steps=2, events=[double]).mu[:, 0].round(9)
        Array([1., 2., 4.], dtype=float64)
    """

    times: Any
    reset: Callable[..., Any]

    def __post_init__(self) -> None:
        _require_function(self.reset, "reset")
        if not jax.tree.leaves(self.times) and not isinstance(self.times, list | tuple):
            raise TypeError(f"times must be an array of times, got {self.times!r}.")


class Watched(NamedTuple):
    """An event of a run, by the name of the argument that it came as, and how many are kept."""

    name: str
    event: Event | Timer
    capacity: int


def watched(events: Any, max_events: Any, stop: Any = None) -> tuple[Watched, ...]:
    """The events of a call, followed by its `stop`."""
    listed = [events] if isinstance(events, Event | Timer) else [] if events is None else events
    is_list = isinstance(listed, list | tuple)
    if not is_list or not all(isinstance(x, Event | Timer) for x in listed):
        raise TypeError(
            f"events must be a list of cj.Event and cj.Timer, got {events!r}. "
            "Wrap a function as cj.Event(function)."
        )
    capacity = inputs.static_integer(max_events, "max_events")
    found = [Watched(f"events[{k}]", event, capacity) for k, event in enumerate(listed)]
    if stop is not None:
        _require_function(stop, "stop")
        found.append(Watched("stop", Event(stop, stop=True), 1))
    return tuple(found)


def _require_function(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function of (t, mu, args), got {function!r}.")
