"""Loading handler.ll, through which XLA calls every kernel, and reaching into it."""

import ctypes
import sys
from collections.abc import Callable
from ctypes import c_char_p, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import jax

from clebschjax.backends.compiler import llvm

TARGET = "clebschjax_kernel"
CAPACITY = 2**14
"""How many kernels can be in use at once. Their table is allocated whole, and takes under 1 MB."""
_FROM_PYTHON = (
    *("PyThread_allocate_lock", "PyThread_free_lock", "PyThread_acquire_lock_timed"),
    *("PyThread_release_lock", "PyOS_getsig", "PyEval_SetTrace", "PyErr_CheckSignals"),
)
_TEXTS = {
    "missing_text": b"A kernel of clebschjax is not compiled in this process. "
    b"Use backend='xla' to carry a program to another.",
    "failed_text": b"A kernel of clebschjax could not compile its fallbacks, for the reason that "
    b"was printed. Run it again, or use backend='xla'.",
    "interrupted_text": b"Ctrl-C stopped this run, so it has no result. Run it again.",
    "closed_text": b"This run was stopped because Python is exiting. Wait for its result before "
    b"the script ends, or in an atexit function that is registered after importing clebschjax.",
}


class Record(ctypes.Structure):
    """A %Kernel of handler.ll. It is free while its key is zero."""

    _fields_ = (
        ("key", c_int64),
        ("entry", c_void_p),
        ("lanes", c_int64),
        ("scratch_bytes", c_int64),
        ("calls_back", c_int64),
        ("users", c_int64),
        ("failures", c_int64),
    )


class Handler:
    """The machine code of handler.ll, and its variables.

    Attributes:
        records: The table of kernels.
        pipe: The file descriptor that messages are written to.
        python_handler: The address of the C function by which Python receives signals.
        cancels: Whether SIGINT stops kernels.
        interrupts: How often kernels have been stopped.
        calls: How many are running.
        closed: Whether no more may start.
    """

    def __init__(self) -> None:
        self._library = llvm.Library(source(), _symbols(), optimized=False)
        self.address, self.records = self._library.address, (Record * CAPACITY)()
        self.pipe, self.python_handler = self._word("pipe"), self._word("python_handler")
        self.cancels, self.interrupts = self._word("cancels"), self._word("interrupts")
        self.calls, self.closed = self._word("calls"), self._word("closed")
        self.retain, self.release = self._function("retain", 1), self._function("release", 1)
        self.publish, self.cancel = self._function("publish", 2), self._function("cancel", 0)
        self._word("kernels").value = ctypes.addressof(self.records)
        self._word("capacity").value = CAPACITY
        self._word("held_lock").value = self._function("new_held_lock", 0, c_void_p)()
        if sys.platform == "linux":
            self._word("madvise").value = llvm.address_of(ctypes.CDLL(None).madvise)
        for name, text in _TEXTS.items():
            c_char_p.from_address(self.address(name)).value = text
        # XLA destroys executables, and so calls this code, after Python has cleared its modules.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((self, *_TEXTS.values())))

    @cache  # noqa: B019
    def register(self) -> None:
        """Make it known to XLA. If Ctrl-C breaks this off, the next call does it again."""

        def capsules(*names: str) -> Any:
            return {name: jax.ffi.pycapsule(c_void_p(self.address(name))) for name in names}

        jax.ffi.register_ffi_type(TARGET, capsules("type_id", "type_info"), platform="cpu")
        jax.ffi.register_ffi_target(TARGET, capsules("instantiate", "execute"), platform="cpu")

    def _word(self, name: str) -> c_int64:
        return c_int64.from_address(self.address(name))

    def _function(self, name: str, pointers: int, result: Any = None) -> Callable[..., Any]:
        return ctypes.PYFUNCTYPE(result, *[c_void_p] * pointers)(self.address(name))


def source() -> str:
    files = (Path(__file__).with_name(name) for name in ("handler.ll", "teams.ll"))
    return "\n".join(file.read_text(encoding="utf-8") for file in files)


def from_python(name: str, result: Any, *parameters: Any) -> Callable[..., Any]:
    """A function of Python's C interface. The GIL is held while it runs."""
    return ctypes.PYFUNCTYPE(result, *parameters)((name, ctypes.pythonapi))


def _symbols() -> dict[str, int]:
    on_windows = sys.platform == "win32"
    c = ctypes.CDLL("ucrtbase" if on_windows else None)
    functions = {name: getattr(ctypes.pythonapi, name) for name in _FROM_PYTHON}
    functions |= {"calloc": c.calloc, "free": c.free, "write": c._write if on_windows else c.write}
    return {f"clebschjax_{name}": llvm.address_of(x) for name, x in functions.items()}
