"""Running a request as one compiled function: for one member, or mapped and spread over devices."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
from jax.sharding import Mesh

from clebschjax.core.settings import own_settings
from clebschjax.solving.request import Arguments, Request
from clebschjax.tracing.program import Program
from clebschjax.transforms import devices, mesh_types


def launch(member: Callable[..., Any], request: Request, *static: Any) -> Any:
    """The results of member(program, given, *static), with an axis of members for an ensemble."""
    program, given, axes, mesh, _ = request
    structure: Any
    arrays, structure = jax.tree.flatten(given)
    shared = None
    if axes is not None:
        spread = jax.tree.broadcast(axes, given, is_leaf=lambda x: x is None)
        shared = tuple(axis is None for axis in structure.flatten_up_to(spread))
    with own_settings():
        compiled = _compiled(member, program, static, structure, shared, mesh)
        if isinstance(mesh, Mesh) and shared is not None:
            results = devices.placed_call(compiled, mesh, shared, arrays)
        else:
            results = compiled(*arrays)
        if program.progress is not None:
            program.progress.close_after(jax.tree.leaves(results)[0])
    return results


@lru_cache(maxsize=64)
def _compiled(
    member: Callable[..., Any],
    program: Program,
    static: tuple[Any, ...],
    tree: Any,
    shared: tuple[bool, ...] | None,
    mesh: Any,
) -> Any:
    def one(*arrays: Any) -> Any:
        given: Arguments = jax.tree.unflatten(tree, mesh_types.alike(arrays))
        return member(program, given, *static)

    if shared is None:
        return jax.jit(lambda mu, *others: mesh_types.partitioned_like(mu, one, mu, *others))
    many = jax.vmap(one, [None if same else 0 for same in shared])
    return jax.jit(many if mesh is None else partial(devices.on_mesh, many, mesh, shared))
