"""Compiling for an A100 on a machine without one, and reading what the compilers report.

This needs the extra `cuda-test`. The benchmark and the tests both use it.
"""

import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax._src import xla_bridge  # The public way to a topology starts CUDA, which takes a GPU.

from clebschjax.backends.cuda.ptx import TARGET

_LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{major: 8}",
}


class Resources(NamedTuple):
    """What one thread takes: its registers, and the bytes of its spill stores and of its stack."""

    registers: int
    spills: int
    stack: int


class Launches(NamedTuple):
    """The launches of a program that needs no fallback.

    Attributes:
        kernels: Those of our own kernels.
        others: Those of XLA's, which move and count.
        waits: How often the host waits to learn whether any member needs the fallback.
        loops: Loops and branches other than those, each of which repeats launches and waits.
    """

    kernels: int
    others: int
    waits: int
    loops: int


def ptxas() -> Path | None:
    """NVIDIA's assembler, from its wheel."""
    package = find_spec("nvidia")
    folders = (package and package.submodule_search_locations) or []
    return next((path for folder in folders for path in Path(folder).glob("*/bin/ptxas")), None)


def is_installed() -> bool:
    return ptxas() is not None and find_spec("jax_cuda13_plugin") is not None


@cache
def devices(count: int = 1) -> list[Any]:
    xla_bridge._discover_and_register_pjrt_plugins()
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    config = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{{limits}}}'
    make = xla_bridge._topology_factories["cuda"]
    return make("", target_config=config, topology=f"1x1x{count}")._make_compile_only_devices()


def lowered(function: Callable[..., Any], *shapes: Any) -> Any:
    """A function of arrays of these shapes, on one A100."""
    place = jax.NamedSharding(jax.sharding.Mesh(devices(), ("device",)), jax.P())
    placed = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in shapes)
    return jax.jit(function).lower(*placed)


def kernels(program: Any) -> list[str]:
    """The PTX in a lowered program. Each quick kernel comes before its careful one."""
    escaped = re.findall(r'kernel_data = "([^"]*)"', program.as_text())
    return [re.sub(r"\\([0-9A-F]{2})", lambda x: chr(int(x[1], 16)), text) for text in escaped]


def assembled(ptx: str, architecture: str = "sm_80") -> Resources:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx, encoding="utf-8")
        command = [str(ptxas()), "-v", f"-arch={architecture}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    figures = "registers", "bytes spill stores", "bytes stack frame"
    return Resources(*(int(re.findall(rf"(\d+) {name}", done.stderr)[0]) for name in figures))


def launches(compiled: Any) -> Launches:
    """Count the instructions of the main computation, and look into the body of each loop."""
    text = compiled.as_text()

    def computation(start: str) -> str:
        return text[text.index(f"\n{start}") :].partition("\n}")[0]

    def count(lines: str, *operations: str) -> int:
        return len(re.findall(rf" (?:{'|'.join(operations)})\(", lines))

    main = computation("ENTRY ")
    bodies = [computation(f"{name} ") for name in re.findall(r" body=(%[\w.-]+)", main)]
    waits = sum(TARGET in x and "output_to_operand_aliasing" in x for x in bodies)
    own = main.count(f'custom_call_target="{TARGET}"')
    others = count(main, "fusion", "custom-call", "copy") - own
    return Launches(own, others, waits, count(main, "while", "conditional", "call") - waits)
