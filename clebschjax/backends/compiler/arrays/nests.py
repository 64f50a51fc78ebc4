"""Loops over the long axes of arrays. The short axes are written out within them.

An operation joins the loops of the one before it if they are as long, and if it needs only what the
same turn has computed. It then takes that from registers. A result that nothing else reads is never
stored, since a buffer without loads is dropped.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from math import prod

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.positions import Index, Position, Shape, shifted
from clebschjax.backends.compiler.graph import INDEX, Buffer, Graph, Loop, Node, Store

LONG = 20
"""An axis of this length is worth a loop."""
BULKY = 160
"""A long array of this size passes through loops and branches in memory."""
HUGE = 1024
"""An array of more entries stays in memory wherever it can."""
_WIDEST_TURN, _NARROW_TURN, _LONGEST_STEP = 48, 16, 6

Stores = Callable[[Sequence[Node]], list[Store]]
Step = Callable[[Sequence[Node], list[Node]], Sequence[Node]]


def is_long(shape: Shape) -> bool:
    return prod(shape) > HUGE or (max(shape, default=0) >= LONG and all(shape))


def is_bulky(shape: Shape) -> bool:
    """Whether an array is better kept in memory than in registers. A vector is so sooner."""
    size = prod(shape)
    return is_long(shape) and (size >= BULKY or BULKY // 5 <= size == max(shape))


class Division:
    """The axes of a shape that get loops: the long ones, and more until a turn is narrow enough.

    Attributes:
        counts: The lengths of those axes.
        width: How many entries a turn covers.
    """

    def __init__(self, shape: Shape, widest: int = _WIDEST_TURN) -> None:
        rest, widest = sorted(range(len(shape)), key=shape.__getitem__), min(widest, HUGE)
        while rest and (shape[rest[-1]] >= LONG or prod(shape[k] for k in rest) > widest):
            # If even a short axis needs a loop, a wide turn would save little.
            widest = widest if shape[rest.pop()] >= LONG else min(widest, _NARROW_TURN)
        self._shape, self._looped = shape, [k for k in range(len(shape)) if k not in rest]
        self.counts = tuple(shape[k] for k in self._looped)
        self.width = prod(shape[k] for k in rest)
        self._step, self._offsets = 1, [0]

    def aligned(self, graph: Graph) -> "Division":
        """Take as many turns as an earlier loop did, so that the two can join.

        That suits an axis that is a flattened list of small vectors, or two such end to end.
        """
        if len(self.counts) != 1 or (length := self.counts[0]) < LONG:
            return self
        for count, halves in product(sorted(graph.counts), (1, 2)):
            step, left = divmod(length, count * halves)
            widest = _WIDEST_TURN if count <= HUGE else 2 * _WIDEST_TURN
            if not left and step <= _LONGEST_STEP and self.width * step * halves <= widest:
                self._offsets = [h * count * step + k for h in range(halves) for k in range(step)]
                self._step, self.counts = step, (count,)
                self.width *= len(self._offsets)
                return self
        graph.counts.add(length)
        return self

    def indices(self, counters: Index) -> Iterator[Index]:
        """The entries of one turn."""
        spans: list[Sequence[Position]] = list(map(range, self._shape))
        for axis, i in zip(self._looped, counters, strict=True):
            spans[axis] = [shifted(i, offset, self._step) for offset in self._offsets]
        return product(*spans)


def core_and_rim(shape: Shape, width: int) -> Iterator[tuple[Shape, Shape]]:
    """The corners and sizes of boxes that fill a shape: the ends of its long axes, and the rest."""
    start, sizes = [0] * len(shape), list(shape)
    for axis, length in enumerate(shape):
        if length >= LONG and length > 2 * width:
            for start[axis], sizes[axis] in (0, width), (length - width, width):
                yield tuple(start), tuple(sizes)
            start[axis], sizes[axis] = width, length - 2 * width
    yield tuple(start), tuple(sizes)


def counted(
    graph: Graph,
    count: int,
    body: Callable[[Node, list[Node]], Sequence[Node]],
    first: Sequence[Node],
) -> list[Node]:
    """Carry values through body(i, values), for i from 0 to below `count`."""

    def turn(state: list[Node]) -> list[Node]:
        state[0].detail = count
        return [s.add(state[0], 1), *body(state[0], state[1:])]

    start = [graph.constant(0, INDEX), *first]
    return graph.loop(start, lambda state: s.lt(state[0], count), turn)[1:]


def store_each(graph: Graph, counts: Shape, stores: Stores) -> None:
    """Make the stores of every turn, which go to one buffer and do not depend on each other."""
    for nest in _candidates(graph, counts):
        with nest.entered():
            wanted = stores(nest.counters)
            if nest.admits(wanted):
                nest.add(wanted)
                return


def fold(graph: Graph, counts: Shape, step: Step, first: Sequence[Node]) -> list[Node]:
    """Carry constants through step(counters, values) at every turn."""
    for nest in _candidates(graph, counts):
        with nest.entered():
            last = nest.carry(step, first)
        if last is not None:
            break
    assert last is not None
    return last


def recalled(graph: Graph, buffer: Buffer, start: Node, offset: int) -> Node:
    """An entry of a buffer, without a load if the present turn has written it."""
    nest: _Nest | None = graph.built.get(buffer)
    if nest is not None:
        if nest.loops[-1].body.is_open:
            if (node := nest.written.get((buffer, start, offset))) is not None:
                return node
            # This load comes too early. It stays in the loop, where nothing will use it.
            buffer.region = graph.region
        nest.is_finished = True
    return graph.load(buffer, start, offset)


def _candidates(graph: Graph, counts: Shape) -> Iterator["_Nest"]:
    """The loops that the region ends with if they may do, and then new ones."""
    last = graph.built.get(graph.region.effects[-1]) if graph.region.effects else None
    if last is not None and last.counts == counts and not last.is_finished:
        yield last
    yield _Nest(graph, counts)


class _Nest:
    """Counted loops, one within another. The graph finds them by the outermost and by a buffer.

    Attributes:
        written: What a turn stores for all members, by buffer and place.
        is_finished: Whether something needs all turns to be over, so that no more can join.
    """

    def __init__(self, graph: Graph, counts: Shape) -> None:
        self._graph, self.counts, self.is_finished = graph, counts, False
        self.written: dict[tuple[Buffer, Node, int], Node] = {}
        self.loops: list[Loop] = []
        self._build(counts)
        self.counters = [loop.carried[0] for loop in self.loops]
        graph.built[self.loops[0]] = self

    def _build(self, counts: Shape) -> list[Node]:
        if counts:
            counted(self._graph, counts[0], lambda *_: self._build(counts[1:]), [])
            loop = self._graph.region.effects[-1]
            assert isinstance(loop, Loop)
            self.loops.insert(0, loop)
        return []

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Go on with the innermost body. What is moved out of it comes before the loops."""
        graph, around = self._graph, []
        for loop in self.loops:
            around.append(graph.region)
            graph.region.effects.pop()
            graph.region, loop.test.is_open, loop.body.is_open = loop.body, True, True
        yield
        for loop, region in zip(self.loops, around, strict=True):
            region.effects.append(loop)
            loop.test.is_open = loop.body.is_open = False
        graph.region = around[0]

    def admits(self, stores: Sequence[Store]) -> bool:
        """Whether no turn reads or writes what these stores change in another."""
        buffer, depth = stores[0].buffer, self.loops[0].test.depth
        places = {(x.start, offset) for x in stores for offset in x.values}
        loads = (x for x in buffer.readers if x.region.depth >= depth)
        apart = all((x.args[0], x.detail[1]) in places for x in loads if self._holds(x))
        return apart and not self.is_finished and self._graph.built.get(buffer) is not self

    def _holds(self, node: Node) -> bool:
        region = node.region
        while region.parent is not None and region.owner is not self.loops[0]:
            region = region.parent
        return region.owner is self.loops[0]

    def add(self, stores: Sequence[Store]) -> None:
        for store in stores:
            self._graph.store(store)
            self._graph.built[store.buffer] = self
            if store.mask.op == "constant" and store.mask.detail:
                for offset, node in store.values.items():
                    self.written[store.buffer, store.start, offset] = node

    def carry(self, step: Step, first: Sequence[Node]) -> list[Node] | None:
        """The last values, unless the step needs all turns to be over."""
        graph, levels, values = self._graph, [], list(first)
        for loop in self.loops:
            values = [Node(graph, "carried", x.dtype, (x,), None, loop.test) for x in values]
            levels.append((loop, values))
        values = list(step(self.counters, values))
        if self.is_finished:
            return None
        for loop, carried in levels[::-1]:
            for node, onward in zip(carried, values, strict=True):
                node.args += (onward,)
            loop.carried += carried
            values = graph.exits(loop, carried)
        self.is_finished = True
        return values
