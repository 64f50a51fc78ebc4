"""Spreading an ensemble over a mesh of devices, in one process or several."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from clebschjax.solving.blocks import count_members, padded
from clebschjax.solving.mesh_types import members_spec, replicated, resharded


def chosen_mesh(mesh: Any) -> Mesh | None:
    """The devices of the given mesh, or else all local ones if there are several, in one row."""
    if mesh is None:
        # Inside a user's own `shard_map` the work is spread already.
        if jax.local_device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
            return None
        return Mesh(np.array(jax.local_devices()), ("members",))
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}. "
            "Make one with jax.make_mesh((jax.device_count(),), ('members',))."
        )
    return Mesh(mesh.devices.ravel(), ("members",))


def placed(mesh: Mesh, arrays: Sequence[Any], shared: Sequence[bool]) -> list[Any]:
    """Move the arrays that are committed to some device onto the mesh."""

    def place(x: Any, same: bool) -> Any:
        if isinstance(x, Tracer) or not getattr(x, "committed", False):
            return x
        spec = members_spec(mesh.axis_names, split=not same and len(x) % mesh.size == 0)
        return jax.device_put(x, NamedSharding(mesh, spec))

    return list(map(place, arrays, shared))


def on_mesh(
    function: Callable[..., list[Array]],
    mesh: Mesh | AbstractMesh,
    shared: Sequence[bool],
    *arrays: Array,
) -> list[Array]:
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
    return [replicated(x)[:members] if members % mesh.size else x for x in mapped(*inputs)]
