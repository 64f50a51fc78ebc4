"""The cores and the memory that this process has been given."""

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from clebschjax.core.arrays import ceil_div

_ROOT = Path("/")


def cores() -> int:
    """The least that the affinity, XLA's own variables and any control group allow."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, *cpu_quotas()]
    asked = (os.environ.get(name, "").strip() for name in ("PJRT_NPROC", "NPROC"))
    return max(min(*limits, next((int(x) for x in asked if x.isdecimal()), limits[0])), 1)


@cache
def cpu_quotas(root: Path = _ROOT) -> tuple[int, ...]:
    """Those of the control groups around this process, rounded up to whole cores."""
    found = []
    for group in _groups(root, "cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        words = " ".join(_text(group / name) for name in names).split()
        if len(words) == 2 and all(map(str.isdecimal, words)):
            found.append(ceil_div(int(words[0]), int(words[1])))
    return tuple(found)


def host_memory(root: Path = _ROOT) -> int:
    """The machine's memory, or the least that any control group around this process allows."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say, so hardly any run is refused.
        physical = 2**40
    names = "memory.max", "memory.limit_in_bytes"
    limits = (_text(group / name).strip() for group in _groups(root, "memory") for name in names)
    return min([physical, *(int(text) for text in limits if text.isdigit())])


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of all above them, in versions 1 and 2."""
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount, parts = root / "sys/fs/cgroup" / controllers, Path(path.lstrip("/")).parts
        # A container may see only the end of its group's path, or none of it.
        for skipped in range(len(parts) + 1):
            if (mount / (seen := Path(*parts[skipped:]))).is_dir():
                yield from (mount / folder for folder in (seen, *seen.parents))
                break


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8")
    except OSError:
        return ""
