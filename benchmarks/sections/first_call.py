"""What compiling costs: the first call of a new process, and the memory of many systems."""

import gc
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import clebschjax as cj
from benchmarks.contenders import diffrax_peer, ours
from benchmarks.machine import in_new_process, resident_gigabytes
from benchmarks.report import Measure, Report
from benchmarks.sizes import Sizes
from benchmarks.timing import ratio, timed
from benchmarks.workloads import WORKLOADS


def run(report: Report) -> Iterator[Measure]:
    """The times include tracing, compiling and the run, but not the imports."""
    sizes = report.sizes
    for name in sizes.workloads if diffrax_peer.INSTALLED else ():
        pairs = [("call", "Tsit5", 1.5), ("gradient", "Tsit5's gradient", 1.5)]
        for own, other, bound in [*pairs, ("Hessian", "call", 10)][: 2 + (name == "top")]:
            rounds = [
                [in_new_process(_first, task, name, sizes) for task in (own, other)]
                for _ in range(sizes.slow_rounds)
            ]
            detail = " against ".join(f"{x:.2f} s" for x in np.median(rounds, axis=0))
            title = (
                f"{name}: first {own}, time over {'our first call' if other == 'call' else other}"
            )
            yield Measure(title, ratio(*np.transpose(rounds)), "×", at_most=bound, detail=detail)


def _first(task: str, name: str, sizes: Sizes) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    workload, steps = WORKLOADS[name], sizes.steps
    states = workload.model.sample(sizes.gradient_members if "gradient" in task else sizes.members)
    peer = diffrax_peer.sparse_field(workload), workload.dt, steps, states
    calls = {
        "call": lambda: ours.forward(workload, states, steps),
        "gradient": lambda: ours.gradient(workload, states, steps),
        "Hessian": lambda: partial(jax.hessian(partial(ours.loss, workload, steps)), states[:1]),
        "Tsit5": lambda: diffrax_peer.tsit5(*peer),
        "Tsit5's gradient": lambda: diffrax_peer.tsit5_gradient(*peer),
    }
    return timed(calls[task]())[0]


def many_systems(report: Report) -> list[Measure]:
    return [in_new_process(_many, kind, report.sizes.systems) for kind in (False, True)]


def _many(differentiate: bool, count: int) -> Measure:
    def end(rate: float) -> jax.Array:
        system = cj.LiePoissonSystem(
            cj.algebras.so3(), lambda t, mu, _: rate * jnp.sum(mu**2 * np.arange(3)), -1
        )
        return cj.solve(system, [0.6, 0.0, 0.8], 0.1, 10).mu[-1, 0]

    held = []
    for rates in np.split(np.linspace(0.5, 1.5, count), 2):
        for rate in rates.tolist():
            (jax.grad(end) if differentiate else end)(rate).block_until_ready()
        gc.collect()
        held.append(resident_gigabytes())
    what = "gradients of closures" if differentiate else "different systems"
    name = f"Memory after {count} {what}, over that after {count // 2}"
    return Measure(name, held[1] / held[0], "×", at_most=1.25, detail=f"{held[1]:.2f} GB")
