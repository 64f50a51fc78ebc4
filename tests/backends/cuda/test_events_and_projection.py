"""`Projected` with saved times and a reset, as GPU threads on the CPU and for the assembler."""

import jax
import numpy as np
import pytest

import clebschjax as cj
from benchmarks import a100
from tests.backends.cuda import emulator
from tests.backends.cuda.test_compilers import compilers  # noqa: F401
from tests.support import BODY, assert_close

pytestmark = pytest.mark.slow


def run(mus):
    kick = cj.Event(lambda t, mu, _: mu[1], +1, lambda t, mu, _: 0.9 * mu)
    options = {"ts": np.linspace(0, 20, 7), "events": [kick], "method": cj.Projected()}
    sols = cj.solve_ensemble(BODY, mus, t1=20.0, max_events=2, **options)
    return sols.mu, sols.events[0].t


def test_threads_agree_with_the_cpu():
    on_cpu = run(BODY.sample(5))
    with emulator.emulated():
        for actual, expected in zip(run(BODY.sample(5)), on_cpu, strict=True):
            assert_close(actual, expected, 1e-13)


def test_the_whole_run_is_one_launch_that_assembles():
    program = a100.lowered(run, jax.ShapeDtypeStruct((1000, 3), float))
    assert all(a100.assembled(ptx).registers for ptx in a100.kernels(program))
    assert a100.launches(program.compile()).kernels == 1
