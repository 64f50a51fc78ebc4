"""Arrays in buffers: inputs, constants, what is updated in place, and the results of loops."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler.arrays.divisions import Division, is_long
from clebschjax.backends.compiler.arrays.layouts import Planes, Rows, Turns, layout_of, turns_of
from clebschjax.backends.compiler.arrays.passes import store_each
from clebschjax.backends.compiler.arrays.positions import (
    Index,
    Shape,
    along_lanes,
    separated,
    shifted,
)
from clebschjax.backends.compiler.arrays.recall import recalled
from clebschjax.backends.compiler.arrays.tables import (
    FEW,
    MANY,
    Derived,
    Table,
    Value,
    always,
    distinct,
    filled,
    home_of,
    read,
    unrolled,
    whole,
)
from clebschjax.backends.compiler.graph import INDEX, Buffer, Graph, Node, Store, Unsupported
from clebschjax.backends.compiler.numbers import Number

Entries = Iterable[tuple[Index, Number]]


class Stored(Table):
    """The present content of a buffer."""

    def __init__(
        self, graph: Graph, buffer: Buffer, shape: Shape, dtype: np.dtype, layout: Rows | Planes
    ) -> None:
        super().__init__(shape, self._load)
        self.graph, self.buffer, self.dtype, self.layout = graph, buffer, dtype, layout
        self.is_local, self.is_of_lattice = buffer.kind == "local", isinstance(layout, Planes)
        self.home = graph.region if self.is_local else None
        self._version, self._scope = buffer.version, graph.scope
        self._copy: Value | None = None

    @classmethod
    def empty(cls, graph: Graph, shape: Shape, dtype: np.dtype, *role: Any) -> "Stored":
        """A local buffer, or one whose `role` is its kind and its source."""
        kind, source = role or ("local", None)
        parts, region = numbers.count_parts(dtype), graph.region if kind == "local" else graph.root
        layout = layout_of(graph, shape, parts) if kind == "local" else Rows(shape, parts)
        if layout.size > np.iinfo(INDEX).max:
            raise Unsupported(f"an array of {prod(shape):,} entries")
        buffer = Buffer(kind, numbers.part_type(dtype), layout.size, region, source)
        return cls(graph, buffer, shape, dtype, layout)

    @property
    def is_writable(self) -> bool:
        current = self._version == self.buffer.version
        return self.buffer.kind == "local" and current and self._scope is self.graph.scope

    def release(self) -> None:
        """Give up the buffer. The array stays readable, by a copy that vanishes if it is not."""
        is_small = self.size <= MANY and not is_long(self.shape)
        self._copy = self.whole() if is_small else copied(self.graph, self, self.dtype)
        self.graph.renew(self.buffer)

    def renewed(self) -> "Stored":
        """What the buffer holds now."""
        return Stored(self.graph, self.buffer, self.shape, self.dtype, self.layout)

    def write(self, entries: Entries, mask: Node | None = None) -> None:
        for store in self._stores(entries, mask):
            self.graph.store(store)

    def write_each(
        self,
        cover: Sequence[Turns],
        entries: Callable[[Iterator[Index]], Entries],
        mask: Node | None = None,
    ) -> None:
        """Write the entries of every turn of some loops, which must not read this buffer."""
        store_each(self.graph, cover, lambda indices: self._stores(entries(indices), mask))

    def fill(self, array: Value, mask: Node | None = None, corner: Index = ()) -> "Stored":
        """Copy an array into the buffer, or into its window that starts at a corner."""
        shape, corner = array.shape, corner or [0] * len(self.shape)

        def entries(indices: Iterable[Index]) -> Entries:
            return [(list(map(shifted, corner, index)), read(array, index)) for index in indices]

        is_large = is_long(shape) or array.size > (FEW if self.buffer.kind == "output" else MANY)
        # A loop needs distinct nodes in memory first, which pays only if each serves several times.
        if is_large and (isinstance(array, Table) or 4 * distinct(array).size <= array.size):
            array = addressable(self.graph, array, self.dtype)
            if is_long(shape) and (self.is_local or self.graph.sites):
                cover = turns_of(self.graph, shape, joining=True)
            else:
                division = Division(shape, FEW)
                cover = [Turns(division.counts, division.indices)]
            self.write_each(cover, entries, mask)
        else:
            array = unrolled(array)
            self.write(entries(np.ndindex(shape)), mask)
        return self.renewed()

    def _stores(self, entries: Entries, mask: Node | None) -> list[Store]:
        groups: dict[Node, dict[int, Node]] = {}
        for index, value in entries:
            start, offset = self._place(index)
            for k, part in enumerate(numbers.parts(value)):
                groups.setdefault(start, {})[offset + k * self.layout.part] = part
        return [Store(self.buffer, *group, mask or always(self.graph)) for group in groups.items()]

    def _load(self, index: Index) -> Number:
        if self._version != self.buffer.version:
            if self._copy is None:
                raise Unsupported(f"reading an array of shape {self.shape} after updating it")
            return read(self._copy, index)
        start, offset = self._place(index)
        count = numbers.count_parts(self.dtype)
        if self.buffer.kind == "constant" and start.op == "constant":
            return numbers.constant(self.graph, self.buffer.source[offset // count], self.dtype)
        offsets = (offset + k * self.layout.part for k in range(count))
        return numbers.joined([recalled(self.graph, self.buffer, start, x) for x in offsets])

    def _place(self, index: Index) -> tuple[Node, int]:
        """A position in the buffer, as the part that is computed and the part that is known."""
        graph, key = self.graph, (self.layout, *index)
        if key in graph.built and graph.built[key][0].region.is_open:
            return graph.built[key]
        start, offset = separated(self.layout.place(index))
        if not isinstance(start, Node):
            return graph.constant(0, INDEX), offset
        if graph.sites is not None and start.region.is_wide:
            start, shift = along_lanes(start, graph.sites.lanes)
            graph.built[key] = start, (offset := offset + shift)
        return start, offset


def copied(graph: Graph, array: Value, dtype: np.dtype) -> Stored:
    return Stored.empty(graph, array.shape, dtype).fill(array)


def settled(graph: Graph, table: Table, dtype: np.dtype) -> Stored:
    """A table that is computed once, outside any loop in which it stays the same."""
    with beside(graph, [table]):
        return copied(graph, table, dtype)


@contextmanager
def beside(graph: Graph, arrays: Iterable[Value]) -> Iterator[None]:
    """Build in the outermost region that has these arrays. Only it may update what is built."""
    here, scope = graph.region, graph.scope
    with graph.within(home_of(arrays) or graph.root):
        graph.scope = scope if graph.region is here else object()
        yield
    graph.scope = scope


def writable(graph: Graph, array: Value, dtype: np.dtype) -> Stored:
    """The array in a buffer that may be changed. That is its own if it has one."""
    if isinstance(array, Stored) and array.is_writable:
        array.release()
        return array.renewed()
    return copied(graph, array, dtype)


def from_constant(graph: Graph, value: Any, dtype: np.dtype) -> Value:
    data = np.asarray(value, numbers.checked_type(dtype))
    if data.size <= FEW:
        return filled(data.shape, (numbers.constant(graph, x, dtype) for x in data.flat))

    def entries() -> np.ndarray:
        bits = np.ascontiguousarray(data).ravel().view(f"V{dtype.itemsize}")
        values, places = np.unique(bits, return_inverse=True)
        nodes = (numbers.constant(graph, x, dtype) for x in values.view(dtype))
        return filled(values.shape, nodes)[places].reshape(data.shape)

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
    table = _in_memory(graph, unrolled(distinct(array)), dtype)

    def at(index: Index) -> Number:
        return read(table, [i if n > 1 else 0 for i, n in zip(index, table.shape, strict=True)])

    return Derived([table], array.shape, at)


def addressable(graph: Graph, array: Value, dtype: np.dtype) -> Value:
    """An array that becomes `indexable` when it is read, along the axes that then need it."""
    if isinstance(array, Table) or distinct(array).size <= FEW:
        return array

    def at(index: Index) -> Number:
        axes = [axis for axis, i in enumerate(index) if isinstance(i, Node)]
        return read(indexable(graph, array, dtype, axes), index)

    return Derived([array], array.shape, at, lambda: whole(array))


def _in_memory(graph: Graph, array: np.ndarray, dtype: np.dtype) -> Value:
    nodes: Sequence[Node] = [part for x in array.flat for part in numbers.parts(x)]
    if all(node.op == "constant" for node in nodes):
        data = np.array([node.detail for node in nodes]).view(dtype)
        return from_constant(graph, data.reshape(array.shape), dtype)
    # The copy is made where its entries are, which may be outside the loop that reads it.
    key = array.shape, *nodes
    if key not in graph.built or not graph.built[key].home.is_open:
        with graph.earliest(nodes):
            graph.built[key] = copied(graph, array, dtype)
    return graph.built[key]
