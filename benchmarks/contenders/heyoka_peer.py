"""heyoka's Taylor method in batch mode on all cores of the CPU."""

import copy
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.machine import cores, each_on_a_thread, on_threads
from benchmarks.timing import Call
from benchmarks.workloads import Workload

INSTALLED = find_spec("heyoka") is not None


def taylor(
    workload: Workload,
    states: np.ndarray,
    steps: int,
    batch: int,
    tol: float = 0.0,
    ts: Any = None,
    level: float | None = None,
) -> Call:
    """Adaptive steps over the time of so many fixed ones, for `batch` members at a time.

    A tolerance of zero is the default, which is round-off. The result is the final states, or those
    at the times `ts`. With a `level`, the times at which the first component passes it are noted.
    """
    import heyoka  # type: ignore[import-untyped]

    members, dim = states.shape
    variables = heyoka.make_vars(*(f"mu{i}" for i in range(dim)))
    equations = list(zip(variables, workload.field(variables), strict=True))
    padded = np.pad(states, ((0, -members % batch), (0, 0)), mode="edge")
    batches = padded.reshape(-1, batch, dim).transpose(0, 2, 1).copy()
    integrator = heyoka.taylor_adaptive_batch(
        equations, batches[0], tol=tol, **_watching(variables[0], level)
    )
    threads = min(cores(), len(batches))
    parts = [(copy.deepcopy(integrator), part) for part in np.array_split(batches, threads)]

    def run(part: tuple[Any, np.ndarray]) -> np.ndarray:
        own, starts = part
        ends = np.empty(starts.shape if ts is None else (len(starts), len(ts), dim, batch))
        grid = None if ts is None else np.repeat(ts[:, None], batch, axis=1)
        for start, end in zip(starts, ends, strict=True):
            own.set_time(0.0)
            own.state[:] = start
            if grid is None:
                own.propagate_until(steps * workload.dt)
            end[:] = own.state if grid is None else own.propagate_grid(grid)[-1]
        return ends

    def final_states() -> np.ndarray:
        return on_threads(lambda x: run(x).transpose(0, 2, 1).reshape(-1, dim), parts)[:members]

    # The saved states stay in heyoka's own layout, and are not joined.
    return final_states if ts is None else lambda: each_on_a_thread(run, parts)


def in_our_layout(parts: list[np.ndarray]) -> np.ndarray:
    """Saved states, as (members, saves, n)."""
    batches = np.moveaxis(np.concatenate(parts), -1, 1)
    return batches.reshape(-1, *batches.shape[2:])


def _watching(variable: Any, level: float | None) -> dict[str, Any]:
    import heyoka

    if level is None:
        return {}
    times: list[float] = []
    return {
        "nt_events": [heyoka.nt_event_batch(variable - level, lambda _, t, *__: times.append(t))]
    }
