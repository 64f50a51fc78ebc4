"""Entries that a loop takes from registers, or computes again since it would wait for memory."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

from clebschjax.backends.compiler.graph import Buffer, Graph, Node, Region

_CHEAP = frozenset({"add", "sub", "mul", "neg", "fabs", "select"})
# Computing an entry again may take so many loads and operations on average. Storing it would take
# two accesses to memory and no arithmetic, so with more of either there is little to gain.
_MOST_LOADS, _MOST_OPERATIONS = 1.5, 6


@dataclass
class Written:
    """What a turn of some loops has stored in a buffer, by place.

    Attributes:
        body: That of the innermost loop.
        version: The last of the buffer for which this holds.
        turn: In a wide loop, the `ramp` of its counter.
    """

    entries: dict[tuple[Node, int], Node]
    body: Region
    version: int
    turn: Node | None

    @cached_property
    def recipe(self) -> list[Node] | None:
        return None if self.turn is None else _recipe(self.entries.values(), self.turn)


def recalled(graph: Graph, buffer: Buffer, start: Node, offset: int) -> Node:
    """An entry of a buffer, without a load if this turn has written it or can cheaply redo so."""
    written: Written | None = graph.built.get(buffer)
    if written is None or written.version != buffer.version:
        return graph.load(buffer, start, offset)
    if written.body.is_open:
        return written.entries.get((start, offset)) or graph.load(buffer, start, offset)
    if (turn := written.turn) and start.op == "ramp" and start.detail == turn.detail:
        entry = written.entries.get((turn, offset))
        if entry and written.recipe is not None and all(map(_is_current, written.recipe)):
            return _again(graph, entry, start)
    return graph.load(buffer, start, offset)


def _recipe(entries: Iterable[Node], turn: Node) -> list[Node] | None:
    """The loads and the outer values that entries are found from, if that is cheap.

    A sum may take in other products the second time, so the user's arithmetic is left alone.
    """
    pending, seen, sources = list(entries), set(), []
    count = len(pending)
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if not node.region.is_wide or (node.op == "load" and node.args[0] is turn):
            sources.append(node)
        elif node.op in _CHEAP and node.algebraic:
            pending += node.args
        else:
            return None
    loads, operations = sum(x.region.is_wide for x in sources), len(seen) - len(sources)
    is_cheap = loads <= _MOST_LOADS * count and operations <= _MOST_OPERATIONS * count
    return sources if is_cheap else None


def _is_current(source: Node) -> bool:
    if source.region.is_wide:
        return source.detail[2] == source.detail[0].version
    return source.region.is_open


def _again(graph: Graph, entry: Node, turn: Node) -> Node:
    @cache
    def found(node: Node) -> Node:
        if not node.region.is_wide:
            return node
        if node.op == "load":
            return recalled(graph, node.detail[0], turn, node.detail[1])
        return graph.node(node.op, node.dtype, *map(found, node.args))

    return found(entry)
