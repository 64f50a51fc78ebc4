"""What a million members take on an A100, according to its compilers. Nothing is run or timed."""

from collections.abc import Iterator

import jax

import clebschjax as cj
from benchmarks import a100
from benchmarks.report import Measure, Report
from benchmarks.workloads import WORKLOADS

MEMBERS, STEPS = 2**20, 1000
_MOST_SPILLS = {("Kida", 4): 0, ("Kida", 8): 0, ("top", 4): 999}


def run(report: Report) -> Iterator[Measure]:
    if not a100.is_installed():
        report.notes.append("The extra cuda-test is not installed, so the GPU section was skipped.")
        return
    for name in report.sizes.workloads:
        for order, gradient in (4, False), (8, False), (4, True):
            yield from measures(name, order, gradient)


def measures(name: str, order: int, gradient: bool) -> list[Measure]:
    model = WORKLOADS[name].model

    def ends(states: jax.Array) -> jax.Array:
        method = cj.Auto(order)
        return cj.solve_ensemble(model, states, model.dt, STEPS, save_every=None, method=method).mu

    function = jax.grad(lambda states: (ends(states) ** 2).sum()) if gradient else ends
    program = a100.lowered(function, jax.ShapeDtypeStruct((MEMBERS, model.algebra.dim), float))
    compiled = program.compile()
    launches, thread = a100.launches(compiled), a100.assembled(a100.kernels(program)[-2])
    title = f"{name}, order {order}{', gradient' * gradient}, for an A100"
    return [
        Measure(
            f"{title}: launches",
            launches.kernels + launches.others,
            detail=f"{launches.kernels} of ours; waits for the host: {launches.waits}",
        ),
        Measure(f"{title}: loops on the host", launches.loops, at_most=0),
        Measure(f"{title}: registers", thread.registers),
        Measure(
            f"{title}: spill stores",
            thread.spills,
            "B",
            at_most=None if gradient else _MOST_SPILLS.get((name, order)),
        ),
        Measure(
            f"{title}: temporary memory a member",
            compiled.memory_analysis().temp_size_in_bytes / MEMBERS,
            "B",
            at_most=None if order > 4 else 8000 if gradient else 1000,
        ),
    ]
