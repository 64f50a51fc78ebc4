"""A function as the jaxpr that it traced to, compared by what that jaxpr does.

A user's functions are traced at every call. So a value that they read from a global, an attribute
or a closure is never stale, and an equal function that was built anew finds the compiled program.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.core.masked import VERBATIM
from clebschjax.core.unstable import (
    Equation,
    Jaxpr,
    Literal,
    Tracer,
    equations,
    evaluate,
    inner_jaxprs,
    opened,
    used_inputs,
    without_mesh,
)
from clebschjax.jaxprs.primitives import MOVES

# A constant of up to so many entries is part of the program, where its zeros and ones cost nothing.
# But each call hashes it, and a new value compiles anew.
_LARGEST_CONSTANT = 4096
# These parameters are Python functions that give derivatives. They are compared by tracing those.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# These cost nothing of their own, or in the case of sums about as much as what they add up.
_FREE = MOVES - {"rev", "tile"} | {"convert_element_type", "gather", "iota", "add_any"}


class Signature(NamedTuple):
    """The types of the arguments (t, mu, x, (arrays, white)) of the functions of a run."""

    t: ShapeDtypeStruct
    mu: ShapeDtypeStruct
    x: ShapeDtypeStruct | None
    inputs: tuple[tuple[ShapeDtypeStruct, ...], ShapeDtypeStruct | None]


@dataclass(frozen=True)
class Traced:
    """A function of (t, mu, x, (arrays, white)), which returns an array or a list of them.

    Attributes:
        key: A digest of the jaxpr, and the objects in it that are compared as they are.
        signature: What it was traced on. It may be called with more arrays.
        constants: The values of its constants, or for each that is passed, its place in the arrays.
    """

    key: Hashable
    signature: Signature
    returns_list: bool
    jaxpr: Jaxpr = field(compare=False, repr=False)
    constants: tuple[Any, ...] = field(compare=False, repr=False)

    def __call__(self, t: Array, mu: Array, x: Array | None, inputs: Any) -> Any:
        with jax.named_scope(VERBATIM):
            results = evaluate(self.jaxpr, *self.operands(t, mu, x, inputs))
        return results if self.returns_list else results[0]

    def operands(self, t: Any, mu: Any, x: Any, inputs: Any) -> list[Any]:
        """The list of the jaxpr's constants, followed by its arguments."""
        (arrays, white), (own, noisy) = inputs, self.signature.inputs
        constants = [arrays[c] if type(c) is int else c for c in self.constants]
        states = (t, mu) if self.signature.x is None else (t, mu, x)
        return [constants, *states, *arrays[: len(own)], *([] if noisy is None else [white])]

    @property
    def shapes(self) -> tuple[ShapeDtypeStruct, ...]:
        """Those of the results."""
        return tuple(ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in self.jaxpr.outvars)

    @property
    def reads_time(self) -> bool:
        return used_inputs(self.jaxpr)[0]

    @property
    def reads_x(self) -> bool:
        return self.signature.x is not None and used_inputs(self.jaxpr)[2]

    @cached_property
    def cost(self) -> int:
        return sum(map(_operations, equations(self.jaxpr)))

    @cached_property
    def coupling(self) -> int:
        """The size of its largest dense product: so many results, each from as many terms."""
        products = (x for x in equations(self.jaxpr) if x.primitive.name == "dot_general")
        return max((min(prod(x.outvars[0].aval.shape), _terms(x)) for x in products), default=0)

    def has(self, *primitives: str) -> bool:
        return any(equation.primitive.name in primitives for equation in equations(self.jaxpr))


def trace(function: Callable[..., Any], signature: Signature, passed: list[Any] | None) -> Traced:
    """Trace a function afresh.

    Args:
        passed: Gains the tracers and large arrays that the function closes over, which are to be
            passed after the arrays of the signature. With None, all constants are kept.
    """
    # JAX would reuse the trace of a function that it knows. And this is no compilation.
    with jax.log_compiles(False), without_mesh():
        closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*signature)
    jaxpr, values = opened(closed)

    def constant(value: Any) -> Any:
        if passed is None or not _is_passed(value):
            # A copy, since the user's array may change while this one waits in a cache.
            return value if _is_key(value) else np.array(value)
        passed.append(value)
        return len(signature.inputs[0]) + len(passed) - 1

    constants, digest = tuple(map(constant, values)), _Digest()
    digest.add(constants)
    digest.add_jaxpr(jaxpr)
    return Traced(digest.key, signature, isinstance(results, list), jaxpr, constants)


def _operations(equation: Equation) -> int:
    name = equation.primitive.name
    if name in _FREE or not equation.outvars or any(inner_jaxprs(equation)):
        return 0
    size = prod(equation.outvars[0].aval.shape)
    if name == "dot_general":
        return size * _terms(equation)
    # An elementary function is a polynomial and a reduction of its range: some tens of operations.
    return size * (20 if "accuracy" in equation.params and name != "sqrt" else 1)


def _terms(product: Equation) -> int:
    return prod(product.invars[0].aval.shape[k] for k in product.params["dimension_numbers"][0][0])


def _is_passed(value: Any) -> bool:
    return isinstance(value, Tracer) or value.size > _LARGEST_CONSTANT


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


class _Digest:
    """A hash of all that a jaxpr's results depend on."""

    def __init__(self) -> None:
        self._hash, self._objects = hashlib.sha256(), list[Hashable]()

    @property
    def key(self) -> Hashable:
        return self._hash.digest(), tuple(self._objects)

    def add(self, value: Any) -> None:
        if isinstance(value, bool | int | float | complex | str | np.dtype | None):
            self._text(repr(value))
        elif isinstance(value, tuple | list):
            self._text(f"{type(value).__name__}{len(value)}")
            for item in value:
                self.add(item)
        elif isinstance(value, Array) and _is_key(value):
            with jax.ensure_compile_time_eval():
                self.add((str(value.dtype), jax.random.key_data(value)))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            self._text(f"{array.dtype}{array.shape}")
            self._hash.update(array.tobytes())
        elif hasattr(value, "eqns"):
            self.add(list(opened(value)[1]))
            self.add_jaxpr(opened(value)[0])
        else:
            self._text("object")
            self._objects.append(value if _is_hashable(value) else id(value))

    def add_jaxpr(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def variables(group: Sequence[Any]) -> None:
            self._text(str(len(group)))
            for x in group:
                name = "literal" if isinstance(x, Literal) else numbers.setdefault(x, len(numbers))
                self._text(f"{name}:{getattr(x.aval, 'dtype', '')}{getattr(x.aval, 'shape', '')}")
                if isinstance(x, Literal):
                    self.add(np.asarray(x.val))

        variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._objects.append(equation.primitive)
            variables(equation.invars)
            variables(equation.outvars)
            self.add([item for item in sorted(equation.params.items()) if item[0] not in _RULES])
        variables(jaxpr.outvars)

    def _text(self, text: str) -> None:
        self._hash.update(f"{len(text)}:{text}".encode())


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
