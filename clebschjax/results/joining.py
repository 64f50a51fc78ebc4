"""Joining a run and its continuation into one solution.

In both ways of doing so, members that were not `going` keep how they ended.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from clebschjax.results.solution import SAVED, Bookmark, Record, Solution


def joined(past: Solution, onward: Solution, going: np.ndarray) -> Solution:
    """The run up to a later end.

    The first row of `onward` repeats the end of `past`, which an unbroken run may not save.
    """
    past, onward = jax.device_get((past, onward))
    old, axis = past._bookmark, going.ndim
    keeps_end = old.save_every == 0 or (old.save_every and old.steps % old.save_every == 0)
    end = None if keeps_end else -1

    def rows(before: Any, after: Any) -> Any:
        kept = before[(*[slice(None)] * axis, slice(end))]
        return np.concatenate([kept, np.delete(after, 0, axis)], axis)

    shape = np.broadcast_shapes(past.ts.shape[:-1], onward.ts.shape[:-1])
    ts = [
        np.broadcast_to(x, (*shape, x.shape[-1])) for x in (past.ts[..., :end], onward.ts[..., 1:])
    ]
    whole = _merged(past, onward, going, rows)
    return jax.device_put(replace(whole, ts=np.concatenate(ts, axis=-1)))  # type: ignore[arg-type]


def filled_in(past: Solution, onward: Solution, going: np.ndarray, missing: np.ndarray) -> Solution:
    """The run up to the same end, with the rows that it was `missing` taken from `onward`."""
    past, onward = jax.device_get((past, onward))
    whole, old = _merged(past, onward, going, partial(_where, missing)), past._bookmark
    mark = replace(whole._bookmark, t0=old.t0, dt=old.dt, save_every=old.save_every)
    return jax.device_put(replace(whole, ts=past.ts, _bookmark=mark))


def _merged(
    past: Solution, onward: Solution, going: np.ndarray, rows: Callable[[Any, Any], Any]
) -> Solution:
    old, latest = past._bookmark, partial(_where, going)
    stats = dict(onward.stats)
    for column, name in enumerate(("sweeps", "newton_iterations")):
        stats[name] = stats[name] + old.anchor_counts[..., column]
    if old.control is not None:
        stats |= {name: stats[name] + past.stats[name] for name in ("steps", "rejected")}
    records = [
        _joined_record(*pair, old.carried["counts"][..., k], going)
        for k, pair in enumerate(zip(past.events, onward.events, strict=True))
    ]
    return replace(
        onward,
        status=latest(past.status, onward.status),
        stats={name: latest(past.stats[name], stats[name]) for name in stats},
        event=_in_new_containers(latest, past.event, onward.event),
        events=tuple(records),
        _bookmark=_joined_bookmark(old, onward._bookmark, going),
        **{
            name: _in_new_containers(rows, getattr(past, name), getattr(onward, name))
            for name in SAVED
        },
    )


def _joined_bookmark(old: Bookmark, new: Bookmark, going: np.ndarray) -> Bookmark:
    """A member that has run out of steps keeps what it needs to go on later."""
    latest, before = partial(_where, going), old.carried or {}
    carried = new.carried and dict(new.carried)
    if "counts" in before:
        carried["counts"] = before["counts"] + carried["counts"]
    for name in before.keys() & {"levels", "sides"}:
        carried[name] = latest(before[name], carried[name])
    mark = replace(new, anchor_counts=old.anchor_counts + new.anchor_counts, carried=carried)
    if old.control is None:
        return mark
    return replace(
        mark,
        anchor=latest(old.anchor, new.anchor),
        velocity=latest(old.velocity, new.velocity),
        control=new.control
        | {x: latest(old.control[x], new.control[x]) for x in ("time", "reach")},
    )


def _joined_record(past: Record, onward: Record, before: np.ndarray, going: np.ndarray) -> Record:
    """The firings of an event, of which so many came `before` the steps that were repeated."""
    before, places = np.where(going, before, past.count), np.arange(onward.t.shape[-1])
    is_new, axis = places >= before[..., None], going.ndim

    def rows(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        index = np.maximum(places - before[..., None], 0)
        index = np.expand_dims(index, tuple(range(axis + 1, new.ndim)))
        shifted = np.take_along_axis(new, index, axis)
        return _where(is_new, old, _where(going, np.nan, shifted))

    joined = _in_new_containers(rows, *((x.t, x.mu, x.x) for x in (past, onward)))
    return Record(before + np.where(going, onward.count, 0), *joined)


def _where(flags: np.ndarray, before: Any, after: Any) -> Any:
    """The later values where flags along the leading axes are set, and else the earlier ones."""
    flags = flags.reshape(flags.shape + (1,) * (np.ndim(after) - flags.ndim))
    return np.where(flags, after, before)


def _in_new_containers(combine: Any, before: Any, after: Any) -> Any:
    """A file turns containers that it does not know into tuples."""
    leaves, tree = jax.tree.flatten(after)
    return jax.tree.unflatten(tree, list(map(combine, jax.tree.leaves(before), leaves)))
