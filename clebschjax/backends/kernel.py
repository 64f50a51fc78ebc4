"""The `kernel` back end: the jaxpr of one member, compiled as a whole by LLVM."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from clebschjax._unstable import Jaxpr
from clebschjax.backends import llvm, rules  # noqa: F401
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.translate import translate
from clebschjax.backends.cpu import CpuKernel, cpu_kernel
from clebschjax.backends.cuda.grid import CudaKernel


def compile_kernel(member: Jaxpr, shared: Sequence[bool], alone: bool) -> CpuKernel:
    """Compile for a CPU, and for any number of members or for one `alone`.

    Raises:
        Unsupported: If the function cannot be a kernel.
    """
    widest = max((x.dtype.itemsize for x in member.out_avals if x.dtype.kind == "f"), default=8)
    lanes = 1 if alone else llvm.vector_bytes() // widest
    with _without_collection():
        return cpu_kernel(Analysis(*translate(member, shared)), lanes)


def compile_for_cuda(member: Jaxpr, shared: Sequence[bool]) -> CudaKernel:
    """The same for an NVIDIA GPU."""
    with _without_collection():
        return CudaKernel(Analysis(*translate(member, shared)), shared)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Python's collector would search a growing graph again and again, and find nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
