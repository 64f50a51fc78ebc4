"""Spreading an ensemble over a mesh of devices, in one process or several."""

from collections.abc import Callable, Sequence
from functools import partial
from math import gcd
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from clebschjax.backends.blocks import count_members, padded
from clebschjax.core.unstable import Tracer
from clebschjax.transforms.mesh_types import members_spec, replicated, resharded, typed_mesh


def chosen_mesh(mesh: Any, arrays: Sequence[Any]) -> Mesh | AbstractMesh | None:
    """The mesh that JAX insists on, or the given one, or all local devices if there are several."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}. "
            "Make one with jax.make_mesh((jax.device_count(),), ('members',))."
        )
    active = typed_mesh(arrays)
    if active is not None and mesh is not None and not _is_active(mesh, active):
        raise ValueError(
            f"mesh= has the shape {dict(mesh.shape)} on the devices {mesh.device_ids.tolist()}, "
            f"but another mesh is active, of shape {dict(active.shape)}: by jax.set_mesh, by "
            "shard_map, or in the type of a traced array. Leave mesh= out to use that one."
        )
    if active is not None:
        # Inside a user's own `shard_map` the work is spread already.
        return None if active.manual_axes else active
    devices = jax.local_devices() if mesh is None else mesh.devices.ravel()
    return None if mesh is None and len(devices) == 1 else Mesh(np.array(devices), ("members",))


def _is_active(mesh: Mesh, active: AbstractMesh) -> bool:
    """Whether a mesh has the devices of the active one, as far as JAX tells them."""
    try:
        concrete = jax.sharding.get_mesh()
    except ValueError:  # Under jit only its shape is known.
        concrete = None
    if concrete is None or concrete.empty:
        return mesh.size == active.size and not active.manual_axes
    return set(mesh.devices.flat) == set(concrete.devices.flat)


def placed_call(
    function: Callable[..., Any], mesh: Mesh, shared: Sequence[bool], arrays: Sequence[Any]
) -> Any:
    """Call a function that runs `on_mesh`, on arrays that may lie anywhere.

    JAX cannot split an array unevenly, except within one compiled program. So outside a trace the
    members are filled up before the call, and cut back after it.
    """
    members = count_members(arrays, shared)
    uneven = members % mesh.size and not any(isinstance(x, Tracer) for x in arrays)

    def place(x: Any, same: bool) -> Any:
        x = padded(x, mesh.size) if uneven and not same else x
        if isinstance(x, Tracer) or not getattr(x, "committed", False):
            return x
        spec = members_spec(mesh.axis_names, split=not same and len(x) % mesh.size == 0)
        return jax.device_put(x, NamedSharding(mesh, spec))

    results = function(*map(place, arrays, shared))
    return _cut(results, members, mesh) if uneven else results


@partial(jax.jit, static_argnums=(1, 2))
def _cut(results: Any, members: int, mesh: Mesh) -> Any:
    """The first members, split as far as their own axis and one other can be."""
    along = gcd(members, mesh.size)

    def cut(x: Array) -> Array:
        parts = [gcd(size, mesh.size // along) for size in x.shape[1:]]
        across = max(parts, default=1)
        grid = Mesh(mesh.devices.reshape(along, -1, across), ("members", "copies", "parts"))
        others = [None] * parts.index(across) + ["parts"] if across > 1 else []

        def placed(x: Array, *axes: str) -> Array:
            spec = PartitionSpec(axes, *others)
            return lax.with_sharding_constraint(x, NamedSharding(grid, spec))

        # In these two moves XLA makes no whole copy on the way.
        return placed(placed(x, "members", "copies")[:members], "members")

    return jax.tree.map(cut, results)


def on_mesh(
    function: Callable[..., Any], mesh: Mesh | AbstractMesh, shared: Sequence[bool], *arrays: Array
) -> Any:
    """Call a function on an equal share of the members for each device."""
    members = count_members(arrays, shared)
    mapped = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=tuple(members_spec(mesh.axis_names, not same) for same in shared),
        out_specs=members_spec(mesh.axis_names, True),
        check_vma=False,
    )
    inputs = (
        resharded(x if same else padded(x, mesh.size), mesh, split=not same)
        for x, same in zip(arrays, shared, strict=True)
    )
    return jax.tree.map(
        lambda x: replicated(x)[:members] if members % mesh.size else x, mapped(*inputs)
    )
