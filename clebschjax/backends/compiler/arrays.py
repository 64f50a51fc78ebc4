"""Arrays in a kernel. A small one is a NumPy array of numbers, which end up in registers.

A large one is a `Table`, whose entries are found only when they are read. That serves inputs,
constants and whatever is computed from them entry by entry, and arrays that are updated in place.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.graph import (
    BOOL,
    INDEX,
    MAX_NODES,
    Buffer,
    Graph,
    Node,
    Store,
    Unsupported,
)
from clebschjax.backends.compiler.numbers import Number

Shape = tuple[int, ...]
Index = Sequence[int | Node]
"""A position within bounds. Its nodes are of type `INDEX`."""

FEW, MANY = 16, 256
"""Up to `FEW` entries are picked from by comparisons. Over `MANY` are not written out unasked."""


class Table:
    """An array that is read entry by entry, or else `whole` if that is given and quicker."""

    def __init__(
        self,
        shape: Shape,
        at: Callable[[Index], Number],
        whole: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self.shape, self.size, self.at, self._whole = shape, prod(shape), at, whole

    def whole(self) -> np.ndarray:
        require_unrollable(self.shape)
        if self._whole is not None:
            return self._whole()
        return filled(self.shape, map(self.at, np.ndindex(self.shape)))


class Stored(Table):
    """The present content of a buffer."""

    def __init__(self, graph: Graph, buffer: Buffer, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(shape, self._load)
        self.graph, self.buffer, self.dtype = graph, buffer, dtype
        self._version, self._scope = buffer.version, graph.scope
        self._copy: np.ndarray | None = None

    @classmethod
    def empty(cls, graph: Graph, shape: Shape, dtype: np.dtype, *role: Any) -> "Stored":
        """A local buffer, or one whose `role` is its kind and its source."""
        kind, source = role or ("local", None)
        size = prod(shape) * numbers.count_parts(dtype)
        if size > np.iinfo(INDEX).max:
            raise Unsupported(f"an array of {size:,} entries")
        buffer = Buffer(kind, numbers.part_type(dtype), size, graph.region, source)
        return cls(graph, buffer, shape, dtype)

    @property
    def is_writable(self) -> bool:
        current = self._version == self.buffer.version
        return self.buffer.kind == "local" and current and self._scope is self.graph.scope

    def release(self) -> None:
        """Give up the buffer. A small array stays readable, by loads that vanish if it is not."""
        if self.size <= MANY:
            self._copy = self.whole()
        self.graph.renew(self.buffer)

    def renewed(self) -> "Stored":
        """What the buffer holds now."""
        return Stored(self.graph, self.buffer, self.shape, self.dtype)

    def write(self, entries: Iterable[tuple[Index, Number]], mask: Node | None = None) -> None:
        groups: dict[Node, dict[int, Node]] = {}
        for index, value in entries:
            start, offset = self._place(index)
            groups.setdefault(start, {}).update(enumerate(numbers.parts(value), offset))
        for start, values in groups.items():
            self.graph.store(Store(self.buffer, start, values, mask or always(self.graph)))

    def fill(self, array: "Value", mask: Node | None = None) -> "Stored":
        """Copy an array into the buffer, in a loop over its rows if they need not be written out."""
        if array.size <= MANY or not (isinstance(array, Table) or array.strides[0] == 0):
            self.write(np.ndenumerate(whole(array)), mask)
            return self.renewed()

        def copy_row(i: Node, _: Any) -> list[Node]:
            rest = np.ndindex(require_unrollable(self.shape[1:]))
            self.write([((i, *j), read(array, (i, *j))) for j in rest], mask)
            return []

        self.graph.renew(self.buffer)
        counted(self.graph, self.shape[0], copy_row, [])
        return self.renewed()

    def _load(self, index: Index) -> Number:
        if self._version != self.buffer.version:
            if self._copy is None:
                raise Unsupported(f"reading an array of shape {self.shape} after updating it")
            return read(self._copy, index)
        start, offset = self._place(index)
        count = numbers.count_parts(self.dtype)
        if self.buffer.kind == "constant" and start.op == "constant":
            return numbers.constant(self.graph, self.buffer.source[offset // count], self.dtype)
        nodes = [self.graph.load(self.buffer, start, offset + k) for k in range(count)]
        return numbers.joined(nodes)

    def _place(self, index: Index) -> tuple[Node, int]:
        """A position in the buffer, as the part that is computed and the part that is known."""
        start, offset = self.graph.constant(0, INDEX), 0
        for i, stride in zip(index, self._strides, strict=True):
            if isinstance(i := known(i), Node):
                start = s.add(start, s.mul(i, stride))
            else:
                offset += i * stride
        return start, offset

    @cached_property
    def _strides(self) -> list[int]:
        count = numbers.count_parts(self.dtype)
        return [count * prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]


Value = np.ndarray | Table


def always(graph: Graph) -> Node:
    return graph.constant(True, BOOL)


def known(i: int | Node) -> int | Node:
    """An index as a Python integer, if it is constant."""
    return int(i.detail) if isinstance(i, Node) and i.op == "constant" else i


def shifted(i: int | Node, offset: int) -> int | Node:
    return known(s.add(i, offset)) if isinstance(i, Node) else i + offset


def require_unrollable(shape: Shape) -> Shape:
    if prod(shape) > MAX_NODES // 8:
        raise Unsupported(f"the size of an array of shape {shape}")
    return shape


def filled(shape: Shape, entries: Iterable[Number]) -> np.ndarray:
    return np.fromiter(entries, object, prod(require_unrollable(shape))).reshape(shape)


def whole(array: Value) -> np.ndarray:
    return array.whole() if isinstance(array, Table) else array


def from_constant(graph: Graph, value: Any, dtype: np.dtype) -> Value:
    data = np.asarray(value, numbers.checked_type(dtype))
    if data.size <= FEW:
        return filled(data.shape, (numbers.constant(graph, x, dtype) for x in data.flat))

    def entries() -> np.ndarray:
        bits = np.ascontiguousarray(data).ravel().view(f"V{dtype.itemsize}")
        distinct, places = np.unique(bits, return_inverse=True)
        nodes = (numbers.constant(graph, x, dtype) for x in distinct.view(dtype))
        return filled(distinct.shape, nodes)[places].reshape(data.shape)

    stored = Stored.empty(graph, data.shape, dtype, "constant", data.ravel())
    return Table(data.shape, stored.at, entries)


def indexable(graph: Graph, array: Value, dtype: np.dtype, axes: Iterable[int]) -> Value:
    """An array in the form in which to `read` it at computed positions along these axes."""
    if isinstance(array, Table):
        return array
    if prod(array.shape[axis] for axis in axes if array.strides[axis]) <= FEW:
        return array
    nodes = [part for x in array.flat for part in numbers.parts(x)]
    if all(node.op == "constant" for node in nodes):
        data = np.array([node.detail for node in nodes]).view(dtype)
        return from_constant(graph, data.reshape(array.shape), dtype)
    # The copy is made where its entries are, which may be outside the loop that reads it.
    with graph.earliest(nodes):
        return Stored.empty(graph, array.shape, dtype).fill(array)


def read(array: Value, index: Index) -> Number:
    if isinstance(array, Table):
        return array.at(index)
    if not len(index):
        return array[()]
    first, *rest = index
    if not isinstance(first := known(first), Node) or not array.strides[0]:
        return read(array[0 if isinstance(first, Node) else first, ...], rest)
    entry = read(array[0, ...], rest)
    for i in range(1, len(array)):
        entry = numbers.select(s.eq(first, i), read(array[i, ...], rest), entry)
    return entry


def writable(graph: Graph, array: Value, dtype: np.dtype) -> Stored:
    """The array in a buffer that may be changed. That is its own if it has one."""
    if isinstance(array, Stored) and array.is_writable:
        array.release()
        return array.renewed()
    return Stored.empty(graph, array.shape, dtype).fill(array)


def each(function: Callable[..., Number], *arrays: Value) -> Value:
    """Apply a function to the entries of arrays that broadcast together."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if any(isinstance(x, Table) for x in arrays) and all(map(is_lazy, arrays)):
        return _lazily(function, shape, arrays)
    # Along an axis on which all operands repeat, the function is applied once.
    spread = [np.broadcast_to(whole(x), shape) if x.shape != shape else whole(x) for x in arrays]
    once = [slice(None if any(x.strides[k] for x in spread) else 1) for k in range(len(shape))]
    distinct = [x[(*once, ...)] for x in spread]
    result = filled(distinct[0].shape, map(function, *(x.flat for x in distinct)))
    return result if result.shape == shape else np.broadcast_to(result, shape)


def is_lazy(array: Value) -> bool:
    """Whether an array is one number, or a large table that cannot change."""
    if isinstance(array, Table):
        changes = isinstance(array, Stored) and array.buffer.kind == "local"
        return array.size > FEW and not changes
    return array.size == 1 or (array.size > 1 and not any(array.strides))


def _lazily(function: Callable[..., Number], shape: Shape, arrays: Sequence[Value]) -> Table:
    def at(index: Index) -> Number:
        def own(array: Value) -> Index:
            return [i if n > 1 else 0 for i, n in zip(index, array.shape, strict=False)]

        return function(*(read(array, own(array)) for array in arrays))

    return Table(shape, at, lambda: whole(each(function, *map(whole, arrays))))


def counted(
    graph: Graph,
    count: int,
    body: Callable[[Node, list[Node]], Sequence[Node]],
    first: Sequence[Node],
) -> list[Node]:
    """Carry values through body(i, values), for i from 0 to below `count`."""
    return graph.loop(
        [graph.constant(0, INDEX), *first],
        lambda state: s.lt(state[0], count),
        lambda state: [s.add(state[0], 1), *body(state[0], state[1:])],
    )[1:]
