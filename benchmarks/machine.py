"""The hardware and software under a run: cores, processes and memory."""

import multiprocessing
import os
import platform
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_PACKAGES = (
    "clebschjax",
    "jax",
    "jaxlib",
    "llvmlite",
    "numpy",
    "scipy",
    "diffrax",
    "equinox",
    "heyoka",
)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def shares(states: np.ndarray) -> list[jax.Array]:
    """A share of the members for each core, or all of them for an accelerator."""
    return jax.device_put(np.array_split(states, min(cores(), len(states)) if on_cpu() else 1))


def on_threads(function: Callable[[Any], Any], parts: Sequence[Any]) -> np.ndarray:
    """Apply a function to each part on a thread of its own, and join the results."""
    if len(parts) == 1:
        return np.asarray(function(parts[0]))
    return np.concatenate(each_on_a_thread(function, parts))


def each_on_a_thread(function: Callable[[Any], Any], parts: Sequence[Any]) -> list[np.ndarray]:
    with ThreadPoolExecutor(len(parts)) as pool:
        return list(pool.map(lambda part: np.asarray(function(part)), parts))


def in_new_process(function: Callable[..., T], *args: Any) -> T:
    """Call a function where nothing has been compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_gigabytes() -> float:
    """The most memory held so far: by this process, compiler included, or on the accelerator."""
    if not on_cpu():
        return jax.local_devices()[0].memory_stats()["peak_bytes_in_use"] / 1e9
    # On Linux, getrusage would count the memory of the parent process as well.
    if peak := _entry(Path("/proc/self/status"), "VmHWM"):
        return int(peak.split()[0]) * 1024 / 1e9
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def resident_gigabytes() -> float:
    """The memory that this process holds now, where the system tells."""
    held = _entry(Path("/proc/self/status"), "VmRSS")
    return int(held.split()[0]) * 1024 / 1e9 if held else float("nan")


def hardware() -> dict[str, Any]:
    return {
        "processor": _entry(Path("/proc/cpuinfo"), "model name") or platform.processor(),
        "cores": cores(),
        "memory": _entry(Path("/proc/meminfo"), "MemTotal"),
        "system": platform.platform(),
        "devices": [device.device_kind for device in jax.devices()],
    }


def versions() -> dict[str, str | None]:
    def version(package: str) -> str | None:
        return next((found.version for found in metadata.distributions(name=package)), None)

    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def _entry(path: Path, key: str) -> str | None:
    lines = path.read_text().splitlines() if path.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), None)
