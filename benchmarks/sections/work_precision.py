"""Error against time, and a race of each code's best setting for a final error of 1e-8.

The error is the largest of any component of any member. The reference is our highest order at the
paper's step, which the error of heyoka's independent solution checks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

import clebschjax as cj
from benchmarks.accuracy import largest_error
from benchmarks.contenders import diffrax_peer, heyoka_peer, ours, scipy_peer
from benchmarks.machine import cores
from benchmarks.plots import plot
from benchmarks.report import Measure, Report
from benchmarks.sizes import Sizes
from benchmarks.timing import Call, fastest, interleaved, nanoseconds, ratio, seconds
from benchmarks.workloads import Workload, chosen

_GOAL, _COARSEST = 1e-8, 1e-6
_TOLERANCES = 10.0 ** np.arange(-13, -5.9, 0.5)
_STEP_GROWTH, _FINALISTS = 1.15, 3
_MOST_OF_HEYOKA = {"Kida": 1.5, "top": 4}


@dataclass(frozen=True)
class Trial:
    """One setting of one code. `scale` takes the time of its call to that of the whole ensemble."""

    code: str
    curve: str
    setting: str
    call: Call
    error: float
    seconds: float
    scale: float

    @property
    def name(self) -> str:
        return f"{self.curve}, {self.setting}"


def run(report: Report) -> Iterator[Measure]:
    sizes, panels = report.sizes, {}
    for workload in chosen(sizes):
        trials = list(_trials(workload, sizes))
        curves: dict[str, list[tuple[float, float]]] = {}
        for trial in trials:
            if trial.error > 0:
                cost = 1e9 * trial.seconds / (sizes.members * sizes.steps)
                curves.setdefault(trial.curve, []).append((cost, trial.error))
        panels[workload.name] = curves
        yield from _race(workload, trials, sizes)
    plot(report, "work-precision", panels, "ns per member per dt", "final error")


def _trials(workload: Workload, sizes: Sizes) -> Iterator[Trial]:
    states, steps = workload.model.sample(sizes.members), sizes.steps

    def gauss(order: int, count: int) -> Call:
        dt, method = workload.dt * steps / count, cj.Auto(order=order)
        return partial(ours.final_states, workload.model, states, dt, count, method=method)

    reference = gauss(max(sizes.orders), steps)()

    def tried(code: str, curve: str, setting: str, call: Call, scale: float = 1) -> Trial:
        error = largest_error(call(), reference)
        return Trial(code, curve, setting, call, error, scale * seconds(call), scale)

    for order in sizes.orders:
        count = 6 * steps if order == 4 else 4 * steps // order
        while count:
            yield (trial := tried("ours", f"order {order}", f"{count} steps", gauss(order, count)))
            growth = 1.5 if order == 4 or trial.error < _GOAL / 1000 else _STEP_GROWTH
            count = int(count / growth) if trial.error < _COARSEST else 0
    for layout in diffrax_peer.LAYOUTS:
        for tol in _TOLERANCES:
            call = diffrax_peer.dopri8(workload, states, steps, layout, tol)
            name = f"Dopri8 ({layout})"
            yield (trial := tried(name, name, f"tolerance {tol:.0e}", call))
            if trial.error > _COARSEST:
                break
    for batch in sizes.heyoka_batches if heyoka_peer.INSTALLED else ():
        call = heyoka_peer.taylor(workload, states, steps, batch)
        yield tried("heyoka", "heyoka", f"batches of {batch}", call)
    # SciPy runs a few members, and is credited with a perfect use of all cores.
    scale = sizes.members / sizes.scipy_members / cores()
    for tol in _TOLERANCES[::2]:
        call = scipy_peer.dop853(workload, states[: sizes.scipy_members], steps, tol)
        yield tried("SciPy", "SciPy DOP853 (scaled)", f"tolerance {tol:.0e}", call, scale)


def _race(workload: Workload, trials: list[Trial], sizes: Sizes) -> Iterator[Measure]:
    """Time again, in turns, the few settings of each code that met the goal soonest."""
    finalists: dict[str, dict[str, Trial]] = {trial.code: {} for trial in trials}
    for trial in sorted(trials, key=lambda trial: trial.seconds):
        places = 1 if trial.code == "SciPy" else _FINALISTS
        if trial.error <= _GOAL and len(finalists[trial.code]) < places:
            finalists[trial.code][trial.name] = trial
    field = {name: trial for group in finalists.values() for name, trial in group.items()}
    times = interleaved({name: trial.call for name, trial in field.items()}, sizes.rounds)
    times = {name: field[name].scale * x for name, x in times.items()}
    best = {code: field[fastest(times, group)] for code, group in finalists.items() if group}
    if missed := set(finalists) - set(best):
        raise RuntimeError(f"No setting of {missed} reached an error of {_GOAL:g}.")

    ours_times, prefix = times[best["ours"].name], f"{workload.name}, error ≤ 1e-8:"
    for code, trial in best.items():
        cost = nanoseconds(times[trial.name], sizes.members * sizes.steps)
        measure = partial(Measure, detail=f"{trial.name}: {cost:,.1f} ns, error {trial.error:.0e}")
        if code == "ours":
            yield measure(f"{prefix} time per member per dt", cost, "ns")
        elif code == "heyoka":
            share, bound = ratio(ours_times, times[trial.name]), _MOST_OF_HEYOKA[workload.name]
            yield measure(f"{prefix} time over heyoka's", share, "×", at_most=bound)
        else:
            gain, least = ratio(times[trial.name], ours_times), 3 if "Dopri8" in code else None
            yield measure(f"{prefix} speed-up over {code}", gain, "×", at_least=least)
