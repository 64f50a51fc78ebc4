"""Operations that act on each entry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays import Value, each
from clebschjax.backends.compiler.elementary import floats
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.numbers import Complex, Number
from clebschjax.backends.compiler.translate import Site, rule


def register(name: str, real: Callable[..., Any] | None, complex_: Any = None) -> None:
    """Give a primitive a function for real or integer entries, and one for complex entries."""

    @rule(name)
    def apply(site: Site, *operands: Value) -> Value:
        function = complex_ if site.type_of(0).kind == "c" else real
        if function is None:
            raise site.refuse(f"on {site.type_of(0)}")
        return each(function, *operands)


def _add_tangents(a: Number, b: Number) -> Number:
    return b if numbers.is_zero(a) else numbers.total((a, b), a)


def _sign(x: Node) -> Node:
    negative = x if x.dtype.kind == "u" else s.select(s.lt(x, 0), -1, x)
    return s.select(s.lt(0, x), 1, negative)


def _divide(a: Node, b: Node) -> Node:
    """XLA too divides by a constant through its reciprocal."""
    if b.op == "constant" and a.op != "constant" and b.dtype.kind == "f":
        limits = np.finfo(b.dtype)
        if limits.tiny < abs(b.detail) < 1 / limits.tiny:
            return s.mul(a, 1 / b.detail)
    return s.div(a, b)


def _equal(a: Complex, b: Complex) -> Node:
    return s.both(s.eq(a.real, b.real), s.eq(a.imag, b.imag))


for _name, _function in {
    "add": numbers.add,
    "add_any": _add_tangents,
    "sub": numbers.sub,
    "mul": numbers.mul,
    "neg": numbers.neg,
    "square": lambda x: numbers.mul(x, x),
}.items():
    register(_name, _function, _function)

for _name, _function in {
    "div": _divide,
    "abs": s.absolute,
    "sign": _sign,
    "sqrt": s.sqrt,
    "rsqrt": lambda x: s.div(1, s.sqrt(x)),
    "floor": s.floor,
    "ceil": s.ceil,
    "max": s.maximum,
    "min": s.minimum,
    "clamp": lambda low, x, high: s.minimum(s.maximum(x, low), high),
    "is_finite": s.is_finite,
    "lt": s.lt,
    "le": s.le,
    "gt": lambda a, b: s.lt(b, a),
    "ge": lambda a, b: s.le(b, a),
    "and": s.both,
    "or": s.either,
    "xor": s.xor,
    "not": s.invert,
    "shift_left": partial(s.shift, "shl"),
    "shift_right_logical": partial(s.shift, "lshr"),
    "shift_right_arithmetic": partial(s.shift, "ashr"),
    "complex": Complex,
}.items():
    register(_name, _function)

register("eq", s.eq, _equal)
register("ne", s.ne, lambda a, b: s.invert(_equal(a, b)))
register("real", None, lambda z: z.real)
register("imag", None, lambda z: z.imag)


@rule("rem")
def _remainder(site: Site, a: Value, b: Value) -> Value:
    return each(floats.remainder if site.dtype.kind == "f" else s.integer_rem, a, b)


@rule("conj", ignoring=["input_dtype"])
def _conjugate(site: Site, array: Value) -> Value:
    def conjugate(x: Number) -> Complex:
        z = numbers.convert(x, site.dtype)
        return Complex(z.real, s.neg(z.imag))

    return each(conjugate, array)


@rule("integer_pow")
def _integer_power(site: Site, array: Value, *, y: int) -> Value:
    if y < 0 and site.dtype.kind != "f":
        raise site.refuse(f"on {site.dtype} with y={y}")

    def power(x: Number, exponent: int) -> Number:
        if exponent < 0:
            return s.div(1, power(x, -exponent))
        if exponent < 2:
            return x if exponent else numbers.constant(site.graph, 1, site.dtype)
        even = power(numbers.mul(x, x), exponent // 2)
        return numbers.mul(x, even) if exponent % 2 else even

    return each(partial(power, exponent=y), array)


@rule("select_n")
def _select(site: Site, which: Value, *cases: Value) -> Value:
    def select(which: Node, first: Number, *others: Number) -> Number:
        for i, other in enumerate(others, 1):
            first = numbers.select(which if which.dtype == bool else s.le(i, which), other, first)
        return first

    return each(select, which, *cases)


@rule("convert_element_type", ignoring=["new_dtype"])
def _convert(site: Site, array: Value) -> Value:
    if site.type_of(0) == site.dtype:
        return array
    return each(partial(numbers.convert, dtype=site.dtype), array)


@rule("bitcast_convert_type", ignoring=["new_dtype"])
def _bitcast(site: Site, array: Value) -> Value:
    source, target = site.type_of(0), site.dtype
    if source.itemsize != target.itemsize or {source.kind, target.kind} & {"b", "c"}:
        raise site.refuse(f"from {source} to {target}")
    return each(partial(s.bitcast, dtype=target), array)


@rule("copy", "stop_gradient", "stage")
def _identity(site: Site, array: Value) -> Value:
    return array


@rule("optimization_barrier")
def _identities(site: Site, *arrays: Value) -> list[Value]:
    return list(arrays)
