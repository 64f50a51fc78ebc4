"""Solutions on disk: a versioned .npz with no pickle. docs/long-runs.md gives the format."""

import itertools
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from clebschjax.core.unstable import Tracer
from clebschjax.methods.method import METHODS, Method
from clebschjax.results.solution import Bookmark, Record, Solution, Stop

FORMAT, VERSIONS = "clebschjax-solution", (1, 2, 3)

_STATES = "mu", "q", "p"
_BOOKMARK = "t0", "dt", "steps", "anchor_step", "anchor", "anchor_counts", "final"
_STATS = "steps", "sweeps", "newton_iterations", "rejected"
_BOOKMARK_EXTRAS = "velocity", "x", "seed", "control", "carried"


def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write a solution to a file that `load`, `resume` and plain `numpy.load` open.

    The file appears whole or not at all: an interruption leaves an earlier one as it was.

    Example:
        >>> import pathlib, tempfile
        >>> body = cj.systems.RigidBody()
        >>> sol = cj.solve(body, [0.6, 0, 0.8], dt=0.1, steps=300, save_every=None)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cj.save(pathlib.Path(folder, "run.npz"), sol)
        ...     np.array_equal(cj.load(pathlib.Path(folder, "run.npz")).mu, sol.mu)
        True
    """
    write(path, solution, notes={})


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `save` or the command line wrote. Its arrays are NumPy arrays.

    Raises:
        ValueError: If the file is damaged, is not a solution, or has a format version or a method
            that is unknown here.
    """
    return read(path)[0]


def write(path: str | os.PathLike[str], solution: Solution, notes: Mapping[str, Any]) -> None:
    """As `save`, with notes that JSON can hold, in the oldest version that has room for it."""
    if not isinstance(solution, Solution):
        raise TypeError(f"save takes a path and then a Solution, got a {type(solution).__name__}.")
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(solution)):
        raise TypeError("save needs the values of a solution. Call it outside jit, grad and vmap.")
    target, mark, method = _checked_path(path), solution._bookmark, solution.method
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: make the folder {target.parent} first.")
    carried = dict(mark.carried or {})
    # A method of version 1 or 2 can resume without its levels, which so ask for no later one.
    levels = carried.pop("levels", None) if method._first_version < 3 else None
    extras = _extras(solution) | {"resume_carried": carried or None}
    extras = {name: tree for name, tree in extras.items() if tree is not None}
    needed = 3 if carried or "max_dt" in (mark.control or {}) else 2 if extras else 1
    version = max(needed, method._first_version)
    header = {
        "method": {"name": method._name, **vars(method)},
        "save_every": mark.save_every,
        "values": _outline(solution.values),
        "notes": notes,
    }
    if version > 1:
        header["extras"] = {name: _outline(tree) for name, tree in extras.items()}
    trees = {"values": solution.values, **extras}
    arrays = {
        "format": FORMAT,
        "version": version,
        "header": json.dumps(header, default=int),
        "ts": solution.ts,
        "status": solution.status,
        "success": solution.success,
        **{name: x for name in _STATES if (x := getattr(solution, name)) is not None},
        **{
            f"{name}_{i}": x
            for name, tree in trees.items()
            for i, x in enumerate(jax.tree.leaves(tree))
        },
        **{f"stats_{name}": x for name, x in solution.stats.items()},
        **{f"resume_{name}": getattr(mark, name) for name in _BOOKMARK},
        **({} if levels is None else {"resume_levels": levels}),
    }
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **{name: np.asarray(x) for name, x in arrays.items()})  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _extras(solution: Solution) -> dict[str, Any]:
    """The pytrees that later versions add."""
    resumed = {f"resume_{name}": getattr(solution._bookmark, name) for name in _BOOKMARK_EXTRAS}
    event, events = solution.event and dict(vars(solution.event)), solution.events
    records = [dict(vars(x)) for x in events] or None
    return {"x": solution.x, "event": event, "events": records, **resumed}


