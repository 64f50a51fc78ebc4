"""The first call of a new process, with tracing and compilation but without imports."""

from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.contenders import diffrax_peer, ours
from benchmarks.machine import in_new_process
from benchmarks.report import Measure, Report
from benchmarks.sizes import Sizes
from benchmarks.timing import ratio, timed
from benchmarks.workloads import WORKLOADS


def run(report: Report) -> Iterator[Measure]:
    sizes = report.sizes
    codes = ["ours", "Tsit5 (vmap)"] if diffrax_peer.INSTALLED else ["ours"]
    for name in sizes.workloads:
        rounds = [
            [in_new_process(_first_call, code, name, sizes) for code in codes]
            for _ in range(sizes.slow_rounds)
        ]
        own, *peers = np.transpose(rounds)
        yield Measure(f"{name}: first call", float(np.median(own)), "s")
        for peer in peers:
            yield Measure(
                f"{name}: first call, time over diffrax's",
                ratio(own, peer),
                "×",
                at_most=2,
                detail=f"{codes[1]} {np.median(peer):.1f} s",
            )


def _first_call(code: str, name: str, sizes: Sizes) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    workload = WORKLOADS[name]
    task = workload, workload.model.sample(sizes.members), sizes.steps
    return timed(({"ours": ours.forward(*task)} | diffrax_peer.tsit5(*task))[code])[0]
