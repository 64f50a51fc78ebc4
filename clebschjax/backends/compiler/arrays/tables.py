"""A small array is a NumPy array of numbers, which end up in registers.

A large one is a `Table`, whose entries are found only when they are read. That serves arrays in
memory, rearrangements of them, and whatever is computed entry by entry from inputs and constants.
"""

from collections.abc import Callable, Iterable, Sequence
from math import prod

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.divisions import is_long
from clebschjax.backends.compiler.arrays.positions import Index, Shape, known
from clebschjax.backends.compiler.graph import BOOL, MAX_NODES, Graph, Node, Region, Unsupported
from clebschjax.backends.compiler.numbers import Number

# Up to FEW entries are picked from by one comparison each, in place of a copy to memory. Up to MANY
# are copied one by one, in place of a loop. Both are round numbers that trade code for accesses.
FEW, MANY = 16, 256
# A read takes several of Python's 1,000 frames for each table in a row that it goes through.
_DEEPEST = 64


class Table:
    """An array that is read entry by entry, or else `whole` if that is given and quicker.

    Attributes:
        depth: How many tables in a row its entries are found through.
        home: The outermost region in which it can be read, or None if that is anywhere.
        is_local: Whether it is read from a local buffer.
        is_of_lattice: Whether that is laid out for wide loops.
        work: How many operations in a row reading an entry takes.
    """

    def __init__(
        self,
        shape: Shape,
        at: Callable[[Index], Number],
        whole: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self.shape, self.size, self.at, self._whole = shape, prod(shape), at, whole
        self.depth, self.is_local, self.is_of_lattice, self.work = 0, False, False, 0
        self.home: Region | None = None

    def whole(self) -> np.ndarray:
        require_unrollable(self.shape)
        if self._whole is not None:
            return self._whole()
        return filled(self.shape, map(self.at, np.ndindex(self.shape)))


class Derived(Table):
    """A table that is found from other arrays, which are all that it depends on.

    It keeps what has been read, since the ways to its sources may double with each table between.
    """

    def __init__(
        self,
        sources: Sequence["Value"],
        shape: Shape,
        at: Callable[[Index], Number],
        whole: Callable[[], np.ndarray] | None = None,
    ) -> None:
        super().__init__(shape, self._entry, whole)
        tables = [x for x in sources if isinstance(x, Table)]
        self.depth = 1 + max((x.depth for x in tables), default=0)
        self.home, self.is_local = home_of(sources), any(x.is_local for x in tables)
        self.is_of_lattice = any(x.is_of_lattice for x in tables)
        self.work = max((x.work for x in tables), default=0)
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


Value = np.ndarray | Table


def always(graph: Graph) -> Node:
    return graph.constant(True, BOOL)


def is_local(array: Value) -> bool:
    return isinstance(array, Table) and array.is_local


def home_of(arrays: Iterable[Value]) -> Region | None:
    """The outermost region that has all these arrays, or None if any has."""
    homes: set[Region | None] = set()
    for array in arrays:
        if isinstance(array, Table):
            homes.add(array.home)
        else:
            homes.update(part.region for x in distinct(array).flat for part in numbers.parts(x))
    return max(filter(None, homes), key=lambda x: x.depth, default=None)


def distinct(array: np.ndarray) -> np.ndarray:
    """An array with one entry on each axis along which it repeats."""
    return array[(*(slice(None if step else 1) for step in array.strides), ...)]


def is_unrollable(shape: Shape) -> bool:
    """Whether a graph has room for eight operations on each entry."""
    return prod(shape) <= MAX_NODES // 8


def require_unrollable(shape: Shape) -> Shape:
    if not is_unrollable(shape):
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


def each(function: Callable[..., Number], *arrays: Value) -> Value:
    """Apply a function to the entries of arrays that broadcast together."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if any(isinstance(x, Table) for x in arrays) and all(map(is_lazy, arrays)):
        return lazily(function, shape, arrays)
    # Along an axis on which all operands repeat, the function is applied once.
    spread = [np.broadcast_to(whole(x), shape) if x.shape != shape else whole(x) for x in arrays]
    once = [slice(None if any(x.strides[k] for x in spread) else 1) for k in range(len(shape))]
    operands = [x[(*once, ...)] for x in spread]
    result = filled(operands[0].shape, map(function, *(x.flat for x in operands)))
    return result if result.shape == shape else np.broadcast_to(result, shape)


def is_lazy(array: Value) -> bool:
    """Whether an array repeats a few numbers, or is a large table that may be read later.

    A local buffer may have changed by then, so it is read at once unless it is long. The edge of a
    lattice is short, but is read in the loop over all sites.
    """
    if isinstance(array, Table):
        may_wait = array.is_of_lattice or not array.is_local
        is_large = array.size > FEW if may_wait else is_long(array.shape)
        return is_large and array.depth < _DEEPEST
    return 0 < distinct(array).size <= FEW


def lazily(function: Callable[..., Number], shape: Shape, arrays: Sequence[Value]) -> Table:
    """`each`, for the entries that are read."""

    def at(index: Index) -> Number:
        def own(array: Value) -> Index:
            return [i if n == m else 0 for i, n, m in zip(index, array.shape, shape, strict=False)]

        return function(*(read(array, own(array)) for array in arrays))

    table = Derived(arrays, shape, at, lambda: whole(each(function, *map(whole, arrays))))
    table.work += 1
    return table
