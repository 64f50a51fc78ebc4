"""Choosing a back end for an operation, once the platform is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from math import prod
from typing import Any

import jax
from jax import Array, ShapeDtypeStruct

from clebschjax._control import ALGEBRAIC
from clebschjax._settings import own_settings
from clebschjax._unstable import Jaxpr, ShapedArray, is_for_export, keep_alive, mlir
from clebschjax.backends import xla
from clebschjax.backends.blocks import count_members, in_blocks
from clebschjax.backends.compiler.graph import MAX_NODES, Unsupported
from clebschjax.backends.kernel import compile_kernel
from clebschjax.stepping.operations import Operation
from clebschjax.stepping.problem import Problem

BACKENDS = "auto", "kernel", "xla"
# With more unknowns in a step, XLA's loops over arrays compile sooner and run about as fast.
_MOST_UNKNOWNS = 2048
# LLVM takes seconds over so many operations on scalars. Beyond that, XLA compiles sooner.
_BUDGETS = {"auto": 60_000, "kernel": MAX_NODES}
# What the members of a block may return, before it is added up.
_SUMMED_BYTES = 2**26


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


def lower(platform: str | None, context: Any, *arrays: Any, task: Task) -> Any:
    """The loops are traced on plain types. Where the arrays lie on a mesh is settled by now."""
    plain = [ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    shapes, members = tuple(task.member_shapes(plain)), count_members(plain, task.shared)
    x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    with own_settings():
        kernel = (
            None if is_for_export(context) else _chosen_kernel(task, shapes, members, platform, x64)
        )
        values, notes = task.operation.shapes(list(shapes))
        results = [*values, *notes]
        if kernel is None:
            member = _member(task.operation, shapes, x64)
            function, widest = (
                partial(xla.mapped, member, task.shared),
                xla.widest_block(member, platform == "cpu"),
            )
        else:
            keep_alive(context, kernel)
            summed = sum(
                x.size * x.dtype.itemsize for x, s in zip(results, task.summed, strict=True) if s
            )
            widest = max(_SUMMED_BYTES // summed, 64) if summed else members

            def function(*inputs: Array) -> list[Array]:  # type: ignore[misc]
                return kernel(count_members(inputs, task.shared), results, *inputs)

        lowering = mlir.lower_fun(
            lambda *x: in_blocks(function, results, widest, x, task.shared, task.summed)
        )
        return lowering(context.replace(avals_in=plain), *arrays)


def is_large(problem: Problem) -> bool:
    """Whether "auto" leaves a problem to XLA without trying a kernel."""
    return prod(problem.schemes()[0].shape) + problem.dynamics.size > _MOST_UNKNOWNS


def _chosen_kernel(
    task: Task, shapes: tuple[ShapeDtypeStruct, ...], members: int, platform: str | None, x64: bool
) -> Any:
    if task.backend == "xla":
        return None
    if task.backend == "auto" and is_large(task.operation.problem):
        return None
    kernel: Any = "this platform, which is no CPU"
    if platform == "cpu":
        budget = _BUDGETS[task.backend]
        kernel = _kernel(task.operation, shapes, x64, task.shared, members == 1, budget)
    if isinstance(kernel, str) and task.backend == "kernel":
        raise ValueError(
            f"This run cannot be a kernel, because of {kernel}. Use backend='xla' or 'auto'."
        )
    return None if isinstance(kernel, str) else kernel


@lru_cache(maxsize=64)
def _kernel(
    operation: Operation, shapes: tuple[ShapeDtypeStruct, ...], x64: bool, *options: Any
) -> Any:
    """The kernel, or what is in its way."""
    try:
        return compile_kernel(_member(operation, shapes, x64), *options)
    except Unsupported as obstacle:
        return str(obstacle)


@lru_cache(maxsize=4)
def _member(operation: Operation, shapes: tuple[ShapeDtypeStruct, ...], x64: bool) -> Jaxpr:
    """The jaxpr for one member. Its counters are as wide as 64-bit mode makes them."""
    return jax.make_jaxpr(jax.named_scope(ALGEBRAIC)(lambda *inputs: operation.run(inputs)))(
        *shapes
    )
