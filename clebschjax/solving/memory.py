"""Whether the output of a run fits in memory, decided before any of it is allocated."""

import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax

from clebschjax._arrays import ceil_div


def require_memory(row_bytes: int, rows: int, steps: int | None, mesh: Any) -> None:
    """Raise a ValueError if the output would not fit. `steps` is None if `ts` was given."""
    devices = (
        list(mesh.devices.flat) if isinstance(mesh, jax.sharding.Mesh) else jax.local_devices()[:1]
    )
    # Assembling the output from its blocks takes a second copy of it.
    available = _memory(tuple(devices)) // 2
    if row_bytes * rows <= available:
        return
    fitting = available // row_bytes - 2
    if fitting < 0:
        remedy = "Run fewer members at a time, or save less of each with save_fn."
    elif steps is None:
        remedy = f"Ask for at most {fitting} times in ts."
    else:
        every = ceil_div(steps, fitting) if fitting else None
        remedy = f"Use save_every={every}, or save less with save_fn."
    raise ValueError(
        f"The output would take {row_bytes * rows / 1e9:.3g} GB for {rows} saves, and the device's "
        f"memory has room for {available / 1e9:.3g} GB. {remedy}"
    )


@lru_cache
def _memory(devices: tuple[Any, ...]) -> int:
    local = next(
        (device for device in devices if device.process_index == jax.process_index()), None
    )
    if limit := ((local and local.memory_stats()) or {}).get("bytes_limit"):
        return limit * len(devices)
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say.
        limit = 2**40
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limit = min(limit, int(text))
    return limit * len({device.process_index for device in devices})
