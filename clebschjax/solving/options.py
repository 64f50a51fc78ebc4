"""The keyword arguments of a call, as they came. They are passed on by name."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from clebschjax.methods.stepper import Tolerance
from clebschjax.solving.events import DEFAULT_MAX_EVENTS, Watched
from clebschjax.stepping.state import Memory


class Past(NamedTuple):
    """What a run that is resumed brings along, besides its state and its options.

    Attributes:
        error: What rounding has left out of the state.
        seed: That of each member's noise, and whether it is `timed`, as in `Arguments`.
        splits: Whether steps were split at the jumps of signals.
        first: On a grid, the step to start from.
        begin: The step that it had reached, from which on it saves.
        time_type: The precision that its times had.
    """

    error: Any = None
    memory: Memory = Memory()
    seed: Any = None
    timed: Any = True
    splits: bool = True
    first: int = 0
    begin: int = 0
    time_type: Any = None


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `solve_ensemble`, and three that the package's own callers add.

    Attributes:
        watched: Further events, which come after the user's.
        lifted: Whether the state is (q, p).
        past: That of a run that is resumed.
    """

    t0: Any = 0.0
    dt: Any = None
    steps: Any = None
    t1: Any = None
    rtol: Any = None
    atol: Any = None
    max_steps: Any = None
    max_dt: Any = None
    jumps: Any = None
    ts: Any = None
    save_every: Any = 1
    save_fn: Any = None
    stop: Any = None
    events: Any = ()
    max_events: Any = DEFAULT_MAX_EVENTS
    args: Any = None
    args_axis: Any = None
    x0: Any = None
    key: Any = None
    method: Any = None
    backend: Any = "auto"
    mesh: Any = None
    progress: bool = False
    watched: tuple[Watched, ...] = ()
    lifted: bool = False
    past: Past | None = None

    @classmethod
    def of(cls, parameters: Mapping[str, Any], **others: Any) -> "Options":
        """Those among the parameters of a function, which passes its `locals()` as it begins."""
        names = parameters.keys() & {field.name for field in fields(cls)}
        return cls(**{name: parameters[name] for name in names} | others)

    @property
    def is_controlled(self) -> bool:
        grid, control = (
            [name for name in names if getattr(self, name) is not None]
            for names in [("dt", "steps"), ("t1", *Tolerance._fields)]
        )
        if (grid and control) or not (len(grid) == 2 or "t1" in control):
            raise TypeError(
                "A run takes either dt and steps, or t1 and rtol for error control, got "
                f"{', '.join(grid + control) or 'none of them'}. "
                "cj.suggest_step turns a tolerance into a dt."
            )
        return not grid
