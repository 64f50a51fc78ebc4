"""Sums and other reductions of long arrays, as loops."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.nests import Division, fold, is_long
from clebschjax.backends.compiler.arrays.positions import Index, Shape, shifted
from clebschjax.backends.compiler.arrays.stored import Stored, copied
from clebschjax.backends.compiler.arrays.tables import FEW, Table, Value, filled
from clebschjax.backends.compiler.graph import Graph, Node
from clebschjax.backends.compiler.numbers import Number

# So many sums at a time keep a processor busy, and share the loads of a factor.
_ABREAST = 8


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
        if not is_long(self.lengths):
            table = Table(self.shape, lambda index: self._part(index, np.ndindex(self.lengths)))
            return copied(self.graph, table, self.dtype) if is_long(self.shape) else table.whole()
        division = Division(self.shape, FEW)
        if not division.counts:
            return filled(self.shape, self._folded(list(np.ndindex(self.shape))))
        *outer, length = division.counts
        block = min(max(_ABREAST // division.width, 1), length)

        def entries(counters: Index) -> Iterable[tuple[Index, Number]]:
            first = shifted(counters[-1], 0, block)
            if length % block:
                # The last block overlaps the one before it.
                first = s.minimum(first, length - block)
            turns = ([*counters[:-1], shifted(first, k)] for k in range(block))
            indices = [index for turn in turns for index in division.indices(turn)]
            return zip(indices, self._folded(indices), strict=True)

        stored = Stored.empty(self.graph, self.shape, self.dtype)
        stored.write_each((*outer, -(-length // block)), entries)
        return stored.renewed()

    def _part(self, index: Index, terms: Iterable[Index]) -> Number:
        return self.combine([self.term(index, k) for k in terms])

    def _folded(self, indices: Sequence[Index]) -> list[Number]:
        """Some entries, by loops over their terms."""
        division, identity = Division(self.lengths), numbers.parts(self.combine([]))
        division = division.aligned(self.graph) if self.shape == () else division

        def grouped(nodes: Iterable[Node]) -> list[Number]:
            remaining = iter(nodes)
            return [numbers.joined(list(islice(remaining, len(identity)))) for _ in indices]

        def step(counters: Index, nodes: list[Node]) -> list[Node]:
            parts = [self._part(index, division.indices(counters)) for index in indices]
            totals = map(self.combine, zip(grouped(nodes), parts, strict=True))
            return [node for total in totals for node in numbers.parts(total)]

        return grouped(fold(self.graph, division.counts, step, identity * len(indices)))
