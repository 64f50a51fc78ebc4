"""What happens to kernels in a process that is interrupted, limited or ended.

test_process.py runs each function in an interpreter of its own. They wait for events, not for
times, and a run that should be stopped would take days.
"""

import gc
import os
import signal
import sys
import threading
import time
import weakref
from collections import Counter
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src.util import clear_all_caches

import clebschjax as cj
from clebschjax.backends.cpu import lanes
from clebschjax.backends.cpu.runtime import interrupts
from clebschjax.backends.cpu.runtime.service import service
from clebschjax.transforms import choice

jax.config.update("jax_enable_x64", True)
BODY = cj.systems.RigidBody()
ENDLESS = 2 * 10**9


def ends(mus, steps=ENDLESS, **options):
    """For many members the product makes XLA run this on another thread, and return at once."""
    return cj.solve_ensemble(BODY, 2 * mus, 0.1, steps, save_every=None, **options).mu[:, -1]


def spin(mus, turns):
    """A program with any number of short kernels."""
    return jax.lax.fori_loop(0, turns, lambda _, mus: ends(mus / 2, 2, method=cj.RK4()), mus)


def wait_until(condition):
    while not condition():
        time.sleep(0.002)


def is_running():
    return service().handler.calls.value > 0


def is_idle():
    return not is_running()


def is_watching():
    handler = service().handler
    is_set = interrupts._get_handler(signal.SIGINT) == handler.address("on_signal")
    return is_set and handler.cancels.value


def press():
    os.kill(os.getpid(), signal.SIGINT)


@contextmanager
def interrupted(when=is_running):
    """Press Ctrl-C, after which the kernels must stop."""

    def wait_and_press():
        wait_until(lambda: is_watching() and when())
        time.sleep(0.05)
        press()

    with pytest.raises(KeyboardInterrupt):
        threading.Thread(target=wait_and_press, daemon=True).start()
        yield
    wait_until(is_idle)


def interrupt_runs():
    few, many, rk4 = BODY.sample(2), BODY.sample(4096), partial(ends, method=cj.RK4())
    expected = rk4(many, 10)

    def ready(x):
        return x.block_until_ready()

    loop = jax.jit(spin)
    for mus in few, many:
        ready(loop(mus, 1))
        # From its second call on that takes JAX's fast path, in which no Python runs.
        for run in partial(rk4, mus), partial(jax.jit(rk4), mus), partial(loop, mus, 10**15):
            for wait in ready, np.asarray:
                # A notebook does this before each cell.
                signal.signal(signal.SIGINT, signal.default_int_handler)
                in_time = False
                with interrupted():
                    try:
                        wait(run())
                    except KeyboardInterrupt:
                        in_time = True
                        raise
                assert in_time
    with interrupted():
        rk4(few, progress=True)
    film = cj.systems.SpinLattice(shape=(70, 70))
    with interrupted():
        cj.solve(film, film.example_state, 0.01, ENDLESS, save_every=None, method=cj.Projected(2))
    assert np.array_equal(rk4(many, 10), expected)

    unfinished = jax.jit(rk4)(many)
    with interrupted():
        time.sleep(600)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Ctrl-C stopped this run"):
        ready(unfinished)

    # A program that handles the signal itself keeps its run.
    pressed = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: pressed.set())
    threading.Thread(target=lambda: (wait_until(is_running), press()), daemon=True).start()
    while not pressed.is_set():
        assert np.isfinite(rk4(few, 10**6)).all()


def interrupt_a_fallback():
    compiling, allowed, complete = threading.Event(), threading.Event(), lanes._complete
    faults = [MemoryError("on purpose")]

    def slowly(*arguments):
        if faults:
            raise faults.pop()
        compiling.set()
        allowed.wait()
        return complete(*arguments)

    lanes._complete = slowly
    mus = BODY.sample(3) * [[1], [0], [1]]
    with pytest.raises(Exception, match="could not compile its fallbacks"):
        ends(mus, 5)
    with interrupted(compiling.is_set):
        ends(mus, 5)
    allowed.set()
    np.testing.assert_allclose(np.sum(ends(mus, 5) ** 2, axis=1), np.sum(4 * mus**2, axis=1), 1e-14)


def evict():
    """All that Python holds of a kernel goes, as it does when many others follow."""

    def forget(clear):
        owners = [weakref.ref(x) for x in gc.get_objects() if type(x) is lanes.CpuKernel]
        choice._kernel.cache_clear()
        clear()
        gc.collect()
        assert owners and not any(owner() for owner in owners)

    def load_another(k):
        system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: k * mu[0], -1)
        jax.jit(lambda mu: cj.solve(system, mu, 0.1, 2, method=cj.RK4()).mu).lower(np.ones(3))

    mus, loaded = BODY.sample(4096), service().table.loaded
    kept = jax.jit(partial(ends, steps=10, method=cj.RK4()))
    expected, (key,) = np.array(kept(mus)), loaded
    forget(clear_all_caches)  # It leaves the executable in JAX's fast path.
    load_another(2.0)
    assert np.array_equal(kept(mus), expected)

    in_flight = jax.jit(partial(ends, method=cj.RK4()))(mus)
    wait_until(is_running)
    forget(jax.clear_caches)
    load_another(3.0)
    assert key in loaded and is_running()
    with interrupted():
        in_flight.block_until_ready()

    del in_flight, kept
    forget(jax.clear_caches)
    wait_until(lambda: gc.collect() < 0 or not loaded[key].record.users)
    load_another(4.0)
    assert key not in loaded and len(loaded) == 1


def end_while_running(moment):
    mus = BODY.sample(4096)
    mus[::64] = 0
    result = jax.jit(ends)(mus)
    (code,) = service().table.loaded.values()
    moments = {
        "at once": lambda: True,
        "compiling": lambda: code.completing or len(code.libraries) > 1,
        "running": lambda: len(code.libraries) > 1,
    }
    wait_until(moments[moment])
    assert not result.is_ready()
    sys.exit(7)


def count_threads(expected):
    """So many threads use the processor during a run, apart from Python's."""

    def ticks():
        stats = {task.name: task / "stat" for task in Path("/proc/self/task").iterdir()}
        del stats[str(threading.get_native_id())]
        found = Counter()
        for task, stat in stats.items():
            with suppress(OSError):
                found[task] = int(stat.read_text().rpartition(")")[2].split()[11])
        return found

    def busy():
        time.sleep(0.05)
        return [n for n in (ticks() - before).values() if n >= 5]

    result = jax.jit(partial(ends, method=cj.RK4()))(BODY.sample(4096))
    wait_until(is_running)
    before = ticks()
    wait_until(lambda: len(busy()) >= expected and min(sorted(busy())[-expected:]) >= 20)
    assert len(busy()) == expected
    assert not result.is_ready()
