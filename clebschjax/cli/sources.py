"""Where a run's system comes from: the ready-made ones, or a file of the user's."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from clebschjax.geometry.coupled import CoupledSystem, System
from clebschjax.systems import CATALOGUE, Magnet, Spacecraft, SpinLattice, ThermalMagnet

SYSTEMS: Mapping[str, Callable[..., Any]] = {
    **CATALOGUE,
    "spin-lattice": SpinLattice,
    "magnet": Magnet,
    "thermal-magnet": ThermalMagnet,
    "spacecraft": Spacecraft,
}
_MODULE = "_clebschjax_model"


class Source(NamedTuple):
    """A system, the `args` to run it with, and the x0 of one member if it is coupled."""

    system: Any
    args: Any = None
    x0: Any = None


def is_file(system: str) -> bool:
    """Whether a system is named as FILE.py:NAME."""
    path, _, name = system.rpartition(":")
    return bool(path) and name.isidentifier()


def parameter_names(system: str) -> list[str]:
    return list(inspect.signature(SYSTEMS[system]).parameters)


def load(system: str, parameters: Mapping[str, Any], args: str | None, x0: str | None) -> Source:
    """The system of this name. `args` and `x0` name further variables of its file."""
    if is_file(system):
        return _from_file(system, parameters, args, x0)
    if args or x0:
        raise ValueError(f"--args and --x0 name variables of a file, and {system} is ready-made.")
    known = parameter_names(system)
    for name in parameters:
        if name not in known:
            raise ValueError(f"{system} has no parameter {name!r}. Use one of {', '.join(known)}.")
    model = SYSTEMS[system](**parameters)
    return Source(model, x0=getattr(model, "default_x0", None))


@contextmanager
def blaming(system: str) -> Iterator[None]:
    """Turn whatever a user's file raises into one line, which says where."""
    try:
        yield
    except (Exception, SystemExit) as error:
        path = system.rpartition(":")[0]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == path]
        if isinstance(error, SyntaxError) and error.filename == path:
            raise ValueError(f"{path}, line {error.lineno}: SyntaxError: {error.msg}") from error
        if lines:
            kind = type(error).__name__
            raise ValueError(f"{path}, line {lines[-1]}: {kind}: {error}") from error
        raise


def _from_file(
    spec: str, parameters: Mapping[str, Any], args: str | None, x0: str | None
) -> Source:
    path, _, name = spec.rpartition(":")
    with blaming(spec):
        variables = _executed(path, Path(path).resolve(), Path(path).read_bytes())
        for wanted in filter(None, (name, args, x0)):
            if wanted not in variables:
                found = [key for key, value in variables.items() if isinstance(value, System)]
                raise ValueError(f"{path} defines no {wanted!r}. Its systems are {found}.")
        system, values = variables[name], args and variables[args]
        if callable(system):
            system = system(**parameters)
        elif parameters:
            if not isinstance(values, Mapping | None):
                raise ValueError(f"--param sets entries of args, and {args} is no dict. Drop one.")
            values = {**(values or {}), **{k: np.array(v)[()] for k, v in parameters.items()}}
    if not isinstance(system, System):
        raise TypeError(
            f"{spec} must be a LiePoissonSystem, a CoupledSystem or a function that returns one, "
            f"got a {type(system).__name__}."
        )
    start = variables[x0] if x0 else getattr(system, "default_x0", None)
    if start is None and isinstance(system, CoupledSystem):
        raise ValueError(f"{spec} is coupled. Define its initial x in {path}, and give --x0 NAME.")
    return Source(system, values, start)


@lru_cache(maxsize=1)
def _executed(path: str, location: Path, text: bytes) -> dict[str, Any]:
    """The variables of a file, which runs once and may import its neighbours."""
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(location)
    sys.path.insert(0, str(location.parent))
    try:
        exec(compile(text, path, "exec"), vars(module))
    finally:
        sys.path.remove(str(location.parent))
    return vars(module)
