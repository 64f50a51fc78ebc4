"""Calls under `jax.jit`."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.accuracy import require_agreement
from benchmarks.contenders import diffrax_peer, ours
from benchmarks.report import Measure, Report, race
from benchmarks.workloads import chosen


def one_trajectory(report: Report) -> Iterator[Measure]:
    steps = report.sizes.steps
    for workload in chosen(report.sizes) if diffrax_peer.INSTALLED else ():
        state = jnp.asarray(workload.model.example_state)
        solve = jax.jit(partial(ours.final_state, workload.model, steps=steps))
        field = diffrax_peer.sparse_field(workload)
        tsit5 = jax.jit(partial(diffrax_peer.tsit5_states, field, workload.dt, steps))
        calls = partial(solve, state), partial(tsit5, state)
        require_agreement(*calls)
        name = f"{workload.name}: one trajectory under jit, time over Tsit5's"
        yield race(name, *calls, steps, report.sizes.rounds, at_most=0.5)


def ensemble(report: Report) -> Iterator[Measure]:
    members, steps = report.sizes.members, report.sizes.steps
    for workload in chosen(report.sizes):
        states = workload.model.sample(members)
        program = jax.jit(jax.vmap(partial(ours.final_state, workload.model, steps=steps)))
        calls = partial(program, states), ours.forward(workload, states, steps)
        require_agreement(*calls, tolerance=1e-13)
        name = f"{workload.name}: an ensemble inside jit, time over that outside"
        yield race(name, *calls, members * steps, report.sizes.rounds, at_most=1.2)
