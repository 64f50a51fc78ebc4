"""Kernels in a process that is interrupted, limited, long-lived or ending."""

import gc
import os
import sys

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

import clebschjax as cj
from clebschjax.backends import machine
from clebschjax.backends.cpu.runtime.service import service
from tests.backends.support import as_kernel
from tests.support import BODY, assert_succeeds, start_python

slow = pytest.mark.slow


def start(call):
    """If it hangs, it says where."""
    watchdog = "import faulthandler; faulthandler.dump_traceback_later(200, exit=True)"
    # A shell starts its background jobs with SIGINT ignored.
    attention = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    return start_python(
        f"{watchdog}\n{attention}\nfrom tests.backends.cpu.in_a_process import *\n{call}"
    )


@slow
@pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot press Ctrl-C there")
@pytest.mark.parametrize("call", ["interrupt_runs()", "interrupt_a_fallback()", "evict()"])
def test_in_a_process_of_its_own(call):
    assert_succeeds(start(call))


@slow
@pytest.mark.parametrize("moment", ["at once", "compiling", "running"])
def test_a_script_that_ends_during_a_run_has_its_own_exit_code(moment):
    process = start(f"end_while_running({moment!r})")
    output, _ = process.communicate()
    assert process.returncode == 7 and "Traceback" not in output, output


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(("cores", "devices", "threads"), [(1, 1, 1), (2, 1, 2), (2, 4, 4)])
def test_a_run_takes_the_threads_that_it_was_given(monkeypatch, cores, devices, threads):
    if machine.cores() < cores:
        pytest.skip("This machine has too few cores.")
    monkeypatch.setenv("PJRT_NPROC", str(cores))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(devices))
    assert_succeeds(start(f"count_threads({threads})"))


@pytest.mark.parametrize(
    ("groups", "files", "quotas"),
    [
        ("0::/", {"cpu.max": "max 100000"}, ()),
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/cpu.max": "400000 100000"}, (4, 2)),
        ("4:cpu,cpuacct:/docker/hidden", {"quota": "50000", "period": "100000"}, (1,)),
        ("4:cpu,cpuacct:/", {"quota": "-1", "period": "100000"}, ()),
    ],
)
def test_the_quotas_of_control_groups(tmp_path, groups, files, quotas):
    old = {name: f"cpu,cpuacct/cpu.cfs_{name}_us" for name in ("quota", "period")}
    files = {f"sys/fs/cgroup/{old.get(name, name)}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine.cpu_quotas(tmp_path) == quotas


@pytest.mark.parametrize(
    ("quotas", "variables", "cores"),
    [
        ((), {}, 64),
        ((8, 3), {"PJRT_NPROC": "5"}, 3),
        ((8,), {"PJRT_NPROC": "5", "NPROC": "2"}, 5),
        ((), {"PJRT_NPROC": "many", "NPROC": "0"}, 1),
    ],
)
def test_the_least_limit_on_the_cores_counts(monkeypatch, quotas, variables, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(machine, "cpu_quotas", lambda: quotas)
    assert machine.cores() == cores


def test_every_thread_treats_subnormal_numbers_alike():
    def halve(x):
        return jax.lax.fori_loop(0, 20_000, lambda _, y: y * 0.965, x)

    (found,) = as_kernel(halve, np.ones(2048))
    assert len({found.tobytes()[k : k + 8] for k in range(0, found.nbytes, 8)}) == 1


@slow
def test_the_code_of_kernels_that_are_gone_is_freed():
    loaded, sizes = service().table.loaded, []
    for batch in range(3):
        for k in range(20):
            factor = 20.0 * batch + k
            assert as_kernel(lambda x, factor=factor: factor * x, np.ones(2))[0][0] == factor
        jax.clear_caches()
        gc.collect()
        sizes.append(len(loaded))
    assert sizes[2] < sizes[0] + 20


def test_serializing_an_executable_names_the_remedy():
    program = jax.jit(lambda mu: cj.solve(BODY, mu, 0.1, 10, method=cj.RK4()).mu)
    with pytest.raises(ValueError, match=r"only in this process.*backend='xla'"):
        serialize_executable.serialize(program.lower(BODY.example_state).compile())
