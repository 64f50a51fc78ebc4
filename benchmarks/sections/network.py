"""The gradient by the weights of a network that is the Hamiltonian."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import clebschjax as cj
from benchmarks.accuracy import require_agreement
from benchmarks.contenders import diffrax_peer
from benchmarks.machine import in_new_process, on_threads, shares
from benchmarks.report import Measure, Report, race
from benchmarks.timing import Call, ratio, timed

_MEMBERS, _STEPS, _DT = 256, 40, 0.1


def run(report: Report) -> Iterator[Measure]:
    if not diffrax_peer.INSTALLED:
        return
    width, rounds = report.sizes.network_width, report.sizes.slow_rounds
    first = [[in_new_process(_first, peer, width) for peer in (False, True)] for _ in range(rounds)]
    name = f"A network of 2 × {width} units: gradient by its weights,"
    detail = " against ".join(f"{x:.1f} s" for x in np.median(first, axis=0))
    yield Measure(
        f"{name} first call over Tsit5's",
        ratio(*np.transpose(first)),
        "×",
        at_most=1.5,
        detail=detail,
    )
    calls = _gradient(False, width), _gradient(True, width)
    require_agreement(*calls)
    yield race(f"{name} time over Tsit5's", *calls, _MEMBERS * _STEPS, report.sizes.rounds, 3)


def _first(peer: bool, width: int) -> float:
    return timed(_gradient(peer, width))[0]


def _gradient(peer: bool, width: int) -> Call:
    import equinox as eqx

    network = eqx.nn.MLP(3, "scalar", width, 2, jax.nn.softplus, key=jax.random.key(0))
    system = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, network: network(mu), -1)
    states = cj.systems.RigidBody().sample(_MEMBERS)

    def loss(network: Any, states: jax.Array) -> jax.Array:
        if peer:
            field = diffrax_peer.mapped_field(system)
            return jnp.sum(diffrax_peer.tsit5_states(field, _DT, _STEPS, states.T, args=network)[0])
        return jnp.sum(
            cj.solve_ensemble(system, states, _DT, _STEPS, args=network, save_every=None).mu[
                :, -1, 0
            ]
        )

    @eqx.filter_jit
    def gradient(network: Any, states: jax.Array) -> jax.Array:
        return ravel_pytree(eqx.filter_grad(loss)(network, states))[0][None]

    parts = shares(states) if peer else [jnp.asarray(states)]
    return lambda: on_threads(partial(gradient, network), parts).sum(axis=0)
