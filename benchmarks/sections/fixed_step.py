"""The workloads at order 4 and the paper's step: against Tsit5, and in float32."""

from collections.abc import Iterator

import numpy as np

import clebschjax as cj
from benchmarks.accuracy import largest_error, require_agreement
from benchmarks.contenders import diffrax_peer, ours
from benchmarks.report import Measure, Report, speed_ups
from benchmarks.timing import interleaved, nanoseconds, ratio
from benchmarks.workloads import Workload, chosen


def against_tsit5(report: Report) -> Iterator[Measure]:
    sizes = report.sizes
    for workload in chosen(sizes):
        states = workload.model.sample(sizes.members)
        call = ours.forward(workload, states, sizes.steps)
        peers = diffrax_peer.tsit5(workload, states, sizes.steps)
        require_agreement(call, peers)
        times = interleaved({"ours": call, **peers}, sizes.rounds)
        own, work = times.pop("ours"), sizes.members * sizes.steps
        yield Measure(
            f"{workload.name}: order 4, time per member per step",
            nanoseconds(own, work),
            "ns",
            detail=f"Casimir error {_casimir_error(workload, states, sizes.steps):.0e}",
        )
        name = workload.name + ": speed-up over {} at the same dt"
        yield from speed_ups(name, own, times, work, at_least=4)


def in_float32(report: Report) -> Iterator[Measure]:
    sizes = report.sizes
    for workload in chosen(sizes):
        states = workload.model.sample(sizes.members)
        narrow = states.astype(np.float32)
        single, double = (ours.forward(workload, x, sizes.steps) for x in (narrow, states))
        times = interleaved({"single": single, "double": double}, sizes.rounds)
        yield Measure(
            f"{workload.name}: speed-up of float32 over float64",
            ratio(times["double"], times["single"]),
            "×",
            detail=f"states differ by {largest_error(single(), double()):.0e}, "
            f"Casimir error {_casimir_error(workload, narrow, sizes.steps):.0e}",
        )


def _casimir_error(workload: Workload, states: np.ndarray, steps: int) -> float:
    model = workload.model
    run = cj.solve_ensemble(model, states, workload.dt, steps, save_every=None)
    largest = cj.drift(model, run).largest
    return max(largest[name] for name in model.casimirs)
