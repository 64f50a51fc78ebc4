"""Lowering an operation to the calls of its back end, a block of members at a time."""

from collections.abc import Callable
from functools import partial
from itertools import chain, compress
from typing import Any, NamedTuple

import jax
from jax import Array, ShapeDtypeStruct

from clebschjax.backends import lapack
from clebschjax.backends.blocks import count_members, in_blocks
from clebschjax.backends.cuda.grid import CudaKernel
from clebschjax.backends.xla import mapping
from clebschjax.core.settings import own_settings
from clebschjax.core.unstable import (
    ShapedArray,
    count_devices,
    count_partitions,
    is_for_export,
    keep_alive,
    mlir,
    without_mesh,
)
from clebschjax.transforms.choice import Choice, Shapes, Task, choose_backend, member_jaxpr
from clebschjax.transforms.logs import log_choice
from clebschjax.transforms.memory import bytes_of, require_room, require_stacks

# The bytes that a block's members may return before they are added up. More takes memory, and less
# takes more calls. A block has at least 64 members, or it would leave lanes and cores idle.
_SUMMED_BYTES, _GPU_SUMMED_BYTES = 2**26, 2**29
_EXPORT = Choice(None, "jax.export, which cannot hold a kernel")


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
        choice = _EXPORT if exported else choose_backend(task, shapes, members, platform, devices)
        log_choice(task, choice, members, platform)
        if (kernel := choice.kernel) is None:
            engine = _by_xla(task, shapes, members, platform, exported, devices)
        else:
            keep_alive(context, kernel)
            engine = _by_kernel(kernel, task, results, members, count_devices(context))
        if not exported:
            held = bytes_of([*plain, *context.avals_out])
            require_room(held, engine.working_bytes, platform, devices)
            if isinstance(kernel, CudaKernel):
                require_stacks(lambda: kernel.stack_bytes, (held + engine.working_bytes) // devices)
        lowering = mlir.lower_fun(
            lambda *x: in_blocks(
                engine.function, results, engine.widest, x, task.shared, task.summed
            )
        )
        return lowering(context.replace(avals_in=plain), *arrays)


def _by_xla(
    task: Task, shapes: Shapes, members: int, platform: str | None, exported: bool, devices: int
) -> _Engine:
    member, on_cpu = member_jaxpr(task.operation, shapes), platform == "cpu"
    each = mapping.working_bytes(member)
    widest = mapping.widest_block(each, on_cpu)
    function = mapping.function_for(member, task.shared, min(widest, members), on_cpu, devices > 1)
    if on_cpu and not exported and lapack.may_deadlock(member):
        function = partial(lapack.matrix_by_matrix, function)
    return _Engine(function, widest, each * min(widest, members))


def _by_kernel(
    kernel: Any, task: Task, results: list[ShapeDtypeStruct], members: int, devices: int
) -> _Engine:
    on_gpu, summed = isinstance(kernel, CudaKernel), bytes_of(compress(results, task.summed))
    sharing = {} if on_gpu else {"devices": min(devices, jax.local_device_count("cpu"))}

    def function(*inputs: Array) -> list[Array]:
        return kernel(count_members(inputs, task.shared), results, *inputs, **sharing)

    room = _GPU_SUMMED_BYTES if on_gpu else _SUMMED_BYTES
    widest = min(max(room // summed, 64), members) if summed else members
    return _Engine(function, widest, widest * summed + kernel.scratch_bytes(widest, **sharing))