def read(path: str | os.PathLike[str]) -> tuple[Solution, dict[str, Any]]:
    """As `load`, and the notes."""
    with _checked_path(path).open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise ValueError(
                f"{path} is not an .npz archive, or is damaged. Give a file that cj.save wrote."
            )
        try:
            arrays = _verified_arrays(file)
            ours = str(arrays.get("format")) == FORMAT
            version = int(arrays["version"]) if ours else None
            if version in VERSIONS:
                return _solution(arrays, version)
        except _UnknownMethod as error:
            raise ValueError(
                f"{path} holds a run by {error}, and that method or one of its options is unknown "
                f"here. The methods are {', '.join(METHODS)}. If a newer release wrote the file, "
                "upgrade. numpy.load opens its arrays."
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # What a damaged archive raises depends on where it is damaged.
            raise ValueError(
                f"{path} is truncated or damaged ({error!r}). Copy it again, or repeat the run. "
                "If a newer release wrote it, upgrade."
            ) from error
    if version is None:
        raise ValueError(
            f"{path} is not a clebschjax solution, or is damaged. Give a file that cj.save wrote."
        )
    raise ValueError(
        f"{path} has format version {version}, and this clebschjax reads up to version "
        f"{max(VERSIONS)}. It was written by a newer release: upgrade to open it."
    )


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, got a {type(path).__name__}.")
    return Path(path)


def _verified_arrays(file: IO[bytes]) -> dict[str, np.ndarray]:
    """The arrays of an archive. NumPy would trust a header, and may stop short of the checksum."""
    with zipfile.ZipFile(file) as archive:
        if (damaged := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"the checksum of {damaged} is wrong")
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: np.lib.format.read_array(archive.open(name)) for name in names}


class _UnknownMethod(Exception):
    """A file that is whole names a method, or options of one, that this version lacks."""


def _method(name: str, **options: Any) -> Method:
    try:
        return METHODS[name](**options)
    except (KeyError, TypeError, ValueError):
        written = ", ".join(f"{option}={value!r}" for option, value in options.items())
        raise _UnknownMethod(f"{name}({written})") from None


def _solution(arrays: dict[str, Any], version: int) -> tuple[Solution, dict[str, Any]]:
    header = json.loads(str(arrays["header"]))
    method, outlines = _method(**header["method"]), header["extras"] if version > 1 else {}

    def tree(name: str, outline: Any) -> Any:
        return _filled(outline, (arrays[f"{name}_{i}"] for i in itertools.count()))

    extras = {name: tree(name, outline) for name, outline in outlines.items()}
    mark = {name: arrays[f"resume_{name}"] for name in _BOOKMARK}
    mark |= {name: extras.get(f"resume_{name}") for name in _BOOKMARK_EXTRAS}
    if "resume_levels" in arrays:
        mark["carried"] = (mark["carried"] or {}) | {"levels": arrays["resume_levels"]}
    values, lifted = tree("values", header["values"]), "q" in arrays or "p" in arrays
    solution = Solution(
        ts=arrays["ts"],
        mu=arrays["mu"] if values is None else None,
        status=arrays["status"],
        stats={
            name: arrays[f"stats_{name}"] for name in _STATS[: 3 + (mark["control"] is not None)]
        },
        method=method,
        values=values,
        q=arrays["q"] if lifted else None,
        p=arrays["p"] if lifted else None,
        _bookmark=Bookmark(**mark, save_every=header["save_every"]),
        x=extras.get("x"),
        event=Stop(**extras["event"]) if "event" in extras else None,
        events=tuple(Record(**x) for x in extras.get("events", ())),
    )
    return solution, header["notes"]


def _outline(tree: Any) -> Any:
    """The structure of a pytree, for JSON. A container that is no dict or list becomes a tuple."""
    if tree is None:
        return None
    children = jax.tree.leaves(tree, is_leaf=lambda x: x is not tree)
    if children and children[0] is tree:
        return "array"
    if type(tree) is dict and all(isinstance(key, str | int) for key in tree):
        return {"dict": [[key, _outline(tree[key])] for key in sorted(tree)]}
    return {"list" if isinstance(tree, list) else "tuple": list(map(_outline, children))}


def _filled(outline: Any, leaves: Iterator[np.ndarray]) -> Any:
    if outline is None or outline == "array":
        return outline and next(leaves)
    ((kind, children),) = outline.items()
    if kind == "dict":
        return {key: _filled(child, leaves) for key, child in children}
    items = [_filled(child, leaves) for child in children]
    return items if kind == "list" else tuple(items)
