"""What XLA and ptxas make of kernels for an A100. It takes the extra `cuda-test`, and no GPU."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ShapeDtypeStruct

import clebschjax as cj
from benchmarks import a100
from benchmarks.sections.gpu import MEMBERS, measures
from clebschjax.backends.cuda import ptx, trial
from clebschjax.backends.cuda.thread import Thread
from clebschjax.backends.kernel import compile_for_cuda
from tests.backends.cuda import emulator
from tests.support import BODY, KIDA, TOP

pytestmark = pytest.mark.slow
SYSTEMS = {name: system() for name, system in cj.systems.CATALOGUE.items()}
SYSTEMS |= {"spin-chain": cj.systems.SpinChain(spins=10), "zeitlin": cj.systems.Zeitlin(n=5)}


@pytest.fixture(autouse=True)
def compilers():
    if not a100.is_installed():
        stop = pytest.fail if os.environ.get("CLEBSCHJAX_REQUIRE_CUDA") else pytest.skip
        stop("The extra cuda-test is not installed.")


def ends(model, **options):
    return lambda mus: cj.solve_ensemble(model, mus, model.dt, 1000, save_every=None, **options).mu


def states(model, members=MEMBERS, dtype=float):
    return ShapeDtypeStruct((members, model.algebra.dim), dtype)


@pytest.mark.parametrize(
    ("name", "order", "gradient"),
    [
        ("Kida", 4, False),
        ("Kida", 8, False),
        ("Kida", 4, True),
        ("top", 4, False),
        ("top", 4, True),
    ],
)
def test_a_million_members_meet_the_targets_of_the_benchmark(name, order, gradient):
    found = measures(name, order, gradient)
    assert found[0].detail.startswith(f"{1 + gradient} of ours")
    assert [measure for measure in found if measure.met is False] == []


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_kernels_of_every_system_assemble(name):
    model = SYSTEMS[name]
    assert model.algebra.dim <= 32
    quick, careful = a100.kernels(a100.lowered(ends(model), states(model)))
    for architecture in "sm_80", "sm_90":
        assert a100.assembled(quick, architecture).registers > 0
        assert a100.assembled(careful, architecture).registers > 0


def test_forward_derivatives_in_float32_assemble_and_take_no_loop_on_the_host():
    def change(mus):
        return jax.jvp(ends(KIDA), (mus,), (mus,))[1]

    program = a100.lowered(change, states(KIDA, 1001, np.float32))
    assert all(a100.assembled(text).registers for text in a100.kernels(program))
    assert a100.launches(program.compile()).loops == 0


def test_the_case_of_the_trial_compiles():
    table, x, turns = np.ones(40), np.ones((131, 3)), np.ones(131, int)
    member = jax.make_jaxpr(trial._case)(table, x[0], turns[0])
    kernel = compile_for_cuda(member, (True, False, False))
    program = a100.lowered(lambda *x: kernel(131, member.out_avals, *x), table, x, turns)
    assert all(a100.assembled(text).registers for text in a100.kernels(program))
    assert a100.launches(program.compile()).waits == 1


def test_a_gradient_in_short_launches_assembles_with_about_the_estimated_stack(monkeypatch):
    sources, launch = [], ptx.launch
    monkeypatch.setattr(ptx, "launch", lambda *x: sources.append(x[0]) or launch(*x))
    emulator.add_watchdog(monkeypatch)
    try:
        program = a100.lowered(jax.grad(lambda mus: ends(KIDA)(mus).sum()), states(KIDA))
    finally:
        emulator.forget_kernels()
    assert a100.launches(program.compile())[2:] == (4, 0)
    for source in sources[1::2]:
        stack = a100.assembled(ptx.assembly(source)).stack
        assert abs(Thread(source, 0).stack_bytes() - stack) < 1024


def test_each_of_several_gpus_runs_its_own_members():
    mesh = jax.sharding.Mesh(np.array(a100.devices(4)), ("members",))
    split = jax.NamedSharding(mesh, jax.P("members"))
    compiled = jax.jit(ends(KIDA, mesh=mesh), in_shardings=split).lower(states(KIDA)).compile()
    assert a100.launches(compiled)[::2] == (1, 1)
    assert compiled.memory_analysis().output_size_in_bytes == MEMBERS // 4 * 2 * 3 * 8
    assert not re.search("all-gather|all-reduce|all-to-all|collective", compiled.as_text())


def test_the_xla_back_end_works_in_bounded_memory():
    few, many = (
        a100.lowered(ends(TOP, method=cj.RK4(), backend="xla"), states(TOP, members)).compile()
        for members in (2**21, 2**22)
    )
    assert a100.launches(many).loops > 0
    growth = many.memory_analysis().temp_size_in_bytes - few.memory_analysis().temp_size_in_bytes
    assert growth < 2**21 * 300


def test_an_export_has_no_kernel():
    function = jax.jit(lambda mus: jnp.sum(ends(BODY, backend="kernel", method=cj.RK4())(mus)))
    exported = jax.export.export(function, platforms=["cuda"])(states(BODY))
    assert "custom_call" not in exported.mlir_module()
