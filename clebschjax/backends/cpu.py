"""Kernels for a CPU: one member in each lane of a vector, and the vectors shared among cores."""

import ctypes
import hashlib
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax._arrays import ceil_div
from clebschjax.backends import handler, llvm
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.frozen import freeze, thaw
from clebschjax.backends.compiler.graph import Buffer, Node
from clebschjax.backends.compiler.instructions import literal, vector_of
from clebschjax.backends.compiler.render import Renderer

_LONG = np.dtype(np.int64)
_CACHE_LINE = 64
_Host = ctypes.CFUNCTYPE(None, ctypes.c_int32, ctypes.POINTER(ctypes.c_int32))
_in_use: "weakref.WeakValueDictionary[int, CpuKernel]" = weakref.WeakValueDictionary()
_compiling = threading.Lock()


class _ForCpu(Renderer):
    """Inputs and outputs have a row for each member. Local buffers lie in the thread's scratch.

    Spare lanes of the last block repeat the last member, and write the same results once more.
    """

    def __init__(self, analysis: Analysis, lanes: int, careful: bool) -> None:
        super().__init__(analysis, lanes, careful)
        self._head: list[str] = []
        self._bases = {buffer: name for buffer, (name, _) in self.constants().items()}
        self.scratch_bytes = 0
        for k, buffer in enumerate(analysis.buffers):
            if buffer.kind != "constant":
                self._bases[buffer] = f"%base{k}"
                self._place(buffer, f"%base{k}")

    def _place(self, buffer: Buffer, base: str) -> None:
        size = buffer.size * buffer.dtype.itemsize
        if buffer.kind == "local":
            self._head.append(f"{base} = getelementptr i8, ptr %scratch, i64 {self.scratch_bytes}")
            lines = ceil_div(size * self.width(buffer), _CACHE_LINE)
            # Buffers that lie whole pages apart would compete for the same sets of the cache.
            self.scratch_bytes += _CACHE_LINE * (lines if lines % 64 else lines + 5)
            return
        longs = vector_of("i64", self.lanes)
        self._head.append(f"{base}.at = getelementptr ptr, ptr %buffers, i64 {buffer.source}")
        if buffer.kind == "shared":
            self._head.append(f"{base} = load ptr, ptr {base}.at")
        else:
            self._head.append(f"{base}.all = load ptr, ptr {base}.at")
            self._head.append(
                f"{base} = getelementptr [{size} x i8], ptr {base}.all, {longs} %member"
            )

    def address(self, buffer: Buffer, start: Node, offset: int) -> tuple[str, bool]:
        pointer, size = self._bases[buffer], buffer.dtype.itemsize
        apart = buffer.kind in ("own", "output") and self.lanes > 1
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
                pointer = moved(size, vector_of("i64", lanes), self._ramp)
        return pointer, apart

    def call_back(self, position: int, arguments: Sequence[str]) -> None:
        array = f"%arguments{position}"
        self._head.append(f"{array} = alloca i32, i32 {len(arguments) + 1}")
        for k, argument in enumerate(arguments):
            place = self.emit(f"getelementptr i32, ptr {array}, i32 {k}")
            self.write(f"store i32 {argument}, ptr {place}")
        self.write(f"call void %host(i32 {position}, ptr {array})")

    @property
    def _ramp(self) -> str:
        return f"<{', '.join(f'i64 {lane}' for lane in range(self.lanes))}>"

    def module(self) -> str:
        body, longs = self.body("entry"), vector_of("i64", self.lanes)
        member = ["%member = add i64 %first, 0"]
        if self.lanes > 1:
            zeros = f"{longs} poison, <{self.lanes} x i32> zeroinitializer"
            clamp = self.instructions.intrinsic("smin", _LONG, self.lanes, ["%lane", "%last"])
            member = [
                *(
                    f"%{x}.0 = insertelement {longs} poison, i64 %{x}, i32 0"
                    for x in ("first", "end")
                ),
                *(f"%{x}.all = shufflevector {longs} %{x}.0, {zeros}" for x in ("first", "end")),
                f"%lane = add {longs} %first.all, {self._ramp}",
                f"%last = sub {longs} %end.all, {literal(1, _LONG, self.lanes)}",
                f"%member = {clamp}",
            ]
        return "\n".join([
            *(f"{name} = private constant {data}" for name, data in self.constants().values()),
            *self.instructions.declarations,
            "define i1 @block(ptr %buffers, i64 %first, i64 %end, ptr %scratch, ptr %host)"
            ' nounwind "prefer-vector-width"="512" {',
            *("entry:", *member, *self._head, *body, "ret i1 false", "bail:", "ret i1 true", "}"),
        ])  # fmt: skip


