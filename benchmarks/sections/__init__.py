"""The sections of the suite, in the order in which they run."""

from collections.abc import Callable, Iterable

from benchmarks.report import Measure, Report
from benchmarks.sections import (
    drift,
    first_call,
    fixed_step,
    gpu,
    gradient,
    newton,
    scaling,
    spin_chain,
    under_jit,
    work_precision,
    zeitlin,
)

SECTIONS: dict[str, Callable[[Report], Iterable[Measure]]] = {
    "same-dt": fixed_step.against_tsit5,
    "work-precision": work_precision.run,
    "gradient": gradient.speed,
    "gradient-memory": gradient.memory,
    "newton": newton.run,
    "one-trajectory": under_jit.one_trajectory,
    "vmap": under_jit.mapped,
    "first-call": first_call.run,
    "scaling": scaling.run,
    "float32": fixed_step.in_float32,
    "drift": drift.run,
    "spin-chain": spin_chain.run,
    "zeitlin": zeitlin.run,
    "gpu": gpu.run,
}
