"""Plots in the plane: components, errors, sections and tuning histories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from clebschjax.analysis.drift import DriftReport
from clebschjax.control.tune import TuningResult
from clebschjax.plotting.axes import Axes, add_legend, axes
from clebschjax.plotting.checks import require_type, runs_of
from clebschjax.plotting.columns import columns


def components(
    solution: Any,
    indices: Sequence[int | str] | str | None = None,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot components of μ or x against time. The members of an ensemble share a colour.

    Args:
        solution: a run or an ensemble.
        indices: the components to plot, by default all of μ. Integers choose those of μ. Names
            choose parts of x: "x" for all of it, "wheels" for a leaf, "wheels[0]" for an entry.
        labels: the names of all the components, such as a model's `labels`.
        ax: the axes to draw on.
        style: passed on to `Axes.plot`.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> solution = cj.solve(body, body.example_state, dt=0.1, steps=100)
        >>> len(cj.plotting.components(solution, labels=body.labels).lines)
        3
    """
    mu = runs_of(solution, "solution", "cj.solve or cj.solve_ensemble", "ts")
    ts = np.broadcast_to(solution.ts, mu.shape[:-1])
    chosen = columns(solution, mu, indices, labels)
    ax = axes(ax)
    for name, values in chosen:
        # A NaN between members lifts the pen, so one line draws them all.
        t, y = (np.column_stack([v, np.full(len(v), np.nan)]).ravel() for v in (ts, values))
        ax.plot(t[:-1], y[:-1], **{"label": name, "alpha": len(mu) ** -0.2, **style})
    ax.set(xlabel="t", ylabel="μ" if getattr(solution, "x", None) is None else "state")
    add_legend(ax, len(chosen))
    return ax


def errors(
    reports: DriftReport | Mapping[str, DriftReport],
    invariant: str | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot errors of invariants against time, on a logarithmic scale.

    An ensemble shows its worst member at each time. Errors that are exactly zero are left out.

    Args:
        reports: what `cj.drift` returned, or several such reports by the name of their method.
        invariant: the name of the invariant to plot. By default all.
        ax: the axes to draw on.
        style: passed on to `Axes.plot`.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> def report(method):
        ...     run = cj.solve(body, body.example_state, dt=0.1, steps=100, method=method)
        ...     return cj.drift(body, run)
        >>> reports = {"Gauss": report(cj.Auto()), "RK4": report(cj.RK4())}
        >>> cj.plotting.errors(reports, "energy").get_ylabel()
        'relative error in energy'
    """
    reports = reports if isinstance(reports, Mapping) else {"": reports}
    if not reports:
        raise ValueError("reports is empty. Pass at least one result of cj.drift.")
    for report in reports.values():
        require_type(report, DriftReport, "reports", "what cj.drift returned, or a dict of those")
        if invariant is not None and not (
            isinstance(invariant, str) and invariant in report.errors
        ):
            raise ValueError(f"invariant must be one of {list(report.errors)}, got {invariant!r}.")
    curves = [
        (method, name, report)
        for method, report in reports.items()
        for name in (report.errors if invariant is None else [invariant])
    ]
    kinds = {_kind(report, name) for _, name, report in curves}
    ax = axes(ax)
    for method, name, report in curves:
        ts, worst = _worst(report, name)
        notes = [method, name if invariant is None or not method else ""]
        notes.append(_kind(report, name) if len(kinds) > 1 else "")
        notes.append(f"{report.failed.sum()} failed" if report.failed.any() else "")
        shown = worst > 0
        label = ", ".join(filter(None, notes)) + ("" if shown.any() else " (no error)")
        defaults = {"label": label, "linewidth": 1, "marker": "o" if shown.sum() == 1 else None}
        ax.plot(ts[shown], worst[shown], **defaults | style)
    quantity = f"{kinds.pop()} error" if len(kinds) == 1 else "error"
    ax.set(xlabel="t", ylabel=f"{quantity} in {invariant}" if invariant else quantity, yscale="log")
    ax.legend()
    return ax


def section(
    crossings: Any,
    indices: tuple[int | str, int | str] = (0, 1),
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot two components at the crossings of a Poincaré section, in a colour for each run.

    Args:
        crossings: what `cj.poincare_section` returned, for one run or under `jax.vmap`.
        indices: the components on the horizontal and the vertical axis, as for `components`.
        labels: the names of all the components, such as a model's `labels`.
        ax: the axes to draw on.
        style: passed on to `Axes.plot`.
    """
    mu = runs_of(crossings, "crossings", "cj.poincare_section", "count")
    pair = columns(crossings, mu, indices, labels)
    if len(pair) != 2:
        raise ValueError(f"indices must name two components, one for each axis, got {indices!r}.")
    (across, xs), (up, ys) = pair
    ax = axes(ax)
    for x, y, count in zip(xs, ys, np.ravel(crossings.count), strict=True):
        ax.plot(x[:count], y[:count], ".", **{"markersize": 2, **style})
    ax.set(xlabel=across, ylabel=up)
    return ax


def history(result: TuningResult, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the loss at each step of `cj.tune`, and mark the best.

    The scale is logarithmic if the loss is positive and spans more than a factor of ten.

    Args:
        result: what `cj.tune` returned.
        ax: the axes to draw on.
        style: passed on to `Axes.plot`.

    Example:
        >>> import optax
        >>> result = cj.tune(lambda x: x**2, 1.0, optax.sgd(0.1), steps=20)
        >>> cj.plotting.history(result).get_yscale()
        'log'
    """
    require_type(result, TuningResult, "result", "what cj.tune returned")
    losses = result.history
    ax = axes(ax)
    (line,) = ax.plot(losses, **style)
    # Under constraints the best is not the lowest.
    ax.plot(np.argmin(np.abs(losses - result.loss)), result.loss, "o", color=line.get_color())
    if 0 < 10 * losses.min() < losses.max():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    return ax


def _worst(report: DriftReport, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which any member saved, and the largest error at each."""
    errors = report.errors[name]
    ts, places = np.unique(np.broadcast_to(report.ts, errors.shape), return_inverse=True)
    worst = np.full(len(ts), np.nan)
    np.fmax.at(worst, places.ravel(), errors.ravel())
    return ts, worst


def _kind(report: DriftReport, name: str) -> str:
    absolute = report.absolute[name]
    if absolute.all():
        return "absolute"
    return "relative or absolute" if absolute.any() else "relative"
