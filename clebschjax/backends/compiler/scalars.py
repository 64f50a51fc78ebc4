"""Arithmetic on real and integer nodes, with JAX's meaning and with constants folded.

One operand of a binary operation may be a Python number, which takes the type of the other.
"""

import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from clebschjax.backends.compiler.graph import BOOL, Node

Operand = Node | float


def like(x: Node, value: Any) -> Node:
    """A constant of the type of x."""
    return x.graph.constant(value, x.dtype)


def add(a: Operand, b: Operand) -> Node:
    a, b = _ordered(a, b)
    if b.op == "constant" and b.detail == 0 and _adds_nothing(b) and a.op != "constant":
        return a
    if b.op == "neg":
        return sub(a, b.args[0])
    return sub(b, a.args[0]) if a.op == "neg" else _folded("add", operator.add, a, b)


def sub(a: Operand, b: Operand) -> Node:
    a, b = _pair(a, b)
    if b.op == "constant" and a.dtype.kind == "f":
        return add(a, neg(b))
    if a.op == "constant" and a.detail == 0 and _adds_nothing(a):
        return neg(b)
    return add(a, b.args[0]) if b.op == "neg" else _folded("sub", operator.sub, a, b)


def mul(a: Operand, b: Operand) -> Node:
    a, b = _ordered(a, b)
    if b.op == "constant" and a.op != "constant":
        if b.detail == 1:
            return a
        if b.detail == 0 and (b.graph.algebraic or b.dtype.kind != "f"):
            return like(b, 0)
        if b.dtype.kind == "f" and b.detail < 0:
            return neg(mul(a, neg(b)))
    if a.op == "neg":
        return neg(mul(a.args[0], b))
    if b.op == "neg":
        return neg(mul(a, b.args[0]))
    return _regrouped(a, b) or _regrouped(b, a) or _folded("mul", operator.mul, a, b)


def div(a: Operand, b: Operand) -> Node:
    """For integers it rounds toward zero, and a quotient by zero has all bits set."""
    a, b = _pair(a, b)
    if a.dtype.kind != "f":
        quotient = _folded("div", _truncated, a, _safe_divisor(b))
        if a.dtype.kind == "i":
            quotient = select(eq(b, -1), neg(a), quotient)
        return select(eq(b, 0), invert(like(a, 0)), quotient)
    if has_reciprocal(b) and abs(np.frexp(b.detail)[0]) == 0.5:
        return mul(a, 1 / b.detail)
    return _folded("div", operator.truediv, a, b)


def has_reciprocal(x: Node) -> bool:
    """Whether x is a constant such that it and its reciprocal are normal floats."""
    if x.op != "constant" or x.dtype.kind != "f":
        return False
    return bool(np.finfo(x.dtype).tiny < abs(x.detail) < 1 / np.finfo(x.dtype).tiny)


def integer_rem(a: Operand, b: Operand) -> Node:
    """It has the sign of a, and is a where b is zero."""
    a, b = _pair(a, b)
    return select(eq(b, 0), a, _folded("rem", np.fmod, a, _safe_divisor(b)))


def fma(a: Node, b: Operand, c: Operand) -> Node:
    """a·b + c, rounded once."""
    return _folded("fma", _fused, a, _pair(a, b)[1], _pair(a, c)[1])


def neg(x: Node) -> Node:
    if x.dtype.kind != "f":
        return _folded("sub", operator.sub, like(x, 0), x)
    return x.args[0] if x.op == "neg" else _folded("neg", operator.neg, x)


def absolute(x: Node) -> Node:
    if x.dtype.kind != "f":
        return select(lt(x, 0), neg(x), x)
    return absolute(x.args[0]) if x.op in ("neg", "fabs") else _folded("fabs", np.abs, x)


def copysign(a: Operand, b: Operand) -> Node:
    return _folded("copysign", np.copysign, *_pair(a, b))


def _unary(op: str) -> Callable[[Node], Node]:
    """An operation that NumPy and LLVM know by one name."""
    return lambda x: _folded(op, getattr(np, op), x)


