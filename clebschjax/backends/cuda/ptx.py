"""Turning a thread into PTX, and launching that through XLA's own call for it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.backends.compiler import llvm
from clebschjax.backends.compiler.graph import Unsupported
from clebschjax.backends.cuda.thread import BLOCK, ENTRY

TARGET = "__gpu$xla.gpu.ptx"
# The driver compiles PTX for any GPU that is at least as new.
_TRIPLE, _OLDEST_GPU = "nvptx64-nvidia-cuda", "sm_60"


def target() -> Any:
    """LLVM's target for NVIDIA's GPUs."""
    try:
        return llvm.binding().Target.from_triple(_TRIPLE)
    except RuntimeError as error:
        raise Unsupported("an llvmlite that was built without NVPTX") from error


@lru_cache(maxsize=16)
def assembly(source: str) -> str:
    """The PTX of a module."""
    machine = target().create_target_machine(_OLDEST_GPU, opt=2)
    with llvm.parsed(source, machine) as module:
        return machine.emit_assembly(module)


def launch(
    source: str,
    blocks: int,
    read: Sequence[Array],
    updated: Sequence[Array],
    written: Sequence[ShapeDtypeStruct],
) -> list[Array]:
    """Run a module on a grid, and return what it has written.

    XLA passes it a pointer to each array, in the order of these arguments. The last of the
    `written` ones start as the `updated` ones, and lie at the same addresses.
    """
    first = len(written) - len(updated)
    aliases = {len(read) + k: first + k for k in range(len(updated))}
    sizes = {"grid_x": blocks, "block_x": BLOCK, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
    attributes: dict[str, Any] = {name: np.int32(size) for name, size in sizes.items()}
    attributes |= {"name": ENTRY, "kernel_type": "ptx", "kernel_data": assembly(source)}
    call = jax.ffi.ffi_call(TARGET, written, input_output_aliases=aliases)
    return list(call(*read, *updated, **attributes))
