"""Kernels for a CPU: one member in each lane of a vector, and the vectors shared among cores."""

import hashlib
import weakref
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.backends import machine
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.frozen import freeze, thaw
from clebschjax.backends.compiler.graph import Buffer, Node, Unsupported
from clebschjax.backends.compiler.instructions import literal, vector_of
from clebschjax.backends.compiler.render import UNLIKELY, Renderer
from clebschjax.backends.compiler.scratch import place_buffers
from clebschjax.backends.cpu.runtime import handler, service
from clebschjax.backends.cpu.runtime.code import Module
from clebschjax.core.arrays import ceil_div

_LONG = np.dtype(np.int64)
_CACHE_LINE = 64
# Spare lanes may read so many bytes before or after the local buffers: 16 lanes of 8 bytes.
_MARGIN = 128
ATTRIBUTES = 'nounwind "prefer-vector-width"="512"'
# The start of a %Call of handler.ll: how to post a message, the count of interrupts, and its value.
_CALL = "{ ptr, ptr, i64 }"


class _ForCpu(Renderer):
    """Inputs and outputs have a row for each member. Local buffers lie in the thread's scratch.

    Spare lanes of the last block repeat the last member, and write the same results once more.

    Attributes:
        members: How many run side by side.
        locals: By its name, the instruction that finds each local buffer.
        team: How many threads can share the loops of one member, or 0 if it has no such loops.
    """

    team = 0

    def __init__(self, analysis: Analysis, lanes: int, careful: bool) -> None:
        super().__init__(analysis, lanes, careful, brief=1)
        self.members, self.locals, self._head = lanes, dict[str, str](), list[str]()
        self._bases = dict(self.tables)
        offsets, size = place_buffers(analysis, self._padded_size)
        self.scratch_bytes = size and size + 2 * _MARGIN
        for k, buffer in enumerate(analysis.buffers):
            base = self._bases.setdefault(buffer, f"%base{k}")
            if buffer.kind == "local":
                offset = _MARGIN + offsets[buffer]
                self.locals[base] = f"{base} = getelementptr i8, ptr %scratch, i64 {offset}"
            elif buffer.kind != "constant":
                self._place(buffer, base)

    def _padded_size(self, buffer: Buffer) -> int:
        """Buffers that lie whole pages of 64 lines apart would compete for sets of the cache."""
        lines = ceil_div(buffer.size * buffer.dtype.itemsize * self.width(buffer), _CACHE_LINE)
        return _CACHE_LINE * (lines if lines % 64 else lines + 5)

    def _place(self, buffer: Buffer, base: str) -> None:
        size, longs = buffer.size * buffer.dtype.itemsize, vector_of("i64", self.members)
        self._head.append(f"{base}.at = getelementptr ptr, ptr %buffers, i64 {buffer.source}")
        if buffer.kind == "shared":
            self._head.append(f"{base} = load ptr, ptr {base}.at")
        else:
            self._head += [
                f"{base}.all = load ptr, ptr {base}.at",
                f"{base} = getelementptr [{size} x i8], ptr {base}.all, {longs} %member",
            ]

    def address(self, buffer: Buffer, start: Node, offset: int) -> tuple[str, bool]:
        pointer, size = self._bases[buffer], buffer.dtype.itemsize
        apart = buffer.kind in ("own", "output") and self.members > 1
        stride = size * (self.width(buffer) if buffer.kind == "local" else 1)

        def moved(entry: int, kind: str, count: str) -> str:
            pointers = vector_of("ptr", self.lanes if apart else 1)
            return self.emit(f"getelementptr [{entry} x i8], {pointers} {pointer}, {kind} {count}")

        if offset:
            pointer = moved(stride, "i64", str(offset))
        if start.op != "constant":
            lanes = self.width(start)
            pointer = moved(stride, vector_of("i32", lanes), self.value(start, lanes))
            apart |= lanes > 1
            if lanes > 1 and stride > size:
                pointer = moved(size, vector_of("i64", lanes), self._lane_numbers("i64"))
        return pointer, apart

    def call_back(self, position: int, arguments: Sequence[str]) -> None:
        if len(arguments) > service.MOST_ARGUMENTS:
            raise Unsupported(f"a callback with over {service.MOST_ARGUMENTS} arguments")
        message = f"%message{position}"
        self._head.append(f"{message} = alloca [16 x i64]")
        for k, word in enumerate([position, *arguments]):
            place = self.emit(f"getelementptr i32, ptr {message}, i32 {k}")
            self.write(f"store i32 {word}, ptr {place}")
        self.emit(f"call i1 {self._of_call(0, 'ptr')}(ptr %call, ptr {message}, ptr null)")

    def pause(self, label: str) -> None:
        """Give the block up at an interrupt."""
        now = self.emit(f"load volatile i64, ptr {self._of_call(1, 'ptr')}")
        changed = self.emit(f"icmp ne i64 {now}, {self._of_call(2, 'i64')}")
        self.write(f"br i1 {changed}, label %bail, label %{label}{UNLIKELY}")

    def _of_call(self, field: int, kind: str) -> str:
        """It is read where it is needed, and so takes up no register."""
        place = self.emit(f"getelementptr {_CALL}, ptr %call, i32 0, i32 {field}")
        return self.emit(f"load volatile {kind}, ptr {place}")

    def _lane_numbers(self, kind: str) -> str:
        return f"<{', '.join(f'{kind} {lane}' for lane in range(self.lanes))}>"

    def head(self) -> list[str]:
        """The first instructions, once the body has been written."""
        longs, member = vector_of("i64", self.lanes), ["%member = add i64 %first, 0"]
        if self.members > 1:
            zeros, ends = f"{longs} poison, <{self.lanes} x i32> zeroinitializer", ("first", "end")
            clamp = self.instructions.intrinsic("smin", _LONG, self.lanes, ["%lane", "%last"])
            member = [
                *(f"%{x}.0 = insertelement {longs} poison, i64 %{x}, i32 0" for x in ends),
                *(f"%{x}.all = shufflevector {longs} %{x}.0, {zeros}" for x in ends),
                f"%lane = add {longs} %first.all, {self._lane_numbers('i64')}",
                f"%last = sub {longs} %end.all, {literal(1, _LONG, self.lanes)}",
                f"%member = {clamp}",
            ]
        return [*member, *self.locals.values(), *self._head]

    def module(self) -> str:
        body, head = self.body("entry"), self.head()
        return "\n".join([
            *self.preamble(),
            "define i1 @block(ptr %buffers, i64 %first, i64 %end, ptr %scratch, ptr %call,"
            f" ptr %team) {ATTRIBUTES} {{",
            *("entry:", *head, *body, "ret i1 false", "bail:", "ret i1 true", "}"),
        ])  # fmt: skip