sqrt, floor, ceil, trunc = map(_unary, ("sqrt", "floor", "ceil", "trunc"))
rint = _unary("rint")
"""The nearest whole number, and at a tie the even one."""


def eq(a: Operand, b: Operand) -> Node:
    return _folded("eq", operator.eq, *_ordered(a, b), dtype=BOOL)


def ne(a: Operand, b: Operand) -> Node:
    return invert(eq(a, b))


def lt(a: Operand, b: Operand) -> Node:
    return _folded("lt", operator.lt, *_pair(a, b), dtype=BOOL)


def le(a: Operand, b: Operand) -> Node:
    return _folded("le", operator.le, *_pair(a, b), dtype=BOOL)


def is_nan(x: Node) -> Node:
    return ne(x, x) if x.dtype.kind == "f" else x.graph.constant(False, BOOL)


def is_finite(x: Node) -> Node:
    return lt(absolute(x), np.inf)


def select(flag: Node, a: Operand, b: Operand) -> Node:
    """a where the flag is set, and b elsewhere."""
    a, b = _pair(a, b)
    if flag.op == "constant" or a is b:
        return a if a is b or flag.detail else b
    if flag.op == "not":
        return select(flag.args[0], b, a)
    return flag.graph.node("select", a.dtype, flag, a, b)


def maximum(a: Operand, b: Operand) -> Node:
    """NaN if either is. Of the two zeros, +0 is the greater."""
    return _extreme(*_ordered(a, b), greatest=True)


def minimum(a: Operand, b: Operand) -> Node:
    return _extreme(*_ordered(a, b), greatest=False)


def both(a: Operand, b: Operand) -> Node:
    """Bitwise and."""
    a, b = _ordered(a, b)
    if b.op == "constant" and b.dtype == BOOL:
        return a if b.detail else b
    return a if a is b else _folded("and", operator.and_, a, b)


def either(a: Operand, b: Operand) -> Node:
    """Bitwise or."""
    a, b = _ordered(a, b)
    if b.op == "constant" and b.dtype == BOOL:
        return b if b.detail else a
    return a if a is b else _folded("or", operator.or_, a, b)


def xor(a: Operand, b: Operand) -> Node:
    return _folded("xor", operator.xor, *_ordered(a, b))


def invert(x: Node) -> Node:
    """Bitwise not."""
    return x.args[0] if x.op == "not" else _folded("not", np.invert, x)


def shift(op: str, a: Operand, b: Operand) -> Node:
    """LLVM's "shl", "lshr" or "ashr", by any count."""
    a, b = _pair(a, b)
    bits, kind = 8 * a.dtype.itemsize, "i" if op == "ashr" else "u"
    short = lt(bitcast(b, np.dtype(f"u{a.dtype.itemsize}")), bits)

    def fold(x: Any, count: Any) -> Any:
        x, count = (value.view(f"{kind}{a.dtype.itemsize}") for value in (x, count))
        return (x << count if op == "shl" else x >> count).view(a.dtype)

    shifted = _folded(op, fold, a, select(short, b, bits - 1))
    return shifted if op == "ashr" else select(short, shifted, 0)


def count_ones(x: Node) -> Node:
    """Neighbouring fields of 1, 2, 4 and more bits are added in turn."""
    bits = 8 * x.dtype.itemsize
    for width in (2**k for k in range(bits.bit_length() - 1)):
        lower = (2**bits - 1) // (2**width + 1)
        x = add(both(x, lower), both(shift("lshr", x, width), lower))
    return x


def leading_zeros(x: Node) -> Node:
    for k in range((8 * x.dtype.itemsize).bit_length() - 1):
        x = either(x, shift("lshr", x, 2**k))
    return count_ones(invert(x))


def bitcast(x: Node, dtype: np.dtype) -> Node:
    """The same bits as another type of the same size."""
    return x if x.dtype == dtype else _folded("bitcast", lambda x: x.view(dtype), x, dtype=dtype)


