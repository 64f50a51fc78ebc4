"""Fitting in with the meshes that JAX records in the types of arrays.

It does so for the explicit axes of a mesh and inside `shard_map`, and then checks every operation.
Everywhere else these functions change nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, auto_axes

from clebschjax.core.unstable import ShapedArray, Tracer


def typed_mesh(arrays: Sequence[Any]) -> AbstractMesh | None:
    """The mesh that JAX insists on: that of `jax.set_mesh`, or an explicit one in a traced type."""
    if not (context := jax.sharding.get_abstract_mesh()).empty:
        return context
    meshes = (jax.typeof(x).sharding.mesh for x in arrays if isinstance(x, Tracer))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def replicated(x: Any) -> Any:
    """An array that is not split along any explicit axis of a mesh."""
    sharding = jax.typeof(x).sharding
    return resharded(x, sharding.mesh, split=False) if any(sharding.spec) else x


def split_like(x: Array, model: Array) -> Array:
    """An array whose first axis is split along the same explicit axes as that of the model."""
    sharding = jax.typeof(model).sharding
    first = PartitionSpec(*sharding.spec[:1])
    return jax.reshard(x, NamedSharding(sharding.mesh, first)) if any(first) else x


def partitioned_like(state: Array, function: Callable[..., Any], *arrays: Any) -> Any:
    """Call a function, and leave it to XLA to split its work along any explicit axes.

    Results whose last axis is as long as the state are split as that is, and others are whole.
    """
    if (mesh := typed_mesh(arrays)) is None or not mesh.explicit_axes:
        return function(*arrays)
    split = jax.typeof(state).sharding.spec

    def place(x: Any) -> NamedSharding:
        spec = [*[None] * (x.ndim - 1), *split] if x.shape[-1:] == state.shape else []
        return NamedSharding(mesh, PartitionSpec(*spec))

    automatic = partial(auto_axes, jax.jit(function), axes=mesh.explicit_axes)
    shapes = jax.eval_shape(automatic(out_sharding=NamedSharding(mesh, PartitionSpec())), *arrays)
    return automatic(out_sharding=jax.tree.map(place, shapes))(*arrays)


def alike(arrays: Sequence[Any]) -> list[Any]:
    """The arrays, replicated, and inside `shard_map` all varying along the same axes."""
    varying = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    lacking = [tuple(frozenset().union(*varying) - axes) for axes in varying]
    return [
        lax.pcast(x, axes, to="varying") if axes else x
        for x, axes in zip(map(replicated, arrays), lacking, strict=True)
    ]


def varying_like(model: Array, tree: Any) -> Any:
    """A pytree that varies along the axes of a `shard_map` along which the model does."""
    return jax.tree.map(lambda x: alike([model, x])[1], tree)


def typed_like(types: Sequence[ShapedArray], shape: tuple[int, ...], dtype: Any) -> ShapedArray:
    """The type of a result of arrays that are `alike`."""
    model = next((x for x in types if not x.sharding.mesh.empty), types[0])
    whole = NamedSharding(model.sharding.mesh, PartitionSpec())
    return ShapedArray(shape, dtype, sharding=whole, manual_axis_type=model.manual_axis_type)


def resharded(x: Any, mesh: Mesh | AbstractMesh, split: bool) -> Any:
    """JAX moves data along the explicit axes of a mesh only when it is told to."""
    axes = mesh.explicit_axes
    return jax.reshard(x, NamedSharding(mesh, members_spec(axes, split))) if axes else x


def members_spec(axes: Sequence[str], split: bool) -> PartitionSpec:
    """The first axis of an array, `split` along these axes of a mesh or else whole."""
    return PartitionSpec(tuple(axes)) if split else PartitionSpec()
