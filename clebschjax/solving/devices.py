"""Spreading an ensemble over a mesh of devices, in one process or several."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from clebschjax.solving.blocks import count_members, padded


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
        return jax.device_put(x, NamedSharding(mesh, _spec(same or len(x) % mesh.size > 0)))

    return list(map(place, arrays, shared))


def on_mesh(
    function: Callable[..., list[Array]], mesh: Mesh, shared: Sequence[bool], *arrays: Array
) -> list[Array]:
    """Call a function on an equal share of the members for each device."""
    members = count_members(arrays, shared)
    mapped = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=tuple(map(_spec, shared)),
        out_specs=_spec(False),
        check_vma=False,
    )
    inputs = (x if same else padded(x, mesh.size) for x, same in zip(arrays, shared, strict=True))
    return [x[:members] for x in mapped(*inputs)]


def _spec(shared: bool) -> PartitionSpec:
    return PartitionSpec() if shared else PartitionSpec("members")
