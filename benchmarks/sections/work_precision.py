"""Error against time, and a race of each code's best setting for a final error of 1e-8.

The error is the largest of any component of any member. The reference is our highest order at the
paper's step, which the error of heyoka's independent solution checks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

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
_TOLERANCES = 10.0 ** np.arange(-13, -4.9, 0.5)
_STEP_GROWTH, _FINALISTS = 1.12, 3
_CONTROLLED = "Conservative with error control"
# Which of our codes is compared with which peer, and the most that its time may be of that one's.
_RACES = (
    ("Auto", "heyoka", 1.75),
    ("Conservative", "heyoka", 1),
    ("Auto", "Dopri8", None),
    (_CONTROLLED, "Dopri8", 0.5),
    ("Auto", "SciPy", None),
)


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

    end = workload.dt * steps

    def gauss(method: Any, count: int) -> Call:
        return partial(ours.final_states, workload.model, states, end / count, count, method=method)

    reference = gauss(cj.Auto(max(sizes.orders)), steps)()

    def tried(code: str, curve: str, setting: str, call: Call, scale: float = 1) -> Trial:
        error = largest_error(call(), reference)
        return Trial(code, curve, setting, call, error, scale * seconds(call), scale)

    def ever_looser(
        code: str, curve: str, call: Callable[[float], Call], tolerances: Any
    ) -> Iterator[Trial]:
        for tol in tolerances:
            yield (trial := tried(code, curve, f"tolerance {tol:.0e}", call(tol)))
            if not trial.error <= _COARSEST:
                return

    for order in sizes.orders:
        # The fewest nodes are the fastest, and keep the error though not the energy.
        for method in cj.Auto(order), cj.Conservative(order, order // 2):
            code, count = type(method).__name__, 6 * steps if order == 4 else 4 * steps // order
            while count:
                yield (
                    trial := tried(code, f"{code}({order})", f"{count} steps", gauss(method, count))
                )
                growth = 1.5 if order == 4 or trial.error < _GOAL / 1000 else _STEP_GROWTH
                count = int(count / growth) if trial.error < _COARSEST else 0
        if order > 4:
            run = partial(
                ours.final_states, workload.model, states, None, None, t1=end, method=method
            )
            curve = f"Conservative({order}), error control"
            yield from ever_looser(
                _CONTROLLED, curve, lambda tol, run=run: partial(run, rtol=tol), _TOLERANCES[4:]
            )
    if diffrax_peer.INSTALLED:
        dopri8 = diffrax_peer.dopri8(workload, steps, states)
        yield from ever_looser("Dopri8", "Dopri8", lambda tol: partial(dopri8, tol), _TOLERANCES)
    for batch in sizes.heyoka_batches if heyoka_peer.INSTALLED else ():
        taylor = partial(heyoka_peer.taylor, workload, states, steps, batch)
        yield from ever_looser("heyoka", f"heyoka, batches of {batch}", taylor, _TOLERANCES[4:])
    # SciPy runs a few members, and is credited with a perfect use of all cores.
    scale = sizes.members / sizes.scipy_members / cores()
    for tol in _TOLERANCES[:15:2]:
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

    def described(code: str) -> str:
        cost = nanoseconds(times[best[code].name], sizes.members * sizes.steps)
        return f"{best[code].name}: {cost:,.1f} ns, error {best[code].error:.0e}"

    for own, peer, bound in _RACES:
        if peer in best:
            yield Measure(
                f"{workload.name}, error ≤ 1e-8: {own}, time over {peer}'s",
                ratio(times[best[own].name], times[best[peer].name]),
                "×",
                at_most=bound,
                detail=f"{described(own)}; {described(peer)}",
            )
