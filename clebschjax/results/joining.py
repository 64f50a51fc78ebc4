"""Joining a run and its continuation into one solution."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from clebschjax.results.solution import SAVED, Solution


def joined(past: Solution, onward: Solution, going: np.ndarray) -> Solution:
    """The whole run. Members that were not `going` keep how they ended.

    The first row of `onward` repeats the end of `past`, which an unbroken run may not save.
    """
    past, onward = jax.device_get((past, onward))
    old, new, axis = past._bookmark, onward._bookmark, going.ndim
    keeps_end = old.save_every == 0 or (old.save_every and old.steps % old.save_every == 0)
    end = None if keeps_end else -1

    def rows(before: Any, after: Any) -> Any:
        return np.concatenate(
            [before[(*[slice(None)] * axis, slice(end))], np.delete(after, 0, axis)], axis
        )

    def latest(before: Any, after: Any) -> Any:
        return np.where(going.reshape(going.shape + (1,) * (np.ndim(after) - axis)), after, before)

    def in_new_containers(combine: Any, before: Any, after: Any) -> Any:
        """A file turns containers that it does not know into tuples."""
        leaves, tree = jax.tree.flatten(after)
        return jax.tree.unflatten(tree, list(map(combine, jax.tree.leaves(before), leaves)))

    stats = dict(onward.stats)
    for column, name in enumerate(("sweeps", "newton_iterations")):
        stats[name] = stats[name] + old.anchor_counts[..., column]
    mark = replace(new, anchor_counts=old.anchor_counts + new.anchor_counts)
    if old.control is not None:
        stats |= {name: stats[name] + past.stats[name] for name in ("steps", "rejected")}
        mark = replace(
            mark, control=new.control | {"time": latest(old.control["time"], new.control["time"])}
        )
    shape = np.broadcast_shapes(past.ts.shape[:-1], onward.ts.shape[:-1])
    ts = [
        np.broadcast_to(x, (*shape, x.shape[-1])) for x in (past.ts[..., :end], onward.ts[..., 1:])
    ]
    whole = replace(
        onward,
        ts=np.concatenate(ts, axis=-1),  # type: ignore[arg-type]
        status=latest(past.status, onward.status),
        stats={name: latest(past.stats[name], stats[name]) for name in stats},
        event=in_new_containers(latest, past.event, onward.event),
        _bookmark=mark,
        **{
            name: in_new_containers(rows, getattr(past, name), getattr(onward, name))
            for name in SAVED
        },
    )
    return jax.device_put(whole)
