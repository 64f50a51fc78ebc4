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
_METHODS = {"Clebsch": cj.Auto(order=4), "Conservative": cj.Conservative(), "RK4": cj.RK4()}


def run(report: Report) -> Iterator[Measure]:
    workload, steps = chosen(report.sizes)[0], report.sizes.drift_steps
    model, state = workload.model, workload.model.example_state
    runs = {
        name: cj.solve(model, state, model.dt, steps, method=method, save_every=steps // _SAVES)
        for name, method in _METHODS.items()
    }
    ts = runs["RK4"].ts
    if diffrax_peer.INSTALLED:
        states = diffrax_peer.tsit5_states(
            diffrax_peer.sparse_field(workload), model.dt, steps, state, ts
        )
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
            float(worst.pop("Clebsch")[-1]),
            detail=", ".join(f"{name} {errors[-1]:.1e}" for name, errors in worst.items()),
        )
    yield _round_off(report.sizes.drift_steps * 10)
    plot(report, "drift", panels, "t", "largest relative error so far")


def _round_off(steps: int) -> Measure:
    body = cj.systems.RigidBody()
    sols = cj.solve_ensemble(body, body.sample(16), body.dt, steps, save_every=steps // 100)
    squares = np.sum(np.asarray(sols.mu) ** 2, axis=-1)
    early, late = np.sqrt(np.mean((squares[:, [1, -1]] - squares[:, :1]) ** 2, axis=0))
    name = f"Rigid body: rms error of |μ|² after {steps:,} steps"
    return Measure(name, float(late), at_most=2e-13, detail=f"{early:.1e} after {steps // 100:,}")
