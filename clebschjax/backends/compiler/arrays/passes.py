"""Passes over the long axes of arrays.

An operation joins the loops of the one before it if they are as long, and if it needs only what the
same turn has computed. It then takes that from registers. A result that nothing else reads is never
stored, since a buffer without loads is dropped.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from clebschjax.backends.compiler.arrays.layouts import Turns
from clebschjax.backends.compiler.arrays.nests import Merge, Nest, Stores, Terms, WideNest, counted
from clebschjax.backends.compiler.graph import Fence, Graph, Node, Store

# Loops can still be joined after so many stores and fences. Each attempt goes through all of those,
# so without a bound the time to build a long run of them would be quadratic.
_FARTHEST = 96


def store_each(graph: Graph, cover: Sequence[Turns], stores: Stores) -> None:
    """Make the stores of all turns, which go to one buffer and do not depend on each other."""

    def within(inner: Turns, _: list[Node]) -> list[Node]:
        store_each(graph, [inner], stores)
        return []

    written = None
    for turns in cover:
        if turns.is_wide and len(turns.counts) > 1:
            _peeled(graph, turns, within, [])
        elif turns.counts:
            tries = (nest.store(stores, turns) for nest in _candidates(graph, turns))
            written = next(filter(None, tries))
        else:
            for store in stores(turns.indices([])):
                graph.store(store)
                if written is not None:
                    written.version = store.buffer.version


def fold(
    graph: Graph, turns: Turns, terms: Terms, merge: Merge, identity: Sequence[Node]
) -> Sequence[Node]:
    """Merge the terms of all turns, in an order that does not depend on the number of threads."""

    def within(inner: Turns, total: list[Node]) -> Sequence[Node]:
        return merge(total, fold(graph, inner, terms, merge, identity))

    if turns.is_wide and len(turns.counts) > 1:
        return _peeled(graph, turns, within, identity)
    if not turns.counts:
        return terms(turns.indices([]))
    folded = (x.fold(terms, turns, merge, identity) for x in _candidates(graph, turns))
    return next(x for x in folded if x is not None)


def _peeled(
    graph: Graph,
    turns: Turns,
    body: Callable[[Turns, list[Node]], Sequence[Node]],
    first: Sequence[Node],
) -> list[Node]:
    """Carry values through the outermost of some loops, whose body gets the others."""

    def turn(i: Node, values: list[Node]) -> Sequence[Node]:
        inner = Turns(turns.counts[1:], lambda rest: turns.indices([i, *rest]), turns.is_wide)
        return body(inner, values)

    return counted(graph, turns.counts[0], turn, first)


def _candidates(graph: Graph, turns: Turns) -> Iterator[Nest]:
    """The last loops of the region if they may do, and then new ones."""
    kind = WideNest if turns.is_wide else Nest
    for effect in islice(reversed(graph.region.effects), _FARTHEST):
        if not isinstance(effect, Fence | Store):
            last = graph.built.get(effect)
            if type(last) is kind and last.counts == turns.counts:
                yield last
            break
    yield kind(graph, turns.counts)
