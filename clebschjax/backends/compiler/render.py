"""Writing a graph as the body of a function in the IR of LLVM, for members side by side.

A value that differs between members is a vector, with one member in each lane. Any other stays a
scalar. A node is written just before its first use, which keeps few values alive at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import count

from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.graph import (
    BOOL,
    Branch,
    Buffer,
    Callback,
    Fence,
    Loop,
    Node,
    Region,
    Store,
)
from clebschjax.backends.compiler.instructions import (
    Instructions,
    in_memory,
    literal,
    suffix_of,
    type_of,
    vector_of,
)
from clebschjax.backends.compiler.loops import long_loops
from clebschjax.backends.compiler.schedule import Schedule

UNLIKELY = ', !prof !{!"branch_weights", i32 1, i32 1000}'
"""Ends a branch whose first way is rare."""


class Renderer(ABC):
    """A target says where buffers lie, and wraps the `body` in a function.

    Args:
        analysis: The graph.
        lanes: How many members run side by side.
        careful: Whether to write the rare branches. Otherwise they jump to the label `bail`.
        brief: How many levels deep a loop may be without a `pause`. None for no pause at all.
    """

    def __init__(self, analysis: Analysis, lanes: int, careful: bool, brief: int | None) -> None:
        self._long = set() if brief is None else long_loops(analysis, careful, brief)
        self.analysis, self.lanes, self._careful = analysis, lanes, careful
        self.instructions = Instructions()
        self.varying = analysis.varying if lanes > 1 else set()
        self._schedule = Schedule(analysis.nodes(careful), analysis.users)
        self._numbers = count()
        self._names: dict[Node, str] = {}
        self._lines: dict[Region, list[str]] = {}
        self._blocks: dict[Region, str] = {}
        self._spread: dict[Region, dict[Node, str]] = {}
        self._region = analysis.root
        buffers = enumerate(analysis.buffers)
        self.tables = {x: f"@table{k}" for k, x in buffers if x.kind == "constant"}

    @abstractmethod
    def address(self, buffer: Buffer, start: Node, offset: int) -> tuple[str, bool]:
        """A pointer to an entry of a buffer, and whether it is a vector with one for each lane."""

    @abstractmethod
    def call_back(self, position: int, arguments: Sequence[str]) -> None:
        """Call one of the analysis' callbacks."""

    def pause(self, label: str) -> None:
        """Start a turn of a long loop with a way out. The turn goes on in the block `label`."""
        raise NotImplementedError

    def body(self, block: str) -> list[str]:
        """The instructions, which continue the given basic block and leave the last one open."""
        self._open(self.analysis.root, block)
        self._effects(self.analysis.root)
        return self._lines[self.analysis.root]

    def preamble(self) -> Iterator[str]:
        """The constant buffers, and the declarations of what has been called."""
        for buffer, name in self.tables.items():
            data = buffer.source.tobytes()
            escaped = "\\" + data.hex("\\")
            yield f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 16'
        yield from self.instructions.declarations

    def emit(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%v{next(self._numbers)}"
        self._lines[self._region].append(f"{name} = {instruction}")
        return name

    def write(self, line: str) -> None:
        self._lines[self._region].append(line)

    def value(self, node: Node, lanes: int) -> str:
        """A node that has been written, as a scalar or as a vector."""
        if node.op == "constant":
            return literal(node.detail, node.dtype, lanes)
        if node in self.varying or (lanes == 1 and node in self._names):
            return self._names[node]
        if lanes == 1:
            return self._load(node)
        spread = self._spread[self._region]
        if node not in spread:
            spread[node] = self.splat(self.value(node, 1), type_of(node.dtype))
        return spread[node]

    def splat(self, scalar: str, kind: str) -> str:
        vector = vector_of(kind, self.lanes)
        first = self.emit(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def width(self, x: Node | Buffer) -> int:
        return self.lanes if x in self.varying else 1

    def _open(self, region: Region, block: str) -> None:
        self._lines[region], self._blocks[region], self._spread[region] = [], block, {}

    def _label(self, block: str) -> None:
        self.write(f"{block}:")
        self._blocks[self._region] = block

    def _effects(self, region: Region) -> None:
        self._region, needed = region, self.analysis.users
        for effect in region.effects:
            if isinstance(effect, Fence):
                self._compute([x for x in effect.loads if x in needed and x.region in self._lines])
            elif effect not in needed:
                continue
            elif isinstance(effect, Store):
                self._store(effect)
            elif isinstance(effect, Callback):
                position = self.analysis.callbacks.index(effect)
                self.call_back(position, self._values(effect.args, effect.args))
            elif isinstance(effect, Loop):
                self._loop(effect)
            else:
                self._branch(effect)

    def _values(self, nodes: Sequence[Node], models: Sequence[Node]) -> list[str]:
        """Write nodes, and return each at the width of its model."""
        self._compute(nodes)
        return [self.value(x, self.width(model)) for x, model in zip(nodes, models, strict=True)]

    def _compute(self, nodes: Sequence[Node]) -> None:
        """Write nodes after their operands, each at the present end of its own region."""
        here, schedule = self._region, self._schedule
        for node in schedule.order(nodes, self._names):
            self._region, fused = node.region, schedule.fused.get(node)
            self._names[node] = self._node(node) if fused is None else self._fma(node, *fused)
        self._region = here

    def _fma(self, node: Node, operands: Sequence[Node], negated: int | None) -> str:
        lanes = self.width(node)
        values = [self.value(x, lanes) for x in operands]
        if negated is not None:
            values[negated] = self.emit(f"fneg {type_of(node.dtype, lanes)} {values[negated]}")
        call = self.instructions.intrinsic("fmuladd", node.dtype, lanes, values)
        return self.emit(call.replace("call", "call nsz", 1) if node.algebraic else call)

    def _node(self, node: Node) -> str:
        op, lanes = node.op, self.width(node)
        if op == "load":
            return self._load(node)
        if op == "clamped":
            return self.value(node.args[0], lanes)
        if op == "exit":
            return self._names[node.args[0]]
        if op == "keep" and node.args[0] not in self.varying:
            return self.value(node.args[1], lanes)
        if op == "any":
            return self._any(node.args[0])
        if op == "total":
            return self._reduced("add", node.args[0])
        operands = [self.value(x, lanes) for x in node.args]
        return self.emit(self.instructions.operation(node, operands, lanes))

    def _any(self, flag: Node) -> str:
        return self._reduced("or", flag) if flag in self.varying else self.value(flag, 1)

    def _reduced(self, how: str, node: Node) -> str:
        value = self.value(node, self.lanes)
        if self.lanes == 1:
            return value
        name = f"llvm.vector.reduce.{how}.{suffix_of(node.dtype, self.lanes)}"
        argument = type_of(node.dtype, self.lanes), value
        return self.emit(self.instructions.call(type_of(node.dtype), name, [argument]))

    def _load(self, node: Node) -> str:
        (buffer, offset, _), lanes = node.detail, self.width(node)
        pointer, scattered = self.address(buffer, node.args[0], offset)
        kind = type_of(in_memory(node.dtype), lanes)
        if scattered:
            all_lanes = literal(1, BOOL, lanes)
            value = self.emit(self.masked("gather", buffer, pointer, all_lanes, "poison"))
        else:
            value = self.read(node, kind, pointer)
        if node.dtype == BOOL:
            return self.emit(f"trunc {kind} {value} to {type_of(BOOL, lanes)}")
        return value

    def read(self, load: Node, kind: str, pointer: str) -> str:
        """A load of consecutive entries."""
        return self.emit(f"load {kind}, ptr {pointer}, align {load.dtype.itemsize}")

    def put(self, store: Store, kind: str, value: str, pointer: str) -> None:
        """Store consecutive entries. Each lane has its own, so it may write back what it finds."""
        place = f"ptr {pointer}, align {store.buffer.dtype.itemsize}"
        if store.mask in self.varying:
            old, mask = self.emit(f"load {kind}, {place}"), self.value(store.mask, self.lanes)
            flags = type_of(BOOL, self.lanes)
            value = self.emit(f"select {flags} {mask}, {kind} {value}, {kind} {old}")
        self.write(f"store {kind} {value}, {place}")

    def masked(self, how: str, buffer: Buffer, pointer: str, mask: str, value: str) -> str:
        """A "load", "store", "gather" or "scatter". The lanes that read nothing get the value."""
        dtype, lanes = in_memory(buffer.dtype), self.lanes
        kind, flags = type_of(dtype, lanes), type_of(BOOL, lanes)
        is_apart = how in ("gather", "scatter")
        pointers, suffix = (vector_of("ptr", lanes), f"v{lanes}p0") if is_apart else ("ptr", "p0")
        name = f"llvm.masked.{how}.{suffix_of(dtype, lanes)}.{suffix}"
        place = [(pointers, pointer), ("i32", str(dtype.itemsize)), (flags, mask)]
        if how in ("load", "gather"):
            return self.instructions.call(kind, name, [*place, (kind, value)])
        return self.instructions.call("void", name, [(kind, value), *place])

    def _store(self, store: Store) -> None:
        buffer, skip = store.buffer, None
        lanes = max(self.width(buffer), self.width(store.start))
        self._compute([store.start, store.mask])
        is_sure = store.mask.op == "constant" and store.mask.detail
        if not (is_sure or (self._region.is_wide and store.mask in self.varying)):
            self._compute(list(store.values.values()))
            taken, skip = self._any(store.mask), f"b{next(self._numbers)}"
            self.write(f"br i1 {taken}, label %{skip}.store, label %{skip}")
            self._label(f"{skip}.store")
        spread = dict(self._spread[self._region])
        kind = type_of(in_memory(buffer.dtype), lanes)
        for offset, node in store.values.items():
            self._compute([node])
            value = self.value(node, lanes)
            if buffer.dtype == BOOL:
                value = self.emit(f"zext {type_of(BOOL, lanes)} {value} to {kind}")
            pointer, scattered = self.address(buffer, store.start, offset)
            if scattered:
                mask = self.value(store.mask, lanes)
                self.write(self.masked("scatter", buffer, pointer, mask, value))
            else:
                self.put(store, kind, value, pointer)
        if skip is not None:
            self.write(f"br label %{skip}")
            self._label(skip)
            self._spread[self._region] = spread

    def _loop(self, loop: Loop) -> None:
        outer, label = self._region, f"b{next(self._numbers)}"
        carried = [x for x in loop.carried if x in self.analysis.users]
        first = self._values([x.args[0] for x in carried], carried)
        self._names.update({x: f"%v{next(self._numbers)}" for x in carried})
        self._open(loop.test, label)
        if loop in self._long:
            self._region = loop.test
            self.pause(f"{label}.on")
            self._label(f"{label}.on")
        self._effects(loop.test)
        (going,) = self._values([loop.condition], [loop.condition])
        self._open(loop.body, f"{label}.body")
        self._effects(loop.body)
        onward = self._values([x.args[1] for x in carried], carried)

        self._region = outer
        self.write(f"br label %{label}\n{label}:")
        self._join(carried, (first, self._blocks[outer]), (onward, self._blocks[loop.body]))
        self._lines[outer] += self._lines.pop(loop.test)
        self.write(f"br i1 {going}, label %{label}.body, label %{label}.end\n{label}.body:")
        self._lines[outer] += self._lines.pop(loop.body)
        self.write(f"br label %{label}")
        self._label(f"{label}.end")

    def _branch(self, branch: Branch) -> None:
        outer, label = self._region, f"b{next(self._numbers)}"
        merged = [x for x in branch.merged if x in self.analysis.users]
        without = self._values([x.args[0] for x in merged], merged)
        (taken,) = self._values([branch.condition], [branch.condition])
        if branch.rare and not self._careful:
            self.write(f"br i1 {taken}, label %bail, label %{label}")
            self._names.update(zip(merged, without, strict=True))
            self._label(label)
            return
        self._open(branch.body, f"{label}.arm")
        self._effects(branch.body)
        after = self._values([x.args[1] for x in merged], merged)

        self._region, before = outer, self._blocks[outer]
        weights = UNLIKELY if branch.rare else ""
        self.write(f"br i1 {taken}, label %{label}.arm, label %{label}{weights}\n{label}.arm:")
        self._lines[outer] += self._lines.pop(branch.body)
        self.write(f"br label %{label}")
        self._label(label)
        self._names.update({x: f"%v{next(self._numbers)}" for x in merged})
        self._join(merged, (without, before), (after, self._blocks[branch.body]))

    def _join(self, nodes: Sequence[Node], *ways: tuple[Sequence[str], str]) -> None:
        """Give nodes the values that come with the block that was left."""
        for k, node in enumerate(nodes):
            choices = ", ".join(f"[{values[k]}, %{block}]" for values, block in ways)
            kind = type_of(node.dtype, self.width(node))
            self.write(f"{self._names[node]} = phi {kind} {choices}")
