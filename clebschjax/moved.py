"""What lets the pickles of earlier releases load.

A pickle names each class and function by the module that defined it, and holds an object's fields.
Loading it imports the package, and so this module, which puts the old names back.
"""

import importlib
import sys
from dataclasses import MISSING, fields
from typing import Any

from clebschjax.algebra import catalogue, families, products
from clebschjax.algebra.lie_algebra import LieAlgebra, checked_casimirs
from clebschjax.analysis.drift import DriftReport
from clebschjax.systems.parts.parameters import Bound, Parameters

# Where a release had a package, a module or a `module:name`, and where that is now. A package takes
# its modules along. Only what a public object can refer to needs a row.
MOVED = {
    "algebra.discovery": "algebra.casimirs.discovery",
    "algebra.indexed_basis": "algebra.bases.indexed",
    "algebra.matrices": "algebra.bases.matrices",
    "algebra.polynomial": "algebra.casimirs.polynomial",
    "analysis._stability": "stability",
    "analysis._structure_factor": "analysis.structure_factor",
    "analysis.signals": "control.signals",
    "analysis.step_size": "solving.step_size",
    "analysis.tuning": "control.tune",
    "geometry._bath": "geometry.bath",
    "plotting._controls": "plotting.controls",
    "plotting._magnets": "plotting.magnets",
    "plotting._portrait": "plotting.portrait",
    "plotting._stability": "plotting.stability",
    "plotting.directions:texture": "plotting.magnets:texture",
    "solving.solution": "results.solution",
    "solving.solution:Event": "results.solution:Stop",
    "solving.status": "core.status",
    "solving.storage": "results.storage",
    "stepping.status": "core.status",
    "systems._checks": "systems.parts.checks",
    "systems._gilbert": "systems.parts.gilbert",
    "systems._lattice": "systems.parts.lattice",
    "systems._magnet": "systems.magnet",
    "systems._parameters": "systems.parts.parameters",
    "systems._top_on_base": "systems.parts.top_on_base",
    "systems._viscosity": "systems.parts.viscosity",
    "systems.model:_Hamiltonian": "moved:_Hamiltonian",
}


class _Hamiltonian:
    """A model's energy and its parameters in one object, which loads as a `Bound`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        parameters = Parameters(*(state[name] for name in ("model", "dim", "parameters", "sizes")))
        vars(self).update(function=state["energy"], parameters=parameters)
        self.__class__ = Bound  # type: ignore[assignment]


def _load_dataclass(self: Any, state: dict[str, Any]) -> None:
    """Fill in the newer fields that have a default factory. A plain default needs no help."""
    made = {x.name: x.default_factory() for x in fields(self) if x.default_factory is not MISSING}
    vars(self).update(made | state)


def _load_algebra(self: LieAlgebra, state: dict[str, Any]) -> None:
    """The built-in Casimirs of the first release lack the wrapper that converts their argument."""
    vars(self).update(state)
    built_in = catalogue.__name__, families.__name__, products.__name__
    bare = {k: f for k, f in self.casimirs.items() if getattr(f, "__module__", None) in built_in}
    if not bare:
        return
    if self.summands:
        algebra = products.direct_sum(*self.summands)
    elif self.power_of:
        algebra = products.power(*self.power_of)
    else:
        casimirs = {**self.casimirs, **checked_casimirs(self.dim, bare)}
        algebra = self._assemble(self._structure, self.name, casimirs, matrices=self.matrices)
    vars(self).update(vars(algebra))


def _restore(old: str, new: str) -> None:
    """Make what is now at `new` importable as `old` too."""
    (old, _, old_name), (new, _, new_name) = (f"clebschjax.{x}".partition(":") for x in (old, new))
    module = importlib.import_module(new)
    if old_name:
        setattr(sys.modules[old], old_name, getattr(module, new_name))
        return
    sys.modules[old] = module
    if hasattr(module, "__path__"):
        for name in [name for name in sys.modules if name.startswith(f"{new}.")]:
            sys.modules[old + name.removeprefix(new)] = sys.modules[name]


Parameters.__setstate__ = DriftReport.__setstate__ = _load_dataclass  # type: ignore[attr-defined]
LieAlgebra.__setstate__ = _load_algebra  # type: ignore[attr-defined]
for row in MOVED.items():
    _restore(*row)
