"""What defines a run, from the flags or from the notes in its file."""

import math
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from clebschjax.cli import sources
from clebschjax.core.arrays import integer
from clebschjax.methods.method import METHODS as BY_NAME
from clebschjax.methods.method import Method
from clebschjax.solving.checks.inputs import checked_steps
from clebschjax.solving.checks.timing import chosen_method
from clebschjax.solving.options import Options

METHODS: Mapping[str, Any] = {name.lower(): x for name, x in BY_NAME.items()}

_DEFAULT_SAVES, _DEFAULT_SAVED_NUMBERS, _DEFAULT_RTOL = 100, 2**24, 1e-8  # 2²⁴ numbers: 134 MB.
# The default number of members, for algebras up to each dimension.
_DEFAULT_MEMBERS = {9: 1024, 32: 256, 128: 32, 512: 4, math.inf: 1}
_GRID, _CONTROL = ("dt", "steps", "save_every"), ("t1", "rtol", "saves", "max_steps", "max_dt")


@dataclass(frozen=True)
class Settings:
    """All that a run depends on, as values that JSON can hold, under the names of the flags.

    With error control, `dt` and `steps` give the grid of times to save at, which ends at `t1`.
    """

    system: str
    parameters: dict[str, Any]
    members: int
    dt: float
    steps: int
    save_every: int
    seed: int = 0
    method: str = "auto"
    order: int = 4
    stage_solver: str = "auto"
    nodes: int | None = None
    t1: float | None = None
    rtol: float | None = None
    saves: int | None = None
    max_steps: int | None = None
    args: str | None = None
    x0: str | None = None
    max_dt: float | None = None

    @cached_property
    def source(self) -> sources.Source:
        return sources.load(self.system, self.parameters, self.args, self.x0)

    def model(self) -> Any:
        return self.source.system

    def integrator(self) -> Method:
        """The method that runs, which is never `Auto`."""
        kind, names = METHODS[self.method], ("order", "stage_solver", "nodes")
        options = {x.name: getattr(self, x.name) for x in fields(kind) if x.name in names}
        if self.t1 is not None and not kind._estimates_error:
            raise ValueError(f"{self.method} has no error control. Give it --dt and --steps.")
        for name in names:
            if name not in options and getattr(self, name) != getattr(kind, name, None):
                others = (x for x, other in METHODS.items() if name in other.__dataclass_fields__)
                raise ValueError(
                    f"{self.method} of order {options.get('order', kind.order)} takes no "
                    f"{_flags({name})}. Drop that, or give --method {' or '.join(others)}."
                )
        return kind(**options).resolve(self.model().algebra)

    def time(self, step: int) -> float:
        """The time after so many steps."""
        return self.t1 if step == self.steps and self.t1 is not None else step * self.dt


