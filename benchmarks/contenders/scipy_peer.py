"""SciPy's DOP853, one member at a time on one core."""

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.timing import Call
from benchmarks.workloads import Components, Workload


def dop853(workload: Workload, states: np.ndarray, steps: int, tol: float) -> Call:
    """Adaptive steps, over the time of so many fixed ones."""

    def field(t: float, mu: np.ndarray) -> Components:
        return workload.field(mu.tolist())

    def final(state: np.ndarray) -> np.ndarray:
        span = 0.0, steps * workload.dt
        return solve_ivp(field, span, state, "DOP853", rtol=tol, atol=tol).y[:, -1]

    return lambda: np.array([final(state) for state in states])
