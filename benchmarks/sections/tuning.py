"""What `tune` adds to the time of its loss."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import clebschjax as cj
from benchmarks.report import Measure, Report
from benchmarks.timing import timed

_PARAMETERS = 128


def _rosenbrock(x: jax.Array) -> jax.Array:
    """It takes microseconds, and L-BFGS needs over 600 iterations for it."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def run(report: Report) -> Iterator[Measure]:
    tune = partial(cj.tune, _rosenbrock, np.zeros(_PARAMETERS), optax.lbfgs(), progress=False)
    few, many = report.sizes.tuning_steps
    first, _ = timed(partial(tune, steps=many))
    short, long = np.transpose(
        [[_seconds(tune, few), _seconds(tune, many)] for _ in range(report.sizes.slow_rounds)]
    )
    yield Measure(
        f"tune with L-BFGS: an iteration for {_PARAMETERS} parameters, with a trivial loss",
        1e3 * float(np.median(long - short)) / (many - few),
        "ms",
        at_most=3,
        detail=f"{many} iterations take {first:.2f} s at first, and then {np.median(long):.2f} s",
    )


def _seconds(tune: partial, steps: int) -> float:
    elapsed, result = timed(partial(tune, steps=steps))
    if result.status != "finished":
        raise RuntimeError(f"tune was to make {steps} steps, but: {result.message}")
    return elapsed
