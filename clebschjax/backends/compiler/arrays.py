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
HUGE = 1024
"""An array of more entries stays in memory wherever it can."""
# Reading through more tables in a row could exhaust Python's stack.
_DEEPEST = 64


class Table:
    """An array that is read entry by entry, or else `whole` if that is given and quicker.

    Attributes:
        depth: How many tables in a row its entries are found through.
    """

    def __init__(
        self,
        shape: Shape,
        at: Callable[[Index], Number],
        whole: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self.shape, self.size, self.at, self._whole = shape, prod(shape), at, whole
        self.depth = 0

    def whole(self) -> np.ndarray:
        require_unrollable(self.shape)
        if self._whole is not None:
            return self._whole()
        return filled(self.shape, map(self.at, np.ndindex(self.shape)))


class Derived(Table):
    """A table that is computed from arrays that are `is_lazy`.

    It keeps what has been read, since the ways to its sources may double with each table between.
    """

    def __init__(
        self,
        sources: Iterable["Value"],
        shape: Shape,
        at: Callable[[Index], Number],
        whole: Callable[[], np.ndarray] | None = None,
    ) -> None:
        super().__init__(shape, self._entry, whole)
        self.depth = 1 + max((x.depth for x in sources if isinstance(x, Table)), default=0)
        self._find = at
        self._entries: dict[tuple[int | Node, ...], Number] = {}
        self._all: np.ndarray | None = None

    def whole(self) -> np.ndarray:
        if self._all is None or not all(map(_is_in_reach, self._all.flat)):
            self._all = super().whole()
        return self._all

    def _entry(self, index: Index) -> Number:
        key = tuple(index)
        if key not in self._entries or not _is_in_reach(self._entries[key]):
            self._entries[key] = self._find(index)
        return self._entries[key]


def _is_in_reach(x: Number) -> bool:
    return all(part.region.is_open for part in numbers.parts(x))


class Stored(Table):
    """The present content of a buffer."""

    def __init__(self, graph: Graph, buffer: Buffer, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(shape, self._load)
        self.graph, self.buffer, self.dtype = graph, buffer, dtype
        self._version, self._scope = buffer.version, graph.scope
        self._copy: Value | None = None

    @classmethod
    def empty(cls, graph: Graph, shape: Shape, dtype: np.dtype, *role: Any) -> "Stored":
        """A local buffer, or one whose `role` is its kind and its source."""
        kind, source = role or ("local", None)
        size = prod(shape) * numbers.count_parts(dtype)
        region = graph.region if kind == "local" else graph.root
        buffer = Buffer(kind, numbers.part_type(dtype), size, region, source)
        return cls(graph, buffer, shape, dtype)

    @property
    def is_writable(self) -> bool:
        current = self._version == self.buffer.version
        return self.buffer.kind == "local" and current and self._scope is self.graph.scope

    def release(self) -> None:
        """Give up the buffer. The array stays readable, by a copy that vanishes if it is not."""
        if self.size <= MANY:
            self._copy = self.whole()
        else:
            self._copy = Stored.empty(self.graph, self.shape, self.dtype).fill(self)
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
        """Copy an array into the buffer, in loops over the axes that need not be written out."""

        def copy(outer: tuple[Node, ...]) -> list[Node]:
            rest = self.shape[len(outer) :]
            if prod(rest) > FEW and (isinstance(array, Table) or not array.strides[len(outer)]):
                self.graph.renew(self.buffer)
                return counted(self.graph, rest[0], lambda i, _: copy((*outer, i)), [])
            indices = ((*outer, *j) for j in np.ndindex(require_unrollable(rest)))
            self.write([(index, read(array, index)) for index in indices], mask)
            return []

        if array.size <= (FEW if self.buffer.kind == "output" else MANY):
            self.write(np.ndenumerate(whole(array)), mask)
        else:
            copy(())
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


def shifted(i: int | Node, offset: int | Node) -> int | Node:
    if isinstance(i, Node) or isinstance(offset, Node):
        return known(s.add(i, offset))
    return i + offset


def require_unrollable(shape: Shape) -> Shape:
    if prod(shape) > MAX_NODES // 8:
        raise Unsupported(f"the size of an array of shape {shape}")
    return shape


def filled(shape: Shape, entries: Iterable[Number]) -> np.ndarray:
    return np.fromiter(entries, object, prod(require_unrollable(shape))).reshape(shape)


def whole(array: Value) -> np.ndarray:
    return array.whole() if isinstance(array, Table) else array


def unrolled(array: Value) -> np.ndarray:
    """`whole`, for a caller that will visit each entry, even of a large array that repeats."""
    require_unrollable(array.shape)
    return whole(array)


def from_constant(graph: Graph, value: Any, dtype: np.dtype) -> Value:
    data = np.asarray(value, numbers.checked_type(dtype))
    if data.size <= FEW:
        return filled(data.shape, (numbers.constant(graph, x, dtype) for x in data.flat))

    def entries() -> np.ndarray:
        bits = np.ascontiguousarray(data).ravel().view(f"V{dtype.itemsize}")
        distinct, places = np.unique(bits, return_inverse=True)
        nodes = (numbers.constant(graph, x, dtype) for x in distinct.view(dtype))
        return filled(distinct.shape, nodes)[places].reshape(data.shape)

    key = data.shape, dtype, data.tobytes()
    if key not in graph.built:
        stored = Stored.empty(graph, data.shape, dtype, "constant", data.ravel())
        graph.built[key] = Table(data.shape, stored.at, entries)
    return graph.built[key]


def indexable(graph: Graph, array: Value, dtype: np.dtype, axes: Iterable[int]) -> Value:
    """An array in the form in which to `read` it at computed positions along these axes."""
    if isinstance(array, Table):
        return array
    if prod(array.shape[axis] for axis in axes if array.strides[axis]) <= FEW:
        return array
    nodes = [part for x in unrolled(array).flat for part in numbers.parts(x)]
    if all(node.op == "constant" for node in nodes):
        data = np.array([node.detail for node in nodes]).view(dtype)
        return from_constant(graph, data.reshape(array.shape), dtype)
    # The copy is made where its entries are, which may be outside the loop that reads it.
    key = array.shape, *nodes
    if key not in graph.built or not graph.built[key][0].is_open:
        with graph.earliest(nodes):
            graph.built[key] = graph.region, Stored.empty(graph, array.shape, dtype).fill(array)
    return graph.built[key][1]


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
    """Whether an array repeats a few numbers, or is a large table that may be read later.

    A local buffer may have changed by then, so it is read at once unless it is huge.
    """
    if isinstance(array, Table):
        changes = isinstance(array, Stored) and array.buffer.kind == "local"
        return array.size > (HUGE if changes else FEW) and array.depth < _DEEPEST
    return (
        0
        < prod(n for n, step in zip(array.shape, array.strides, strict=True) if step or not n)
        <= FEW
    )


def _lazily(function: Callable[..., Number], shape: Shape, arrays: Sequence[Value]) -> Table:
    def at(index: Index) -> Number:
        def own(array: Value) -> Index:
            return [i if n > 1 else 0 for i, n in zip(index, array.shape, strict=False)]

        return function(*(read(array, own(array)) for array in arrays))

    return Derived(arrays, shape, at, lambda: whole(each(function, *map(whole, arrays))))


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
