"""What is asked of NVIDIA's driver, with a model of it, and the stacks that it reserves."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.backends.cuda import driver, trial
from clebschjax.backends.cuda.grid import CudaKernel
from clebschjax.backends.cuda.lifetimes import most_alive
from tests.backends.cuda import emulator
from tests.support import BODY

A100 = driver.Gpu(has_watchdog=False, threads=108 * 2048, memory=40 * 10**9)


def answering(function):
    def call(pointer, *arguments):
        pointer.contents.value = function(*arguments)
        return 0

    return call


@pytest.mark.parametrize(
    ("code", "found"), [(0, (A100, A100._replace(has_watchdog=True))), (100, ())]
)
def test_the_driver_tells_of_each_gpu_unless_it_fails(monkeypatch, code, found):
    library = SimpleNamespace(
        cuInit=lambda flags: code,
        cuDeviceGetCount=answering(lambda: 2),
        cuDeviceGet=answering(lambda ordinal: 10 + ordinal),
        cuDeviceGetAttribute=answering(lambda k, device: {16: 108, 17: device - 10, 39: 2048}[k]),
        cuDeviceTotalMem_v2=answering(lambda device: A100.memory),
    )
    monkeypatch.setattr(driver, "_library", lambda: library)
    assert driver.gpus.__wrapped__() == found


def test_what_a_loop_takes_from_outside_is_alive_throughout():
    start = ["entry:", "%v0 = load", "br label %loop", "loop:", "%v1 = use %v0"]
    rest = ["%v2 = load", "use %v1, %v2"]
    assert most_alive([*start, *rest, "ret"]) == 2
    assert most_alive([*start, *rest, "br label %loop"]) == 3


@pytest.mark.slow
def test_a_run_is_refused_if_its_stacks_do_not_fit_beside_the_pool(monkeypatch):
    pool = {"pool_bytes": 38 * 10**9}
    gpu = SimpleNamespace(local_hardware_id=0, memory_stats=lambda: pool)
    monkeypatch.setattr(trial, "local_gpus", lambda: [gpu])
    monkeypatch.setattr(driver, "gpus", lambda: (A100,))
    monkeypatch.setattr(CudaKernel, "stack_bytes", 11_000)

    def ends(mu):
        return cj.solve(BODY, mu, 0.1, 5, method=cj.RK4(), backend="kernel").mu

    with emulator.emulated():
        with pytest.raises(ValueError, match=r"2.43 GB for the stacks.*leave 2 GB.*PREALLOCATE"):
            jax.jit(ends).lower(np.ones(3))
        pool["pool_bytes"] = 30 * 10**9
        assert np.isfinite(jax.jit(ends)(np.ones(3))).all()
