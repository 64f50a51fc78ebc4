"""The errors of the energy and the Casimirs over a long run of the first workload."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import clebschjax as cj
from benchmarks.contenders import diffrax_peer
from benchmarks.plots import plot
from benchmarks.report import Measure, Report
from benchmarks.workloads import chosen

_SAVES, _POINTS = 1000, 100


def run(report: Report) -> Iterator[Measure]:
    workload, steps = chosen(report.sizes)[0], report.sizes.drift_steps
    model, state = workload.model, workload.model.example_state
    runs = {
        name: cj.solve(model, state, model.dt, steps, method=method, save_every=steps // _SAVES)
        for name, method in {"clebschjax": cj.Auto(order=4), "RK4": cj.RK4()}.items()
    }
    ts = runs["RK4"].ts
    if diffrax_peer.INSTALLED:
        states = diffrax_peer.tsit5_states(workload, steps, state, ts)
        runs["Tsit5"] = replace(runs["RK4"], mu=states)

    reports = {name: cj.drift(model, solution) for name, solution in runs.items()}
    rows = np.unique(np.geomspace(1, _SAVES, _POINTS).round().astype(int))
    panels = {}
    for title, invariants in {"energy": ["energy"], "Casimir": list(model.casimirs)}.items():
        worst = {
            name: np.maximum.accumulate(np.max([found.errors[x] for x in invariants], axis=0))
            for name, found in reports.items()
        }
        panels[f"{workload.name}: {title}"] = {
            name: list(zip(ts[rows].tolist(), errors[rows].tolist(), strict=True))
            for name, errors in worst.items()
        }
        yield Measure(
            f"{workload.name}: largest {title} error over {steps:,} steps",
            float(worst.pop("clebschjax")[-1]),
            detail=", ".join(f"{name} {errors[-1]:.1e}" for name, errors in worst.items()),
        )
    plot(report, "drift", panels, "t", "largest relative error so far")
