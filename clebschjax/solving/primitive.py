"""One JAX primitive that applies an `Operation` to every member of an ensemble.

Being a primitive lets a run answer JAX's transformations itself. `vmap` adds its axis to the
members, so a mapped `solve` takes the same path as an ensemble. Reverse mode gets checkpoints.
And the layout is chosen last of all, for the platform that the program is lowered for.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from clebschjax.layout import xla
from clebschjax.solving import blocks, mesh_types
from clebschjax.solving.operations import Adjoint, Operation, Tangent

_members_p = Primitive("clebschjax_members")
_members_p.multiple_results = True

Flags = tuple[bool, ...]


def for_members(
    operation: Operation, schedule: Any, inputs: Sequence[Any], shared: Sequence[bool]
) -> list[Array]:
    """The values and notes of an operation, with the members along the first axis.

    Args:
        operation: What to do.
        schedule: Integers: the first step, the last step, and the steps to save.
        inputs: The operation's inputs, with the members along the first axis unless shared.
        shared: For each input, whether all members share it.
    """
    arrays = [schedule, *inputs]
    if any(isinstance(x, Tracer) for x in arrays):
        arrays = mesh_types.alike(arrays)
    return _members_p.bind(*arrays, operation=operation, shared=tuple(shared))


def _member_shapes(operation: Operation, inputs: Sequence[Any], shared: Flags) -> Any:
    pairs = zip(map(_aval, inputs), shared, strict=True)
    return operation.shapes([ShapeDtypeStruct(x.shape[not same :], x.dtype) for x, same in pairs])


def _aval(x: Any) -> Any:
    return x if isinstance(x, ShapedArray) else jax.typeof(x)


@_members_p.def_abstract_eval
def _abstract(_: Any, *inputs: ShapedArray, operation: Operation, shared: Flags) -> list[Any]:
    values, notes = _member_shapes(operation, inputs, shared)
    members = blocks.count_members(inputs, shared)
    return [mesh_types.typed_like(inputs, (members, *x.shape), x.dtype) for x in [*values, *notes]]


@_members_p.def_impl
def _call(*arrays: Array, operation: Operation, shared: Flags) -> list[Array]:
    on_cpu, threads = jax.default_backend() == "cpu", 1
    if on_cpu and jax.local_device_count() == 1:
        threads = blocks.count_threads(operation.problem, blocks.count_members(arrays[1:], shared))
    with jax.disable_jit(False):
        program = _jitted(
            operation, shared, on_cpu, threads > 1, jax.dtypes.canonicalize_dtype(int)
        )
        if threads > 1:
            return blocks.on_threads(program, threads, arrays, (True, *shared))
        return program(*arrays)


@lru_cache(maxsize=256)
def _jitted(operation: Operation, shared: Flags, on_cpu: bool, one_core: bool, _counts: Any) -> Any:
    """The program for an operation. The type of its counts tells whether 64-bit mode is on."""

    def simulate(*arrays: Array) -> list[Array]:
        return _members_p.bind(*arrays, operation=operation, shared=shared)

    return jax.jit(simulate, compiler_options=xla.compiler_options(one_core) if on_cpu else None)


def _jvp(primals: Any, tangents: Any, *, operation: Operation, shared: Flags) -> tuple[Any, Any]:
    (schedule, *inputs), (_, *tangents) = primals, tangents
    moving = tuple(
        i
        for i, x in enumerate(tangents)
        if not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0
    )
    values, notes = _member_shapes(operation, inputs, shared)
    outputs = for_members(operation.noting(), schedule, inputs, shared)
    kept, all_notes = outputs[: len(values) + len(notes)], outputs[len(values) :]
    changes = for_members(
        Tangent(operation.noting(), moving, (len(inputs), len(all_notes))),
        schedule,
        [*inputs, *all_notes, *(tangents[i] for i in moving)],
        [*shared, *[False] * len(all_notes), *(shared[i] for i in moving)],
    )
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in kept[len(values) :]]
    return kept, [*changes, *zeros]


def _transpose(
    cotangents: Any, schedule: Array, *inputs: Any, operation: Tangent, shared: Flags
) -> list[Any]:
    point, notes, changes = operation.parts(inputs)
    known = len(point) + len(notes)
    found = for_members(
        Adjoint(operation.primal, operation.moving, operation.counts),
        schedule,
        [*point, *notes, *map(ad.instantiate_zeros, cotangents)],
        [*shared[:known], *[False] * len(cotangents)],
    )
    return [None] * (1 + known) + [
        (x.sum(axis=0) if same else x) if ad.is_undefined_primal(change) else None
        for x, change, same in zip(found, changes, shared[known:], strict=True)
    ]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, operation: Operation, shared: Flags
) -> tuple[list[Array], list[int]]:
    model = next(jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True) if a is not None)
    size, arrays = len(model), list(map(mesh_types.replicated, arrays))
    fronted = [batching.bdim_at_front(x, axis, size) for x, axis in zip(arrays, axes, strict=True)]
    if axes[0] is not None:
        # The lanes of a block step together, so runs with different schedules take turns.
        outputs = lax.map(lambda x: for_members(operation, x[0], x[1:], shared), fronted)
        return [mesh_types.split_like(x, model) for x in outputs], [0] * len(outputs)

    members = blocks.count_members(
        [ShapeDtypeStruct(x.shape[1:], x.dtype) for x in fronted[1:]], shared
    )
    inputs, still_shared = [], []
    for original, x, axis, same in zip(arrays[1:], fronted[1:], axes[1:], shared, strict=True):
        still_shared.append(same and axis is None)
        if same:
            inputs.append(original if axis is None else jnp.repeat(x, members, axis=0))
        else:
            inputs.append(x.reshape(size * members, *x.shape[2:]))
    outputs = for_members(operation, arrays[0], inputs, still_shared)
    outputs = [x.reshape(size, members, *x.shape[1:]) for x in outputs]
    return [mesh_types.split_like(x, model) for x in outputs], [0] * len(outputs)


def _lower(cpu: bool, context: Any, *arrays: Any, **params: Any) -> Any:
    """The loops are traced on plain types. Where the arrays lie on a mesh is settled by now."""
    plain = [ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    lowering = mlir.lower_fun(partial(blocks.in_blocks, cpu=cpu))
    return lowering(context.replace(avals_in=plain), *arrays, **params)


ad.primitive_jvps[_members_p] = _jvp
ad.primitive_transposes[_members_p] = _transpose
batching.primitive_batchers[_members_p] = _batch
mlir.register_lowering(_members_p, partial(_lower, False))
mlir.register_lowering(_members_p, partial(_lower, True), platform="cpu")
