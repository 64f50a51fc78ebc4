"""What an equilibrium costs: the first answer, a map over a parameter, and a large minimum."""

from collections.abc import Iterator

import jax
import numpy as np

import clebschjax as cj
from benchmarks.machine import in_new_process, peak_gigabytes
from benchmarks.report import Measure, Report
from benchmarks.timing import ratio, seconds, timed

_UPRIGHT = np.array([0, 0, 0.024, 0, 0, 0, 0, 0, 1])


def run(report: Report) -> Iterator[Measure]:
    """First calls are in new processes, and include tracing and compiling but not the imports."""
    sizes, count = report.sizes, report.sizes.stability_gains
    rounds = [
        (in_new_process(_first_run), *in_new_process(_first_answer_and_map, count))
        for _ in range(sizes.slow_rounds)
    ]
    run, answer, first_map, later_map = np.transpose(rounds)

    def against(*times: np.ndarray) -> str:
        return " against ".join(f"{np.median(x):.2f} s" for x in times)

    name = "top: first equilibrium, time over the first call of solve"
    yield Measure(name, ratio(answer, run), "×", at_most=5, detail=against(answer, run))
    name = f"top: verdicts for {count:,} gains, time over the first equilibrium"
    detail = f"{against(later_map, answer)}, and {against(first_map)} with its compilation"
    yield Measure(name, ratio(later_map, answer), "×", at_most=1, detail=detail)
    time, memory = in_new_process(_ground_state, side := sizes.stability_side)
    name = f"Ground state of {side**2:,} spins, peak memory"
    yield Measure(name, memory, "GB", at_most=1, detail=f"{time:.1f} s with its compilation")


def _first_run() -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    top = cj.systems.ControlledTop()
    return timed(lambda: cj.solve(top, top.example_state, top.dt, top.steps))[0]


def _first_answer_and_map(count: int) -> tuple[float, float, float]:
    jax.config.update("jax_enable_compilation_cache", False)
    top = cj.systems.ControlledTop()
    answer = timed(lambda: cj.equilibrium(top, _UPRIGHT))[0]
    shares = np.linspace(-0.505, 1.495, count)
    points = jax.jit(jax.vmap(lambda rho: cj.equilibrium(top, _UPRIGHT, {"rho": rho})))
    first, found = timed(lambda: points(shares * top.stable_range[1]))
    # The spin holds the top up for a little beyond the range.
    is_clear = (shares < 1) | (shares > 1.001)
    if ((found.verdict == "unstable") != ((shares < 0) | (shares > 1)))[is_clear].any():
        raise RuntimeError("The map of stability disagrees with the known range of the gain.")
    return answer, first, seconds(lambda: points(shares * top.stable_range[1]))


def _ground_state(side: int) -> tuple[float, float]:
    film = cj.systems.SpinLattice(shape=(side, side), anisotropy=0.1)
    time, point = timed(lambda: cj.equilibrium(film, film.example_state, minimize=True))
    if not np.allclose(film.to_spins(point.mu)[..., 2], 1):
        raise RuntimeError("The minimum is not the ferromagnet's ground state.")
    return time, peak_gigabytes()