def _complete(target: type[_ForCpu], frozen: bytes, lanes: int) -> str:
    return target(thaw(frozen), lanes, careful=True).module()


class CpuKernel:
    """A function of one member as machine code. Equal functions share theirs.

    XLA can compile calls of it while this object exists, and an executable then keeps the code.
    The rare branches are compiled when a member first needs one. They change no rounding.
    """

    def __init__(self, analysis: Analysis, lanes: int, target: type[_ForCpu] = _ForCpu) -> None:
        quick = target(analysis, lanes, careful=False)
        source, frozen = quick.module(), freeze(analysis) if analysis.has_fallback else b""
        callbacks = [(x.function, len(x.args)) for x in analysis.callbacks]
        identity = source + hashlib.sha256(frozen).hexdigest() + repr([id(f) for f, _ in callbacks])
        digest = hashlib.sha256(identity.encode()).digest()
        self._key = int.from_bytes(digest[:8], "little") >> 1 | 1
        self._members, self._scratch_bytes = quick.members, quick.scratch_bytes
        self._team, complete = quick.team, partial(_complete, target, frozen, lanes)
        module = Module(source, complete, quick.members, quick.scratch_bytes, callbacks)
        weakref.finalize(self, service.acquire(self._key, module)).atexit = False

    def __reduce__(self) -> NoReturn:
        raise ValueError(
            "This program calls a kernel of clebschjax, whose machine code exists only in this "
            "process, so it cannot be serialized. Pass backend='xla', use jax.export, or keep "
            "kernels between processes with JAX's persistent compilation cache."
        )

    def scratch_bytes(self, members: int, devices: int = 1) -> int:
        """What the threads of a call need in all."""
        return self._threads(members, devices)[1] * self._scratch_bytes

    def _threads(self, members: int, devices: int) -> tuple[int, int]:
        """How many work, and how many of those take members. The devices share the cores."""
        cores = max(machine.cores() // devices, 1)
        leaders = max(min(cores, ceil_div(members, self._members)), 1)
        return min(cores, leaders * max(self._team, 1)), leaders

    def __call__(
        self, members: int, results: Sequence[ShapeDtypeStruct], *inputs: Array, devices: int = 1
    ) -> list[Array]:
        threads, leaders = self._threads(members, devices)
        shapes = [ShapeDtypeStruct((members, *x.shape), x.dtype) for x in results]
        # As an array of floats it gets huge pages.
        scratch = ShapeDtypeStruct((leaders, self._scratch_bytes // 4), np.float32)
        launch = np.array([self._key, members, threads, leaders * (self._team > 1)], np.int64)
        *outputs, _ = jax.ffi.ffi_call(handler.TARGET, [*shapes, scratch])(*inputs, launch=launch)
        return outputs
