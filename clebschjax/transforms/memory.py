"""Whether a run fits in memory, decided before any of it is allocated."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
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


def host_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or the least that any control group around this process allows."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say.
        physical = 2**40
    limits = (_text(file).strip() for file in _limit_files(root))
    return min([physical, *(int(text) for text in limits if text.isdigit())])


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's groups and of all above them, in versions 1 and 2 of cgroups."""
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name, group = (
            "memory.limit_in_bytes" if controllers else "memory.max",
            Path(path.lstrip("/")),
        )
        # A container may see only the end of its group's path, or none of it.
        for skipped in range(len(group.parts) + 1):
            seen = Path(*group.parts[skipped:])
            if (mount := root / "sys/fs/cgroup" / controllers).joinpath(seen).is_dir():
                yield from (mount / folder / name for folder in (seen, *seen.parents))
                break


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8")
    except OSError:
        return ""
