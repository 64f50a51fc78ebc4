"""The time and the memory of reverse mode."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax

from benchmarks.accuracy import require_agreement
from benchmarks.contenders import diffrax_peer, ours
from benchmarks.report import Measure, Report, speed_ups
from benchmarks.timing import interleaved, nanoseconds, ratio
from benchmarks.workloads import chosen


def speed(report: Report) -> Iterator[Measure]:
    sizes = report.sizes
    members, steps = sizes.gradient_members, sizes.steps
    for workload in chosen(sizes):
        states = workload.model.sample(members)
        gradient = ours.gradient(workload, states, steps)
        peers = diffrax_peer.tsit5_gradient(workload, states, steps)
        require_agreement(gradient, peers)
        calls = {"gradient": gradient, "forward": ours.forward(workload, states, steps), **peers}
        times = interleaved(calls, sizes.rounds)
        own, forward, work = times.pop("gradient"), times.pop("forward"), members * steps
        yield Measure(
            f"{workload.name}: value and gradient, {members} members, in forward runs",
            ratio(own, forward),
            "×",
            at_most=4,
            detail=" against ".join(f"{nanoseconds(x, work):,.0f} ns" for x in (own, forward)),
        )
        name = workload.name + ": speed-up of the gradient over that of {}"
        yield from speed_ups(name, own, times, work, at_least=3)


def memory(report: Report) -> Iterator[Measure]:
    """The working memory that the compiler sets aside. Nothing is run."""
    workload, lengths = chosen(report.sizes)[0], report.sizes.gradient_memory_steps

    def kilobytes(steps: int) -> float:
        program = jax.jit(jax.grad(partial(ours.loss, workload, steps)))
        lowered = program.lower(workload.model.sample(1))
        # Buffers are assigned before machine code is made, so that code need not be good.
        options: dict[str, Any] = {"xla_backend_optimization_level": 0}
        analysis = lowered.compile(options).memory_analysis()
        return float("nan") if analysis is None else analysis.temp_size_in_bytes / 1e3

    short, long = map(kilobytes, lengths)
    yield Measure(
        f"{workload.name}: growth of the gradient's memory, {lengths[0]:,} to {lengths[1]:,} steps",
        long / short,
        "×",
        at_most=15,
        detail=f"{short:,.0f} kB to {long:,.0f} kB for one member",
    )
