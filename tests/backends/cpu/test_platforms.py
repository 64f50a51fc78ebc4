"""Kernels on other platforms: run on Linux for ARM, and compiled for macOS and Windows.

`.ci/arm FOLDER` builds the interpreter that CLEBSCHJAX_ARM_PYTHON=FOLDER/python names.
"""

import os
import re
import subprocess
import sys

import jax
import pytest

import clebschjax as cj
from clebschjax.backends.compiler import llvm
from clebschjax.backends.cpu.runtime import handler, service
from clebschjax.transforms import choice
from tests.support import BODY, ROOT

pytestmark = pytest.mark.slow

# Its first member is ordinary, its second degenerate, and its third needs Newton's iteration.
RUNS = """
import hashlib, platform, signal
from tests.backends.cpu.in_a_process import *

mus = np.tile([[0.5, 0.0, 0.75], [0, 0, 0], [15.0, 1.0, 22.0]], (11, 1))
run = partial(cj.solve_ensemble, BODY, mus, 0.1, save_every=None, backend="kernel", progress=True)
sols = run(150)
assert sols.stats["newton_iterations"][2] > 0
signal.signal(signal.SIGINT, signal.default_int_handler)
with interrupted():
    run(ENDLESS)
print(platform.machine(), hashlib.sha256(np.asarray(sols.mu).tobytes()).hexdigest())
"""


def test_on_arm_a_run_with_fallbacks_is_the_same_bit_for_bit_and_can_be_interrupted():
    if not (python := os.environ.get("CLEBSCHJAX_ARM_PYTHON")):
        pytest.skip("CLEBSCHJAX_ARM_PYTHON is not set.")

    def report(python):
        variables = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
        done = subprocess.run(
            [python, "-c", RUNS], env=variables, capture_output=True, text=True, timeout=1200
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    assert report(python) == ["aarch64", report(sys.executable)[1]]


@pytest.fixture(scope="module")
def sources():
    """The handler, a kernel with its fallbacks and a callback, and that of a lattice."""
    modules, acquire = [], service.acquire
    choice._kernel.cache_clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(llvm, "vector_bytes", lambda: 32)
        patch.setattr(service, "acquire", lambda *x: modules.append(x[1]) or acquire(*x))
        run = jax.jit(lambda mus: cj.solve_ensemble(BODY, mus, 0.1, 9, progress=True).mu)
        run.lower(BODY.sample(9))
        film = cj.systems.SpinLattice(shape=(51, 53))
        jax.jit(lambda mu: cj.solve(film, mu, 0.1, 9, method=cj.RK4()).mu).lower(film.example_state)
    choice._kernel.cache_clear()
    return handler.source(), modules[0].complete(), modules[1].source


@pytest.mark.parametrize(
    ("triple", "processor", "magic", "provided"),
    [
        ("arm64-apple-darwin", "apple-m1", b"\xcf\xfa\xed\xfe", set()),
        # LLVM's loader takes ELF on Windows, and the system touches each page of a large frame.
        ("x86_64-pc-windows-msvc-elf", "haswell", b"\x7fELF", {"__chkstk"}),
    ],
)
def test_the_code_for_another_system_needs_only_what_that_has(
    sources, triple, processor, magic, provided
):
    binding = llvm.binding()
    machine = binding.Target.from_triple(triple).create_target_machine(processor, opt=2, jit=True)
    given = set(handler._symbols())
    for source in sources:
        assert llvm._object_code(source, machine).startswith(magic)
        with llvm.new_context() as context, binding.parse_assembly(source, context) as module:
            module.triple = triple
            assembly = machine.emit_assembly(module)
        assembly = re.sub(r"\b_(?!_chkstk)" if "apple" in triple else r"\.L", "", assembly)
        code = "\n".join(re.findall(r"^\t[a-z].*", assembly, re.M))
        used = re.findall(r"(?:\tbl\t|\tcallq\t|movabsq\t\$|adrp\t\w+, )([A-Za-z_]\w*)", code)
        defined = re.findall(r"^(\w+):|\.zerofill \w+,\w+,(\w+)|\.l?comm\t(\w+)", assembly, re.M)
        assert used and set(used) - set(map("".join, defined)) <= given | provided
