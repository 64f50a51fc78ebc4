"""Kernels of one lattice for a CPU: a site in each lane, and each wide loop shared among cores.

A wide loop becomes a function of one chunk, which runtime/teams.ll has the cores call.
"""

import re
from collections.abc import Iterable

from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.graph import INDEX, Buffer, Loop, Node, Store
from clebschjax.backends.compiler.instructions import literal, type_of
from clebschjax.backends.cpu.lanes import ATTRIBUTES, _ForCpu

# The largest loop gets a thread for each so many instructions times sites, about 1,000 spins.
# Threads wait for each other after every pass, and on less work that outweighs their help.
_WORK_OF_A_THREAD = 200_000
_BASE = re.compile(r"%base\d+\b")
_LOCAL_NAME = re.compile(r"%v\d+\b|\bb\d+\b")

# A small lattice has no team.
_FORK = """
define private void @fork(ptr %team, ptr %function, ptr %context, i32 %count) {
entry:
  %alone = icmp eq ptr %team, null
  br i1 %alone, label %turn, label %share
share:
  %fork = load ptr, ptr %team
  call void %fork(ptr %team, ptr %function, ptr %context, i32 %count)
  br label %done
turn:
  %chunk = phi i32 [0, %entry], [%next, %turn]
  call void %function(ptr %context, i32 %chunk)
  %next = add i32 %chunk, 1
  %more = icmp slt i32 %next, %count
  br i1 %more, label %turn, label %done
done:
  ret void
}
"""


class ForSites(_ForCpu):
    """A `ramp` as the start of a load or a store stands for consecutive entries."""

    def __init__(self, analysis: Analysis, lanes: int, careful: bool) -> None:
        super().__init__(analysis, 1, careful)
        self.lanes, self.varying = lanes, analysis.along_turns()
        self._functions: dict[str, str] = {}
        self._captured: dict[str, str] = {}
        self._most_captured = 0

    def address(self, buffer: Buffer, start: Node, offset: int) -> tuple[str, bool]:
        return super().address(buffer, start.args[0] if start.op == "ramp" else start, offset)

    def read(self, load: Node, kind: str, pointer: str) -> str:
        """Spare lanes may lie off a buffer. Only scratch has a margin for that."""
        (buffer, offset, _), (start,) = load.detail, load.args
        if start.op != "ramp" or buffer.kind == "local":
            return super().read(load, kind, pointer)
        indices = type_of(INDEX, self.lanes)
        shift, size = (literal(x, INDEX, self.lanes) for x in (offset, buffer.size))
        places = self.emit(f"add {indices} {self._ramp_from(start.args[0])}, {shift}")
        inside = self.emit(f"icmp ult {indices} {places}, {size}")
        return self.emit(self.masked("load", buffer, pointer, inside, "zeroinitializer"))

    def put(self, store: Store, kind: str, value: str, pointer: str) -> None:
        """A spare lane's entry may be another thread's, and is not touched."""
        if store.mask not in self.varying:
            return super().put(store, kind, value, pointer)
        mask = self.value(store.mask, self.lanes)
        return self.write(self.masked("store", store.buffer, pointer, mask, value))

    def _node(self, node: Node) -> str:
        if node.op == "ramp":
            users = self.analysis.users[node]
            is_address = all(type(x) is Store or x.op == "load" for x in users)
            return "poison" if is_address else self._ramp_from(node.args[0])
        if node.op == "lane":
            vector = f"{type_of(node.dtype, self.lanes)} {self.value(node.args[0], self.lanes)}"
            return self.emit(f"extractelement {vector}, i32 {node.detail}")
        return super()._node(node)

    def _ramp_from(self, first: Node) -> str:
        start = f"{type_of(INDEX, self.lanes)} {self.value(first, self.lanes)}"
        return self.emit(f"add {start}, {self._lane_numbers('i32')}")

    def value(self, node: Node, lanes: int) -> str:
        name = super().value(node, lanes)
        is_outside = self._region.is_wide and not node.region.is_wide
        if is_outside and name.startswith("%v") and name == self._names.get(node):
            self._captured[name] = type_of(node.dtype)
        return name

    def _loop(self, loop: Loop) -> None:
        outer, chunk = self._region, loop.carried[0] if loop.carried else None
        if outer.is_wide or not loop.body.is_wide or chunk is None:
            return super()._loop(loop)
        self._captured, self._names[chunk] = {}, "%chunk"
        self._open(loop.body, "start")
        self._effects(loop.body)
        lines, self._region = self._lines.pop(loop.body), outer

        head = ["%scratch = load ptr, ptr %context"]
        for base in dict.fromkeys(_BASE.findall("\n".join(lines))):
            if base in self.locals:
                head.append(self.locals[base])
            else:
                self._captured[base] = "ptr"
        for k, (name, kind) in enumerate(self._captured.items(), 1):
            place = f"getelementptr i64, ptr %context, i32 {k}"
            self.write(f"store {kind} {name}, ptr {self.emit(place)}")
            head += [f"%given{k} = {place}", f"{name} = load {kind}, ptr %given{k}"]
        vectors = next(x for x in loop.body.effects if isinstance(x, Loop))
        work = len(lines) * vectors.carried[0].detail
        self.team = max(self.team, min(work // _WORK_OF_A_THREAD, chunk.detail))
        self._most_captured = max(self._most_captured, len(self._captured))
        function = self._function([*head, *lines])
        arguments = f"ptr %team, ptr {function}, ptr %context, i32 {chunk.detail}"
        return self.write(f"call void @fork({arguments})")

    def _function(self, lines: Iterable[str]) -> str:
        """The name of a function with this body. Equal loops share one."""
        names: dict[str, str] = {}

        def renamed(old: re.Match[str]) -> str:
            return names.setdefault(old[0], f"{old[0].rstrip('0123456789')}{len(names)}")

        body = _LOCAL_NAME.sub(renamed, "\n".join(lines))
        return self._functions.setdefault(body, f"@wide{len(self._functions)}")

    def head(self) -> list[str]:
        context = f"%context = alloca i64, i32 {self._most_captured + 1}, align 64"
        return [context, "store ptr %scratch, ptr %context", *super().head()]

    def module(self) -> str:
        block = super().module()
        functions = (
            f"define private void {name}(ptr %context, i32 %chunk) {ATTRIBUTES} "
            f"{{\nstart:\n{body}\nret void\n}}"
            for body, name in self._functions.items()
        )
        return "\n".join([block, _FORK, *functions])