def cpu_kernel(analysis: Analysis, lanes: int) -> "CpuKernel":
    """The kernel of a graph. One that has the same code and is still in use is used again."""
    handler.threading_functions()
    quick = _ForCpu(analysis, lanes, careful=False)
    source, frozen = quick.module(), freeze(analysis) if analysis.has_fallback else b""
    functions = [id(callback.function) for callback in analysis.callbacks]
    identity = source + hashlib.sha256(frozen).hexdigest() + repr(functions)
    key = int.from_bytes(llvm.digest(identity)[:8], "little") | 1
    with _compiling:
        if (kernel := _in_use.get(key)) is None:
            callbacks = [(x.function, len(x.args)) for x in analysis.callbacks]
            kernel = _in_use[key] = CpuKernel(
                key, source, frozen, lanes, quick.scratch_bytes, callbacks
            )
    return kernel


class CpuKernel:
    """A function of one member as machine code, which XLA can call for as long as this exists.

    Its source leaves out the rare branches, which take the longest to compile. Once a member needs
    one, the frozen graph is rendered in full and takes its place. The two round alike.
    """

    def __init__(
        self,
        key: int,
        source: str,
        frozen: bytes,
        lanes: int,
        scratch_bytes: int,
        callbacks: Sequence[tuple[Callable[..., Any], int]],
    ) -> None:
        self._key, self._lanes, self._scratch_bytes = key, lanes, scratch_bytes
        self._callbacks, self._frozen = callbacks, frozen
        self._libraries, self._lock = [llvm.Library(source)], threading.Lock()
        serve = weakref.WeakMethod(self._serve)
        self._host = _Host(lambda *request: serve()(*request))  # type: ignore[misc]
        entry, host = self._libraries[0].address("block"), llvm.address_of(self._host)
        self._record = handler.register(self._key, entry, host, lanes, self._scratch_bytes)
        weakref.finalize(self, setattr, self._record, "key", 0).atexit = False

    def scratch_bytes(self, members: int) -> int:
        """What the threads of a call need in all."""
        return self._threads(members) * self._scratch_bytes

    def _threads(self, members: int) -> int:
        return min(cores(), ceil_div(members, self._lanes))

    def __call__(
        self, members: int, results: Sequence[ShapeDtypeStruct], *inputs: Array
    ) -> list[Array]:
        threads = self._threads(members)
        launch = np.array([self._key, members, threads], np.uint64).view(np.uint32)
        shapes = [ShapeDtypeStruct((members, *x.shape), x.dtype) for x in results]
        scratch = ShapeDtypeStruct((threads, self._scratch_bytes), np.uint8)
        return list(jax.ffi.ffi_call(handler.TARGET, [*shapes, scratch])(launch, *inputs))[:-1]

    def _serve(self, request: int, arguments: Any) -> None:
        """Make a callback, or for a negative request put the whole function in place."""
        if request >= 0:
            function, count = self._callbacks[request]
            function(*map(np.int32, arguments[:count]))
            return
        with self._lock:
            if frozen := self._frozen:
                self._frozen = b""
                careful = _ForCpu(thaw(frozen), self._lanes, careful=True)
                self._libraries.append(llvm.Library(careful.module()))
                self._record.entry = self._libraries[-1].address("block")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