def new_settings(flags: Namespace) -> Settings:
    """The settings of a new run, with defaults that suit its system."""
    if flags.system is None:
        raise ValueError(
            f"Name a system, one of {', '.join(sources.SYSTEMS)} or FILE.py:NAME, or give "
            "--resume FILE."
        )
    given, parameters = _given(flags), dict(flags.param or ())
    model = sources.load(flags.system, parameters, flags.args, flags.x0).system
    if not sources.is_file(flags.system):
        parameters = {name: np.asarray(value).tolist() for name, value in model.parameters.items()}
    dim = model.algebra.dim
    given.setdefault("members", next(n for limit, n in _DEFAULT_MEMBERS.items() if dim <= limit))
    saves = int(np.clip(_DEFAULT_SAVED_NUMBERS // (given["members"] * dim), 1, _DEFAULT_SAVES))
    defaults = _controlled if given.keys() & _CONTROL else _on_grid
    if (order := METHODS[given.get("method", Settings.method)].order) != Settings.order:
        given.setdefault("order", order)
    return Settings(parameters=parameters, **defaults(model, given, saves) | given)


def resumed_settings(flags: Namespace, notes: Mapping[str, Any]) -> Settings:
    """The settings of a saved run. Flags may repeat them, and --steps or --t1 may extend it."""
    saved, given = _saved(flags, notes), _given(flags)
    if sources.is_file(saved.system) and sources.is_file(given.get("system", "")):
        saved = replace(saved, system=given["system"])  # The file may have moved.
    if saved.t1 is not None:
        saved = replace(saved, max_steps=given.get("max_steps", saved.max_steps))
    if foreign := given.keys() & (_CONTROL if saved.t1 is None else _GRID):
        kind = "a fixed step" if saved.t1 is None else "error control"
        raise ValueError(f"The run in {flags.resume} has {kind}. Leave out {_flags(foreign)}.")
    steps, t1 = given.pop("steps", saved.steps), given.pop("t1", saved.t1)
    if steps < saved.steps or (t1 != saved.t1 and (t1 - saved.t1) * saved.dt < 0):
        name, total = ("steps", steps) if t1 is None else ("t1", t1)
        raise ValueError(
            f"--{name} is the total, which can only grow: got {total}, and the run in "
            f"{flags.resume} has {getattr(saved, name)}."
        )
    if t1 != saved.t1:
        # An end that rounding puts just past a time of the grid does not make another step.
        steps = checked_steps(max(math.ceil(t1 / saved.dt - 1e-9), saved.steps + 1))

    def disagreement(what: str, was: Any, now: Any) -> ValueError:
        return ValueError(
            f"The run in {flags.resume} has {what} {was}, got {now}. "
            "Leave that out, or start a new run."
        )

    for name, value in given.items():
        if value != getattr(saved, name):
            raise disagreement(name.replace("_", "-"), getattr(saved, name), value)
    for name, value in flags.param or ():
        was, other = saved.parameters.get(name), saved.parameters | {name: value}
        if value != was and (
            sources.is_file(saved.system)
            or replace(saved, parameters=other).model() != saved.model()
        ):
            raise disagreement(name, was, value)
    return replace(saved, steps=steps, t1=t1)


def _saved(flags: Namespace, notes: Mapping[str, Any]) -> Settings:
    """The settings in a file's notes. Those never decide which code is executed."""
    required = {field.name for field in fields(Settings) if field.default is MISSING}
    system = str(notes.get("system"))
    fits = required <= set(notes) <= {field.name for field in fields(Settings)}
    if not fits or not (system in sources.SYSTEMS or sources.is_file(system)):
        raise ValueError(
            f"{flags.resume} holds a solution, but not the settings that 'simulate --out' saves. "
            "Continue it in Python with cj.resume."
        )
    if sources.is_file(system) and flags.system is None:
        raise ValueError(
            f"The run in {flags.resume} is of {system!r}, and going on executes that file. Name it "
            "again, as in: clebschjax simulate FILE.py:NAME --resume FILE."
        )
    return Settings(**notes)


def _on_grid(model: Any, given: Mapping[str, Any], saves: int) -> dict[str, Any]:
    """The defaults of a run with a fixed step."""
    dt, steps = (given.get(name, getattr(model, name, None)) for name in ("dt", "steps"))
    if dt is None or steps is None:
        raise ValueError(f"{given['system']} suggests no run. Give --dt and --steps, or --t1.")
    return {"dt": dt, "steps": steps, "save_every": math.ceil(steps / saves)}


def _controlled(model: Any, given: Mapping[str, Any], saves: int) -> dict[str, Any]:
    """The defaults of a run with error control."""
    if grid := given.keys() & _GRID:
        raise ValueError(
            f"{_flags(grid)} go with a fixed step, and {_flags(given.keys() & _CONTROL)} with "
            "error control. Give one kind."
        )
    if "t1" not in given and not (hasattr(model, "dt") and hasattr(model, "steps")):
        raise ValueError(f"{given['system']} suggests no run. Give its end as --t1.")
    if model.noise is not None:
        raise ValueError("A system with noise has no error control. Give --dt and --steps.")
    t1, saves = given.get("t1") or model.dt * model.steps, given.get("saves", saves)
    method = chosen_method(model, Options(t1=t1), np.dtype(float))
    grid_of_saves = {"dt": t1 / saves, "steps": saves, "save_every": 1, "saves": saves}
    chosen = {"method": method._name.lower(), "order": method.order}
    return {"t1": t1, "rtol": _DEFAULT_RTOL, **grid_of_saves, **chosen}


def _given(flags: Namespace) -> dict[str, Any]:
    """The settings that the flags name, other than the system's parameters."""
    values = {field.name: getattr(flags, field.name, None) for field in fields(Settings)}
    given = {name: value for name, value in values.items() if value is not None}
    for name in given.keys() & {"members", "steps", "save_every", "saves", "max_steps", "seed"}:
        integer(given[name], _flags({name}), minimum=0 if name == "seed" else 1)
    checked_steps(given.get("steps", 1))
    if not 0 < abs(given.get("t1", 1)) < math.inf:
        raise ValueError(f"--t1 must be finite and not zero, got {given['t1']}.")
    return given


def _flags(names: set[str]) -> str:
    return ", ".join("--" + name.replace("_", "-") for name in sorted(names))
