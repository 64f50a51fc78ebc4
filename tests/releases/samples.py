"""How to make one of each kind of public object, with any release.

The stored pickles refer to the functions of this module by name, so those must stay here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import clebschjax as cj
from clebschjax import algebras, systems

BODY, MU = systems.RigidBody(), np.array([0.6, 0.0, 0.8])
MEMBERS = np.array([MU, [0.0, 0.6, -0.8]])
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def square(mu):
    return mu @ mu


def energy(t, mu, args):
    return mu[0] ** 2 / 4 + mu[1] ** 2 / 2 + mu[2]


def friction(t, mu, args):
    return -mu / 8


def switched(t, mu, args):
    return jnp.where(t < 0.75, 1.0, 2.0) * jnp.cos(mu[2]) + mu[0]


def first(t, mu, args):
    return mu[0]


def second(t, mu, args):
    return mu[1]


def flip(t, mu, args):
    return jnp.stack([mu[0], -mu[1], mu[2] * 0.9])


def cooling(t, args):
    return 1 / (1 + t)


def energy_with_x(t, mu, x, args):
    return energy(t, mu, args) + x["cost"] * mu[0]


def rates(t, mu, x, args):
    return {"cost": mu[1] ** 2}


def cost_reaches(t, mu, x, args):
    return x["cost"] - 0.05


def coupled():
    return cj.CoupledSystem(algebras.so3(), energy_with_x, -1, rates)


def inertia_at(s):
    """The rotation about the third axis turns unstable where its moment passes the second."""
    return np.array([0.0, 0.0, 1.0]), {"inertia": jnp.array([2.0, 1.0, s])}


def exports():
    """Every public function and class, by its name below `cj`."""
    modules = {"": cj, "algebras.": algebras, "systems.": systems, "plotting.": cj.plotting}
    found = {path + x: getattr(m, x) for path, m in modules.items() for x in m.__all__}
    return {name: x for name, x in found.items() if callable(x)}


def failure(function, **options):
    """The error of a call that fails. Each function has its own kind of `.solution`."""
    try:
        function(BODY, MU, args={"inertia": np.zeros(3)}, **options)
    except cj.SolverError as error:
        return error


class Run(NamedTuple):
    """A run: its first call, what both calls are given, and how far `resume` takes it."""

    system: Callable[[], Any]
    start: Callable[..., Any]
    again: dict[str, Any]
    onward: dict[str, Any]

    def __call__(self):
        return self.start(self.system(), **self.again)

    def resumed(self, solution, **options):
        return cj.resume(self.system(), solution, **self.again, **self.onward, **options)


def fixed(solve, *start, **options):
    return lambda system, **again: solve(system, *start, 0.1, 10, **options, **again)


METHODS = {
    "Auto": lambda: cj.Auto(6),
    "Clebsch": lambda: cj.Clebsch(2, "newton"),
    "Coadjoint": lambda: cj.Coadjoint(2),
    "Isospectral": lambda: cj.Isospectral(2),
    "RK4": cj.RK4,
}
ALGEBRAS = {
    **{x: getattr(algebras, x) for x in ("so3", "so21", "se2", "se3", "se3_r3", "se3_r4")},
    "heisenberg": algebras.heisenberg,
    **{x: lambda x=x: getattr(algebras, x)(2) for x in ("gl", "sl", "sp", "u")},
    "so(2,2)": lambda: algebras.so(2, 2),
    # These are too large for a table of constants, and for Casimirs with a name each.
    "su(9)": lambda: algebras.su(9),
    "sl(9)": lambda: algebras.sl(9),
    "constants": lambda: cj.LieAlgebra(
        algebras.so3().structure_constants, name="mine", casimirs={"square": square}
    ),
    "matrices": lambda: cj.LieAlgebra.from_matrices(-0.5j * PAULI),
    "sum": lambda: algebras.direct_sum(algebras.so3(), algebras.se2()),
    "large sum": lambda: algebras.direct_sum(algebras.so3(), algebras.su(9)),
    "power": lambda: algebras.power(algebras.so3(), 2),
    "semidirect": lambda: algebras.semidirect(algebras.so3(), algebras.so3().matrices.array()),
    "large semidirect": lambda: algebras.semidirect(algebras.so3(), np.zeros((3, 40, 40))),
}
SYSTEMS = {
    **{x: getattr(systems, x) for x in ("ControlledTop", "HeavyTop", "Kirchhoff", "MovableTop")},
    "Kida": lambda: systems.Kida(epsilon=0.25),
    "PointVortices": lambda: systems.PointVortices(strengths=(1.0, 2.0)),
    "RigidBody": systems.RigidBody,
    "RigidBodyN": lambda: systems.RigidBodyN(n=3),
    "SpinChain": lambda: systems.SpinChain(spins=3),
    "Zeitlin": lambda: systems.Zeitlin(n=3),
    "LiePoissonSystem": lambda: cj.LiePoissonSystem(algebras.so3(), energy, -1, friction),
}
RUNS = {
    "single": Run(systems.RigidBody, fixed(cj.solve, MU, save_every=4), {}, {"steps": 6}),
    "ensemble": Run(
        systems.RigidBody,
        fixed(cj.solve_ensemble, MEMBERS, ts=[0.25, 1.0], method=cj.RK4()),
        {"save_fn": first},
        {"steps": 5, "ts": [1.45]},
    ),
    "canonical": Run(
        systems.RigidBody, fixed(cj.solve_canonical, *MEMBERS, save_every=5), {}, {"steps": 5}
    ),
}
OTHERS = {
    "exports": exports,
    "SolverError": lambda: failure(cj.solve, dt=0.1, steps=2, method=cj.RK4()),
    "error of a spectrum": lambda: failure(cj.lyapunov_spectrum, dt=0.1, steps=20, method=cj.RK4()),
    "Status": lambda: list(cj.Status),
    "canonize": lambda: cj.canonize(BODY),
    "drift": lambda: cj.drift(BODY, RUNS["single"]()),
    "dual_pair": lambda: cj.dual_pair(algebras.so3()),
    "find_casimirs": lambda: cj.find_casimirs(algebras.se2(), 2),
    "lyapunov_spectrum": lambda: cj.lyapunov_spectrum(BODY, MU, dt=0.1, steps=20, method=cj.RK4()),
    "poincare_section": lambda: cj.poincare_section(
        BODY, MU, first, dt=0.1, steps=200, max_crossings=3
    ),
    "tune": lambda: cj.tune(lambda x: square(x["a"] - 1), {"a": MU}, optax.adam(0.1), steps=3),
}
SIGNALS = {}

if hasattr(cj, "CoupledSystem"):  # Since the second release.
    METHODS["Conservative"] = lambda: cj.Conservative(2, 3)
    OTHERS["error of suggest_step"] = lambda: failure(cj.suggest_step, t1=1.0, rtol=1e-3)
    SIGNALS |= {
        "piecewise_constant": lambda: cj.piecewise_constant([1, 2j, 3], times=[0, 1, 5, 6]),
        "spline": lambda: cj.spline([0.0, 1.0, 3.0, 0.5, 2.0], 0.0, 2.0),
    }
    SYSTEMS |= {
        "CoupledSystem": coupled,
        "Spacecraft": lambda: systems.Spacecraft(jitter=0.01),
        "SpinLattice": lambda: systems.SpinLattice(shape=(3,), damping=0.1, temperature=0.2),
        "ThermalMagnet": systems.ThermalMagnet,
        "viscous Zeitlin": lambda: systems.Zeitlin(n=3, rotation=1.0, viscosity=0.1),
        "with_attitude": lambda: cj.with_attitude(SYSTEMS["LiePoissonSystem"]()),
        "coupled with_attitude": lambda: cj.with_attitude(coupled()),
    }
    RUNS |= {
        "x and stop": Run(
            coupled,
            lambda system, **again: cj.solve_ensemble(
                system, MEMBERS, 0.1, 5, x0={"cost": np.zeros(2)}, method=cj.Auto(2), **again
            ),
            {"stop": cost_reaches},
            {"steps": 30},
        ),
        "noise": Run(
            systems.ThermalMagnet,
            lambda system: cj.solve(system, MU, 0.1, 10, key=jax.random.key(1)),
            {},
            {"steps": 6},
        ),
        "Conservative and jumps": Run(
            lambda: cj.LiePoissonSystem(algebras.so3(), switched, -1),
            fixed(cj.solve, MU, method=cj.Conservative(2)),
            {"jumps": [0.75, 1.25]},
            {"steps": 6},
        ),
        "error control": Run(
            systems.RigidBody,
            lambda system: cj.solve(system, MU, t1=2.0, rtol=1e-13),
            {},
            {"t1": 4.0},
        ),
    }

if hasattr(cj, "Event"):  # Since the third.
    METHODS["Projected"] = lambda: cj.Projected(5)
    SYSTEMS |= {
        "Magnet": lambda: systems.Magnet(
            lattice="honeycomb", shape=1, dmi=(0, 0, 0.3), damping=0.1, temperature=0.2
        ),
        "Magnet on a Lattice": lambda: systems.Magnet(lattice=OTHERS["Lattice"]()),
        "with_bath": lambda: cj.with_bath(BODY, 0.1, cooling),
        "coupled with_bath": lambda: cj.with_bath(coupled(), 0.1, 0.0),
        "Spacecraft with_bath": lambda: cj.with_bath(systems.Spacecraft(), 0.1, 0.5),
    }
    RUNS |= {
        "Projected and max_dt": Run(
            systems.RigidBody,
            lambda system: cj.solve(system, MU, t1=1.0, max_dt=0.05, method=cj.Projected(5)),
            {},
            {"t1": 2.0},
        ),
        "resets and timers": Run(
            SYSTEMS["LiePoissonSystem"],
            fixed(cj.solve, np.array([0.6, 0.3, 0.8]), method=cj.RK4(), max_events=4),
            {"events": [cj.Event(first, -1, flip), cj.Timer([0.25, 1.55], flip)]},
            {"steps": 60},
        ),
    }
    OTHERS |= {
        "invariants": lambda: cj.with_attitude(BODY).invariants,
        "Event": lambda: cj.Event(first, -1, flip),
        "Timer": lambda: cj.Timer([0.25, 1.55], flip),
        "Lattice": lambda: systems.Lattice([[0.0], [1.0], [2.5]], [[0, 1], [1, 2]]),
        "periodic Lattice": lambda: systems.Lattice.kagome(2),
        "equilibrium": lambda: cj.equilibrium(BODY, [0.1, 0.0, 1.0]),
        # A result stores the number of the reason for its verdict, so those must keep their order.
        "every verdict": lambda: replace(
            OTHERS["equilibrium"](), _reason=np.arange(17, dtype="i4")
        ),
        "equilibria": lambda: cj.equilibria(BODY, MU),
        "periodic_orbit": lambda: cj.periodic_orbit(BODY, BODY.example_state, 10.7),
        "follow": lambda: cj.follow(BODY, inertia_at, (0.7, 1.4), resolution=4),
        "structure_factor": lambda: cj.structure_factor(
            chain := SYSTEMS["SpinChain"](),
            cj.solve(chain, chain.example_state, 0.1, 7),
            [[1], [2]],
        ),
    }

SAMPLES = METHODS | ALGEBRAS | SYSTEMS | SIGNALS | RUNS | OTHERS
