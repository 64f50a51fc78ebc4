"""Running GPU threads on the CPU, one after another, between guards: their IR, or their PTX.

`pytest -p tests.backends.cuda.emulator --emulate-gpu` takes this way for every kernel of any
test. Further options are `--ptx`, and `--watchdog` for a GPU that ends long launches.
"""

import ctypes
import re
from contextlib import contextmanager
from functools import lru_cache, partial

import jax
import numpy as np
import pytest

from clebschjax.backends.compiler import llvm
from clebschjax.backends.cuda import driver, ptx
from clebschjax.backends.cuda.thread import BLOCK, ENTRY
from clebschjax.transforms import choice, lowering
from tests.backends.cuda import ptx_in_c

# All bits set are NaN, so a read of a guard or of what was never written spoils the result.
POISON, GUARD = 0xFF, 4096


class Guarded:
    """A copy of an array, or room for one, with poison before and after it."""

    def __init__(self, model):
        size = model.size * model.dtype.itemsize
        self.memory = np.full(size + 2 * GUARD, POISON, np.uint8)
        self.array = self.memory[GUARD : GUARD + size].view(model.dtype).reshape(model.shape)
        self.address = self.memory.ctypes.data + GUARD
        if not isinstance(model, jax.ShapeDtypeStruct):
            self.array[...] = model

    def is_intact(self):
        return (self.memory[:GUARD] == POISON).all() and (self.memory[-GUARD:] == POISON).all()


@lru_cache(maxsize=64)
def from_ir(source):
    """The module with three more parameters, in place of the registers that place a thread."""
    source = "@clock = private global i64 0\n" + re.sub(r"declare \w+ @llvm\.nvvm.*", "", source)
    tick = f"atomicrmw add ptr @clock, i64 {ptx_in_c.TICK} monotonic"
    source = source.replace("call i64 @llvm.nvvm.read.ptx.sreg.clock64()", tick)
    source = re.sub(
        r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1.x, 0", source
    )
    head = f"void @{ENTRY}("
    registers = "i32 %tid.x, i32 %ctaid.x, i32 %nctaid.x, "
    return llvm.Library(source.replace(f"ptx_kernel {head}", head + registers))


@lru_cache(maxsize=64)
def from_ptx(source):
    return ptx_in_c.Library(ptx.assembly(source))


compiled = from_ir


def use_ptx(patch):
    patch.setitem(globals(), "compiled", from_ptx)


def add_watchdog(patch):
    """Threads then stop at every third time that they read the clock."""
    patch.setattr(driver, "gpus", lambda: (driver.Gpu(True, 2**15, 2**33),))
    forget_kernels()


def forget_kernels():
    choice._kernel.cache_clear()
    jax.clear_caches()


def run(source, blocks, updated, written, *given, threads=None):
    """What `ptx.launch` returns, if the last so many of the given arrays are the updated ones."""
    given = list(map(np.asarray, given))
    read = list(map(Guarded, given[: len(given) - updated]))
    results = list(map(Guarded, [*written[: len(written) - updated], *given[len(read) :]]))
    addresses = [x.address for x in (*read, *results[len(results) - updated :], *results)]
    assert len(addresses) == re.search(r"define ptx_kernel.*", source)[0].count("ptr ")
    library = compiled(source)
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_int32] * 3, *[ctypes.c_void_p] * len(addresses))
    function = kind(library.address(ENTRY))
    for thread in threads or reversed(range(blocks * BLOCK)):
        function(thread % BLOCK, thread // BLOCK, blocks, *addresses)
    assert all(x.is_intact() for x in (*read, *results)), "A kernel wrote outside its arrays."
    assert all(x.array.tobytes() == y.tobytes() for x, y in zip(read, given, strict=False))
    return [x.array for x in results]


def launch(source, blocks, read, updated, written):
    """It passes bytes, since a callback's thread may not share this one's 64-bit mode."""
    given = [*read, *updated]
    shapes = [(x.shape, x.dtype) for x in given]

    def on_host(*raw):
        arrays = (
            np.frombuffer(np.asarray(x).tobytes(), dtype).reshape(shape)
            for x, (shape, dtype) in zip(raw, shapes, strict=True)
        )
        return [
            x.reshape(-1).view(np.uint8)
            for x in run(source, blocks, len(updated), written, *arrays)
        ]

    sizes = [jax.ShapeDtypeStruct((x.size * x.dtype.itemsize,), np.uint8) for x in written]
    raw = jax.pure_callback(on_host, sizes, *(x.reshape(-1).view(np.uint8) for x in given))
    return [x.view(model.dtype).reshape(model.shape) for x, model in zip(raw, written, strict=True)]


@contextmanager
def emulated(launch=launch):
    """Let the CPU choose and launch kernels as a GPU does."""
    choose = lowering.choose_backend

    def as_for_a_gpu(task, shapes, members, platform, devices):
        return choose(task, shapes, members, "cuda", devices)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lowering, "choose_backend", as_for_a_gpu)
        patch.setattr(ptx, "launch", launch)
        jax.clear_caches()
        yield patch
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--emulate-gpu", action="store_true", help="run kernels as GPU threads")
    parser.addoption("--ptx", action="store_true", help="run their PTX, and not their IR")
    parser.addoption("--watchdog", action="store_true", help="run them in short launches")


def pytest_configure(config):
    if config.getoption("--emulate-gpu"):
        context = emulated()
        patch = context.__enter__()
        if config.getoption("--ptx"):
            use_ptx(patch)
        if config.getoption("--watchdog"):
            add_watchdog(patch)
        config.add_cleanup(partial(context.__exit__, None, None, None))
