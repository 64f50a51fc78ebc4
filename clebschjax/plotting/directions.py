"""A plot of directions: the axes of a body in time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from clebschjax.geometry.attitude import KEY
from clebschjax.plotting.axes import Axes3D, axes, require_3d
from clebschjax.plotting.checks import runs_of

_AXES = {"e₁": "tab:red", "e₂": "tab:green", "e₃": "tab:blue"}
# The attitude of a method that is not Gauss's drifts from the rotations, and is still worth seeing.
_SKEWED = 0.1


def body_axes(solution: Any, *, ax: Axes3D | None = None, **style: Any) -> Axes3D:
    """Draw the paths that a body's three axes trace on the unit sphere, and the axes at the end.

    Args:
        solution: a run or an ensemble whose x, or x["attitude"], has a rotation in its upper left
            corner, as that of a rigid body or a top does.
        ax: axes made with `projection="3d"`.
        style: passed on to `Axes3D.plot` for the paths.

    Example:
        >>> body = cj.with_attitude(cj.systems.RigidBody())
        >>> solution = cj.solve(body, body.example_state, dt=0.1, steps=100)
        >>> cj.plotting.body_axes(solution).name
        '3d'
    """
    rotations = _rotations(solution)
    require_3d(ax, "body_axes")
    ax = axes(ax, "3d")
    _draw_sphere(ax)
    last = -1 - np.isnan(rotations[:, ::-1, 0, 0]).argmin(axis=1)
    ends = rotations[np.arange(len(rotations)), last]
    # A NaN between members lifts the pen, so one line draws them all.
    paths = np.concatenate([rotations, np.full_like(rotations[:, :1], np.nan)], axis=1)
    for column, (name, color) in enumerate(_AXES.items()):
        defaults = {"color": color, "label": name, "linewidth": 1, "alpha": len(paths) ** -0.2}
        ax.plot(*paths[..., column].reshape(-1, 3)[:-1].T, **defaults | style)
        ax.quiver(0, 0, 0, *ends[..., column].T, color=color, arrow_length_ratio=0.15)
    ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), xlabel="x", ylabel="y", zlabel="z")
    ax.set_box_aspect((1, 1, 1), zoom=0.88)
    ax.locator_params(nbins=3)
    ax.legend(loc="upper left", frameon=False)
    return ax


def _draw_sphere(ax: Axes3D) -> None:
    """Draw the unit sphere, so faintly that paths on its far side still show."""
    longitude, latitude = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    ring = np.sin(latitude)
    points = ring * np.cos(longitude), ring * np.sin(longitude), np.cos(latitude)
    ax.plot_surface(*points, color="0.85", alpha=0.12, linewidth=0, rstride=1, cstride=1)
    ax.plot_wireframe(*points, color="0.5", alpha=0.3, linewidth=0.5, rstride=4, cstride=4)
    ax.grid(False)


def _rotations(solution: Any) -> np.ndarray:
    """Return the rotations in a solution's x, with shape (runs, saves, 3, 3)."""
    mu = runs_of(solution, "solution", "cj.solve or cj.solve_ensemble", "ts")
    x = getattr(solution, "x", None)
    g: Any = x.get(KEY) if isinstance(x, Mapping) else x
    shape = getattr(g, "shape", ())
    if len(shape) != np.ndim(solution.mu) + 1 or min(shape[-2:]) < 3 or np.iscomplexobj(g):
        raise ValueError(
            "The solution has no attitude that is a real matrix of size 3 or more. "
            "Solve cj.with_attitude(system), for a rigid body or a top."
        )
    rotations = np.asarray(g)[..., :3, :3].reshape(*mu.shape[:2], 3, 3)
    if (np.abs(rotations @ rotations.swapaxes(-1, -2) - np.eye(3)) > _SKEWED).any():
        raise ValueError("The attitude is no rotation. Plot its entries with components(sol, 'x').")
    return rotations
