"""Timing on a machine whose speed wanders: contenders take turns, and ratios are per round."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

Call = Callable[[], Any]
Times = dict[str, np.ndarray]

_SHORTEST_SAMPLE = 0.05


def timed(call: Call) -> tuple[float, Any]:
    """The seconds until the result of a call is ready, and that result."""
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - started, result


def seconds(call: Call) -> float:
    """The time of a call that has been compiled. A short one is repeated, and averaged."""
    samples: list[float] = []
    while sum(samples) < _SHORTEST_SAMPLE:
        samples.append(timed(call)[0])
    return float(np.mean(samples))


def interleaved(calls: Mapping[str, Call], rounds: int) -> Times:
    """The seconds of each call in each round, after one call of each to compile it."""
    for call in calls.values():
        timed(call)
    table = np.array([[seconds(call) for call in calls.values()] for _ in range(rounds)])
    return dict(zip(calls, table.T, strict=True))


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> float:
    return float(np.median(numerator / denominator))


def fastest(times: Times, names: Iterable[str]) -> str:
    return min(names, key=lambda name: float(np.median(times[name])))


def nanoseconds(times: np.ndarray, member_steps: int) -> float:
    """The median time for one step of one member."""
    return 1e9 * float(np.median(times)) / member_steps
