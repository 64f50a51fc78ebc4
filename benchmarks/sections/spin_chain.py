"""The cost of a chain of spins, and of one ten times as long."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import clebschjax as cj
from benchmarks.contenders import ours
from benchmarks.report import Measure, Report
from benchmarks.timing import Call, interleaved, nanoseconds, ratio, timed


def run(report: Report) -> Iterator[Measure]:
    sizes = report.sizes
    (few, many), steps = sizes.spins, sizes.spin_steps
    calls = {"short": _chain(few, steps), "long": _chain(many, steps)}
    # What is done once for all chains should not be charged to the first.
    cj.Auto().resolve(cj.algebras.so3())
    first = {name: timed(call)[0] for name, call in calls.items()}
    times = interleaved(calls, sizes.rounds)
    compiling = {name: first[name] - float(np.median(times[name])) for name in calls}
    yield Measure(
        f"Spin chain: growth of the time, {few:,} to {many:,} spins",
        ratio(times["long"], times["short"]),
        "×",
        at_most=15,
        detail=f"{nanoseconds(times['short'], few * steps):,.0f} ns and "
        f"{nanoseconds(times['long'], many * steps):,.0f} ns per spin per step",
    )
    yield Measure(
        f"Spin chain: growth of the compile time, {few:,} to {many:,} spins",
        compiling["long"] / compiling["short"],
        "×",
        detail=f"{compiling['short']:.1f} s and {compiling['long']:.1f} s",
    )


def _chain(spins: int, steps: int) -> Call:
    chain = cj.systems.SpinChain(spins=spins)
    return partial(ours.final_state, chain, chain.example_state, steps)
