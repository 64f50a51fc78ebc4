"""What NVIDIA's driver knows of this machine's GPUs, and JAX does not tell."""

import ctypes
import sys
from functools import cache
from typing import Any, NamedTuple

# These are values of CUdevice_attribute in cuda.h.
_MULTIPROCESSORS, _KERNEL_TIMEOUT, _THREADS_PER_MULTIPROCESSOR = 16, 17, 39


class Gpu(NamedTuple):
    """One of them.

    Attributes:
        has_watchdog: Whether a long launch is ended, as it is on a GPU that drives a display.
        threads: How many can be resident. The driver reserves a stack for each.
        memory: All of its bytes, of which XLA's pool is a part.
    """

    has_watchdog: bool
    threads: int
    memory: int


@cache
def gpus() -> tuple[Gpu, ...]:
    """Those that this process may use, in CUDA's order. There are none without a driver."""
    try:
        driver = _library()
        _call(driver.cuInit, 0)
        return tuple(_gpu(driver, k) for k in range(_ask(driver.cuDeviceGetCount, ctypes.c_int)))
    except (OSError, AttributeError):
        return ()


def _library() -> Any:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


def _gpu(driver: Any, ordinal: int) -> Gpu:
    device = _ask(driver.cuDeviceGet, ctypes.c_int, ordinal)
    timeout, processors, threads = (
        _ask(driver.cuDeviceGetAttribute, ctypes.c_int, attribute, device)
        for attribute in (_KERNEL_TIMEOUT, _MULTIPROCESSORS, _THREADS_PER_MULTIPROCESSOR)
    )
    memory = _ask(driver.cuDeviceTotalMem_v2, ctypes.c_size_t, device)
    return Gpu(bool(timeout), processors * threads, memory)


def _ask(function: Any, kind: Any, *arguments: int) -> int:
    answer = kind()
    _call(function, ctypes.pointer(answer), *arguments)
    return answer.value


def _call(function: Any, *arguments: Any) -> None:
    if code := function(*arguments):
        raise OSError(f"The driver answered with error {code}.")
