"""Whether a run fits in memory, decided before any of it is allocated."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax

from clebschjax.backends.cuda import driver, trial
from clebschjax.backends.machine import host_memory
from clebschjax.core.arrays import ceil_div


def require_memory(row_bytes: int, rows: int, steps: int | None, mesh: Any) -> None:
    """Raise a ValueError if the output would not fit. `steps` is None if `ts` was given."""
    devices = mesh.devices.flat if isinstance(mesh, jax.sharding.Mesh) else jax.local_devices()[:1]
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


def require_room(held: int, working: int, platform: str | None, partitions: int) -> None:
    """Raise a ValueError if a run, or its derivative, would not fit on one device of a platform.

    Args:
        held: The bytes of its inputs and outputs, among which are checkpoints and cotangents.
        working: Those of its temporary arrays.
        partitions: Among how many devices XLA may split both.
    """
    try:
        device = jax.local_devices(backend=platform)[0]
    except RuntimeError:  # The program is for another machine.
        return
    if platform is None and device.platform == "cpu":  # None stands for some other accelerator.
        return
    available = _memory((device,)) * (1 if device.platform == "cpu" else partitions)
    if held + working > available:
        raise ValueError(
            f"This run would take {held / 1e9:.3g} GB for its arrays, with any checkpoints and "
            f"cotangents, and {working / 1e9:.3g} GB to work in, but the device's memory has "
            f"{available / 1e9:.3g} GB. Run fewer members at a time, save less, or add devices."
        )


def require_stacks(stack: Callable[[], int], used: int) -> None:
    """Raise a ValueError if a GPU has no room for the stacks of a kernel, beside XLA's pool.

    Args:
        stack: Gives the bytes of one thread's stack.
        used: Those of the run's arrays on each GPU.
    """
    for device in trial.local_gpus():
        for gpu in driver.gpus()[device.local_hardware_id :][:1]:
            pool = max((device.memory_stats() or {}).get("pool_bytes") or 0, used)
            if (stacks := stack() * gpu.threads) + pool > gpu.memory:
                raise ValueError(
                    f"The driver would reserve about {stacks / 1e9:.3g} GB for the stacks of this "
                    f"run's kernels, but XLA's arrays leave {(gpu.memory - pool) / 1e9:.3g} GB of "
                    "the GPU. Set XLA_PYTHON_CLIENT_PREALLOCATE=false before JAX starts, run fewer "
                    "members at a time, or use backend='xla'."
                )


def bytes_of(arrays: Iterable[Any]) -> int:
    return sum(x.size * x.dtype.itemsize for x in arrays)


@lru_cache
def _memory(devices: tuple[Any, ...]) -> int:
    """What some devices have in all. Those of other processes count as local ones do."""
    for device in devices:
        with suppress(jax.errors.JaxRuntimeError):  # Only a local device can be asked.
            if limit := (device.memory_stats() or {}).get("bytes_limit"):
                return limit * len(devices)
    return host_memory() * len({device.process_index for device in devices})
