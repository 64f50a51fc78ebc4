"""Systems away from the two workloads, at order 4."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import jax.numpy as jnp
import numpy as np

import clebschjax as cj
from benchmarks.accuracy import require_agreement
from benchmarks.contenders import diffrax_peer, ours
from benchmarks.report import Measure, Report, race

STEPS = 200


def against_tsit5(report: Report) -> Iterator[Measure]:
    """Tsit5 gets each system's own `vector_field`, mapped over the members."""
    sizes = report.sizes
    for name, model, system in islice(_systems(), sizes.catalogue * diffrax_peer.INSTALLED):
        states = model.sample(sizes.catalogue_members)
        call = partial(ours.final_states, system, states, model.dt, STEPS)
        peer = diffrax_peer.tsit5(diffrax_peer.mapped_field(system), model.dt, STEPS, states)
        require_agreement(call, peer, tolerance=0.05)
        yield race(f"{name}: time over Tsit5's", call, peer, len(states) * STEPS, sizes.rounds, 2)


def _systems() -> Iterator[tuple[str, cj.systems.Model, Any]]:
    models = [build() for build in cj.systems.CATALOGUE.values()]
    yield from ((type(x).__name__, x, x) for x in models if x.algebra.dim <= 32)
    for model in cj.systems.RigidBodyN(n=5), cj.systems.Zeitlin(n=5):
        yield f"{type(model).__name__}(n=5)", model, model
    body, (into, out) = cj.systems.RigidBody(), np.random.default_rng(0).normal(size=(2, 16, 3))
    forces = {
        "damping": lambda t, mu, args: -0.1 * mu,
        "a 3-16-3 tanh force": lambda t, mu, args: jnp.tanh(into / 2 @ mu) @ out / 40,
    }
    for name, force in forces.items():
        yield (
            f"Body with {name}",
            body,
            cj.LiePoissonSystem(body.algebra, body.hamiltonian, -1, force),
        )


def attitude(report: Report) -> Iterator[Measure]:
    body, sizes = cj.systems.RigidBody(), report.sizes
    calls = (
        partial(ours.final_states, system, body.sample(sizes.members), body.dt, sizes.steps)
        for system in (cj.with_attitude(body), body)
    )
    name = "Rigid body: time with its attitude over that without"
    yield race(name, next(calls), next(calls), sizes.members * sizes.steps, sizes.rounds, 2.5)