def convert(x: Node, dtype: np.dtype) -> Node:
    """The nearest value of another type. A float saturates as an integer, and NaN becomes zero."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return ne(x, 0)
    converted = _folded("convert", lambda x: x.astype(dtype), x, dtype=dtype)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return converted
    limits = np.iinfo(dtype)
    converted = select(le(x, limits.min), limits.min, converted)
    return select(is_nan(x), 0, select(le(float(limits.max + 1), x), limits.max, converted))


def _pair(a: Any, b: Any) -> tuple[Node, Node]:
    if type(b) is not Node:
        return a, like(a, b)
    return (a if type(a) is Node else like(b, a)), b


def _ordered(a: Operand, b: Operand) -> tuple[Node, Node]:
    """The operands of a commutative operation in one order, with a constant last."""
    a, b = _pair(a, b)
    swap = b.op != "constant" and (a.op == "constant" or a.number > b.number)
    return (b, a) if swap else (a, b)


def _folded(op: str, fold: Callable[..., Any], *args: Node, dtype: np.dtype | None = None) -> Node:
    first = args[0]
    dtype = first.dtype if dtype is None else dtype
    if first.op == "constant" and all(arg.op == "constant" for arg in args):
        return first.graph.constant(fold(*(arg.detail for arg in args)), dtype)
    return first.graph.node(op, dtype, *args)


def _extreme(a: Node, b: Node, greatest: bool) -> Node:
    low, high = (a, b) if greatest else (b, a)
    if a.dtype.kind != "f":
        return select(lt(low, high), b, a)
    if b.op == "constant" or "fabs" in (a.op, b.op):
        # With one sign known, it is known which of the two should win a tie.
        is_positive = not np.signbit(b.detail) if b.op == "constant" else b.op == "fabs"
        beats = le if is_positive == greatest else lt
        return select(either(beats(low, high), is_nan(b)), b, a)
    words = (bitcast(x, np.dtype(f"i{a.dtype.itemsize}")) for x in (a, b))
    tied = bitcast((both if greatest else either)(*words), a.dtype)
    return select(eq(a, b), tied, select(either(lt(low, high), is_nan(b)), b, a))


def _regrouped(product: Node, v: Node) -> Node | None:
    """(x·u)·v as x·(u·v), if that is a constant or can be computed outside the loop that x is in.

    Unless the scope is algebraic, u or v must be 2, which keeps the rounding.
    """
    if product.op != "mul" or product.dtype.kind != "f":
        return None
    x, u = sorted(product.args, key=lambda x: (x.op == "constant", -x.region.depth))
    if u.op == v.op == "constant":
        # The bounds keep the new constant a normal number in float32 too.
        exact = 2 in (u.detail, v.detail) and 1e-30 < u.detail * v.detail < 1e30
        return mul(x, mul(u, v)) if exact else None
    outside = max(u.region.depth, v.region.depth) < x.region.depth - 1
    return mul(x, mul(u, v)) if outside and (product.algebraic or x.graph.algebraic) else None


def _adds_nothing(zero: Node) -> bool:
    """Adding +0 would turn −0 into +0."""
    return zero.graph.algebraic or zero.dtype.kind != "f" or bool(np.signbit(zero.detail))


def _safe_divisor(b: Node) -> Node:
    """One in place of the divisors that a processor traps."""
    return select(either(eq(b, 0), eq(b, -1)) if b.dtype.kind == "i" else eq(b, 0), 1, b)


def _truncated(a: Any, b: Any) -> Any:
    return (a - np.fmod(a, b)) // b


def _fused(a: Any, b: Any, c: Any) -> Any:
    if not (np.isfinite(a) and np.isfinite(b) and a and b):
        return a * b + c
    if not np.isfinite(c):
        return c
    exact = Fraction(float(a)) * Fraction(float(b)) + Fraction(float(c))
    try:
        rounded = float(exact)
    except OverflowError:
        return np.inf if exact > 0 else -np.inf
    # Rounding on to float32 gives the nearest number if an inexact float64 is made odd.
    if a.itemsize == 4 and rounded != exact and not np.float64(rounded).view(np.int64) & 1:
        return np.nextafter(rounded, np.inf if exact > rounded else -np.inf)
    return rounded
