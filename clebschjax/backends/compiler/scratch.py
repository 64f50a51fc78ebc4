"""Places for local buffers, which share memory unless they are in use at the same time."""

from bisect import insort
from collections.abc import Callable
from itertools import count
from typing import Any

from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.graph import Branch, Buffer, Loop, Node, Region

Span = tuple[int, int]


def place_buffers(
    analysis: Analysis, size_of: Callable[[Buffer], int]
) -> tuple[dict[Buffer, int], int]:
    """The offset of each local buffer, and the size of all. Rare branches do not change them."""
    if not any(x.kind == "local" for x in analysis.buffers):
        return {}, 0
    lifetimes, offsets, top = _lifetimes(analysis), {}, 0
    alive: list[tuple[int, int, int]] = []
    for buffer in sorted(lifetimes, key=lifetimes.__getitem__):
        (birth, death), size, offset = lifetimes[buffer], size_of(buffer), 0
        alive = [x for x in alive if x[2] >= birth]
        for start, stop, _ in alive:
            if offset + size <= start:
                break
            offset = stop
        insort(alive, (offset, offset + size, death))
        offsets[buffer], top = offset, max(top, offset + size)
    return offsets, top


def _lifetimes(analysis: Analysis) -> dict[Buffer, Span]:
    """From the first store to the last load, which is done when its value is first needed.

    A buffer that is used both within a loop and outside it lives through all turns.
    """
    spans: dict[Any, Span] = {}
    loops: list[Span] = []
    clock = count()

    def visit(region: Region) -> None:
        first = next(clock)
        for effect in (x for x in region.effects if x in analysis.users):
            start = next(clock)
            if isinstance(effect, Loop):
                visit(effect.test)
            if isinstance(effect, Loop | Branch):
                visit(effect.body)
            spans[effect] = start, next(clock)
            if isinstance(effect, Loop):
                spans[effect.test] = spans[effect.body] = spans[effect]
                loops.append(spans[effect])
        spans[region] = first, next(clock)

    visit(analysis.root)
    for node in sorted(analysis.nodes(careful=True), key=lambda x: -x.number):
        needs = [spans[_waiting(user)][1] for user in analysis.users[node]]
        spans[node] = 0, min(max(needs), spans[node.region][1])
    found = {}
    for buffer in (x for x in analysis.buffers if x.kind == "local"):
        times = [t for x in analysis.stores[buffer] for t in spans[x]]
        times += [spans[x][1] for x in analysis.users[buffer]]
        birth, death = min(times), max(times)
        for start, end in loops:
            if birth < start < death <= end or start <= birth < end < death:
                birth, death = min(birth, start), max(death, end)
        found[buffer] = birth, death
    return found


def _waiting(user: Any) -> Any:
    """What has to wait for an operand. A loop or a branch does so for the values that it passes."""
    if type(user) is Node and user.op in ("carried", "merged"):
        return user.region if user.op == "carried" else user.detail
    return user
