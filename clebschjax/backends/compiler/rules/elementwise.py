"""Operations that act on each entry, or leave it as it is."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax.lax import RoundingMethod

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.tables import Value
from clebschjax.backends.compiler.elementary import analytic, floats
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.numbers import Complex, Number
from clebschjax.backends.compiler.translate import KernelVisit, rule


def register(
    name: str, real: Callable[..., Any] | None, complex_: Any = None, costly: bool = False
) -> None:
    """Give a primitive a function for real or integer entries, and one for complex entries."""

    @rule(name)
    def apply(visit: KernelVisit, *operands: Value) -> Value:
        function = complex_ if visit.type_of(0).kind == "c" else real
        if function is None:
            raise visit.refuse(f"on {visit.type_of(0)}")
        return visit.each(function, *operands, costly=costly)


def _add_tangents(a: Number, b: Number) -> Number:
    return b if numbers.is_zero(a) else numbers.total((a, b), a)


def _sign(x: Node) -> Node:
    negative = x if x.dtype.kind == "u" else s.select(s.lt(x, 0), -1, x)
    return s.select(s.lt(0, x), 1, negative)


def divide(a: Number, b: Number) -> Number:
    return analytic.div(a, b) if type(a) is Complex else s.div(a, b)


def _real_divide(a: Node, b: Node) -> Node:
    """XLA too divides by a constant through its reciprocal."""
    return s.mul(a, 1 / b.detail) if s.has_reciprocal(b) and a.op != "constant" else s.div(a, b)


def _remainder(a: Node, b: Node) -> Node:
    return floats.remainder(a, b) if a.dtype.kind == "f" else s.integer_rem(a, b)


_FOR_ALL: dict[str, Callable[..., Number]] = {
    "add": numbers.add,
    "add_any": _add_tangents,
    "sub": numbers.sub,
    "mul": numbers.mul,
    "neg": numbers.neg,
    "square": lambda x: numbers.mul(x, x),
    "eq": numbers.equal,
    "ne": lambda a, b: s.invert(numbers.equal(a, b)),
}
_NOT_FOR_COMPLEX: dict[str, Callable[..., Number]] = {
    "rem": _remainder,
    "fma": s.fma,
    "fmuladd": s.fma,
    "nextafter": floats.nextafter,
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
    "population_count": s.count_ones,
    "clz": s.leading_zeros,
    "complex": Complex,
}

for _name, _function in _FOR_ALL.items():
    register(_name, _function, _function)
for _name, _function in _NOT_FOR_COMPLEX.items():
    register(_name, _function)
register("div", _real_divide, analytic.div)
register("abs", s.absolute, analytic.modulus)
register("sign", _sign, analytic.sign)
register("real", None, lambda z: z.real)
register("imag", None, lambda z: z.imag)


@rule("round")
def _round(visit: KernelVisit, array: Value, *, rounding_method: RoundingMethod) -> Value:
    to_even = rounding_method == RoundingMethod.TO_NEAREST_EVEN
    return visit.each(s.rint if to_even else floats.round_away, array)


@rule("conj", ignoring=["input_dtype"])
def _conjugate(visit: KernelVisit, array: Value) -> Value:
    return visit.each(lambda x: numbers.conjugate(numbers.convert(x, visit.dtype)), array)


@rule("one_minus_square")
def _one_minus_square(visit: KernelVisit, array: Value) -> Value:
    one = visit.number(1)
    return visit.each(lambda x: numbers.mul(numbers.add(one, x), numbers.sub(one, x)), array)


@rule("polynomial", ignoring=["unroll"])
def _polynomial(visit: KernelVisit, *operands: Value) -> Value:
    def horner(x: Number, *coefficients: Number) -> Number:
        def step(total: Number, coefficient: Number) -> Number:
            if visit.dtype.kind == "f":
                return s.fma(total, x, coefficient)
            return numbers.add(numbers.mul(total, x), coefficient)

        return reduce(step, coefficients[::-1])

    return visit.each(horner, *operands)


@rule("integer_pow")
def _integer_power(visit: KernelVisit, array: Value, *, y: int) -> Value:
    if y < 0 and visit.dtype.kind not in "fc":
        raise visit.refuse(f"on {visit.dtype} with y={y}")
    one = visit.number(1)

    def power(x: Number, exponent: int) -> Number:
        if exponent < 0:
            return divide(one, power(x, -exponent))
        if exponent < 2:
            return x if exponent else one
        even = power(numbers.mul(x, x), exponent // 2)
        return numbers.mul(x, even) if exponent % 2 else even

    return visit.each(partial(power, exponent=y), array)


@rule("select_n")
def _select(visit: KernelVisit, which: Value, *cases: Value) -> Value:
    def select(which: Node, first: Number, *others: Number) -> Number:
        for i, other in enumerate(others, 1):
            first = numbers.select(which if which.dtype == bool else s.le(i, which), other, first)
        return first

    return visit.each(select, which, *cases)


@rule("convert_element_type", ignoring=["new_dtype"])
def _convert(visit: KernelVisit, array: Value) -> Value:
    if visit.type_of(0) == visit.dtype:
        return array
    return visit.each(partial(numbers.convert, dtype=visit.dtype), array)


@rule("bitcast_convert_type", ignoring=["new_dtype"])
def _bitcast(visit: KernelVisit, array: Value) -> Value:
    source, target = visit.type_of(0), visit.dtype
    if source.itemsize != target.itemsize or {source.kind, target.kind} & {"b", "c"}:
        raise visit.refuse(f"from {source} to {target}")
    return visit.each(partial(s.bitcast, dtype=target), array)


@rule("copy", "stop_gradient")
@rule("name", ignoring=["name"])
@rule("sharding_constraint", ignoring=["layout", "context_mesh", "unconstrained_dims"])
def _identity(visit: KernelVisit, array: Value) -> Value:
    return array


@rule("optimization_barrier")
@rule("device_put", ignoring=["devices", "srcs", "copy_semantics"])
def _identities(visit: KernelVisit, *arrays: Value) -> list[Value]:
    return list(arrays)


@rule("reduce_precision")
def _reduce_precision(
    visit: KernelVisit, array: Value, *, exponent_bits: int, mantissa_bits: int
) -> Value:
    """`jax.checkpoint` applies this to what it saves, with the precision that it has."""
    own = np.finfo(visit.dtype)
    if exponent_bits < own.nexp or mantissa_bits < own.nmant:
        raise visit.refuse(f"with {exponent_bits=} and {mantissa_bits=}")
    return array
