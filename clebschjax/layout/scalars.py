"""Expressions in scalars, from which zeros, ones and repeated terms drop out as they are built."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive


@dataclass(eq=False, slots=True)
class Input:
    """A scalar that enters from an array. `load` gives it, with shape (lanes,) if it varies."""

    load: Callable[[], Array]
    dtype: np.dtype
    varies: bool


@dataclass(eq=False, slots=True)
class Operation:
    """A primitive applied to scalars. Its `serial` number is above those of its operands."""

    primitive: Primitive
    operands: tuple["Scalar", ...]
    dtype: np.dtype
    params: Mapping[str, Any]
    serial: int
    varies: bool = field(init=False)

    def __post_init__(self) -> None:
        self.varies = any(map(varies, self.operands))


Scalar = Input | Operation | np.generic


def varies(x: Scalar) -> bool:
    """Whether `x` differs from lane to lane."""
    return not isinstance(x, np.generic) and x.varies


def equals(x: Scalar, value: int) -> bool:
    """Whether `x` is known to be this constant."""
    return isinstance(x, np.generic) and bool(x == value)


def _negated(x: Scalar) -> Scalar | None:
    return x.operands[0] if isinstance(x, Operation) and x.primitive is lax.neg_p else None


class Expressions:
    """Builds scalar expressions. Equal expressions are one object, and signs move outward."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Operation] = {}

    def __len__(self) -> int:
        return len(self._known)

    def apply(
        self, primitive: Primitive, operands: Sequence[Scalar], dtype: Any, **params: Any
    ) -> Scalar:
        """Any elementwise primitive, with no simplification."""
        key = primitive, tuple(map(identity, operands)), tuple(params.items())
        if key not in self._known:
            operation = Operation(primitive, tuple(operands), np.dtype(dtype), params, len(self))
            self._known[key] = operation
        return self._known[key]

    def negate(self, x: Scalar) -> Scalar:
        if isinstance(x, np.generic):
            return np.negative(x)
        return _negated(x) or self.apply(lax.neg_p, [x], x.dtype)

    def add(self, x: Scalar, y: Scalar) -> Scalar:
        if isinstance(x, np.generic) and isinstance(y, np.generic):
            return np.add(x, y)
        if equals(x, 0) or equals(y, 0):
            return y if equals(x, 0) else x
        minus_x, minus_y = _negated(x), _negated(y)
        if minus_x and minus_y:
            return self.negate(self.add(minus_x, minus_y))
        if minus_x:
            return self.apply(lax.sub_p, [y, minus_x], x.dtype)
        if minus_y:
            return self.apply(lax.sub_p, [x, minus_y], x.dtype)
        return self.apply(lax.add_p, [x, y], x.dtype)

    def subtract(self, x: Scalar, y: Scalar) -> Scalar:
        return self.add(x, self.negate(y))

    def multiply(self, x: Scalar, y: Scalar) -> Scalar:
        if isinstance(x, np.generic):
            if isinstance(y, np.generic):
                return np.multiply(x, y)
            x, y = y, x
        if equals(y, 0):
            return y
        if equals(y, 1) or equals(y, -1):
            return x if equals(y, 1) else self.negate(x)
        minus_x, minus_y = _negated(x), _negated(y)
        if minus_x or minus_y:
            product = self.multiply(minus_x or x, minus_y or y)
            return product if minus_x and minus_y else self.negate(product)
        return self.apply(lax.mul_p, [x, y], x.dtype, out_dtype=None)

    def total(self, terms: Iterable[Scalar], dtype: Any) -> Scalar:
        result: Scalar = np.dtype(dtype).type(0)
        for term in terms:
            result = self.add(result, term)
        return result


def identity(x: Scalar) -> Hashable:
    """A key that is equal for equal expressions."""
    return (x.dtype, x.tobytes()) if isinstance(x, np.generic) else id(x)


@dataclass(frozen=True)
class Program:
    """A function of scalars: its operations, in an order that can be run."""

    inputs: Sequence[Scalar]
    operations: Sequence[Operation]
    outputs: Sequence[Scalar]

    @classmethod
    def of(cls, outputs: Sequence[Scalar]) -> "Program":
        """All that these scalars depend on. Every input is an `Input`."""
        found: dict[Scalar, None] = {}
        pending = list(outputs)
        while pending:
            x = pending.pop()
            if not isinstance(x, np.generic) and x not in found:
                found[x] = None
                pending += x.operands if isinstance(x, Operation) else ()
        operations = sorted((x for x in found if isinstance(x, Operation)), key=lambda x: x.serial)
        return cls([x for x in found if isinstance(x, Input)], operations, outputs)

    @property
    def width(self) -> int:
        """How many typed slots it takes to hold the inputs, and afterwards the outputs."""
        inputs, outputs = (Counter(x.dtype for x in side) for side in (self.inputs, self.outputs))
        return (inputs | outputs).total()

    def parts(self, count: int) -> list["Program"]:
        """The operations as so many programs of equal length, to be run one after another."""
        parts: list[Program] = []
        needed = {x for x in self.outputs if isinstance(x, Operation)}
        length = len(self.operations)
        for i in reversed(range(count)):
            own = self.operations[i * length // count : (i + 1) * length // count]
            read = dict.fromkeys(
                y for x in own for y in x.operands if not isinstance(y, np.generic)
            )
            made = set(own)
            inputs = [x for x in read if x not in made]
            parts.append(Program(inputs, own, [x for x in own if x in needed]))
            needed.update(x for x in inputs if isinstance(x, Operation))
        return parts[::-1]

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        values = dict(zip(self.inputs, inputs, strict=True))
        for x in self.operations:
            values[x] = x.primitive.bind(*values_of(x.operands, values), **x.params)
        return values_of(self.outputs, values)


def values_of(scalars: Iterable[Scalar], known: Mapping[Scalar, Any]) -> list[Any]:
    """The arrays for some scalars, each of which is a constant or is known."""
    return [np.asarray(x) if isinstance(x, np.generic) else known[x] for x in scalars]
