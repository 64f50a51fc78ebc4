"""Compiling a function that calls back to Python from within its loops and branches.

A line search evaluates the loss inside a loop. Compiled whole, it would compile the loss again at
each place that calls it. A host callback must not call JAX, and loses Ctrl-C. So the function's
jaxpr is cut at those calls: the pieces between them are compiled, and Python runs the loops and
branches around them.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from itertools import groupby
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.core.unstable import (
    Equation,
    Jaxpr,
    Primitive,
    ShapedArray,
    called,
    equations,
    evaluate,
    inner_jaxprs,
    opened,
    variables,
)
from clebschjax.jaxprs.interpreter import Interpreter, Visit
from clebschjax.jaxprs.primitives import CALLS

Host = Callable[[str, Any], Sequence[Any]]
"""A Python function of a name and an array, which returns some arrays."""

# Each holds memory. With fewer than an optimizer has, one that is built anew compiles them again.
_CACHED_PIECES = 64
_executables: OrderedDict[Any, Callable[..., Any]] = OrderedDict()

_host_p, _piece_p = Primitive("clebschjax_host"), Primitive("clebschjax_piece")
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
        self._jaxprs: dict[Any, tuple[Jaxpr, Any]] = {}
        self._cut = cache(_cut)
        self._jaxpr_for(example)

    def __call__(self, host: Host, *inputs: Any) -> Any:
        jaxpr, tree = self._jaxpr_for(inputs)
        return tree.unflatten(_InPython(host, self._cut).call(jaxpr, jax.tree.leaves(inputs)))

    def _jaxpr_for(self, inputs: Any) -> tuple[Jaxpr, Any]:
        leaves, tree = jax.tree.flatten(inputs)
        key = tree, tuple((aval.shape, aval.dtype) for aval in map(jax.typeof, leaves))
        if key not in self._jaxprs:
            jaxpr, outputs = jax.make_jaxpr(self._function, return_shape=True)(*inputs)
            for x in filter(_calls_host, equations(jaxpr)):
                if x.primitive.name not in {_host_p.name, "cond", "while", *CALLS}:
                    raise NotStageableError(x.primitive.name)
            self._jaxprs[key] = jaxpr, jax.tree.structure(outputs)
        return self._jaxprs[key]


class _InPython(Interpreter):
    """Cuts each jaxpr that it reaches, and runs the pieces and what lies between them."""

    def __init__(self, host: Host, cut: Callable[[Jaxpr], Jaxpr]) -> None:
        self._host, self._cut = host, cut

    def call(self, closed: Jaxpr, arguments: Sequence[Any]) -> list[Any]:
        return self.run(self._cut(closed), arguments, constants=opened(closed)[1])

    def constant(self, value: Any, aval: Any) -> Any:
        return value if isinstance(value, Array) else np.asarray(value, aval.dtype)

    def results(self, visit: Visit, operands: list[Any]) -> Sequence[Any]:
        params = visit.params
        if visit.name == _piece_p.name:
            return params["piece"].executable(*operands)
        if visit.name == _host_p.name:
            return self._host(params["name"], *operands)
        if visit.name == "cond":
            return self.call(params["branches"][int(np.asarray(operands[0]))], operands[1:])
        if visit.name == "while":
            tested, given, state = visit.loop_parts(operands)
            while np.asarray(self.call(params["cond_jaxpr"], [*tested, *state])[0]):
                state = self.call(params["body_jaxpr"], [*given, *state])
            return state
        return self.call(called(visit.equation), operands)


def _cut(closed: Jaxpr) -> Jaxpr:
    """A jaxpr with one equation for each piece."""
    jaxpr, stages = opened(closed)[0], list[Equation]()
    needed = set(variables(jaxpr.outvars))
    for calls_host, group in groupby(reversed(jaxpr.eqns), _calls_host):
        piece = list(group)[::-1]
        stages[:0] = piece if calls_host else [_Piece(jaxpr, piece, needed).equation]
        needed.update(*(variables(x.invars) for x in piece))
    return jaxpr.replace(eqns=stages)


class _Piece:
    """Consecutive equations that do not call the host. They are compiled when first reached."""

    def __init__(self, whole: Jaxpr, piece: list[Equation], needed: set[Any]) -> None:
        made = dict.fromkeys(x for equation in piece for x in equation.outvars)
        read = dict.fromkeys(x for equation in piece for x in variables(equation.invars))
        inputs, outputs = [x for x in read if x not in made], [x for x in made if x in needed]
        self._jaxpr = whole.replace(constvars=[], invars=inputs, outvars=outputs, eqns=piece)
        self.equation = piece[0].replace(
            primitive=_piece_p, params={"piece": self}, invars=inputs, outvars=outputs
        )

    @cached_property
    def executable(self) -> Callable[..., list[Array]]:
        piece = jax.jit(partial(evaluate, self._jaxpr, ()), keep_unused=True)
        types = (ShapeDtypeStruct(x.shape, x.dtype) for x in self._jaxpr.in_avals)
        return _compile(piece.lower(*types))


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


def _calls_host(equation: Equation) -> bool:
    within = (x for inner in inner_jaxprs(equation) for x in equations(inner))
    return any(x.primitive is _host_p for x in (equation, *within))
