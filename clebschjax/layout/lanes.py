"""A block of members, one in each lane.

The mathematics is written for one state. `Lanes.map` applies it to a block, whose values are
arrays with the members along the last axis, or are a `Parameter` that all members share.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from clebschjax.layout import xla
from clebschjax.layout.rules import array_of
from clebschjax.layout.scalars import Input
from clebschjax.layout.unrolling import Unroller, Value, Whole

T = TypeVar("T")
_MAX_STATE = 1024


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameter:
    """An array that a run only reads. If it is `shared` by all members, it has no axis of lanes."""

    array: Array
    shared: bool = field(default=True, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Split:
    """An array held as one vector of lanes for each entry, so that a loop need not stack it."""

    entries: tuple[Array, ...]
    shape: tuple[int, ...] = field(metadata={"static": True})


def _is_value(x: Any) -> bool:
    return isinstance(x, Parameter | Split)


@dataclass(frozen=True)
class Lanes:
    """The layout of a block.

    Attributes:
        count: The number of members in the block.
        unrolled: Whether functions are rewritten on scalars, which suits small systems on a CPU.
            If not, they are mapped with `jax.vmap`.
        hinted: Whether `loop` may use a hint that rules out forward-mode differentiation.
    """

    count: int
    unrolled: bool
    hinted: bool = False

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn a function of one member's pytrees into one of the block's.

        The result can be differentiated in forward mode. `function` must not close over tracers.
        """
        if not self.unrolled:
            return partial(self._vmap, function)
        mapped = jax.custom_jvp(partial(self._unroll, function, False))
        mapped.defjvp(partial(self._push_forward, function), symbolic_zeros=True)
        return mapped

    def map_split(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """As `map`, for the body of a hot loop: results may be `Split`, and have no derivative."""
        return partial(self._unroll, function, True) if self.unrolled else self.map(function)

    def stack(self, value: Array | Split) -> Array:
        """A result of `map_split` as an array."""
        if isinstance(value, Split):
            return jnp.stack(value.entries).reshape(*value.shape, self.count)
        return value

    def spread(self, value: Parameter) -> Array:
        """A parameter's array, with an axis of lanes."""
        if value.shared:
            return jnp.broadcast_to(value.array[..., None], (*value.array.shape, self.count))
        return value.array

    def loop(self, function: Callable[[Array], T], stop: Array) -> T:
        """Call a function that loops until step `stop`, in the way that suits this layout."""
        if self.unrolled and self.hinted:
            return xla.one_kernel(function, stop, self.count)
        return function(stop)

    def _vmap(self, function: Callable[..., Any], *arguments: Any) -> Any:
        values, tree = jax.tree.flatten(arguments, is_leaf=_is_value)
        axes = [None if isinstance(x, Parameter) and x.shared else -1 for x in values]
        mapped = jax.vmap(
            lambda *x: function(*jax.tree.unflatten(tree, x)), axes, -1, axis_size=self.count
        )
        return mapped(*(x.array if _is_value(x) else x for x in values))

    def operations(self, function: Callable[..., Any], *arguments: Any) -> float:
        """How many operations on scalars a function unrolls to. Infinity if some part does not."""
        if not self.unrolled:
            return inf
        unroller = Unroller(self.count)
        jax.eval_shape(lambda *x: self._interpret(unroller, function, x) and None, *arguments)
        return unroller.operations

    def _interpret(
        self, unroller: Unroller, function: Callable[..., Any], arguments: Any
    ) -> tuple[list[Value], Any]:
        """The unrolled results of a function, and the pytree of their shapes."""
        values, tree = jax.tree.flatten(arguments, is_leaf=_is_value)
        inputs = [_unrolled(x) for x in values]
        examples = [
            jax.ShapeDtypeStruct(x.shape, jax.tree.leaves(value)[0].dtype)
            for x, value in zip(inputs, values, strict=True)
        ]
        trace = jax.make_jaxpr(lambda *x: function(*jax.tree.unflatten(tree, x)), return_shape=True)
        jaxpr, shapes = trace(*examples)
        return unroller.run(jaxpr, inputs), shapes

    def _unroll(self, function: Callable[..., Any], split: bool, *arguments: Any) -> Any:
        unroller = Unroller(self.count)
        results, shapes = self._interpret(unroller, function, arguments)
        types, out_tree = jax.tree.flatten(shapes)
        if split:
            arrays = [x.scalars if isinstance(x, Whole) else x for x in results]
            entries = iter(unroller.compute([x for array in arrays for x in array.flat]))
            return jax.tree.unflatten(
                out_tree, [Split(tuple(next(entries) for _ in x.flat), x.shape) for x in arrays]
            )
        wholes = unroller.assemble(results, [x.dtype for x in types])
        return jax.tree.unflatten(
            out_tree, [self.spread(Parameter(x.array, not x.varies)) for x in wholes]
        )

    def _push_forward(
        self, function: Callable[..., Any], arguments: Any, tangents: Any
    ) -> tuple[Any, Any]:
        """The derivative of a mapped function is its derivative, mapped."""
        moving, changes = nonzero_tangents(tangents)

        def with_tangents(arguments: Any, changes: Any) -> tuple[Any, Any]:
            results, slopes = push_forward(function, arguments, moving, changes)
            return results, jax.tree.map(lambda x: None if _is_discrete(x) else x, slopes)

        results, slopes = self.map(with_tangents)(arguments, changes)
        return results, jax.tree.map(
            lambda x, slope: no_tangent(x) if slope is None else slope, results, slopes
        )


def _unrolled(value: Any) -> Value:
    if isinstance(value, Split):
        entries = [Input(partial(jnp.asarray, x), x.dtype, varies=True) for x in value.entries]
        return array_of(entries, value.shape)
    if isinstance(value, Parameter):
        return Whole(value.array, varies=not value.shared)
    whole = Whole(value, varies=True)
    return whole.scalars if np.prod(whole.shape) <= _MAX_STATE else whole


def _is_discrete(x: Array) -> bool:
    return x.dtype == jax.dtypes.float0


def no_tangent(x: Array) -> Any:
    """The tangent of an array of integers or booleans."""
    return np.zeros(x.shape, jax.dtypes.float0)


def nonzero_tangents(tangents: Any) -> tuple[list[int], list[Any]]:
    """Which of a block's values have tangents that are not symbolic zeros, and those."""
    values = jax.tree.leaves(tangents, is_leaf=_is_value)
    arrays = [x.array if _is_value(x) else x for x in values]
    moving = [
        i for i, x in enumerate(arrays) if not isinstance(x, SymbolicZero) and not _is_discrete(x)
    ]
    return moving, [values[i] for i in moving]


def push_forward(
    function: Callable[..., Any], arguments: Any, moving: Sequence[int], changes: Sequence[Array]
) -> tuple[Any, Any]:
    """`jax.jvp` of function(*arguments), where only the leaves at `moving` have tangents."""
    leaves = jax.tree.leaves(arguments)
    restricted = partial(_with_leaves, function, arguments, moving)
    return jax.jvp(restricted, ([leaves[i] for i in moving],), (list(changes),))


def pull_back(
    function: Callable[..., Any], arguments: Any, moving: Sequence[int], cotangent: Any
) -> list[Array]:
    """`jax.vjp` of function(*arguments), with respect to the leaves at `moving`."""
    leaves = jax.tree.leaves(arguments)
    restricted = partial(_with_leaves, function, arguments, moving)
    return jax.vjp(restricted, [leaves[i] for i in moving])[1](cotangent)[0]


def _with_leaves(
    function: Callable[..., Any], arguments: Any, places: Sequence[int], values: Sequence[Array]
) -> Any:
    leaves, tree = jax.tree.flatten(arguments)
    replaced = dict(zip(places, values, strict=True))
    return function(
        *jax.tree.unflatten(tree, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])
    )
