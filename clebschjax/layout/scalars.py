"""Expressions in scalars, from which zeros, ones and repeated terms drop out as they are built."""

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
    """A primitive applied to scalars."""

    primitive: Primitive
    operands: tuple["Scalar", ...]
    dtype: np.dtype
    params: Mapping[str, Any]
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
            self._known[key] = Operation(primitive, tuple(operands), np.dtype(dtype), params)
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


class Program:
    """The inputs and operations that some scalars depend on, in an order that can be run."""

    def __init__(self, outputs: Sequence[Scalar]) -> None:
        self.outputs = outputs
        self.inputs: list[Input] = []
        self.operations: list[Operation] = []
        seen = set()
        pending = [(x, False) for x in reversed(outputs)]
        while pending:
            x, ready = pending.pop()
            if isinstance(x, Operation) and ready:
                self.operations.append(x)
            elif not isinstance(x, np.generic) and x not in seen:
                seen.add(x)
                if isinstance(x, Input):
                    self.inputs.append(x)
                else:
                    pending += [(x, True), *((y, False) for y in reversed(x.operands))]

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        values: dict[Scalar, Any] = dict(zip(self.inputs, inputs, strict=True))

        def value(x: Scalar) -> Any:
            return np.asarray(x) if isinstance(x, np.generic) else values[x]

        for x in self.operations:
            values[x] = x.primitive.bind(*map(value, x.operands), **x.params)
        return [value(x) for x in self.outputs]
