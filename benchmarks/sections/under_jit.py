"""Calls under `jax.jit`, which on a CPU use one core."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.accuracy import require_agreement
from benchmarks.contenders import diffrax_peer, ours
from benchmarks.report import Measure, Report
from benchmarks.timing import Call, interleaved, nanoseconds, ratio
from benchmarks.workloads import chosen


def one_trajectory(report: Report) -> Iterator[Measure]:
    steps = report.sizes.steps
    for workload in chosen(report.sizes) if diffrax_peer.INSTALLED else ():
        state = jnp.asarray(workload.model.example_state)
        solve = jax.jit(partial(ours.final_state, workload.model, steps=steps))
        tsit5 = jax.jit(partial(diffrax_peer.tsit5_states, workload, steps))
        name = f"{workload.name}: one trajectory, time over Tsit5's"
        yield _compared(report, name, partial(solve, state), partial(tsit5, state), 1, at_most=1)


def mapped(report: Report) -> Iterator[Measure]:
    members, steps = report.sizes.members, report.sizes.steps
    for workload in chosen(report.sizes):
        model = workload.model
        states = jnp.asarray(model.sample(members))
        vmapped = jax.jit(jax.vmap(partial(ours.final_state, model, steps=steps)))
        ensemble = jax.jit(partial(ours.final_states, model, dt=workload.dt, steps=steps))
        name = f"{workload.name}: `jax.vmap(solve)`, time over `solve_ensemble`'s on one core"
        calls = partial(vmapped, states), partial(ensemble, states)
        yield _compared(report, name, *calls, members, at_most=2)


def _compared(
    report: Report, name: str, call: Call, other: Call, members: int, at_most: float
) -> Measure:
    require_agreement(call, {name: other})
    times = interleaved({"call": call, "other": other}, report.sizes.rounds).values()
    costs = (f"{nanoseconds(x, members * report.sizes.steps):,.0f} ns" for x in times)
    return Measure(name, ratio(*times), "×", at_most=at_most, detail=" against ".join(costs))
