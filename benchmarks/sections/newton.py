"""Newton's iteration throughout, against the obvious dense version and against sweeps."""

from collections.abc import Iterator

import clebschjax as cj
from benchmarks.accuracy import require_agreement
from benchmarks.contenders import dense, ours
from benchmarks.report import Measure, Report
from benchmarks.timing import interleaved, nanoseconds, ratio
from benchmarks.workloads import chosen


def run(report: Report) -> Iterator[Measure]:
    sizes, method = report.sizes, cj.Clebsch(stage_solver="newton")
    for workload in chosen(sizes):
        states = workload.model.sample(sizes.members)
        # The dense version is too slow for the whole workload, so times are per member per step.
        obvious = dense.newton(workload, states[: sizes.dense_members], sizes.dense_steps)
        short = ours.forward(workload, states, sizes.dense_steps, method=method)
        require_agreement(short, obvious, tolerance=1e-11)
        calls = {
            "newton": ours.forward(workload, states, sizes.steps, method=method),
            "sweeps": ours.forward(workload, states, sizes.steps),
            "dense": obvious,
        }
        times = interleaved(calls, sizes.slow_rounds)
        work = sizes.members * sizes.steps
        times["dense"] *= work / (sizes.dense_members * sizes.dense_steps)
        cost = {name: f"{nanoseconds(x, work):,.0f} ns" for name, x in times.items()}
        yield Measure(
            f"{workload.name}: speed-up of Newton throughout over the dense version",
            ratio(times["dense"], times["newton"]),
            "×",
            at_least=20,
            detail=f"{cost['newton']} against {cost['dense']}",
        )
        yield Measure(
            f"{workload.name}: time of Newton throughout over that of sweeps",
            ratio(times["newton"], times["sweeps"]),
            "×",
            detail=f"{cost['newton']} against {cost['sweeps']}",
        )
