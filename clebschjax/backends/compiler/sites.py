"""Which entries of a flat array belong to which site of a lattice.

A function of a lattice mostly handles flat vectors: the sites' components one site after another,
or several such lists end to end. With sites along the lanes, its reshapes and concatenations tell
how a vector of each length is made up. With members along the lanes the number of sites is not
known, and the lengths of earlier loops stand in for it. A wrong guess costs only speed.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations, product
from math import prod
from typing import NamedTuple

from clebschjax.core.unstable import Equation, Jaxpr, equations

# A vector has up to so many entries a site. Each gets a plane, and code in every loop over it.
_WIDEST = 512
# A first or last axis this short runs over a unit cell's sites. A face-centred cube has four.
_LARGEST_BASIS = 4
# An output with more rows keeps JAX's layout, since planes would need a second copy of them all.
_FEW_ROWS = 16
# Without reshapes to go by, a site is taken to have up to so many entries: the (q, p) of a spin.
_WIDEST_GUESS = 6


class Segment(NamedTuple):
    """A stretch of an axis that has `width` entries in a row for each of `count` sites."""

    start: int
    count: int  # type: ignore[assignment]
    width: int

    @property
    def stop(self) -> int:
        return self.start + self.count * self.width


Segments = dict[int, tuple[Segment, ...]]


@dataclass(frozen=True)
class Sites:
    """So many sites, or unit cells of a few sites, of which a vector holds `lanes`.

    Attributes:
        segments: Those of an axis, by its length.
        outputs: The shapes of the tall outputs, which keep the layout that JAX gives them.
    """

    count: int
    lanes: int
    segments: Segments
    outputs: frozenset[tuple[int, ...]]


def find_sites(member: Jaxpr, count: int, lanes: int) -> Sites:
    """Learn how a function's arrays are made up, given the number of its sites."""
    found = list(equations(member))
    pairs = [_shapes(x) for x in found if x.primitive.name == "reshape"]
    pairs += [pair[::-1] for pair in pairs]
    segments: Segments = {count: (Segment(0, count, 1),)}
    for flat, grid in pairs:
        segments = dict(_flattened(flat, grid, count)) | segments
    # A piece of unknown length may be joined to the lists if it is too short to cover most sites.
    for lengths in sorted(dict.fromkeys(filter(None, map(_pieces, found))), key=sum):
        if segments.keys() & lengths and all(n in segments or 2 * n < count for n in lengths):
            segments.setdefault(sum(lengths), tuple(_joined(lengths, segments)))
    for whole, part in (_shapes(x) for x in found if x.primitive.name == "slice"):
        segments = dict(_shortened(whole, part, segments)) | segments

    grids = (x[axes.start : axes.stop] for _, x in pairs if (axes := site_axes(x, count)))
    sides = next((x for x in ([n for n in grid if n > 1] for grid in grids) if len(x) > 1), None)
    if sides and (basis := min(sides[0], sides[-1])) <= _LARGEST_BASIS:
        split = partial(_by_cells, count, basis, is_last=sides[-1] == basis)
        segments = {n: tuple(chain(*map(split, x))) for n, x in segments.items()}
        count //= basis
        segments[count] = (Segment(0, count, 1),)
    shapes = [x.shape for x in member.out_avals]
    return Sites(count, lanes, segments, frozenset(x for x in shapes if prod(x[:-1]) > _FEW_ROWS))


def guess_segments(length: int, counts: Iterable[int]) -> Iterator[tuple[Segment, ...]]:
    """The ways to read an axis as one list of sites or two, given how many sites there may be."""
    for count, lists in product(sorted(counts), (1, 2)):
        width, left = divmod(length, count * lists)
        if not left and width <= _WIDEST_GUESS:
            yield _end_to_end(length, count, width)


def _end_to_end(length: int, count: int, width: int) -> tuple[Segment, ...]:
    return tuple(Segment(start, count, width) for start in range(0, length, count * width))


def _shapes(equation: Equation) -> tuple[Sequence[int], Sequence[int]]:
    return equation.invars[0].aval.shape, equation.outvars[0].aval.shape


def _pieces(equation: Equation) -> tuple[int, ...]:
    """The lengths of what an equation joins or splits into."""
    if equation.primitive.name == "concatenate":
        return tuple(x.aval.shape[equation.params["dimension"]] for x in equation.invars)
    return tuple(map(int, equation.params["sizes"])) if equation.primitive.name == "split" else ()


def site_axes(shape: Sequence[int], count: int) -> range | None:
    """The consecutive axes that run over all sites, if there are any."""
    spans = (range(*ends) for ends in combinations(range(len(shape) + 1), 2))
    return next((x for x in spans if prod(shape[x.start : x.stop]) == count), None)


def _flattened(
    flat: Sequence[int], grid: Sequence[int], count: int
) -> Iterator[tuple[int, tuple[Segment, ...]]]:
    """The last axis of one shape and its segments, if the other shape has axes for the sites."""
    if flat and (axes := site_axes(grid, count)) and (width := prod(grid[axes.stop :])):
        length = flat[-1]
        if 0 < length <= _WIDEST * count and length % (count * width) == 0:
            yield length, _end_to_end(length, count, width)


def _shortened(
    whole: Sequence[int], part: Sequence[int], known: Segments
) -> Iterator[tuple[int, tuple[Segment, ...]]]:
    """The segment of a slice that keeps most sites of a flat list, as in an open chain."""
    if whole and len(segments := known.get(whole[-1], ())) == 1:
        count, left = divmod(part[-1], width := segments[0].width)
        if width > 1 and not left and 2 * count > segments[0].count:
            yield part[-1], (Segment(0, count, width),)


def _by_cells(count: int, basis: int, segment: Segment, is_last: bool) -> list[Segment]:
    """A segment over unit cells, whose sites are neighbours or else lie on separate sublattices."""
    start, length, width = segment
    if length != count:
        return [segment]
    cells = count // basis
    if is_last:
        return [Segment(start, cells, basis * width)]
    return [Segment(start + k * cells * width, cells, width) for k in range(basis)]


def _joined(lengths: Sequence[int], known: Segments) -> Iterator[Segment]:
    start = 0
    for length in filter(None, lengths):
        for segment in known.get(length, [Segment(0, length, 1)]):
            yield segment._replace(start=start + segment.start)
        start += length
