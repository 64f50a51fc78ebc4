"""From a user's system, args and method to a `Problem` and the arrays that it is traced on.

Everything that can change without compiling again becomes an array here. That includes the tracers
that a user's functions close over, so that they can be differentiated like `args`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.core import Tracer

from clebschjax.geometry.system import LiePoissonSystem, StateFunction
from clebschjax.methods.canonical import GivenLift
from clebschjax.methods.method import GaussMethod, Method
from clebschjax.methods.scheme import Scheme
from clebschjax.solving.problem import Problem
from clebschjax.solving.static import NUMBERS, Constant


@dataclass(frozen=True)
class Setup:
    """The static arguments of a run. It is `lifted` if its state is (q, p) and not μ."""

    system: LiePoissonSystem
    method: Method
    save_fn: StateFunction | None
    lifted: bool = False


class Bound(NamedTuple):
    """A problem, the arrays to give it as args, which of them are shared, and what it saves."""

    problem: Problem
    arrays: list[Any]
    shared: list[bool]
    saved_tree: Any


class _Traced(NamedTuple):
    """Stands for a leaf of args that is traced. A key is carried as its data."""

    shape: tuple[int, ...]
    dtype: Any
    key_impl: Any = None


def bind(setup: Setup, args: Any, args_axis: Any, members: int, dtype: np.dtype) -> Bound:
    """Check the user's functions on `args`, and find the problem, which is cached if it can be."""
    leaves, tree, axes = _flatten(args, args_axis, members)
    key = tuple(map(Constant, vars(setup).values()))

    def attempt(traces_integers: bool) -> Bound:
        slots: list[Constant | _Traced] = []
        arrays, shared = [], []
        for leaf, axis in zip(leaves, axes, strict=True):
            if not isinstance(leaf, NUMBERS) and not (traces_integers and type(leaf) is int):
                slots.append(Constant(leaf))
                continue
            array, key_impl = _as_array(leaf, dtype)
            arrays.append(array if axis is None else jnp.moveaxis(array, axis, 0))
            shared.append(axis is None)
            slots.append(_Traced(arrays[-1].shape[axis is not None :], array.dtype, key_impl))
        try:
            problem, saved_tree = _problem(key, tree, tuple(slots), dtype)
        except _Closure as closure:
            problem, saved_tree, captured = closure.args
            arrays, shared = arrays + captured, shared + [True] * len(captured)
        return Bound(problem, arrays, shared, saved_tree)

    try:
        return attempt(traces_integers=True)
    except TypeError:  # An integer that sets a size or a range cannot be traced.
        if int not in map(type, leaves):
            raise
    return attempt(traces_integers=False)


def _flatten(args: Any, args_axis: Any, members: int) -> tuple[list[Any], Any, list[int | None]]:
    """The leaves of args, with each one's axis of members counted from the front."""

    def mapped(axis: Any, part: Any) -> Any:
        is_numbers = isinstance(part, list) and all(isinstance(x, Real) for x in part)
        return np.asarray(part) if axis is not None and is_numbers and part else part

    try:
        args = jax.tree.map(mapped, args_axis, args, is_leaf=lambda x: x is None)
        axes = jax.tree.broadcast(args_axis, args, is_leaf=lambda x: x is None)
    except ValueError as error:
        raise ValueError(
            f"args_axis must be None, an integer, or a pytree of them that is a prefix of args, "
            f"got {args_axis!r} for args of structure {jax.tree.structure(args)}."
        ) from error
    tree: Any
    paths, tree = jax.tree.flatten_with_path(args)
    found: list[int | None] = []
    for (path, leaf), axis in zip(paths, tree.flatten_up_to(axes), strict=True):
        shape = np.shape(leaf)
        if axis is not None and not (
            isinstance(axis, int) and -len(shape) <= axis < len(shape) and shape[axis] == members
        ):
            raise ValueError(
                f"args{jax.tree_util.keystr(path)} must have {members} entries, one for each "
                f"member, along axis {axis!r}, but has shape {shape}. Give it args_axis None to "
                "share it."
            )
        found.append(None if axis is None else axis % len(shape))
    return [leaf for _, leaf in paths], tree, found


