"""The turns that cover an array, and where its entries lie in a buffer.

With members along the lanes an array lies as in JAX, and each long axis has a loop. With sites
along the lanes one wide loop runs over all sites, whatever the array's shape. Each component then
has a plane of its own, so that neighbouring sites are neighbours in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import accumulate, product
from math import prod
from typing import NamedTuple

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.divisions import LONG, Division, is_long
from clebschjax.backends.compiler.arrays.positions import (
    Index,
    Multiples,
    Position,
    Shape,
    bounds,
    divided,
    flattened,
    separated,
    shifted,
    unflattened,
)
from clebschjax.backends.compiler.graph import Graph
from clebschjax.backends.compiler.sites import Segment, Sites, site_axes
from clebschjax.core.arrays import ceil_div

# A turn of a wide loop covers up to so many entries, or four times as many if the further axes come
# after the sites'. A wider turn makes longer code, and a narrower one more passes over the sites.
_WIDEST_TURN = 128


class Turns(NamedTuple):
    """Loops of some lengths, and the entries that a turn covers. The last loop may be wide."""

    counts: Shape
    indices: Callable[[Index], Iterator[Index]]
    is_wide: bool = False


def turns_of(graph: Graph, shape: Shape, joining: bool) -> list[Turns]:
    """Loops that cover a long array. If they are `joining`, they take after earlier ones."""
    if graph.sites is not None and not graph.region.is_wide:
        return _planes(graph, shape).turns
    division = Division(shape).aligned(graph) if joining else Division(shape)
    return [Turns(division.counts, division.indices)]


class Rows:
    """The layout of JAX, for entries of so many parts.

    Attributes:
        size: That of a buffer.
        part: The distance between the parts of an entry.
    """

    def __init__(self, shape: Shape, parts: int) -> None:
        self.size, self.part = prod(shape) * parts, 1
        self._strides = [parts * prod(shape[axis + 1 :]) for axis in range(len(shape))]

    def place(self, index: Index) -> Multiples:
        return zip(index, self._strides, strict=True)


class Planes:
    """As `Rows`. Some axes count as one, whose segments have a plane for each of their entries.

    Attributes:
        has_sites: Whether those are the axes of the lattice's sites.
    """

    def __init__(self, shape: Shape, sites: Sites, parts: int = 1) -> None:
        flat = [[k] for k, length in enumerate(shape) if length in sites.segments]
        axes: Sequence[int] | None = site_axes(shape, sites.count)
        self.has_sites = bool(axes or flat)
        axes = axes or (flat[-1] if flat else Division(shape, LONG).looped)
        self._axes = list(axes or range(len(shape)))
        self._shape, self._lengths = shape, [shape[k] for k in self._axes]
        self._others = [k for k in range(len(shape)) if k not in self._axes]
        length = prod(self._lengths)
        self._segments = sites.segments[length] if self.has_sites else (Segment(0, length, 1),)
        # Planes that lie whole pages apart would compete for the same sets of the cache.
        self._pitches = [sites.lanes * (ceil_div(x.count, sites.lanes) | 1) for x in self._segments]
        sizes = (x.width * pitch for x, pitch in zip(self._segments, self._pitches, strict=True))
        *self._starts, self.part = accumulate(sizes, initial=0)
        self._rows = Rows(tuple(shape[k] for k in self._others), parts * self.part)
        self.size = self._rows.size

    def place(self, index: Index) -> Multiples:
        i = flattened([index[k] for k in self._axes], self._lengths)
        (low, high), found = bounds(i), list[Position]()
        for segment, start, pitch in zip(self._segments, self._starts, self._pitches, strict=True):
            if segment.start <= high and low < segment.stop:
                site, entry = divided(shifted(i, -segment.start), segment.width)
                own = shifted(*separated([(site, 1), (entry, pitch), (start, 1)]))
                found = [s.select(s.le(segment.start, i), own, *found) if found else own]
        return [(found[0], 1), *self._rows.place([index[k] for k in self._others])]

    @cached_property
    def turns(self) -> list[Turns]:
        """One wide loop for all segments of a length, and after those the rest."""
        width, outer = sum(x.width for x in self._segments), list[int]()
        inner = sorted(self._others, key=lambda k: (k > self._axes[0], -self._shape[k]))
        while inner and width * prod(self._shape[k] for k in inner) > _WIDEST_TURN:
            if inner[0] > self._axes[0] and prod(self._shape[k] for k in inner) <= 4 * _WIDEST_TURN:
                break
            outer.append(inner.pop(0))
        around, turns = tuple(self._shape[k] for k in outer), []
        for count in sorted({x.count for x in self._segments}, reverse=True):
            segments, is_wide = [x for x in self._segments if x.count == count], is_long((count,))
            indices = _remembered(partial(self._indices, outer, segments))
            turns.append(Turns((*around, count) if is_wide else around, indices, is_wide))
        return turns

    def _indices(
        self, outer: Sequence[int], segments: Sequence[Segment], counters: Index
    ) -> Iterator[Index]:
        spans: list[Sequence[Position]] = list(map(range, self._shape))
        for axis, i in zip(outer, counters, strict=False):
            spans[axis] = [i]
        for start, count, width in segments:
            for site, k in product(counters[len(outer) :] or range(count), range(width)):
                positions = unflattened(shifted(site, start + k, width), self._lengths)
                for axis, i in zip(self._axes, positions, strict=True):
                    spans[axis] = [i]
                yield from product(*spans)


def _remembered(indices: Callable[[Index], Iterator[Index]]) -> Callable[[Index], Iterator[Index]]:
    """Many operations join one loop, and its positions are slow to build."""
    listed = cache(lambda *counters: list(indices(counters)))
    return lambda counters: iter(listed(*counters))


def _planes(graph: Graph, shape: Shape, parts: int = 1) -> Planes:
    if (key := (Planes, shape, parts)) not in graph.built:
        assert graph.sites is not None
        graph.built[key] = Planes(shape, graph.sites, parts)
    return graph.built[key]


def layout_of(graph: Graph, shape: Shape, parts: int) -> Rows | Planes:
    """That of a local buffer."""
    if graph.sites is None or not is_long(shape) or shape in graph.sites.outputs:
        return Rows(shape, parts)
    return _planes(graph, shape, parts)


def is_off_sites(graph: Graph, shape: Shape) -> bool:
    """Whether a long array belongs to something else than the sites, such as bonds."""
    return graph.sites is not None and not _planes(graph, shape).has_sites
