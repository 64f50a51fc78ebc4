"""The loops of one pass over long arrays, and the tests of what may join them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.layouts import Turns
from clebschjax.backends.compiler.arrays.positions import Index, Position, Shape, clamped, ramp
from clebschjax.backends.compiler.arrays.recall import Written
from clebschjax.backends.compiler.arrays.tables import always
from clebschjax.backends.compiler.graph import (
    INDEX,
    Buffer,
    Effect,
    Fence,
    Graph,
    Loop,
    Node,
    Store,
)
from clebschjax.core.arrays import ceil_div

# Threads share a wide loop in chunks of at least so many turns, and in at most so many chunks. Each
# costs a call and a vector of partial sums, but too few would leave cores idle.
CHUNK, _MOST_CHUNKS = 256, 128

Stores = Callable[[Iterator[Index]], list[Store]]
Terms = Callable[[Iterator[Index]], Sequence[Node]]
Merge = Callable[[Sequence[Node], Sequence[Node]], Sequence[Node]]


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


class _Reopened:
    """A finished loop in whose body the graph builds again. Meanwhile it is out of its region.

    Attributes:
        following: The effects that came after the loop, which are taken out with it.
    """

    def __init__(self, graph: Graph, loop: Loop) -> None:
        self._loop, self._effects = loop, graph.region.effects
        self.following: list[Effect] = []
        while (effect := self._effects.pop()) is not loop:
            self.following.insert(0, effect)
        self._old_place = len(self._effects)
        loop.test.is_open = loop.body.is_open = True
        graph.region = loop.body

    def has_hoisted(self) -> bool:
        """Whether extending the body has added effects to the region around the loop."""
        return len(self._effects) > self._old_place

    def close(self, after_hoisted: bool) -> None:
        place = len(self._effects) if after_hoisted else self._old_place
        self._effects[place:place] = [self._loop, *self.following]
        self._loop.test.is_open = self._loop.body.is_open = False


class Nest:
    """Counted loops, one within another. The graph finds them by the outermost.

    What joins them is done before the stores that have followed them, and so must not need those.
    """

    def __init__(self, graph: Graph, counts: Shape) -> None:
        self._graph, self.counts, self._first = graph, counts, graph.size
        self._buffers: set[Buffer] = set()
        self._turn: Node | None = None
        self._used = always(graph)
        self.loops: list[Loop] = []
        self._results: set[Node] = set()
        self._ready: set[Node] = set()
        self._counters = self._build()
        graph.built[self.loops[0]] = self

    def _build(self) -> list[Position]:
        def level(counts: Shape) -> list[Node]:
            if counts:
                counted(self._graph, counts[0], lambda *_: level(counts[1:]), [])
                self._note_loop()
            return []

        level(self.counts)
        return [loop.carried[0] for loop in self.loops]

    def _note_loop(self) -> None:
        loop = self._graph.region.effects[-1]
        assert isinstance(loop, Loop)
        self.loops.insert(0, loop)

    def store(self, stores: Stores, turns: Turns) -> Written | None:
        """Add the stores of a turn, unless it is not for these loops."""
        with self._entered():
            wanted = stores(turns.indices(self._counters))
            buffer = wanted[0].buffer
            operands = [x for y in wanted for x in (y.start, y.mask, *y.values.values())]
            if not (self._admits(wanted) and self._is_ready([*operands, *buffer.readers])):
                return None
            for store in wanted:
                self._graph.store(replace(store, mask=s.both(store.mask, self._used)))
        sure = (x for x in wanted if x.mask.op == "constant" and x.mask.detail)
        entries = {(x.start, offset): node for x in sure for offset, node in x.values.items()}
        written = Written(entries, self.loops[-1].body, buffer.version, self._turn)
        self._graph.built[buffer] = written
        self._buffers.add(buffer)
        return written

    def fold(
        self, terms: Terms, turns: Turns, merge: Merge, identity: Sequence[Node]
    ) -> Sequence[Node] | None:
        """The merged terms, unless they are not for these loops."""
        with self._entered():
            if not self._is_ready(own := terms(turns.indices(self._counters))):
                return None
            last = self._carried(self.loops, identity, lambda totals: merge(totals, own))
        self._results.update(last)
        return last

    def _carried(
        self,
        loops: Sequence[Loop],
        first: Sequence[Node],
        step: Callable[[list[Node]], Sequence[Node]],
    ) -> list[Node]:
        graph, levels, values = self._graph, [], list(first)
        for loop in loops:
            values = [Node(graph, "carried", x.dtype, (x,), None, loop.test) for x in values]
            levels.append((loop, values))
        values = list(step(values))
        for loop, carried in levels[::-1]:
            for node, onward in zip(carried, values, strict=True):
                node.args += (onward,)
            loop.carried += carried
            values = graph.exits(loop, carried)
        return values

    @contextmanager
    def _entered(self) -> Iterator[None]:
        """Reopen the loops, so that what is built next goes into the innermost body.

        Work that is the same in every turn, such as filling a table, is hoisted into a region
        around that body, and belongs before the loop. But once the nest is in use, hoisted work may
        need its results. The nest then keeps its place ahead of that work, and `_is_ready` refuses
        the operation, which gets new loops.
        """
        around = self._graph.region
        self._outermost, *inner = [_Reopened(self._graph, loop) for loop in self.loops]
        yield
        self._outermost.close(after_hoisted=not self._is_in_use())
        for loop in inner:
            loop.close(after_hoisted=True)
        self._graph.region = around

    def _is_in_use(self) -> bool:
        """Whether the loops have stored or folded anything, or other effects have followed them."""
        return bool(self._buffers or self._results or self._outermost.following)

    def _is_ready(self, nodes: Iterable[Node]) -> bool:
        """Whether no node needs all turns to be over, or what has been stored or hoisted since."""
        if self._outermost.has_hoisted() and self._is_in_use():
            return False
        following = self._outermost.following
        changed = {x.buffer for x in following if isinstance(x, Store)}.union(self._buffers)
        pending, seen = list(nodes), set()
        while pending:
            if (node := pending.pop()).number <= self._first or node in self._ready or node in seen:
                continue
            if node in self._results or (node.op == "load" and node.detail[0] in changed):
                return False
            seen.add(node)
            pending += node.args
            if node.op in ("merged", "carried"):
                owner: Any = node.detail if node.op == "merged" else node.region.owner
                pending.append(owner.condition)
        self._ready |= seen
        return True

    def _admits(self, stores: Sequence[Store]) -> bool:
        """Whether no turn reads or writes what these stores change in another, or later."""
        buffer, depth = stores[0].buffer, self.loops[0].test.depth
        fenced = (x.loads[0].detail[0] for x in self._outermost.following if isinstance(x, Fence))
        stored = (x.buffer for x in self._outermost.following if isinstance(x, Store))
        places = {(x.start, offset) for x in stores for offset in x.values}
        loads = (x for x in buffer.readers if x.region.depth >= depth)
        apart = all((x.args[0], x.detail[1]) in places for x in loads if self._holds(x))
        return apart and buffer not in (*self._buffers, *fenced, *stored)

    def _holds(self, node: Node) -> bool:
        region = node.region
        while region.parent is not None and region.owner is not self.loops[0]:
            region = region.parent
        return region.owner is self.loops[0]


class WideNest(Nest):
    """A loop over chunks, which threads share, around a loop with a turn in each lane.

    The chunks depend on the count alone. Spare lanes of the last vector store and add nothing.
    """

    def _build(self) -> list[Position]:
        graph, (count,) = self._graph, self.counts
        assert graph.sites is not None
        self._lanes = lanes = graph.sites.lanes
        size = lanes * ceil_div(max(CHUNK, ceil_div(count, _MOST_CHUNKS)), lanes)
        self._chunks, counters = ceil_div(count, size), []

        def vector(state: list[Node]) -> list[Node]:
            state[0].detail = count - (count - 1) % lanes
            self._turn = turn = ramp(state[0])
            turn.detail = count
            self._used = s.lt(turn, count) if count % lanes else always(graph)
            counters.append(clamped(turn, count))
            return [s.add(state[0], lanes)]

        def chunk(i: Node, _: list[Node]) -> list[Node]:
            graph.region.is_wide, first = True, s.mul(i, size)
            end = s.minimum(s.add(first, size), count)
            graph.loop([first], lambda state: s.lt(state[0], end), vector)
            self._note_loop()
            return []

        counted(graph, self._chunks, chunk, [])
        self._note_loop()
        return counters

    def fold(
        self, terms: Terms, turns: Turns, merge: Merge, identity: Sequence[Node]
    ) -> Sequence[Node] | None:
        """Each chunk leaves a vector of partial results. One thread merges them, then the lanes."""
        graph, lanes, (outer, inner) = self._graph, self._lanes, self.loops
        with self._entered():
            if not self._is_ready(own := terms(turns.indices(self._counters))):
                return None
            used = [s.select(self._used, *pair) for pair in zip(own, identity, strict=True)]
            last = self._carried([inner], identity, lambda totals: merge(totals, used))
            start = ramp(s.mul(outer.carried[0], lanes))
        partials = [Buffer("local", x.dtype, self._chunks * lanes, graph.region) for x in last]
        outer.body.effects += [
            Store(x, start, {0: y}, always(graph)) for x, y in zip(partials, last, strict=True)
        ]

        def add_chunk(i: Node, totals: list[Node]) -> Sequence[Node]:
            return merge(totals, [graph.load(x, ramp(s.mul(i, lanes)), 0) for x in partials])

        vectors = counted(graph, self._chunks, add_chunk, identity)
        graph.built[graph.region.effects[-1]] = self
        self._results.update(vectors)
        by_lane: list[Sequence[Node]] = [
            [graph.node("lane", x.dtype, x, detail=k) for x in vectors] for k in range(lanes)
        ]
        return reduce(merge, by_lane)
