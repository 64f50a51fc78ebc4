"""Locating the folds and the changes of verdict between the points of a branch."""

from collections.abc import Callable
from typing import NamedTuple

from clebschjax.stability.branches.arclength import Curve, Node

_MAX_EDGES = 4  # Two changes in a step, each through "neutral". Rounding could make any number.
# Events closer than this in σ and in length are one, as when a verdict changes at a fold, or is
# "neutral" only for as long as rounding hides which side of a threshold it is on.
_SAME_SIGMA, _SAME_LENGTH = 1e-7, 1e-2


class Event(NamedTuple):
    """A fold, or a change of verdict, in the step after the point `point`.

    Attributes:
        length: Where it lies along the branch.
    """

    point: int
    length: float
    sigma: float
    node: Node
    is_fold: bool
    before: str
    after: str


class _Mark(NamedTuple):
    length: float
    node: Node


def events_in(
    curve: Curve, first: Node, last: Node, step: float, index: int, start: float
) -> list[Event]:
    """Those within one step of a branch, which began at the length `start`."""
    eps = first.sample.problem.field.eps

    def bisected(low: _Mark, high: _Mark, side: Callable[[Node], object]) -> tuple[_Mark, _Mark]:
        while not _is_narrow(low, high, eps):
            # A point may fail where h is singular or two branches cross, and its neighbour not.
            lengths = (low.length + share * (high.length - low.length) for share in (0.5, 0.3, 0.7))
            marks = (_Mark(x, node) for x in lengths if (node := curve.after(first, x)))
            if (middle := next(marks, None)) is None:
                break
            low, high = (middle, high) if side(middle.node) == side(low.node) else (low, middle)
        return low, high

    def event(low: _Mark, high: _Mark, is_fold: bool) -> Event:
        place = start + low.length, (low.node.sigma + high.node.sigma) / 2, low.node
        return Event(index, *place, is_fold, low.node.verdict, high.node.verdict)

    low, end, events = _Mark(0.0, first), _Mark(step, last), []
    if (first.step[-1] > 0) != (last.step[-1] > 0):
        events.append(event(*bisected(low, end, lambda node: node.step[-1] > 0), True))
    for _ in range(_MAX_EDGES):
        if low.node.verdict == last.verdict:
            break
        edge = bisected(low, end, lambda node: node.verdict)
        events.append(event(*edge, False))
        low = edge[1]
    return sorted(events, key=lambda event: event.length)


def _is_narrow(low: _Mark, high: _Mark, eps: float) -> bool:
    """Whether two points pin σ down to most of its digits, and the state to half of them."""
    width, slope = high.length - low.length, max(abs(x.node.step[-1]) for x in (low, high))
    return width <= eps**0.5 and width * slope <= eps**0.8


def merged(events: list[Event], nodes: list[Node]) -> list[Event]:
    """One event for each cluster that turns the branch or changes its verdict.

    A threshold at either end of the branch is no change.
    """
    close = max(_SAME_SIGMA, nodes[0].sample.problem.field.cutoff)

    def is_same(event: Event, other: Event) -> bool:
        # At a fold σ changes as the square of the length.
        is_next = event.length - other.length <= max(_SAME_LENGTH, 3 * close**0.5)
        return is_next and abs(event.sigma - other.sigma) <= close

    clusters: list[list[Event]] = []
    for event in events:
        last = clusters[-1] if clusters else []
        is_second_fold = event.is_fold and any(other.is_fold for other in last)
        if last and is_same(event, last[-1]) and not is_second_fold:
            last.append(event)
        else:
            clusters.append([event])

    found, verdict = [], nodes[0].verdict
    for cluster in clusters:
        edges = [event for event in cluster if not event.is_fold]
        before, verdict = verdict, edges[-1].after if edges else verdict
        fold = next((event for event in cluster if event.is_fold), None)
        at_start = before == "neutral" and abs(cluster[0].sigma - nodes[0].sigma) <= close
        at_end = verdict == "neutral" and abs(cluster[-1].sigma - nodes[-1].sigma) <= close
        if fold is not None:
            found.append(fold._replace(before=before, after=verdict))
        elif before != verdict and not (at_start or at_end):
            sigma = (edges[0].sigma + edges[-1].sigma) / 2
            found.append(edges[0]._replace(sigma=sigma, before=before, after=verdict))
    return found
