"""Which arrays are long, and which of their axes get loops. The short axes are written out."""

from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from itertools import product
from math import inf, prod

from clebschjax.backends.compiler.arrays.positions import Index, Position, Shape, shifted
from clebschjax.backends.compiler.graph import Graph
from clebschjax.backends.compiler.sites import guess_segments

# These are round numbers of entries. Larger ones write out more code, which compiles slowly and
# spills registers. Smaller ones send arrays through memory that the registers could have held.
LONG = 20
"""An axis of this length gets a loop. A network of 16 units stays in registers, one of 32 not."""
BULKY = 160
"""A long array of this size passes through loops and branches in memory."""
HUGE = 1024
"""An array of more entries stays in memory wherever it can."""
_WIDEST_TURN, _NARROW_TURN = 48, 16

LATTICE: ContextVar[float] = ContextVar("lattice", default=inf)
"""The number of sites of the function that is being translated, if its loops are wide."""


def is_long(shape: Shape) -> bool:
    """Whether an array gets loops.

    It does if it has entries for over three quarters of a lattice's sites, however short its axes.
    That takes in the bonds of a lattice with open edges, and leaves out an edge.
    """
    is_huge = prod(shape) > min(HUGE, 0.75 * LATTICE.get())
    return is_huge or (max(shape, default=0) >= LONG and all(shape))


def is_bulky(shape: Shape) -> bool:
    """Whether an array is better kept in memory. For a vector, a fifth of `BULKY` is enough."""
    size = prod(shape)
    return is_long(shape) and (size >= BULKY or BULKY // 5 <= size == max(shape))


class Division:
    """The axes of a shape that get loops: the long ones, and more until a turn is narrow enough.

    Attributes:
        looped: Those axes.
        counts: Their lengths.
        width: How many entries a turn covers.
    """

    def __init__(self, shape: Shape, widest: int = _WIDEST_TURN) -> None:
        rest, widest = sorted(range(len(shape)), key=shape.__getitem__), min(widest, HUGE)
        while rest and (shape[rest[-1]] >= LONG or prod(shape[k] for k in rest) > widest):
            # If even a short axis needs a loop, a wide turn would save little.
            widest = widest if shape[rest.pop()] >= LONG else min(widest, _NARROW_TURN)
        self._shape, self.looped = shape, [k for k in range(len(shape)) if k not in rest]
        self.counts = tuple(shape[k] for k in self.looped)
        self.width = prod(shape[k] for k in rest)
        self._step, self._offsets = 1, [0]

    def aligned(self, graph: Graph) -> "Division":
        """Take a site of a flat axis in each turn, if the loop can then join an earlier one."""
        if len(self.counts) != 1 or (length := self.counts[0]) < LONG:
            return self
        for segments in guess_segments(length, graph.counts):
            _, count, step = segments[0]
            offsets = [x.start + k for x in segments for k in range(step)]
            # Joining saves a pass through memory, which for a huge array is worth a wider turn.
            if self.width * len(offsets) <= (_WIDEST_TURN if count <= HUGE else 2 * _WIDEST_TURN):
                self._step, self._offsets, self.counts = step, offsets, (count,)
                self.width *= len(offsets)
                return self
        graph.counts.add(length)
        return self

    def indices(self, counters: Index) -> Iterator[Index]:
        """The entries of one turn."""
        spans: list[Sequence[Position]] = list(map(range, self._shape))
        for axis, i in zip(self.looped, counters, strict=True):
            spans[axis] = [shifted(i, offset, self._step) for offset in self._offsets]
        return product(*spans)
