"""quflow's isospectral midpoint rule with compensated sums, if that package can be imported."""

import math
from importlib.util import find_spec

import numpy as np

import clebschjax as cj
from benchmarks.timing import Call

INSTALLED = find_spec("quflow") is not None


def isomp(fluid: cj.systems.Zeitlin, state: np.ndarray, steps: int) -> Call:
    """The final μ. Its matrices are ours, in other units."""
    import quflow  # type: ignore[import-not-found]

    size = fluid.parameters["n"]
    unit = size * math.sqrt(size**2 - 1) / (8 * math.pi)
    start = unit * np.asarray(fluid.algebra.to_matrix(state))

    def run() -> np.ndarray:
        end = quflow.isomp(start.copy(), fluid.dt, steps, compsum=True, maxit=100)
        return np.asarray(fluid.algebra.from_matrix(end / unit, project=True))

    return run
