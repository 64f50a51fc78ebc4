"""Operations that act on each entry."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from jax.lax import RoundingMethod

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.tables import Value
from clebschjax.backends.compiler.elementary import analytic, floats
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.numbers import Complex, Number
from clebschjax.backends.compiler.translate import Site, rule


def register(
    name: str, real: Callable[..., Any] | None, complex_: Any = None, costly: bool = False
) -> None:
    """Give a primitive a function for real or integer entries, and one for complex entries."""

    @rule(name)
    def apply(site: Site, *operands: Value) -> Value:
        function = complex_ if site.type_of(0).kind == "c" else real
        if function is None:
            raise site.refuse(f"on {site.type_of(0)}")
        return site.each(function, *operands, costly=costly)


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
def _round(site: Site, array: Value, *, rounding_method: RoundingMethod) -> Value:
    to_even = rounding_method == RoundingMethod.TO_NEAREST_EVEN
    return site.each(s.rint if to_even else floats.round_away, array)


@rule("conj", ignoring=["input_dtype"])
def _conjugate(site: Site, array: Value) -> Value:
    return site.each(lambda x: numbers.conjugate(numbers.convert(x, site.dtype)), array)


@rule("one_minus_square")
def _one_minus_square(site: Site, array: Value) -> Value:
    one = numbers.constant(site.graph, 1, site.dtype)
    return site.each(lambda x: numbers.mul(numbers.add(one, x), numbers.sub(one, x)), array)


@rule("polynomial", ignoring=["unroll"])
def _polynomial(site: Site, *operands: Value) -> Value:
    def horner(x: Number, *coefficients: Number) -> Number:
        def step(total: Number, coefficient: Number) -> Number:
            if site.dtype.kind == "f":
                return s.fma(total, x, coefficient)
            return numbers.add(numbers.mul(total, x), coefficient)

        return reduce(step, coefficients[::-1])

    return site.each(horner, *operands)


@rule("integer_pow")
def _integer_power(site: Site, array: Value, *, y: int) -> Value:
    if y < 0 and site.dtype.kind not in "fc":
        raise site.refuse(f"on {site.dtype} with y={y}")
    one = numbers.constant(site.graph, 1, site.dtype)

    def power(x: Number, exponent: int) -> Number:
        if exponent < 0:
            return divide(one, power(x, -exponent))
        if exponent < 2:
            return x if exponent else one
        even = power(numbers.mul(x, x), exponent // 2)
        return numbers.mul(x, even) if exponent % 2 else even

    return site.each(partial(power, exponent=y), array)


@rule("select_n")
def _select(site: Site, which: Value, *cases: Value) -> Value:
    def select(which: Node, first: Number, *others: Number) -> Number:
        for i, other in enumerate(others, 1):
            first = numbers.select(which if which.dtype == bool else s.le(i, which), other, first)
        return first

    return site.each(select, which, *cases)


@rule("convert_element_type", ignoring=["new_dtype"])
def _convert(site: Site, array: Value) -> Value:
    if site.type_of(0) == site.dtype:
        return array
    return site.each(partial(numbers.convert, dtype=site.dtype), array)


@rule("bitcast_convert_type", ignoring=["new_dtype"])
def _bitcast(site: Site, array: Value) -> Value:
    source, target = site.type_of(0), site.dtype
    if source.itemsize != target.itemsize or {source.kind, target.kind} & {"b", "c"}:
        raise site.refuse(f"from {source} to {target}")
    return site.each(partial(s.bitcast, dtype=target), array)
