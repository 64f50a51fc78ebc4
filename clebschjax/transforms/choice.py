"""The choice of a back end for an operation, once the platform is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple

import jax
from jax import ShapeDtypeStruct

from clebschjax.algebra.products import count_sites
from clebschjax.backends.compiler.graph import MAX_NODES, Unsupported
from clebschjax.backends.cuda.grid import CudaKernel
from clebschjax.backends.cuda.trial import is_trusted
from clebschjax.backends.kernel import compile_for_cuda, compile_kernel
from clebschjax.core.masked import ALGEBRAIC
from clebschjax.core.unstable import Jaxpr
from clebschjax.stepping.problem import Problem
from clebschjax.transforms.operation import Operation
from clebschjax.transforms.simulation import Simulation

BACKENDS = "auto", "kernel", "xla"
# With more unknowns in a step, XLA's loops over arrays compile sooner and run about as fast,
# unless the state is a lattice. A GPU's thread would keep nearly all of them in memory, and its
# driver compile for minutes.
_MOST_UNKNOWNS: dict[str | None, int] = {"cpu": 2048, "cuda": 320}
# The velocity of a lattice takes at most so many operations for each entry of the state. Chains and
# lattices of spins take 10 to 60, and 64 point vortices, of which all pairs interact, take 900.
_MOST_LOCAL_COST = 400
# Fewer large states run one by one. They would not fill the 8 lanes of float64 in AVX-512.
_FEW_MEMBERS = 8
# LLVM takes seconds over so many operations on scalars. Beyond that, XLA compiles sooner.
_BUDGET = 60_000

Shapes = tuple[ShapeDtypeStruct, ...]


@dataclass(frozen=True)
class Task:
    """An operation for every member.

    Attributes:
        shared: For each input, whether all members share it. Otherwise its first axis is theirs.
        summed: For each output, whether only its sum over the members is wanted.
        obstacle: Why the operation has no derivative, if it has none.
    """

    operation: Operation
    backend: str
    shared: tuple[bool, ...]
    summed: tuple[bool, ...]
    obstacle: str | None = None

    def member_shapes(self, inputs: Sequence[Any]) -> list[ShapeDtypeStruct]:
        pairs = zip(inputs, self.shared, strict=True)
        return [ShapeDtypeStruct(x.shape[not same :], x.dtype) for x, same in pairs]


class Choice(NamedTuple):
    """The kernel that runs a task, or else None and what leaves it to XLA."""

    kernel: Any
    reason: str = ""

    @property
    def backend(self) -> str:
        return "xla" if self.kernel is None else "kernel"


def choose_backend(
    task: Task, shapes: Shapes, members: int, platform: str | None, devices: int
) -> Choice:
    """The back end for so many members of these shapes, which XLA may split among some devices.

    Raises:
        ValueError: If the task asks for a kernel and cannot have one.
    """
    if task.backend == "xla":
        return Choice(None)
    problem, is_asked = task.operation.problem, task.backend == "kernel"
    is_large = count_unknowns(problem) > _MOST_UNKNOWNS.get(platform, inf)
    is_lattice = platform == "cpu" and _is_lattice(problem)
    if is_large and not is_asked and not (is_lattice and devices == 1):
        return Choice(None, "the size of the state")

    operation, x64, budget = task.operation, _is_x64(), MAX_NODES if is_asked else _BUDGET
    if platform == "cpu":
        alone = members == 1 or (members < _FEW_MEMBERS and is_large)
        sites = count_sites(problem.dynamics.algebra) if alone or is_lattice else 0
        choice = _kernel(compile_kernel, operation, shapes, x64, task.shared, alone, budget, sites)
    elif platform == "cuda":
        if isinstance(operation, Simulation):
            # A launch cannot call the host.
            operation = replace(operation, progress=None)
        choice = _kernel(compile_for_cuda, operation, shapes, x64, task.shared, budget)
    else:
        choice = Choice(None, "this platform, which is neither a CPU nor an NVIDIA GPU")

    if is_asked and choice.kernel is None:
        raise ValueError(
            f"This run cannot be a kernel, because of {choice.reason}. Use backend='xla' or 'auto'."
        )
    if not is_asked and isinstance(choice.kernel, CudaKernel) and not is_trusted():
        return Choice(None, "this GPU, on which kernels failed their trial")
    return choice


def count_unknowns(problem: Problem) -> int:
    """How many numbers a step has to find."""
    return problem.method._footprint(problem.dynamics).unknowns + problem.dynamics.size


def _is_lattice(problem: Problem) -> bool:
    """Whether there are many sites, of which no dense product mixes as many as half."""
    dynamics = problem.dynamics
    if not (sites := count_sites(dynamics.algebra)):
        return False
    coupling = max(x.coupling for x in (dynamics.gradient, dynamics.force, dynamics.rates) if x)
    return 2 * coupling < sites and dynamics.cost <= _MOST_LOCAL_COST * dynamics.size


@lru_cache(maxsize=64)
def _kernel(
    compiler: Callable[..., Any], operation: Operation, shapes: Shapes, x64: bool, *options: Any
) -> Choice:
    try:
        return Choice(compiler(_member(operation, shapes, x64), *options))
    except Unsupported as obstacle:
        return Choice(None, str(obstacle))


def member_jaxpr(operation: Operation, shapes: Shapes) -> Jaxpr:
    """What either back end runs for one member."""
    return _member(operation, shapes, _is_x64())


@lru_cache(maxsize=4)
def _member(operation: Operation, shapes: Shapes, x64: bool) -> Jaxpr:
    """The jaxpr for one member. Its counters are as wide as 64-bit mode makes them."""
    run = jax.named_scope(ALGEBRAIC)(lambda *inputs: operation.run(inputs))
    return jax.make_jaxpr(run)(*shapes)


def _is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8
