"""One JAX primitive that applies an `Operation` to every member of an ensemble.

Being a primitive lets a run answer JAX's transformations itself. `vmap` adds its axis to the
members, which is how every ensemble comes about. Reverse mode gets checkpoints. And the back end is
chosen last of all, for the platform that the program is lowered for.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from clebschjax.backends.blocks import count_members
from clebschjax.core.settings import own_settings
from clebschjax.core.unstable import Primitive, ShapedArray, ad, define_batching, equations, mlir
from clebschjax.transforms import mesh_types
from clebschjax.transforms.choice import Choice, Task, choose_backend
from clebschjax.transforms.lowering import lower
from clebschjax.transforms.operation import Adjoint, Operation, Tangent

_members_p = Primitive("clebschjax_members")
_members_p.multiple_results = True


def for_members(
    operation: Operation, inputs: Sequence[Array], backend: str, obstacle: str | None
) -> list[Array]:
    """The values and notes of an operation for one member. `jax.vmap` makes that many."""
    first, *others = inputs
    count = sum(map(len, operation.shapes(list(map(jax.typeof, inputs)))))
    task = Task(operation, backend, (False, *[True] * len(others)), (False,) * count, obstacle)
    return [x[0] for x in _bind(task, [first[None], *others])]


def backend_of(call: Callable[[], Any]) -> Choice:
    """The back end that the run in a call gets on the default devices. Nothing is run."""
    run = next(x for x in equations(jax.make_jaxpr(call)()) if x.primitive is _members_p)
    task, inputs = run.params["task"], [x.aval for x in run.invars]
    shapes, members = tuple(task.member_shapes(inputs)), count_members(inputs, task.shared)
    platform = jax.default_backend().replace("gpu", "cuda")
    with own_settings():
        return choose_backend(task, shapes, members, platform, devices=1)


def _bind(task: Task, inputs: Sequence[Any]) -> list[Array]:
    return _members_p.bind(*mesh_types.alike(inputs), task=task)


@_members_p.def_abstract_eval
def _abstract(*inputs: ShapedArray, task: Task) -> list[ShapedArray]:
    values, notes = task.operation.shapes(task.member_shapes(inputs))
    members = count_members(inputs, task.shared)
    return [
        mesh_types.typed_like(inputs, x.shape if summed else (members, *x.shape), x.dtype)
        for x, summed in zip([*values, *notes], task.summed, strict=True)
    ]


@_members_p.def_impl
def _call(*inputs: Array, task: Task) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_members_p.bind, task=task))(*inputs)


def _jvp(inputs: Any, tangents: Any, *, task: Task) -> tuple[Any, Any]:
    if task.obstacle is not None:
        raise TypeError(
            f"This run has no derivative, since one of its functions has none: {task.obstacle} "
            "Give that function a rule with jax.custom_jvp, or write it with jax.numpy."
        )
    moving = tuple(
        i
        for i, x in enumerate(tangents)
        if not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0
    )
    noting, shared = task.operation.noting(moving), task.shared
    values, notes = map(len, noting.shapes(task.member_shapes(inputs)))
    summed = task.summed[:values]
    outputs = _bind(replace(task, operation=noting, summed=(*summed, *[False] * notes)), inputs)
    tangent = Tangent(noting, moving, (len(inputs), notes))
    shared = (*shared, *[False] * notes, *(shared[i] for i in moving))
    operands = [*inputs, *outputs[values:], *(tangents[i] for i in moving)]
    changes = _bind(Task(tangent, task.backend, shared, summed), operands)
    kept = outputs[: len(task.summed)]
    return kept, [*changes, *(ad.Zero(jax.typeof(x).to_tangent_aval()) for x in kept[values:])]


def _transpose(cotangents: Any, *inputs: Any, task: Task) -> list[Any]:
    tangent = task.operation
    assert isinstance(tangent, Tangent)
    known = sum(tangent.counts)
    adjoint = Adjoint(tangent.primal, tangent.moving, tangent.counts)
    # The cotangent of a shared input is a sum, and that of a sum is shared.
    task = Task(adjoint, task.backend, (*task.shared[:known], *task.summed), task.shared[known:])
    found = _bind(task, [*inputs[:known], *map(ad.instantiate_zeros, cotangents)])
    pairs = zip(found, inputs[known:], strict=True)
    return [None] * known + [x if ad.is_undefined_primal(change) else None for x, change in pairs]


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], *, task: Task) -> tuple[Any, Any]:
    model = next(jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True) if a is not None)
    size, arrays = len(model), list(map(mesh_types.replicated, arrays))
    fronted = [
        x[None] if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)
    ]
    members = count_members([ShapeDtypeStruct(x.shape[1:], x.dtype) for x in fronted], task.shared)
    shared = tuple(same and axis is None for same, axis in zip(task.shared, axes, strict=True))

    def merged(x: Array, was_shared: bool, is_shared: bool) -> Array:
        if is_shared:
            return x[0]
        x = x[:, None] if was_shared else x
        x = jnp.broadcast_to(x, (size, members, *x.shape[2:]))
        return x.reshape(size * members, *x.shape[2:])

    def separated(x: Array, summed: bool) -> Array:
        x = x.reshape(size, members, *x.shape[1:])
        return mesh_types.split_like(x.sum(axis=1) if summed else x, model)

    inputs = list(map(merged, fronted, task.shared, shared))
    outputs = _bind(replace(task, shared=shared, summed=(False,) * len(task.summed)), inputs)
    return list(map(separated, outputs, task.summed)), [0] * len(outputs)


ad.primitive_jvps[_members_p] = _jvp
ad.primitive_transposes[_members_p] = _transpose
define_batching(_members_p, _batch)
mlir.register_lowering(_members_p, partial(lower, None))
mlir.register_lowering(_members_p, partial(lower, "cpu"), platform="cpu")
mlir.register_lowering(_members_p, partial(lower, "cuda"), platform="cuda")
