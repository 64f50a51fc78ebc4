"""heyoka's Taylor method in batch mode on all cores of the CPU."""

import copy
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.machine import cores, on_threads
from benchmarks.timing import Call
from benchmarks.workloads import Workload

INSTALLED = find_spec("heyoka") is not None


def taylor(
    workload: Workload, states: np.ndarray, steps: int, batch: int, tol: float = 0.0
) -> Call:
    """Adaptive steps over the time of so many fixed ones, for `batch` members at a time.

    A tolerance of zero is the default, which is round-off.
    """
    import heyoka  # type: ignore[import-untyped]

    members, dim = states.shape
    variables = heyoka.make_vars(*(f"mu{i}" for i in range(dim)))
    equations = list(zip(variables, workload.field(variables), strict=True))
    padded = np.pad(states, ((0, -members % batch), (0, 0)), mode="edge")
    batches = padded.reshape(-1, batch, dim).transpose(0, 2, 1).copy()
    integrator = heyoka.taylor_adaptive_batch(equations, batches[0], tol=tol)
    threads = min(cores(), len(batches))
    parts = [(copy.deepcopy(integrator), part) for part in np.array_split(batches, threads)]

    def run(part: tuple[Any, np.ndarray]) -> np.ndarray:
        own, starts = part
        ends = np.empty_like(starts)
        for start, end in zip(starts, ends, strict=True):
            own.set_time(0.0)
            own.state[:] = start
            own.propagate_until(steps * workload.dt)
            end[:] = own.state
        return ends.transpose(0, 2, 1).reshape(-1, dim)

    return lambda: on_threads(run, parts)[:members]
