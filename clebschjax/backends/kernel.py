"""The `kernel` back end: the jaxpr of one member, compiled as a whole by LLVM."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from clebschjax.backends.compiler import llvm, rules  # noqa: F401
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.graph import MAX_NODES, too_large
from clebschjax.backends.compiler.sites import Sites, find_sites
from clebschjax.backends.compiler.translate import translate
from clebschjax.backends.cpu.lanes import CpuKernel
from clebschjax.backends.cpu.lattices import ForSites
from clebschjax.backends.cuda.grid import CudaKernel
from clebschjax.core.unstable import Jaxpr


def compile_kernel(
    member: Jaxpr, shared: Sequence[bool], alone: bool, budget: int = MAX_NODES, sites: int = 0
) -> CpuKernel:
    """Compile for a CPU, and for members side by side or for each `alone`.

    A member that is a lattice of so many `sites` runs alone, and has those along the lanes.
    The budget is for the operations on scalars that have to be compiled before the first run.

    Raises:
        Unsupported: If the function cannot be a kernel.
    """
    widest = max((x.dtype.itemsize for x in member.out_avals if x.dtype.kind == "f"), default=8)
    lanes = llvm.vector_bytes() // widest
    with _without_collection():
        if sites:
            found = find_sites(member, sites, lanes)
            return CpuKernel(_analysis(member, shared, budget, found), lanes, ForSites)
        return CpuKernel(_analysis(member, shared, budget), 1 if alone else lanes)


def _analysis(
    member: Jaxpr, shared: Sequence[bool], budget: int, sites: Sites | None = None
) -> Analysis:
    """Most nodes are rare or not needed, so translation gives up only at four times the budget."""
    analysis = Analysis(*translate(member, shared, min(4 * budget, MAX_NODES), sites))
    if analysis.operations() > budget:
        raise too_large(budget)
    return analysis


def compile_for_cuda(member: Jaxpr, shared: Sequence[bool], budget: int = MAX_NODES) -> CudaKernel:
    """The same for an NVIDIA GPU."""
    with _without_collection():
        return CudaKernel(_analysis(member, shared, budget), shared)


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
