"""Plots of stability in the plane: a spectrum, and a branch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from clebschjax.core.arrays import constant_array
from clebschjax.plotting.axes import Axes, axes, component_names
from clebschjax.plotting.checks import component_indices, require_type
from clebschjax.stability.branches.continuation import Branch
from clebschjax.stability.results import Equilibrium, PeriodicOrbit

COLORS = {"stable": "tab:blue", "neutral": "tab:green", "unstable": "tab:red"}
_LINES = {"stable": "-", "neutral": "-.", "unstable": "--"}
_CHANGES = {"fold": ("s", "fold"), "stability": ("o", "change of stability")}
_GUIDE: dict[str, Any] = {"color": "0.7", "linewidth": 0.8, "zorder": 0}


def spectrum(result: Equilibrium | PeriodicOrbit, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot an equilibrium's eigenvalues, or an orbit's multipliers, in the colour of its verdict.

    A mode grows to the right of the imaginary axis, or outside the unit circle, which is drawn.

    Args:
        result: what `cj.equilibrium` or `cj.periodic_orbit` returned, or many from `jax.vmap`.
        ax: the axes to draw on.
        style: passed on to `Axes.plot`.

    Example:
        >>> point = cj.equilibrium(cj.systems.RigidBody(), [0.1, 0.99, 0.1])
        >>> cj.plotting.spectrum(point).get_xlabel()
        'Re λ'
    """
    expected = "what cj.equilibrium or cj.periodic_orbit returned"
    require_type(result, Equilibrium | PeriodicOrbit, "result", expected)
    numbers = result.eigenvalues if isinstance(result, Equilibrium) else result.multipliers
    values, verdicts = constant_array(numbers, "result"), np.asarray(result.verdict)
    if not np.any(result.success):
        raise ValueError("The search failed, so result has no spectrum. Print it to see why.")
    ax = axes(ax)
    for verdict, color in COLORS.items():
        if (chosen := values[verdicts == verdict].ravel()).size:
            look = {"marker": "x", "linestyle": "", "color": color, "label": verdict}
            ax.plot(chosen.real, chosen.imag, **_with(look, style))
    if isinstance(result, Equilibrium):
        ax.axvline(0, **_GUIDE)
        ax.set(xlabel="Re λ", ylabel="Im λ")
    else:
        angles = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angles), np.sin(angles), **_GUIDE)
        ax.set(xlabel="Re multiplier", ylabel="Im multiplier")
    # Otherwise real parts that are only rounding would be spread over the whole width.
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(frameon=False)
    return ax


def branch(
    result: Branch,
    y: int | str | Callable[[np.ndarray], Any] | None = None,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot a branch against s, with a line for each verdict and a mark at each change.

    Args:
        result: what `cj.follow` returned.
        y: what to plot: the index of a component of μ, "period", or a function of one μ. By default
            the period of periodic orbits, and otherwise the component that varies most.
        labels: the names of all the components, such as a model's `labels`.
        ax: the axes to draw on.
        style: passed on to `Axes.plot` for the lines.
    """
    require_type(result, Branch, "result", "what cj.follow returned")
    if not len(result.s):
        raise ValueError(f"This branch has no points to plot. {result.message}")
    name, height = _height(result, y, labels)
    periods = [None] * len(result.s) if result.period is None else result.period
    points = [(s, height(*point)) for s, *point in zip(result.s, result.mu, periods, strict=True)]
    marks = [(change.s, height(change.mu, change.period)) for change in result.changes]

    ax, named = axes(ax), set[str]()

    def once(label: str) -> str:
        is_new = label not in named
        named.add(label)
        return label if is_new else f"_{label}"

    cuts = [0, *(change._index + 1 for change in result.changes), len(points)]
    first = result.changes[0].before if result.changes else result.verdict[len(points) // 2]
    verdicts = [str(first), *(change.after for change in result.changes)]
    for k, ((low, high), verdict) in enumerate(zip(pairwise(cuts), verdicts, strict=True)):
        curve = [*marks[max(k - 1, 0) : k], *points[low:high], *marks[k : k + 1]]
        look = {"color": COLORS[verdict], "linestyle": _LINES[verdict], "label": once(verdict)}
        ax.plot(*np.transpose(curve), **_with(look, style))
    for change, mark in zip(result.changes, marks, strict=True):
        marker, label = _CHANGES[change.kind]
        ax.plot(*mark, marker, color="black", markerfacecolor="white", label=once(label))
    ax.set(xlabel="s", ylabel=name)
    ax.legend(frameon=False)
    return ax


def _with(look: dict[str, Any], style: dict[str, Any]) -> dict[str, Any]:
    """The user's style over ours, whichever of matplotlib's aliases it uses."""
    from matplotlib import cbook, lines

    return look | cbook.normalize_kwargs(style, lines.Line2D)


def _height(
    result: Branch, y: Any, labels: Sequence[str] | None
) -> tuple[str, Callable[[Any, Any], float]]:
    """The name of what is plotted, and its value from μ and the period."""
    if y is None and result.period is None:
        spreads = np.ptp(result.mu, axis=0)
        varies = spreads.max() > 1e-9 * np.abs(result.mu).max()  # By more than a search's error.
        y = int((spreads if varies else np.abs(result.mu[0])).argmax())
    if callable(y):
        if (shape := np.shape(y(result.mu[0]))) != ():
            raise ValueError(f"y must return one number for one state, but returns shape {shape}.")
        return "", lambda mu, period: float(y(mu))
    if y is None or (isinstance(y, str) and y == "period" and result.period is not None):
        return "period", lambda mu, period: float(period)
    if not isinstance(y, int | np.integer):
        raise TypeError(
            'y must be the index of a component, a function of mu, or "period" for such orbits, '
            f"but got {y!r}."
        )
    dim = result.mu.shape[1]
    (index,) = component_indices(y, dim)
    return component_names(labels, dim)[index], lambda mu, period: float(mu[index])
