"""Fast, differentiable Lie–Poisson integrators in JAX that keep Casimirs to round-off."""

from clebschjax import algebras, plotting, systems
from clebschjax.algebra.casimirs.discovery import find_casimirs
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.analysis.drift import drift
from clebschjax.analysis.lyapunov import lyapunov_spectrum
from clebschjax.analysis.sections import poincare_section
from clebschjax.analysis.structure_factor import structure_factor
from clebschjax.control.signals import piecewise_constant, spline
from clebschjax.control.tune import tune
from clebschjax.core.status import Status
from clebschjax.geometry.attitude import with_attitude
from clebschjax.geometry.bath import with_bath
from clebschjax.geometry.canonization import canonize
from clebschjax.geometry.coupled import CoupledSystem
from clebschjax.geometry.dual_pair import dual_pair
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.auto import Auto
from clebschjax.methods.clebsch import Clebsch
from clebschjax.methods.coadjoint import Coadjoint
from clebschjax.methods.conservative import Conservative
from clebschjax.methods.isospectral import Isospectral
from clebschjax.methods.projected import Projected
from clebschjax.methods.rk4 import RK4
from clebschjax.results.solution import Solution, SolverError
from clebschjax.results.storage import load, save
from clebschjax.solving.events import Event, Timer
from clebschjax.solving.resume import resume
from clebschjax.solving.solve import solve, solve_canonical, solve_ensemble
from clebschjax.solving.step_size import suggest_step
from clebschjax.stability.branches.continuation import follow
from clebschjax.stability.equilibria import equilibria
from clebschjax.stability.equilibrium import equilibrium
from clebschjax.stability.periodic import periodic_orbit

# isort: split
from clebschjax import moved  # noqa: F401  # Last, since it refers to modules of every layer.

__all__ = [
    "RK4",
    "Auto",
    "Clebsch",
    "Coadjoint",
    "Conservative",
    "CoupledSystem",
    "Event",
    "Isospectral",
    "LieAlgebra",
    "LiePoissonSystem",
    "Projected",
    "Solution",
    "SolverError",
    "Status",
    "Timer",
    "algebras",
    "canonize",
    "drift",
    "dual_pair",
    "equilibria",
    "equilibrium",
    "find_casimirs",
    "follow",
    "load",
    "lyapunov_spectrum",
    "periodic_orbit",
    "piecewise_constant",
    "plotting",
    "poincare_section",
    "resume",
    "save",
    "solve",
    "solve_canonical",
    "solve_ensemble",
    "spline",
    "structure_factor",
    "suggest_step",
    "systems",
    "tune",
    "with_attitude",
    "with_bath",
]
