"""Padding with zeros, and sums of what is so padded: the gradient of a function of some entries."""

from math import prod

import numpy as np

from clebschjax.backends.xla.batching.interpreter import BatchVisit, rule
from clebschjax.backends.xla.batching.values import (
    Batched,
    Value,
    Written,
    added,
    entries_along,
    is_constant,
    varies,
)

# Each entry that is written out takes operations of its own. In a longer array the zeros are kept.
_MOST_ENTRIES = 32


@rule("pad", sparse=True)
def _pad(visit: BatchVisit, x: Value, filling: Value) -> list[Value] | None:
    if varies(filling):
        return None
    widths, own = visit.params["padding_config"], x.axes if isinstance(x, Written) else ()
    axes = tuple(k for k, width in enumerate(widths) if any(width) or k in own)
    extent = [visit.shape[k] for k in axes]
    is_short = axes and 0 < prod(extent) <= _MOST_ENTRIES and np.min(widths) >= 0
    if not (is_short and _is_plus_zero(filling) and visit.in_avals[0].size):
        return visit.bind(visit.spread(x), filling, padding_config=(*widths, (0, 0, 0)))
    places = (
        slice(low, length - high, between + 1)
        for (low, high, between), length in zip((widths[k] for k in axes), extent, strict=True)
    )
    entries = np.empty(extent, object)
    entries[tuple(places)] = entries_along(x, axes)
    return [Written(visit.out_avals[0], axes, entries, visit.members)]


@rule("add_any", sparse=True)
def _add_tangents(visit: BatchVisit, *terms: Value) -> list[Value]:
    written = {x.axes for x in terms if isinstance(x, Written)}
    if len(written) != 1:
        return visit.bind(*map(visit.spread, terms))
    (axes,) = written
    a, b = (entries_along(x if varies(x) else Batched(visit.spread(x)), axes) for x in terms)
    entries = np.empty(a.shape, object)
    for index in np.ndindex(a.shape):
        entries[index] = added(a[index], b[index])
    return [Written(visit.out_avals[0], axes, entries, visit.members)]


def _is_plus_zero(value: Value) -> bool:
    return is_constant(value) and not any(np.asarray(value).tobytes())
