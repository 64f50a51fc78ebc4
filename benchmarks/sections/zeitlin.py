"""Zeitlin's fluid at order 2: its time against quflow's, its memory and its spectrum."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import clebschjax as cj
from benchmarks.accuracy import require_agreement
from benchmarks.contenders import quflow_peer
from benchmarks.machine import in_new_process, peak_gigabytes
from benchmarks.report import Measure, Report, race
from benchmarks.sizes import Sizes
from benchmarks.timing import timed


def run(report: Report) -> Iterator[Measure]:
    for n in report.sizes.zeitlin_sizes:
        yield from in_new_process(_fluid, n, report.sizes)


def _fluid(n: int, sizes: Sizes) -> list[Measure]:
    fluid, name = cj.systems.Zeitlin(n=n), f"Zeitlin, N = {n}:"
    state, short = fluid.example_state, sizes.steps // 20

    def ends(steps: int) -> np.ndarray:
        return np.asarray(
            cj.solve(fluid, state, fluid.dt, steps, method=cj.Auto(2), save_every=None).mu
        )

    ends(1)
    seconds, states = timed(partial(ends, sizes.steps))
    first, last = np.linalg.eigvalsh(1j * np.asarray(fluid.algebra.to_matrix(states)))
    measures = [
        Measure(
            f"{name} relative error of the spectrum after {sizes.steps:,} steps",
            float(np.abs(last - first).max() / np.abs(first).max()),
            at_most=1e-12,
            detail=f"{1e3 * seconds / sizes.steps:.3g} ms per step, peak {peak_gigabytes():.2f} GB",
        )
    ]
    if quflow_peer.INSTALLED:
        calls = lambda: ends(short)[-1], quflow_peer.isomp(fluid, state, short)
        require_agreement(*calls, tolerance=1e-11)
        measures.append(
            race(f"{name} time over quflow's", *calls, short, 2 * sizes.slow_rounds, 0.8)
        )
    return measures
