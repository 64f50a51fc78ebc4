"""Compiling a function that calls back to Python from within its loops and branches.

A line search evaluates the loss inside a loop. Compiled whole, it would compile the loss again at
each place that calls it. A host callback must not call JAX, and loses Ctrl-C. So the function's
jaxpr is cut at those calls: the pieces between them are compiled, and Python runs the loops and
branches around them.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.core.unstable import (
    Equation,
    Jaxpr,
    Literal,
    Primitive,
    ShapedArray,
    apply,
    equations,
    inner_jaxprs,
    opened,
)

Host = Callable[[str, Any], Sequence[Any]]
"""A Python function of a name and an array, which returns some arrays."""

_CALLS = "jit", "closed_call", "custom_jvp_call"
_CACHED_PIECES = 64
_executables: OrderedDict[Any, Callable[..., Any]] = OrderedDict()

_host_p = Primitive("clebschjax_host")
_host_p.multiple_results = True
_host_p.def_abstract_eval(lambda _, name, results: results)


class NotStageableError(Exception):
    """A function calls the host from a construct that cannot be cut."""


class Staged:
    """function(host, *inputs), where the host returns arrays like those in `results`."""

    def __init__(
        self, function: Callable[..., Any], results: Sequence[np.ndarray], *example: Any
    ) -> None:
        types = tuple(ShapedArray(result.shape, result.dtype) for result in results)
        self._function = partial(
            function, lambda name, x: _host_p.bind(x, name=name, results=types)
        )
        self._programs: dict[Any, tuple[_Program, Any]] = {}
        self._program_for(example)

    def __call__(self, host: Host, *inputs: Any) -> Any:
        program, tree = self._program_for(inputs)
        return tree.unflatten(program(host, *jax.tree.leaves(inputs)))

    def _program_for(self, inputs: Any) -> tuple["_Program", Any]:
        leaves, tree = jax.tree.flatten(inputs)
        key = tree, tuple((aval.shape, aval.dtype) for aval in map(jax.typeof, leaves))
        if key not in self._programs:
            jaxpr, outputs = jax.make_jaxpr(self._function, return_shape=True)(*inputs)
            self._programs[key] = _Program(jaxpr), jax.tree.structure(outputs)
        return self._programs[key]


class _Program:
    """A jaxpr as a list of stages, each with the variables that it reads and those that it sets."""

    def __init__(self, closed: Jaxpr) -> None:
        self._jaxpr, self._constants = opened(closed)
        self._stages: list[tuple[Callable[..., Any], Sequence[Any], Sequence[Any]]] = []
        needed = set(_variables(self._jaxpr.outvars))
        for calls_host, group in groupby(reversed(self._jaxpr.eqns), _calls_host):
            backward = list(group)
            if calls_host:
                self._stages += [(_in_python(x), x.invars, x.outvars) for x in backward]
            else:
                piece = _Piece(backward[::-1], needed)
                self._stages.append((piece, piece.inputs, piece.outputs))
            needed.update(*(_variables(equation.invars) for equation in backward))
        self._stages.reverse()

    def __call__(self, host: Host, *arguments: Any) -> list[Any]:
        variables = [*self._jaxpr.constvars, *self._jaxpr.invars]
        values = dict(zip(variables, [*self._constants, *arguments], strict=True))
        for stage, inputs, outputs in self._stages:
            values.update(zip(outputs, stage(host, *_read(values, inputs)), strict=True))
        return _read(values, self._jaxpr.outvars)


class _Piece:
    """Consecutive equations that do not call the host. They are compiled when first reached."""

    def __init__(self, piece: list[Equation], needed: set[Any]) -> None:
        self._equations = piece
        made = dict.fromkeys(x for equation in piece for x in equation.outvars)
        read = dict.fromkeys(x for equation in piece for x in _variables(equation.invars))
        self.inputs = [x for x in read if x not in made]
        self.outputs = [x for x in made if x in needed]

    def __call__(self, _: Host, *arguments: Any) -> list[Array]:
        return self._executable(*arguments)

    @cached_property
    def _executable(self) -> Callable[..., list[Array]]:
        def piece(*arguments: Array) -> list[Array]:
            values = dict(zip(self.inputs, arguments, strict=True))
            for equation in self._equations:
                results = apply(equation, *_read(values, equation.invars))
                values.update(zip(equation.outvars, results, strict=True))
            return _read(values, self.outputs)

        types = (ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in self.inputs)
        return _compile(jax.jit(piece, keep_unused=True).lower(*types))


def _compile(lowered: Any) -> Callable[..., list[Array]]:
    """An optimizer that is built anew, as in a loop, finds the pieces of the last one."""
    text = lowered.as_text()
    if "custom_call" in text:  # The text does not say which Python function a callback calls.
        return lowered.compile()
    types = str((lowered.in_avals, lowered.out_info))
    key = text, types, jax.default_device.value
    _executables[key] = executable = _executables.pop(key, None) or lowered.compile()
    if len(_executables) > _CACHED_PIECES:
        _executables.popitem(last=False)
    return executable


def _in_python(equation: Equation) -> Callable[..., Sequence[Any]]:
    """A function of the host and the operands, for an equation that calls the host."""
    name, params = equation.primitive.name, equation.params
    if equation.primitive is _host_p:
        return lambda host, x: host(params["name"], x)
    if name == "cond":
        branches = list(map(_Program, params["branches"]))
        return lambda host, index, *operands: branches[int(np.asarray(index))](host, *operands)
    if name == "while":
        programs = _Program(params["cond_jaxpr"]), _Program(params["body_jaxpr"])
        return partial(_loop, *programs, params["cond_nconsts"], params["body_nconsts"])
    if name in _CALLS:
        return _Program(next(x for x in params.values() if hasattr(x, "eqns")))
    raise NotStageableError(name)


def _loop(
    condition: _Program, body: _Program, first: int, second: int, host: Host, *operands: Any
) -> Sequence[Any]:
    """The operands are the `first` constants of the condition, those of the body, and the state."""
    state: Sequence[Any] = operands[first + second :]
    while np.asarray(condition(host, *operands[:first], *state)[0]):
        state = body(host, *operands[first : first + second], *state)
    return state


def _calls_host(equation: Equation) -> bool:
    within = (x for inner in inner_jaxprs(equation) for x in equations(inner))
    return any(x.primitive is _host_p for x in (equation, *within))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _read(values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [_constant(x) if isinstance(x, Literal) else values[x] for x in atoms]


def _constant(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)
