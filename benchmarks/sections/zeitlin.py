"""Zeitlin's fluid: memory, the spectrum, and how much of a step goes to matrix products."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import clebschjax as cj
from benchmarks.machine import in_new_process, peak_gigabytes
from benchmarks.report import Measure, Report
from benchmarks.sizes import Sizes
from benchmarks.timing import Call, interleaved, ratio, timed

_SHORT_RUN = 10
# For each stage a sweep forms W = P·Q† and moves Q and P. The step's increment takes one more.
_PRODUCTS_PER_STAGE = 3


def run(report: Report) -> Iterator[Measure]:
    for n, order in report.sizes.zeitlin_sizes_and_orders:
        yield from in_new_process(_fluid, n, order, report.sizes)


def _fluid(n: int, order: int, sizes: Sizes) -> list[Measure]:
    fluid, name = cj.systems.Zeitlin(n=n), f"Zeitlin, N = {n}, order {order}:"
    state = fluid.example_state

    def solve(steps: int) -> cj.Solution:
        return cj.solve(fluid, state, fluid.dt, steps, method=cj.Auto(order), save_every=None)

    sweeps = int(solve(_SHORT_RUN).stats["sweeps"])
    count = _PRODUCTS_PER_STAGE * (order // 2) * sweeps + _SHORT_RUN
    calls: dict[str, Call] = {"steps": partial(solve, _SHORT_RUN), "products": _products(n, count)}
    times = interleaved(calls, sizes.slow_rounds)

    seconds, solution = timed(partial(solve, sizes.steps))
    first, last = np.linalg.eigvalsh(1j * np.asarray(fluid.algebra.to_matrix(solution.mu)))
    return [
        Measure(f"{name} peak memory", peak_gigabytes(), "GB", at_most=2),
        Measure(
            f"{name} relative error of the spectrum after {sizes.steps:,} steps",
            float(np.abs(last - first).max() / np.abs(first).max()),
            at_most=1e-12,
            detail=f"{1e3 * seconds / sizes.steps:.3g} ms per step",
        ),
        Measure(
            f"{name} share of a step in matrix products",
            100 * ratio(times["products"], times["steps"]),
            "%",
            at_least=50,
            detail=f"the time of its {count / _SHORT_RUN:.0f} products, run alone",
        ),
    ]


def _products(n: int, count: int) -> Call:
    """So many complex n×n products, each of which waits for the one before."""

    @jax.jit
    def power(matrix: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, count, lambda _, product: product @ matrix, matrix)

    unitary = np.fft.fft(np.diag(np.exp(1j * np.arange(n))), norm="ortho")
    return partial(power, jnp.asarray(unitary))
