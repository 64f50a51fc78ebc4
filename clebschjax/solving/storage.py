"""Solutions on disk: a versioned .npz with no pickle. docs/long-runs.md gives the format."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from clebschjax.methods.clebsch import Clebsch
from clebschjax.methods.coadjoint import Coadjoint
from clebschjax.methods.isospectral import Isospectral
from clebschjax.methods.rk4 import RK4
from clebschjax.solving.solution import Bookmark, Solution

FORMAT, VERSION = "clebschjax-solution", 1

_METHODS = {method.__name__: method for method in (Clebsch, Isospectral, Coadjoint, RK4)}
_STATES = "mu", "q", "p"
_BOOKMARK = "t0", "dt", "steps", "anchor_step", "anchor", "anchor_counts", "final"
_STATS = "steps", "sweeps", "newton_iterations"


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
        ValueError: If the file is damaged, is not a solution, or is from a newer version.
    """
    return read(path)[0]


def write(path: str | os.PathLike[str], solution: Solution, notes: Mapping[str, Any]) -> None:
    """As `save`, with notes that JSON can hold."""
    if not isinstance(solution, Solution):
        raise TypeError(f"save takes a path and then a Solution, got a {type(solution).__name__}.")
    target, mark, method = Path(path), solution._bookmark, solution.method
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: make the folder {target.parent} first.")
    header = {
        "method": {"name": type(method).__name__, **vars(method)},
        "save_every": mark.save_every,
        "values": _outline(solution.values),
        "notes": notes,
    }
    arrays = {
        "format": FORMAT,
        "version": VERSION,
        "header": json.dumps(header),
        "ts": solution.ts,
        "status": solution.status,
        "success": solution.success,
        **{name: x for name in _STATES if (x := getattr(solution, name)) is not None},
        **{f"values_{i}": x for i, x in enumerate(jax.tree.leaves(solution.values))},
        **{f"stats_{name}": solution.stats[name] for name in _STATS},
        **{f"resume_{name}": getattr(mark, name) for name in _BOOKMARK},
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


def read(path: str | os.PathLike[str]) -> tuple[Solution, dict[str, Any]]:
    """As `load`, and the notes."""
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise ValueError(f"{path} is not an .npz archive. Give a file that cj.save wrote.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == FORMAT
                version = int(archive["version"]) if ours else None
                if version == VERSION:
                    return _solution(dict(archive))
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy it again, or repeat the run."
            ) from error
    if version is None:
        raise ValueError(f"{path} is not a clebschjax solution. Give a file that cj.save wrote.")
    raise ValueError(
        f"{path} has format version {version}, and this clebschjax reads version {VERSION}. "
        "It was written by a newer release: upgrade to open it."
    )


def _solution(arrays: dict[str, Any]) -> tuple[Solution, dict[str, Any]]:
    header = json.loads(str(arrays["header"]))
    options = header["method"]
    mark = {name: arrays[f"resume_{name}"] for name in _BOOKMARK}
    values = _filled(header["values"], (arrays[f"values_{i}"] for i in range(len(arrays))))
    solution = Solution(
        ts=arrays["ts"],
        mu=arrays["mu"] if values is None else None,
        status=arrays["status"],
        stats={name: arrays[f"stats_{name}"] for name in _STATS},
        method=_METHODS[options.pop("name")](**options),
        values=values,
        q=arrays.get("q"),
        p=arrays.get("p"),
        _bookmark=Bookmark(**mark, save_every=header["save_every"]),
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
