"""Ctrl-C during a kernel.

Python acts on a signal only between the bytecodes of its main thread, which may be inside XLA. So
a native handler goes in front of Python's, and stops the kernels at once. It does so only while
Ctrl-C means KeyboardInterrupt. `signal.signal` removes it, and the next kernel puts it back.

A stopped kernel fails its program, so that nothing computes with what it left. JAX reports that
as an error of its own, which would be past `except KeyboardInterrupt` before Python looked for
signals. So Python is made to look as soon as its main thread raises anything.
"""

import signal
import sys
import threading
from ctypes import c_int, c_int64, c_void_p
from typing import Any

from clebschjax.backends.cpu.runtime.handler import Handler, from_python

_get_handler = from_python("PyOS_getsig", c_int64, c_int)
_set_handler = from_python("PyOS_setsig", c_int64, c_int, c_int64)
# A signal that programs rarely handle.
_SPARE = getattr(signal, "SIGURG", signal.SIGTERM)
# The ids of `sys.monitoring` that are not set aside for debuggers and the like.
_FREE_TOOLS, _TOOL = (3, 4), "clebschjax"
_thread_states: dict[int, int] = {}


def prepare(handler: Handler) -> None:
    """Learn what only the main thread can: its state, and Python's handler, the one to wrap."""
    if not _on_main_thread():
        return
    _thread_states[threading.get_ident()] = from_python("PyThreadState_Get", c_void_p)()
    if handler.python_handler.value != -1 or _get_handler(_SPARE):
        return
    signal.signal(_SPARE, lambda *_: None)
    try:
        handler.python_handler.value = _get_handler(_SPARE)
    finally:
        signal.signal(_SPARE, signal.SIG_DFL)


def watch(handler: Handler) -> None:
    """Put the native handler in front of Python's."""
    if _get_handler(signal.SIGINT) == handler.python_handler.value:
        handler.cancels.value = False
        _set_handler(signal.SIGINT, handler.address("on_signal"))
        handler.cancels.value = signal.getsignal(signal.SIGINT) is signal.default_int_handler


def _on_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


if sys.version_info >= (3, 12):

    def deliver(handler: Handler) -> None:
        """Let a pending KeyboardInterrupt replace the next exception of the main thread."""
        monitoring = sys.monitoring
        tool = next((k for k in _FREE_TOOLS if monitoring.get_tool(k) in (None, _TOOL)), None)
        if tool is None:
            return

        # Python looks for signals on entering any function.
        def on_raise(*_: Any) -> None:
            if _on_main_thread():
                monitoring.set_events(tool, 0)

        if monitoring.get_tool(tool) is None:
            monitoring.use_tool_id(tool, _TOOL)
        monitoring.register_callback(tool, monitoring.events.RAISE, on_raise)
        monitoring.set_events(tool, monitoring.events.RAISE)

else:

    def deliver(handler: Handler) -> None:
        """Let a pending KeyboardInterrupt replace the next exception of the main thread."""
        main = threading.main_thread().ident or 0
        frame = sys._current_frames().get(main)
        # A debugger's own trace function has the same effect.
        if main in _thread_states and frame is not None and frame.f_trace is None:
            trace = from_python("_PyEval_SetTrace", c_int, c_void_p, c_void_p, c_void_p)
            trace(_thread_states[main], handler.address("raise_pending"), None)
