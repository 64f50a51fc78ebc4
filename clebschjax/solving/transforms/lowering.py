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
# LLVM takes seconds over so many operations on scalars. Beyond that, XLA compiles sooner.
_BUDGETS = {"auto": 60_000, "kernel": MAX_NODES}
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
    exported = is_for_export(context)
    with own_settings(), without_mesh():
        results = [*chain(*task.operation.shapes(list(shapes)))]
        kernel = None if exported else _chosen_kernel(task, shapes, members, platform)
        if kernel is None:
            engine = _by_xla(task, shapes, members, platform, exported)
        else:
            keep_alive(context, kernel)
            engine = _by_kernel(kernel, task, results, members)
        if not exported:
            held = bytes_of([*plain, *context.avals_out])
            require_room(held, engine.working_bytes, platform, count_partitions(context))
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


def is_large(problem: Problem, platform: str | None) -> bool:
    """Whether "auto" leaves a problem to XLA without trying a kernel."""
    unknowns = prod(problem.schemes()[0].shape) + problem.dynamics.size
    return unknowns > _MOST_UNKNOWNS.get(platform, inf)


def _chosen_kernel(task: Task, shapes: Shapes, members: int, platform: str | None) -> Any:
    operation = task.operation
    if task.backend == "xla" or (task.backend == "auto" and is_large(operation.problem, platform)):
        return None
    budget = _BUDGETS[task.backend]
    kernel: Any = "this platform, which is neither a CPU nor an NVIDIA GPU"
    if platform == "cpu":
        options = task.shared, members == 1, budget
        kernel = _kernel(compile_kernel, operation, shapes, _is_x64(), *options)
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
