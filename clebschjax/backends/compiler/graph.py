"""A program for one member, as a graph of scalars within nested loops and branches.

A node is pure, and exists once for its operation and operands. It lies in the outermost region that
has those operands, short of leaving a branch. So no pass is needed to share common terms or to move
them out of loops. What has an order, such as a store, is an effect of its region.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from clebschjax.backends.compiler.sites import Sites

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
MAX_NODES = 400_000
"""A round bound on a graph, so that a hopeless one is refused before it exhausts the memory."""


class Unsupported(Exception):
    """The function cannot be a kernel. The message names what is in the way."""


def too_large(limit: int) -> Unsupported:
    return Unsupported(f"its size, of over {limit:,} operations on scalars")


@dataclass(eq=False)
class Region:
    """The body of the function, the test or the body of a loop, or the arm of a branch.

    It `is_rare` if it lies in a rare branch, and `is_wide` if it lies in a loop whose turns are
    shared among threads and vector lanes.
    """

    parent: "Region | None"
    depth: int
    owner: "Loop | Branch | None" = None
    is_rare: bool = False
    is_wide: bool = False
    effects: list["Effect"] = field(default_factory=list)
    is_open: bool = True


class Node:
    """A scalar. The `detail` of a constant is its value, and that of a load its buffer.

    That of a loop's counter, and of its `ramp`, bounds the turns. If a node is `algebraic`, the
    sign of a zero does not matter to it.
    """

    __slots__ = "algebraic", "args", "detail", "dtype", "graph", "number", "op", "region"

    def __init__(
        self,
        graph: "Graph",
        op: str,
        dtype: np.dtype,
        args: "tuple[Node, ...]",
        detail: Any,
        region: Region,
    ) -> None:
        self.graph, self.op, self.dtype = graph, op, dtype
        self.args, self.detail, self.region = args, detail, region
        self.algebraic = graph.algebraic
        self.number = graph.size = graph.size + 1
        if self.number > graph.limit:
            raise too_large(graph.limit)


@dataclass(eq=False)
class Buffer:
    """An array in memory.

    Attributes:
        kind: An input that is "shared" or a member's "own", an "output", a "constant", or "local".
        source: The position of an input or an output, or the entries of a constant.
        region: Where it was last written.
        version: How often it has been written.
        readers: The loads since then.
    """

    kind: Literal["shared", "own", "output", "constant", "local"]
    dtype: np.dtype
    size: int
    region: Region
    source: Any = None
    version: int = 0
    readers: list[Node] = field(default_factory=list)


@dataclass(eq=False)
class Store:
    """Where the mask holds, write each value at `start` plus its offset."""

    buffer: Buffer
    start: Node
    values: dict[int, Node]
    mask: Node


@dataclass(eq=False)
class Fence:
    """Loads that must be done here if at all, since their buffer is about to change."""

    loads: list[Node]


@dataclass(eq=False)
class Callback:
    """A call of a Python function on integers."""

    function: Callable[..., Any]
    args: Sequence[Node]


@dataclass(eq=False)
class Loop:
    """Each of `carried` has as its operands its first value and its next."""

    carried: list[Node] = field(default_factory=list)
    test: Region = field(init=False)
    body: Region = field(init=False)
    condition: Node = field(init=False)


@dataclass(eq=False)
class Branch:
    """Each of `merged` has as its operands its values without the body and after it."""

    condition: Node
    rare: bool
    merged: list[Node] = field(default_factory=list)
    body: Region = field(init=False)


Effect = Store | Fence | Callback | Loop | Branch


class Graph:
    """A program under construction.

    Attributes:
        limit: How many nodes it may have.
        sites: If the lanes are for the turns of loops and not for members, how arrays lie.
        region: The region that is being built.
        mask: Whether the member has taken the way here. Another may have, that runs beside it.
        scope: Changes within a loop or a branch, which may update only its own arrays in place.
        algebraic: Whether 0·x and x + 0 may be simplified.
        built: Tables and branches that are as pure as nodes, by what they depend on, and the
            loops that later operations may join.
        counts: The lengths of the loops over a long axis so far.
    """

    def __init__(self, limit: int = MAX_NODES, sites: Sites | None = None) -> None:
        self.size, self.limit, self.sites, self.algebraic = 0, limit, sites, False
        self.root = self.region = self._floor = Region(None, 0)
        self._known: dict[Any, Node] = {}
        self._bodies: dict[Region, Region] = {}
        self.mask = self.constant(True, BOOL)
        self.scope = object()
        self.built: dict[Any, Any] = {}
        self.counts: set[int] = set()

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        number = value if type(value) is dtype.type else dtype.type(value)
        key = dtype, number.tobytes()
        if key not in self._known:
            self._known[key] = Node(self, "constant", dtype, (), number, self.root)
        return self._known[key]

    def node(
        self, op: str, dtype: np.dtype, *args: Node, detail: Any = None, after: Region | None = None
    ) -> Node:
        """The node for an operation, which lies no further out than the region `after`."""
        key = op, dtype, args, detail
        found = self._known.get(key)
        if found is None or not found.region.is_open:
            region = self._floor if after is None or after.depth < self._floor.depth else after
            for arg in args:
                if arg.region.depth > region.depth:
                    region = arg.region
            region = self._bodies.get(region, region)
            found = self._known[key] = Node(self, op, dtype, args, detail, region)
        found.algebraic &= self.algebraic
        return found

    def load(self, buffer: Buffer, start: Node, offset: int) -> Node:
        while not buffer.region.is_open and buffer.region.parent:
            buffer.region = buffer.region.parent
        detail = buffer, offset, buffer.version
        node = self.node("load", buffer.dtype, start, detail=detail, after=buffer.region)
        if buffer.kind == "local":
            buffer.readers.append(node)
        return node

    def renew(self, buffer: Buffer) -> None:
        """Note that what follows may change a buffer."""
        if buffer.readers:
            self.region.effects.append(Fence(buffer.readers))
        buffer.version, buffer.readers, buffer.region = buffer.version + 1, [], self.region

    def store(self, store: Store) -> None:
        self.renew(store.buffer)
        self.region.effects.append(store)

    def loop(
        self,
        first: Sequence[Node],
        test: Callable[[list[Node]], Node],
        body: Callable[[list[Node]], Sequence[Node]],
    ) -> list[Node]:
        """Carry values through a body while the test holds for any member."""
        loop = Loop()
        with self._inside(loop) as loop.test:
            loop.carried = [Node(self, "carried", x.dtype, (), None, loop.test) for x in first]
            loop.condition = self.anyone(test(loop.carried))
            with self._inside(loop) as loop.body:
                self._bodies[loop.test] = loop.body
                for node, *values in zip(loop.carried, first, body(loop.carried), strict=True):
                    node.args = tuple(values)
        self.region.effects.append(loop)
        return self.exits(loop, loop.carried)

    def exits(self, loop: Loop, carried: Sequence[Node]) -> list[Node]:
        """The values that a loop ends with."""
        around = loop.test.parent or self.root
        return [Node(self, "exit", x.dtype, (x,), None, around) for x in carried]

    def branch(
        self,
        condition: Node,
        body: Callable[[], Sequence[Node]],
        otherwise: Sequence[Node],
        rare: bool = False,
    ) -> list[Node]:
        """The values of a body if the condition holds in any lane. A wide loop has no way out."""
        branch = Branch(self.anyone(condition), rare and not self.region.is_wide)
        floor = self._floor
        with self._inside(branch) as branch.body:
            self._floor = branch.body
            values = body()
        self._floor = floor
        results = [
            old if new is old else Node(self, "merged", old.dtype, (old, new), branch, self.region)
            for old, new in zip(otherwise, values, strict=True)
        ]
        branch.merged = [new for old, new in zip(otherwise, results, strict=True) if new is not old]
        self.region.effects.append(branch)
        return results

    def anyone(self, flag: Node) -> Node:
        return flag if flag.op in ("any", "constant") else self.node("any", BOOL, flag)

    def earliest(self, nodes: Sequence[Node]) -> AbstractContextManager[None]:
        """Add effects to the outermost region that has these nodes, short of leaving a branch."""
        return self.within(max((node.region for node in nodes), key=lambda x: x.depth))

    @contextmanager
    def within(self, around: Region) -> Iterator[None]:
        """Add effects to a region around this one, short of leaving a branch."""
        here, region = self.region, max(self._floor, around, key=lambda x: x.depth)
        self.region = self._bodies.get(region, region)
        yield
        self.region = here

    @contextmanager
    def _inside(self, owner: Loop | Branch) -> Iterator[Region]:
        outer = self.region
        is_rare = outer.is_rare or (isinstance(owner, Branch) and owner.rare)
        self.region = inner = Region(outer, outer.depth + 1, owner, is_rare, outer.is_wide)
        yield inner
        inner.is_open, self.region = False, outer
