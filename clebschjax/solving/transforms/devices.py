"""Spreading an ensemble over a mesh of devices, in one process or several."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from clebschjax._unstable import Tracer
from clebschjax.backends.blocks import count_members, padded
from clebschjax.solving.transforms.mesh_types import members_spec, replicated, resharded, typed_mesh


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
            f"mesh= has the shape {dict(mesh.shape)} on the devices {mesh.device_ids.tolist()}, but "
            f"another mesh is active, of shape {dict(active.shape)}: by jax.set_mesh, by shard_map, "
            "or in the type of a traced array. Leave mesh= out to use that one."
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


def placed(mesh: Mesh, arrays: Sequence[Any], shared: Sequence[bool]) -> list[Any]:
    """Move the arrays that are committed to some device onto the mesh."""

    def place(x: Any, same: bool) -> Any:
        if isinstance(x, Tracer) or not getattr(x, "committed", False):
            return x
        spec = members_spec(mesh.axis_names, split=not same and len(x) % mesh.size == 0)
        return jax.device_put(x, NamedSharding(mesh, spec))

    return list(map(place, arrays, shared))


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
