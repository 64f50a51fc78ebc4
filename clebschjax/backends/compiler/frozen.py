"""The needed part of a graph as a few bytes, which identify it and from which it can be rendered.

Pickling would follow the operands of nodes too deep. So each object is pickled empty, and its
attributes are listed beside it. What is not needed stays empty.
"""

import io
import pickle
import zlib
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.graph import (
    Branch,
    Buffer,
    Callback,
    Fence,
    Graph,
    Loop,
    Node,
    Region,
    Store,
)

_ATTRIBUTES: dict[type, tuple[str, ...]] = {
    Node: ("op", "dtype", "args", "detail", "region", "algebraic", "number"),
    Buffer: ("kind", "dtype", "size", "source"),
    Store: ("buffer", "start", "values", "mask"),
    Loop: ("carried", "test", "body", "condition"),
    Branch: ("condition", "rare", "merged", "body"),
    Region: ("parent", "depth", "owner", "is_rare", "is_wide", "effects"),
    Fence: ("loads",),
    Callback: ("args",),
}
_GETTERS = {kind: attrgetter(*names) for kind, names in _ATTRIBUTES.items()}


def freeze(analysis: Analysis) -> bytes:
    """The functions of callbacks are left out."""
    found = [(x, _GETTERS[type(x)](x)) for x in analysis.users if type(x) not in (Region, Callback)]
    found += [(x, (x.args,)) for x in analysis.callbacks]
    found += _regions(analysis.root, analysis)
    pickler = pickle.Pickler(file := io.BytesIO())
    pickler.dispatch_table = dict.fromkeys(_ATTRIBUTES, lambda x: (object.__new__, (type(x),)))
    pickler.dump((found, analysis.root, analysis.outputs))
    return zlib.compress(file.getbuffer(), 1)


def thaw(frozen: bytes) -> Analysis:
    found, root, outputs = pickle.loads(zlib.decompress(frozen))
    for x, values in found:
        for name, value in zip(_ATTRIBUTES[type(x)], values, strict=True):
            setattr(x, name, value)
    graph = Graph()
    graph.root = root
    return Analysis(graph, outputs)


def _regions(region: Region, analysis: Analysis) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """A region and those in it, with the effects that are needed."""
    effects: list[Any] = []
    for effect in region.effects:
        if isinstance(effect, Fence):
            effects.append(effect)
            yield effect, ([x for x in effect.loads if x in analysis.users],)
        elif effect in analysis.users:
            effects.append(effect)
            if isinstance(effect, Loop):
                yield from _regions(effect.test, analysis)
            if isinstance(effect, Loop | Branch):
                yield from _regions(effect.body, analysis)
    yield region, (*_GETTERS[Region](region)[:-1], effects)
