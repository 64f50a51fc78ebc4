"""Plots of control signals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from clebschjax.control.signals import Signal
from clebschjax.core.arrays import constant_array
from clebschjax.plotting.axes import Axes, add_legend, axes, component_names
from clebschjax.plotting.checks import require_type

_POINTS_PER_PIECE, _LEAST_POINTS = 8, 256


def signal(
    control: Signal,
    *,
    labels: Sequence[str] | None = None,
    limits: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot each entry of a control signal from its first edge to its last, with upright jumps.

    Args:
        control: what `cj.piecewise_constant` or `cj.spline` returned. A complex entry is drawn as
            its real and its imaginary part.
        labels: the names of all the entries, by default u₁, u₂, ….
        limits: levels to mark by dashed lines, such as the `bounds` of `cj.tune`.
        ax: the axes to draw on.
        style: passed on to `Axes.plot`.

    Example:
        >>> torque = cj.piecewise_constant([[1.0, 0.0], [-1.0, 0.5]], 0.0, 4.0)
        >>> cj.plotting.signal(torque, limits=(-1, 1)).lines[0].get_xydata().tolist()
        [[0.0, 1.0], [2.0, 1.0], [2.0, -1.0], [4.0, -1.0]]
    """
    require_type(control, Signal, "control", "what cj.piecewise_constant or cj.spline returned")
    ts, values = _outline(control)
    entries = values.reshape(len(ts), -1).T
    names = ["u"] if labels is None and values.ndim == 1 else labels
    curves = list(zip(component_names(names, len(entries), "u"), entries, strict=True))
    if np.iscomplexobj(values):
        parts = {"Re": np.real, "Im": np.imag}
        curves = [(f"{part} {name}", f(y)) for name, y in curves for part, f in parts.items()]
    levels = _levels(limits)
    ax = axes(ax)
    for name, y in curves:
        ax.plot(ts, y, **{"label": name, **style})
    for level in levels:
        ax.axhline(level, color="0.5", linestyle="--", linewidth=0.8, zorder=1)
    ax.set(xlabel="t", ylabel="control")
    add_legend(ax, len(curves))
    return ax


def _outline(control: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Return times and values that draw a signal, with every edge among the times."""
    edges, values = (constant_array(x, "control") for x in (control.times, control.values))
    if edges.ndim != 1:
        raise ValueError(
            f"control must be one signal, but is a stack with times of shape {edges.shape}. "
            "Choose one, as with jax.tree.map(lambda x: x[0], control)."
        )
    pieces = len(values) - control.degree
    if len(edges) == 2:
        edges = np.linspace(edges[0], edges[1], pieces + 1)
    if control.degree == 0:
        return np.repeat(edges, 2)[1:-1], np.repeat(values, 2, axis=0)
    points = max(_POINTS_PER_PIECE, _LEAST_POINTS // pieces)
    ts = np.interp(np.arange(pieces * points + 1) / points, np.arange(pieces + 1), edges)
    return ts, np.asarray(control(ts))


def _levels(limits: Any) -> np.ndarray:
    """Return the distinct finite limits. As in bounds, None stands for no limit."""
    sides = limits if isinstance(limits, tuple | list) else [limits]
    try:
        levels = np.array([x for side in sides for x in np.ravel(np.asarray(side, float))])
    except (TypeError, ValueError):
        raise TypeError(
            f"limits must be real numbers, as in (-1, 1), but got {limits!r}."
        ) from None
    return np.unique(levels[np.isfinite(levels)])
