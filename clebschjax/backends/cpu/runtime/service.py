"""The one thread of Python that serves kernels, from the first of them until the process exits.

A kernel that called Python itself could do so after the interpreter had gone. On the main thread
it would also be handed a KeyboardInterrupt, and have no way to pass that on.
"""

import atexit
import os
import struct
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from ctypes import c_void_p

import jax
import numpy as np

from clebschjax.backends.cpu.runtime import interrupts
from clebschjax.backends.cpu.runtime.code import Module, Table
from clebschjax.backends.cpu.runtime.handler import Handler, from_python

MOST_ARGUMENTS = 25
"""Those of a callback. With them a message fills the 128 bytes that a kernel has for it."""
# A %Message of handler.ll. A request that is not negative is the position of a callback.
_MESSAGE = struct.Struct(f"=i{MOST_ARGUMENTS}iqqQ")
_COMPLETE, _WATCH, _FLUSH, _DELIVER = -1, -2, -3, -4
_release_lock = from_python("PyThread_release_lock", None, c_void_p)


class Service:
    def __init__(self) -> None:
        self.handler = Handler()
        self.table = Table(self.handler)
        self.start()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.start)

    def start(self) -> None:
        """In a new process, or in a child that has inherited no threads."""
        reader, self.handler.pipe.value = os.pipe()
        self.handler.calls.value = 0
        threading.Thread(
            target=self._listen, args=(reader,), name="clebschjax", daemon=True
        ).start()

    def _listen(self, reader: int) -> None:
        unread = b""
        while data := os.read(reader, 512 * _MESSAGE.size):
            unread += data
            end = len(unread) - len(unread) % _MESSAGE.size
            for request, *arguments, key, before, lock in _MESSAGE.iter_unpack(unread[:end]):
                try:
                    self._serve(request, arguments, key, before)
                except BaseException:
                    traceback.print_exc()
                if lock:
                    _release_lock(lock)
            unread = unread[end:]

    def _serve(self, request: int, arguments: Sequence[int], key: int, before: int) -> None:
        if request == _WATCH:
            interrupts.watch(self.handler)
        elif request == _DELIVER:
            interrupts.deliver(self.handler)
        elif request == _FLUSH or before != self.handler.interrupts.value:
            return  # All before it is done, or its run has been stopped.
        elif request == _COMPLETE:
            self.table.complete(key)
        else:
            function, count = self.table.loaded[key].callbacks[request]
            function(*map(np.int32, arguments[:count]))

    def close(self) -> None:
        """Stop all kernels, and wait until nothing is left that needs Python or LLVM."""
        try:
            jax.effects_barrier()  # Programs that print or save may finish, as JAX promises.
        finally:
            self.handler.closed.value = True
            self.handler.cancel()
            while self.handler.calls.value:
                time.sleep(0.001)
            self.table.close()


_starting = threading.Lock()
_running: list[Service] = []


def service() -> Service:
    with _starting:
        if not _running:
            _running.append(Service())
        _running[0].handler.register()
    return _running[0]


def acquire(key: int, module: Module) -> Callable[[], None]:
    """Let XLA call a module by its key, at least until the function that is returned is called."""
    running = service()
    interrupts.prepare(running.handler)
    return running.table.acquire(key, module)


# Registered on import, this runs after the user's own functions and before JAX's.
@atexit.register
def _close() -> None:
    for running in _running:
        running.close()
