"""The machine code of kernels, which stays loaded for as long as anything can call it.

Each kernel's record counts its users: objects in Python, executables of XLA, and calls in flight.
"""

import ctypes
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from clebschjax.backends.compiler import llvm
from clebschjax.backends.compiler.graph import Unsupported
from clebschjax.backends.cpu.runtime.handler import CAPACITY, Handler, Record


class Module(NamedTuple):
    """The IR of a kernel, whose function is `block`, and what the handler needs to know of it.

    Attributes:
        source: It leaves out the rare branches, which take the longest to compile.
        complete: Returns the IR with them, which takes its place once a member needs one.
        callbacks: Functions of Python, each with its number of arguments.
    """

    source: str
    complete: Callable[[], str]
    lanes: int
    scratch_bytes: int
    callbacks: Sequence[tuple[Callable[..., Any], int]]


class Code:
    """A module that is loaded."""

    def __init__(self, module: Module, record: Record) -> None:
        self.record, self.callbacks, self.complete = record, module.callbacks, module.complete
        self.libraries = [llvm.Library(module.source)]
        self.completing = False
        record.entry, record.calls_back = self.libraries[0].address("block"), bool(self.callbacks)
        record.lanes, record.scratch_bytes = module.lanes, module.scratch_bytes


class Table:
    """All kernels that are loaded, by their keys."""

    def __init__(self, handler: Handler) -> None:
        self._handler, self.loaded = handler, dict[int, Code]()
        self._loading, self._completing = threading.Lock(), threading.Lock()

    def acquire(self, key: int, module: Module) -> Callable[[], None]:
        """Become a user of a kernel, which is loaded if need be. Returns the way to stop."""
        with self._loading:
            if key not in self.loaded:
                self._unload_unused()
                record = next((x for x in self._handler.records if not x.key), None)
                if record is None:
                    raise Unsupported(f"the {CAPACITY:,} kernels that are in use already")
                self.loaded[key] = Code(module, record)
            record = self.loaded[key].record
            self._handler.retain(address := ctypes.addressof(record))
            record.key = key
        return lambda: self._handler.release(address)

    def _unload_unused(self) -> None:
        for key, code in list(self.loaded.items()):
            if not code.record.users and not code.completing:
                del self.loaded[key]
                code.record.key = 0

    def complete(self, key: int) -> None:
        """Start to compile a kernel's fallbacks, in a thread that Ctrl-C does not reach."""
        code = self.loaded[key]
        if code.completing or len(code.libraries) > 1:
            return
        code.completing = True
        try:
            threading.Thread(target=self._complete, args=(code,), daemon=True).start()
        except RuntimeError:  # Python 3.12 starts none once the script has ended.
            self._complete(code)

    def _complete(self, code: Code) -> None:
        try:
            with self._completing:
                library = llvm.Library(code.complete())
        except Exception:
            traceback.print_exc()
            code.completing = False
            code.record.failures += 1
        else:
            code.libraries.append(library)
            entry = ctypes.addressof(code.record) + Record.entry.offset
            self._handler.publish(entry, library.address("block"))
            code.completing = False

    def close(self) -> None:
        """Wait for any fallback and let no other start, as LLVM must be idle at the exit."""
        self._completing.acquire()
