"""Sums and other reductions of long arrays, as loops."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from math import prod

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.divisions import Division, is_long
from clebschjax.backends.compiler.arrays.layouts import Turns, is_off_sites, turns_of
from clebschjax.backends.compiler.arrays.passes import fold
from clebschjax.backends.compiler.arrays.positions import Index, Shape, shifted
from clebschjax.backends.compiler.arrays.stored import Stored, copied
from clebschjax.backends.compiler.arrays.tables import FEW, Table, Value, filled
from clebschjax.backends.compiler.graph import Graph, Node
from clebschjax.backends.compiler.numbers import Number
from clebschjax.core.arrays import ceil_div

# A turn carries so many sums. Fewer wait for their own additions, and more outgrow the registers.
_ABREAST = 8
# Up to so many terms of a site are written out. More would make long code, and get an inner loop.
_TERMS_OF_A_SITE = 96


@dataclass(frozen=True)
class Reduction:
    """An array whose entries each combine some terms.

    Attributes:
        lengths: The shape of the terms of an entry.
        term: A function of the index of the entry and that of the term.
        combine: Takes any number of terms to one, and none to the identity.
    """

    graph: Graph
    shape: Shape
    dtype: np.dtype
    lengths: Shape
    term: Callable[[Index, Index], Number]
    combine: Callable[[Sequence[Number]], Number]

    def result(self) -> Value:
        graph = self.graph
        is_wide = graph.sites is not None and is_long(self.shape)
        is_brief = is_wide and prod(self.lengths) <= _TERMS_OF_A_SITE
        if not is_long(self.lengths) or (is_brief and not is_off_sites(graph, self.shape)):
            table = Table(self.shape, lambda index: self._part(index, np.ndindex(self.lengths)))
            return copied(graph, table, self.dtype) if is_long(self.shape) else table.whole()
        if not (is_wide or Division(self.shape, FEW).counts):
            return filled(self.shape, self._folded(list(np.ndindex(self.shape))))

        def entries(turn: Iterator[Index]) -> Iterable[tuple[Index, Number]]:
            return zip(indices := list(turn), self._folded(indices), strict=True)

        stored = Stored.empty(graph, self.shape, self.dtype)
        cover = turns_of(graph, self.shape, joining=True) if is_wide else [self._blocks()]
        stored.write_each(cover, entries)
        return stored.renewed()

    def _blocks(self) -> Turns:
        """Turns that each take several entries."""
        division = Division(self.shape, FEW)
        *outer, length = division.counts
        block = min(max(_ABREAST // division.width, 1), length)

        def indices(counters: Index) -> Iterator[Index]:
            first = shifted(counters[-1], 0, block)
            if length % block:
                # The last block overlaps the one before it.
                first = s.minimum(first, length - block)
            for k in range(block):
                yield from division.indices([*counters[:-1], shifted(first, k)])

        return Turns((*outer, ceil_div(length, block)), indices)

    def _part(self, index: Index, terms: Iterable[Index]) -> Number:
        return self.combine([self.term(index, k) for k in terms])

    def _folded(self, indices: Sequence[Index]) -> list[Number]:
        """Some entries, by loops over their terms."""
        identity = numbers.parts(self.combine([]))

        def grouped(nodes: Iterable[Node]) -> list[Number]:
            remaining = iter(nodes)
            return [numbers.joined(list(islice(remaining, len(identity)))) for _ in indices]

        def terms(turn: Iterator[Index]) -> list[Node]:
            places = list(turn)
            return [x for index in indices for x in numbers.parts(self._part(index, places))]

        def merge(*halves: Sequence[Node]) -> list[Node]:
            totals = map(self.combine, zip(*map(grouped, halves), strict=True))
            return [node for total in totals for node in numbers.parts(total)]

        cover = turns_of(self.graph, self.lengths, joining=self.shape == ())
        parts = [fold(self.graph, x, terms, merge, identity * len(indices)) for x in cover]
        return grouped(reduce(merge, parts))