def _as_array(leaf: Any, dtype: np.dtype) -> tuple[Array, Any]:
    """A leaf as a strongly typed array, with floats in the precision of the state."""
    kind = leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
    if jnp.issubdtype(kind, jax.dtypes.prng_key):
        return jax.random.key_data(leaf), jax.random.key_impl(leaf)
    if jnp.issubdtype(kind, jnp.inexact):
        kind = dtype if jnp.issubdtype(kind, jnp.floating) else np.result_type(dtype, np.complex64)
    return jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(kind)), None


class _Closure(Exception):
    """Carries a problem out of the cache, which must not keep the tracers that it refers to."""


@lru_cache(maxsize=256)
def _problem(
    key: tuple[Constant, ...], tree: Any, slots: tuple[Constant | _Traced, ...], dtype: np.dtype
) -> tuple[Problem, Any]:
    setup = Setup(*(part.value for part in key))
    system, method = setup.system, setup.method
    traced = [slot for slot in slots if isinstance(slot, _Traced)]
    mu = ShapeDtypeStruct((system.algebra.dim,), dtype)
    example = ShapeDtypeStruct((), dtype), mu, [ShapeDtypeStruct(*slot[:2]) for slot in traced]
    captured: list[Tracer] = []

    def on_arrays(function: StateFunction) -> tuple[StateFunction, Any]:
        def call(t: Array, mu: Array, arrays: Sequence[Array]) -> Any:
            return function(t, mu, jax.tree.unflatten(tree, _leaves(slots, arrays)))

        return _without_closure(call, example, captured)

    hamiltonian, _ = on_arrays(system.energy)
    forcing = None if system.forcing is None else on_arrays(system.force)[0]
    flat = LiePoissonSystem(system.algebra, hamiltonian, system.sign, forcing)

    schemes: tuple[Scheme, ...]
    if setup.lifted and isinstance(method, GaussMethod):
        schemes, state = (
            (GivenLift(flat, method.tableau(dtype)),),
            ShapeDtypeStruct((2 * mu.size,), dtype),
        )
    else:
        schemes, state = method.schemes(flat, dtype), mu
    save, saved = (
        (_the_state, state) if setup.save_fn is None else on_arrays(_inexact(setup.save_fn))
    )
    shapes, saved_tree = jax.tree.flatten(saved)
    problem = Problem(
        schemes=schemes,
        newton_throughout=method.stage_solver == "newton",
        observe=lambda t, mu, arrays: jax.tree.leaves(save(t, mu, arrays)),
        observed=tuple(ShapeDtypeStruct(x.shape, x.dtype) for x in shapes),
        state=state,
    )
    if captured:
        raise _Closure(problem, saved_tree, captured)
    return problem, saved_tree


def _leaves(slots: Sequence[Constant | _Traced], arrays: Sequence[Array]) -> list[Any]:
    remaining = iter(arrays)

    def leaf(slot: Constant | _Traced) -> Any:
        if isinstance(slot, Constant):
            return slot.value
        array = next(remaining)
        return (
            array if slot.key_impl is None else jax.random.wrap_key_data(array, impl=slot.key_impl)
        )

    return list(map(leaf, slots))


def _without_closure(
    function: Callable[..., Any], example: tuple[Any, Any, list[Any]], captured: list[Tracer]
) -> tuple[StateFunction, Any]:
    """Trace a function, and have it read the tracers that it closes over from further arrays.

    Returns:
        The new function and the shapes of its result. The tracers are appended to `captured`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    own, constants = len(example[2]), list(closed.consts)
    places = {}
    for i, constant in enumerate(constants):
        if isinstance(constant, Tracer):
            places[i], constants[i] = own + len(captured), None
            captured.append(constant)
    if not places:
        return function, shapes

    def opened(t: Array, mu: Array, arrays: Sequence[Array]) -> Any:
        values = [arrays[places[i]] if i in places else x for i, x in enumerate(constants)]
        results = jax.core.eval_jaxpr(closed.jaxpr, values, t, mu, *arrays[:own])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return opened, shapes


def _the_state(t: Array, mu: Array, args: Any) -> Array:
    return mu


def _inexact(save_fn: StateFunction) -> StateFunction:
    """Integers and booleans are saved as floats, so that they can be NaN after a failure."""

    def save(t: Array, mu: Array, args: Any) -> Any:
        values = jax.tree.map(jnp.asarray, save_fn(t, mu, args))
        if not jax.tree.leaves(values):
            raise ValueError(f"save_fn must return at least one array, got {values!r}.")
        return jax.tree.map(lambda x: x.astype(jnp.result_type(x, mu)), values)

    return save
