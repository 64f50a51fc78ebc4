"""Registering kernels with the one handler, in handler.ll, through which XLA calls them."""

import ctypes
import threading
from functools import cache
from pathlib import Path
from typing import Any

import jax

from clebschjax.backends import llvm
from clebschjax.backends.compiler.graph import Unsupported

TARGET = "clebschjax_kernel"
_CAPACITY = 2**14
_THREADING = "attr_init", "attr_setstacksize", "attr_destroy", "create", "join"
_lock = threading.RLock()


class Record(ctypes.Structure):
    """A %Kernel of handler.ll. It is free while its key is zero."""

    _fields_ = (
        ("key", ctypes.c_uint64),
        ("entry", ctypes.c_void_p),
        ("host", ctypes.c_void_p),
        ("lanes", ctypes.c_int64),
        ("scratch_bytes", ctypes.c_int64),
    )


def register(key: int, entry: int, host: int, lanes: int, scratch_bytes: int) -> Record:
    """Let XLA find a kernel by its key, until that is set to zero in the record."""
    with _lock:
        record = next((record for record in _installed()[0] if not record.key), None)
        if record is None:
            raise Unsupported(f"the {_CAPACITY:,} kernels that are in use already")
        record.entry, record.host = entry, host
        record.lanes, record.scratch_bytes = lanes, scratch_bytes
        record.key = key
        return record


@cache
def threading_functions() -> dict[str, int]:
    try:
        process = ctypes.CDLL(None)
        names = (f"pthread_{name}" for name in _THREADING)
        return {f"clebschjax_{name}": llvm.address_of(getattr(process, name)) for name in names}
    except (AttributeError, OSError, TypeError) as error:
        raise Unsupported("this system's lack of POSIX threads") from error


@cache
def _installed() -> tuple[Any, llvm.Library]:
    source = Path(__file__).with_suffix(".ll").read_text(encoding="utf-8")
    library, records = llvm.Library(source, threading_functions()), (Record * _CAPACITY)()
    ctypes.c_void_p.from_address(library.address("kernels")).value = ctypes.addressof(records)
    ctypes.c_int64.from_address(library.address("capacity")).value = _CAPACITY
    handle = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library.address("handle"))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handle), platform="cpu")
    return records, library
