"""Rewriting a function of small arrays as a function of scalars, run across lanes.

A Hamiltonian is written for one state, with slices, dot products and tables of constants that are
mostly zero. Here its jaxpr is interpreted on arrays of scalar expressions. What is left is the
arithmetic on the nonzero terms, which one vectorized loop then runs for every member. Whatever is
large or has no rule, such as a neural network, stays an array operation between such loops.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from clebschjax._arrays import ceil_div
from clebschjax.layout import xla
from clebschjax.layout.rules import RULES, array_of, bind, constant_of, scalars_of
from clebschjax.layout.scalars import (
    Expressions,
    Input,
    Program,
    Scalar,
    identity,
    values_of,
    varies,
)

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_MAX_ENTRIES = 2**15
_MAX_EXPRESSIONS = 24_000
_MAX_OUTPUTS = 240
# An array that XLA computed, or that came as a parameter, is split into scalars if it is tiny, or
# if it is small, differs between members and meets an array that is split already.
_TINY, _SMALL = 16, 160


@dataclass(frozen=True, eq=False)
class Whole:
    """An array that is not split into scalars. If it varies, its last axis is the lanes."""

    array: Array
    varies: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[:-1] if self.varies else self.array.shape

    @cached_property
    def scalars(self) -> np.ndarray:
        flat = cache(lambda: self.array.reshape(-1, *self.array.shape[len(self.shape) :]))

        def load(index: int) -> Array:
            return lax.index_in_dim(flat(), index, keepdims=False) if self.shape else self.array

        size, dtype = int(np.prod(self.shape)), self.array.dtype
        inputs = [Input(cache(partial(load, i)), dtype, self.varies) for i in range(size)]
        return array_of(inputs, self.shape)


Value = Whole | np.ndarray
"""An array, or a NumPy array of scalar expressions."""


class Unroller:
    """Interprets jaxprs for a block of `lanes` members."""

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes
        self._build = Expressions()
        self._all_unrolled = True

    @property
    def operations(self) -> float:
        """The operations on scalars so far, or infinity if any was left to XLA."""
        return len(self._build) if self._all_unrolled else np.inf

    def run(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr, with or without constants."""
        constants = [self._constant(x) for x in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Value:
            return (
                self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]
            )

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def compute(self, scalars: Sequence[Scalar]) -> list[Array]:
        """The value of each scalar in every lane, from one loop if they are not too many."""
        if not scalars:
            return []
        if len(scalars) > _MAX_OUTPUTS:
            return self._compute_in_parts(scalars)
        program = Program.of(scalars)
        function, dtypes = partial(_in_short_parts, program), [x.dtype for x in scalars]
        return xla.fused(function, _loaded(program), dtypes, (self._lanes,))

    def _compute_in_parts(self, scalars: Sequence[Scalar]) -> list[Array]:
        """A large array is mostly repeats, as a matrix is of its zeros. Each is computed once."""
        distinct = list({identity(x): x for x in scalars}.values())
        parts = [distinct[i : i + _MAX_OUTPUTS] for i in range(0, len(distinct), _MAX_OUTPUTS)]
        computed = [value for part in parts for value in self.compute(part)]
        values = dict(zip(map(identity, distinct), computed, strict=True))
        return [values[identity(x)] for x in scalars]

    def assemble(self, values: Sequence[Value], dtypes: Sequence[Any]) -> list[Whole]:
        """Compute the values that are still expressions, and stack each into one array."""
        wanted = {
            i: list(value.flat)
            for i, value in enumerate(values)
            if isinstance(value, np.ndarray) and any(map(varies, value.flat))
        }
        computed = iter(self.compute([x for scalars in wanted.values() for x in scalars]))

        def whole(i: int, value: Value) -> Whole:
            if isinstance(value, Whole):
                return value
            if i in wanted:
                stack = jnp.stack([next(computed) for _ in wanted[i]])
                return Whole(stack.reshape(*value.shape, self._lanes), varies=True)
            if (constant := constant_of(value, dtypes[i])) is not None:
                return Whole(jnp.asarray(constant), varies=False)
            program = Program.of(list(value.flat))
            stack = jnp.stack(program(_loaded(program)))
            return Whole(stack.reshape(value.shape), varies=False)

        return [whole(i, value) for i, value in enumerate(values)]

    def _constant(self, value: Any, aval: Any = None) -> Value:
        aval = jax.typeof(value) if aval is None else aval
        if isinstance(value, jax.core.Tracer) or not _splittable(aval):
            return Whole(jnp.asarray(value), varies=False)
        return scalars_of(np.asarray(value, aval.dtype))

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        small = (
            len(self._build) < _MAX_EXPRESSIONS
            and all(_splittable(atom.aval) for atom in [*equation.invars, *equation.outvars])
            and _worth_splitting(operands)
        )
        if small and name in RULES:
            scalars = [x.scalars if isinstance(x, Whole) else x for x in operands]
            if (results := RULES[name](self._build, equation, *scalars)) is not None:
                return results
        return self._apply_whole(equation, operands)

    def _apply_whole(self, equation: JaxprEqn, operands: list[Value]) -> list[Whole]:
        avals: list[Any] = [atom.aval for atom in equation.invars]
        wholes = self.assemble(operands, [aval.dtype for aval in avals])
        function = partial(bind, equation)
        if across_lanes := any(x.varies for x in wholes):
            self._all_unrolled = False
            function = jax.vmap(function, [-1 if x.varies else None for x in wholes], -1)  # type: ignore[assignment]
        return [Whole(y, across_lanes) for y in function(*(x.array for x in wholes))]


def _loaded(program: Program) -> list[Array]:
    return [x.load() for x in program.inputs if isinstance(x, Input)]


def _in_short_parts(program: Program, inputs: Sequence[Array]) -> list[Array]:
    """Run a program in the body of a loop, in parts that are short enough to compile fast."""
    count = ceil_div(len(program.operations), xla.LONGEST_BODY)
    if count < 2:
        return program(inputs)
    # Handing values from part to part counts towards the length too, so many parts form a tree.
    parts = program.parts(2 if count % 2 == 0 else 3)
    if not xla.can_nest(program.width, [part.width for part in parts]):
        return program(inputs)
    known = dict(zip(program.inputs, inputs, strict=True))
    for part in parts:
        function, dtypes = partial(_in_short_parts, part), [x.dtype for x in part.outputs]
        results = xla.fused(function, values_of(part.inputs, known), dtypes, ())
        known.update(zip(part.outputs, results, strict=True))
    return values_of(program.outputs, known)


def _splittable(aval: Any) -> bool:
    numeric = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biufc"
    return numeric and aval.size <= _MAX_ENTRIES


def _worth_splitting(operands: Sequence[Value]) -> bool:
    meets_scalars = any(isinstance(x, np.ndarray) and x.size > 1 for x in operands)
    return all(
        np.prod(x.shape) <= (_SMALL if x.varies and meets_scalars else _TINY)
        for x in operands
        if isinstance(x, Whole)
    )
