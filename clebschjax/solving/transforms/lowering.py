"""Choosing a back end for an operation, once the platform is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain, compress
from math import inf, prod
from typing import Any, NamedTuple

import jax
from jax import Array, ShapeDtypeStruct

from clebschjax._control import ALGEBRAIC
from clebschjax._settings import own_settings
from clebschjax._unstable import (
    Jaxpr,
    ShapedArray,
    count_partitions,
    is_for_export,
    keep_alive,
    mlir,
    without_mesh,
)
from clebschjax.algebra.products import is_termwise
from clebschjax.backends import lapack, xla
from clebschjax.backends.blocks import count_members, in_blocks
from clebschjax.backends.compiler.graph import MAX_NODES, Unsupported
from clebschjax.backends.cuda.grid import CudaKernel
from clebschjax.backends.cuda.trial import is_trusted
from clebschjax.backends.kernel import compile_for_cuda, compile_kernel
from clebschjax.solving.memory import bytes_of, require_room
from clebschjax.stepping.operations import Operation, Simulation
from clebschjax.stepping.problem import Problem

BACKENDS = "auto", "kernel", "xla"
# With more unknowns in a step, XLA's loops over arrays compile sooner and run about as fast.
# A GPU's thread would keep nearly all of them in memory, and its driver compile for minutes.
_MOST_UNKNOWNS: dict[str | None, int] = {"cpu": 2048, "cuda": 320}
# A lattice is the exception, if it has no noise and takes at most so many operations an entry.
_MOST_LOCAL_COST = 100
# Fewer large states than this would leave most lanes of a vector idle, and run one by one.
_FEW_MEMBERS = 8
# A kernel gives each of its arrays a place of its own, where XLA uses the same memory again.
_MOST_SCRATCH = 2**32
# LLVM takes seconds over so many operations on scalars. Beyond that, XLA compiles sooner.
# The kernel of a large state is all loops, unless it has had to write out a long array.
_BUDGET, _LARGE_BUDGET = 60_000, 15_000
# What the members of a block may return, before it is added up.
_SUMMED_BYTES, _GPU_SUMMED_BYTES = 2**26, 2**29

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


class _Engine(NamedTuple):
    """A function of up to `widest` members at a time, and the memory that it works in."""

    function: Callable[..., list[Array]]
    widest: int
    working_bytes: int


def lower(platform: str | None, context: Any, *arrays: Any, task: Task) -> Any:
    """The loops are traced on plain types. Where the arrays lie on a mesh is settled by now."""
    plain = [ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    shapes, members = tuple(task.member_shapes(plain)), count_members(plain, task.shared)
    exported, devices = is_for_export(context), count_partitions(context)
    with own_settings(), without_mesh():
        results = [*chain(*task.operation.shapes(list(shapes)))]
        kernel = None if exported else _chosen_kernel(task, shapes, members, platform, devices)
        if kernel is None:
            engine = _by_xla(task, shapes, members, platform, exported)
        else:
            keep_alive(context, kernel)
            engine = _by_kernel(kernel, task, results, members)
        if not exported:
            held = bytes_of([*plain, *context.avals_out])
            require_room(held, engine.working_bytes, platform, devices)
        lowering = mlir.lower_fun(
            lambda *x: in_blocks(
                engine.function, results, engine.widest, x, task.shared, task.summed
            )
        )
        return lowering(context.replace(avals_in=plain), *arrays)


def _by_xla(
    task: Task, shapes: Shapes, members: int, platform: str | None, exported: bool
) -> _Engine:
    member = _member(task.operation, shapes, _is_x64())
    each = xla.working_bytes(member)
    widest = xla.widest_block(each, platform == "cpu")
    function: Callable[..., list[Array]] = partial(xla.mapped, member, task.shared)
    if platform == "cpu" and not exported and lapack.may_deadlock(member):
        function = partial(lapack.matrix_by_matrix, function)
    return _Engine(function, widest, each * min(widest, members))


def _by_kernel(kernel: Any, task: Task, results: list[ShapeDtypeStruct], members: int) -> _Engine:
    def function(*inputs: Array) -> list[Array]:
        return kernel(count_members(inputs, task.shared), results, *inputs)

    on_gpu, summed = isinstance(kernel, CudaKernel), bytes_of(compress(results, task.summed))
    room = _GPU_SUMMED_BYTES if on_gpu else _SUMMED_BYTES
    widest = min(max(room // summed, 64), members) if summed else members
    scratch = kernel.scratch_bytes(widest) if on_gpu else 0
    return _Engine(function, widest, widest * summed + scratch)


def _is_large(problem: Problem, platform: str | None) -> bool:
    """Whether a step has more unknowns than "auto" gives to a kernel, as a rule."""
    unknowns = prod(problem.schemes()[0].shape) + problem.dynamics.size
    return unknowns > _MOST_UNKNOWNS.get(platform, inf)


def is_left_to_xla(problem: Problem, platform: str | None, devices: int) -> bool:
    """Whether "auto" does not try a kernel. It does for a lattice that lies on one CPU."""
    dynamics = problem.dynamics
    is_local = dynamics.cost <= _MOST_LOCAL_COST * dynamics.size and not problem.channels
    power = dynamics.algebra.power_of
    is_lattice = power is not None and is_termwise(*power) and is_local
    return _is_large(problem, platform) and not (is_lattice and platform == "cpu" and devices == 1)


def _chosen_kernel(
    task: Task, shapes: Shapes, members: int, platform: str | None, devices: int
) -> Any:
    operation, is_free = task.operation, task.backend == "auto"
    if task.backend == "xla" or (is_free and is_left_to_xla(operation.problem, platform, devices)):
        return None
    is_large = _is_large(operation.problem, platform)
    budget = (_LARGE_BUDGET if is_large else _BUDGET) if is_free else MAX_NODES
    kernel: Any = "this platform, which is neither a CPU nor an NVIDIA GPU"
    if platform == "cpu":
        alone = members == 1 or (members < _FEW_MEMBERS and is_large)
        kernel = _kernel(compile_kernel, operation, shapes, _is_x64(), task.shared, alone, budget)
        if (
            is_free
            and not isinstance(kernel, str)
            and kernel.scratch_bytes(members) > _MOST_SCRATCH
        ):
            return None
    elif platform == "cuda":
        if isinstance(operation, Simulation):
            # A launch cannot call the host.
            operation = replace(operation, progress=None)
        kernel = _kernel(compile_for_cuda, operation, shapes, _is_x64(), task.shared, budget)
    if isinstance(kernel, str) and task.backend == "kernel":
        raise ValueError(
            f"This run cannot be a kernel, because of {kernel}. Use backend='xla' or 'auto'."
        )
    if isinstance(kernel, CudaKernel) and task.backend == "auto" and not is_trusted():
        return None
    return None if isinstance(kernel, str) else kernel


@lru_cache(maxsize=64)
def _kernel(
    compiler: Callable[..., Any], operation: Operation, shapes: Shapes, x64: bool, *options: Any
) -> Any:
    """The kernel, or what is in its way."""
    try:
        return compiler(_member(operation, shapes, x64), *options)
    except Unsupported as obstacle:
        return str(obstacle)


@lru_cache(maxsize=4)
def _member(operation: Operation, shapes: Shapes, x64: bool) -> Jaxpr:
    """The jaxpr for one member. Its counters are as wide as 64-bit mode makes them."""
    return jax.make_jaxpr(jax.named_scope(ALGEBRAIC)(lambda *inputs: operation.run(inputs)))(
        *shapes
    )


def _is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8
