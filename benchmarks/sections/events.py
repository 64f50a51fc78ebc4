"""What it costs to look inside steps: for saved times, for events, and for a sampled controller."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import clebschjax as cj
from benchmarks.contenders import heyoka_peer, ours
from benchmarks.report import Measure, Report, race
from benchmarks.sections.tolerance import against_heyoka
from benchmarks.sizes import Sizes
from benchmarks.timing import interleaved, ratio
from benchmarks.workloads import Workload, chosen

# The first component of either workload passes zero about twice a period, and never reaches this.
_OUT_OF_REACH = 10.0


def run(report: Report) -> Iterator[Measure]:
    sizes = report.sizes
    for workload in chosen(sizes):
        yield _saved_time(workload, sizes)
        yield from _one_event(workload, sizes)
    yield _sampled_control(sizes)


def _saved_time(workload: Workload, sizes: Sizes) -> Measure:
    """One time within each step, against as many rows at the ends of steps."""
    model, steps = workload.model, sizes.steps
    solve = partial(
        cj.solve_ensemble, model, model.sample(sizes.gradient_members), workload.dt, steps
    )
    ts = workload.dt * (np.arange(steps) + np.random.default_rng(0).uniform(size=steps))
    calls = {"within": lambda: solve(ts=ts).mu, "ends": lambda: solve().mu}
    times = interleaved(calls | {"none": lambda: solve(save_every=None).mu}, sizes.rounds)
    cost = ratio(times["within"] - times["ends"], times["none"])
    return Measure(f"{workload.name}: a time in ts, in steps of Auto(4)", cost, at_most=2)


def _one_event(workload: Workload, sizes: Sizes) -> Iterator[Measure]:
    states, steps = workload.model.sample(sizes.members), sizes.steps
    fixed = partial(ours.final_states, workload.model, states, workload.dt, steps)
    adaptive = partial(
        ours.final_states, workload.model, states, None, None, t1=steps * workload.dt
    )
    runs = {"Auto(4)": fixed, "Projected": partial(adaptive, rtol=1e-8, method=cj.Projected())}
    for kind, level in ("that is never reached", _OUT_OF_REACH), ("recorded at each zero", 0.0):
        events = [cj.Event(lambda t, mu, _, level=level: mu[0] - level)]
        for name, call in runs.items():
            title = f"{workload.name}: {name} with an event {kind}, time over that without"
            watching = partial(call, events=events)
            yield race(title, watching, call, sizes.members * steps, sizes.rounds, at_most=2)
        if heyoka_peer.INSTALLED:
            title = f"{workload.name}, error ≤ 1e-8: Projected with that event, time over heyoka's"
            yield against_heyoka(title, workload, sizes, 1, level, events=events)


def _sampled_control(sizes: Sizes) -> Measure:
    body, steps = cj.systems.RigidBody(), sizes.steps
    states, dt = body.sample(sizes.members), 0.01

    def energy(t: Any, mu: Any, x: Any, args: Any) -> Any:
        return body.energy(t, mu)

    held = cj.CoupledSystem(body.algebra, energy, -1, lambda *_: 0.0, lambda t, mu, x, _: x)
    continuous = cj.LiePoissonSystem(body.algebra, body.hamiltonian, -1, lambda t, mu, _: -mu / 5)
    times = dt * np.arange(0, steps, 10)
    sample = {"events": [cj.Timer(times, lambda t, mu, x, _: (mu, -mu / 5))], "x0": 0 * states}
    return race(
        f"Rigid body: {len(times)} samples of a controller, time over that of continuous feedback",
        partial(ours.final_states, held, states, dt, steps, **sample),
        partial(ours.final_states, continuous, states, dt, steps),
        sizes.members * steps,
        sizes.rounds,
        at_most=2,
    )
