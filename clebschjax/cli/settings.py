"""What defines a run, from the flags or from the notes in its file."""

import inspect
import math
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from clebschjax._arrays import integer
from clebschjax.methods.auto import Auto
from clebschjax.methods.clebsch import Clebsch
from clebschjax.methods.coadjoint import Coadjoint
from clebschjax.methods.isospectral import Isospectral
from clebschjax.methods.method import Method
from clebschjax.methods.rk4 import RK4
from clebschjax.solving.inputs import checked_steps
from clebschjax.systems import CATALOGUE, Model

METHODS: Mapping[str, Callable[..., Method]] = {
    method.__name__.lower(): method for method in (Auto, Clebsch, Isospectral, Coadjoint, RK4)
}

_DEFAULT_SAVES, _DEFAULT_SAVED_NUMBERS = 100, 2**24
# The default number of members, for algebras up to each dimension.
_DEFAULT_MEMBERS = {9: 1024, 32: 256, 128: 32, 512: 4, math.inf: 1}


@dataclass(frozen=True)
class Settings:
    """All that a run depends on, as values that JSON can hold, under the names of the flags."""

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

    def model(self) -> Model:
        return _model(self.system, self.parameters)

    def integrator(self) -> Method:
        """The method that runs, which is never `Auto`."""
        if self.method != "rk4":
            method = METHODS[self.method](self.order, self.stage_solver)
            return method.resolve(self.model().algebra)
        if (self.order, self.stage_solver) != (RK4.order, RK4.stage_solver):
            raise ValueError("rk4 is explicit and of order 4. Drop --order and --stage-solver.")
        return RK4()


def parameter_names(system: str) -> list[str]:
    return list(inspect.signature(CATALOGUE[system]).parameters)


def new_settings(flags: Namespace) -> Settings:
    """The settings of a new run, with defaults that suit its system."""
    if flags.system is None:
        raise ValueError(f"Name a system, one of {', '.join(CATALOGUE)}, or give --resume FILE.")
    model, given = _model(flags.system, dict(flags.param or ())), _given(flags)
    dim = model.algebra.dim
    members = next(count for limit, count in _DEFAULT_MEMBERS.items() if dim <= limit)
    values: dict[str, Any] = {"members": members, "dt": model.dt, "steps": model.steps} | given
    saves = np.clip(_DEFAULT_SAVED_NUMBERS // (values["members"] * dim), 1, _DEFAULT_SAVES)
    values.setdefault("save_every", math.ceil(values["steps"] / saves))
    parameters = {name: np.asarray(value).tolist() for name, value in model.parameters.items()}
    return Settings(parameters=parameters, **values)


def resumed_settings(flags: Namespace, notes: Mapping[str, Any]) -> Settings:
    """The settings of a saved run. Flags may repeat them, and --steps may raise the total."""
    if set(notes) != {field.name for field in fields(Settings)} or notes["system"] not in CATALOGUE:
        raise ValueError(
            f"{flags.resume} holds a solution, but not the settings that 'simulate --out' saves. "
            "Continue it in Python with cj.resume."
        )
    saved, given = Settings(**notes), _given(flags)
    steps = given.pop("steps", saved.steps)
    if steps < saved.steps:
        raise ValueError(
            f"--steps is the total, which can only grow: got {steps}, and the run in "
            f"{flags.resume} has {saved.steps}."
        )

    def disagreement(what: str, was: Any, now: Any) -> ValueError:
        return ValueError(
            f"The run in {flags.resume} has {what} {was}, got {now}. "
            "Leave that out, or start a new run."
        )

    for name, value in given.items():
        if value != notes[name]:
            raise disagreement(name.replace("_", "-"), notes[name], value)
    for name, value in flags.param or ():
        if _model(saved.system, saved.parameters | {name: value}) != saved.model():
            raise disagreement(name, saved.parameters[name], value)
    return replace(saved, steps=steps)


def _given(flags: Namespace) -> dict[str, Any]:
    """The settings that the flags name, other than the system's parameters."""
    values = {field.name: getattr(flags, field.name, None) for field in fields(Settings)}
    given = {name: value for name, value in values.items() if value is not None}
    for name, minimum in {"members": 1, "steps": 1, "save_every": 1, "seed": 0}.items():
        integer(given.get(name, minimum), "--" + name.replace("_", "-"), minimum=minimum)
    checked_steps(given.get("steps", 1))
    return given


def _model(system: str, parameters: Mapping[str, Any]) -> Model:
    known = parameter_names(system)
    for name in parameters:
        if name not in known:
            raise ValueError(f"{system} has no parameter {name!r}. Use one of {', '.join(known)}.")
    return CATALOGUE[system](**parameters)
