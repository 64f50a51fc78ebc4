"""Plots on surfaces: an orbit on its Casimir's level set, and vorticity on the sphere."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from clebschjax.core.arrays import constant_array, require_finite, vector
from clebschjax.geometry.coupled import System, with_x
from clebschjax.plotting.axes import Axes, Axes3D, axes, component_names, require_3d
from clebschjax.plotting.checks import require_type, runs_of, unwrapped
from clebschjax.plotting.level_sets import zero_set
from clebschjax.systems import Zeitlin

Function = Callable[[jax.Array], Any]

_GRID_POINTS = 32  # Along an edge. Fewer show facets, and the time grows as their cube.
_LIGHT = np.array([0.36, -0.48, 0.8])
_CASIMIR_COLOR, _ENERGY_COLOR = (1.0, 0.6, 0.15), (0.25, 0.7, 0.35)


def orbit(
    system: System,
    solution: Any,
    args: Any = None,
    *,
    energy: bool = False,
    casimir: Function | None = None,
    limits: ArrayLike | None = None,
    ax: Axes3D | None = None,
    **style: Any,
) -> Axes3D:
    """Draw a run on a three-dimensional algebra, on the Casimir's level set through its start.

    Args:
        system: the system that was solved.
        solution: a run, or an ensemble whose first member chooses the surfaces.
        args: the `args` of the run.
        energy: whether to draw the energy's level set too, in green. The orbit is where it
            meets the Casimir's, which is orange. A coupled system's is that at the first x.
        casimir: the function of μ whose level set is drawn. By default the algebra's Casimir.
        limits: the box to draw, as three pairs (low, high). By default it holds the whole of a
            closed surface, and otherwise the orbit with a margin.
        ax: axes made with `projection="3d"`.
        style: passed on to `Axes3D.plot` for the orbit.

    Example:
        >>> vortex = cj.systems.Kida()
        >>> solution = cj.solve(vortex, vortex.example_state, dt=0.1, steps=100)
        >>> cj.plotting.orbit(vortex, solution, energy=True).get_zlabel()
        'μ₃'
    """
    require_type(system, System, "system", "the LiePoissonSystem or CoupledSystem that was solved")
    if system.algebra.dim != 3:
        raise ValueError(
            f"orbit draws algebras of dimension 3, but this one has {system.algebra.dim}. "
            "Use components or section."
        )
    if casimir is None and not system.casimirs:
        raise ValueError("The algebra has no known Casimir. Pass one as casimir=lambda mu: ....")
    if casimir is not None and not callable(casimir):
        raise TypeError(f"casimir must be a function of mu, but got {casimir!r}.")
    require_3d(ax, "orbit")
    runs = runs_of(solution, "solution", "cj.solve or cj.solve_ensemble", "ts")
    runs = np.asarray(vector(runs, 3, "solution.mu", batched=True))
    require_finite(runs[0, 0], "The first state, which chooses the surfaces,")
    start, t0 = runs[0, 0], np.ravel(solution.ts)[0]
    surfaces = {_CASIMIR_COLOR: casimir or next(iter(system.casimirs.values()))}
    if energy:
        first = (0,) * (np.ndim(solution.mu) - 1)
        x0 = jax.tree.map(lambda rows: rows[first], getattr(solution, "x", None))
        hamiltonian = with_x(system, system.energy, "energy")
        surfaces[_ENERGY_COLOR] = lambda mu: hamiltonian(t0, mu, x0, args)
    box = _box(runs, surfaces[_CASIMIR_COLOR]) if limits is None else _checked_limits(limits)

    ax = axes(ax, "3d")
    _draw_surfaces(ax, {color: zero_set(*_sampled(f, start, box)) for color, f in surfaces.items()})
    for run in runs:
        ax.plot(*run.T, **{"color": "tab:red", "zorder": 10, **style})
    boxed(ax, system, box).locator_params(nbins=5)
    return ax


def boxed(ax: Axes3D, system: System, box: np.ndarray) -> Axes3D:
    """Return the axes with the limits of a box, to scale, and with the system's labels."""
    x, y, z = component_names(getattr(system, "labels", None), 3)
    ax.set(xlim=box[0], ylim=box[1], zlim=box[2], xlabel=x, ylabel=y, zlabel=z)
    ax.set_box_aspect(np.ptp(box, axis=1), zoom=0.88)
    return ax


def vorticity(
    fluid: Zeitlin,
    mu: ArrayLike,
    *,
    max_degree: int | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the vorticity of one state of Zeitlin's model on a map of the sphere.

    Args:
        fluid: the model.
        mu: one state, such as `solution.mu[-1]`. Subtract `fluid.at_rest` to see the vorticity
            relative to a sphere that turns.
        max_degree: the highest degree l to show, for the large scales alone.
        colorbar: whether to add a colour bar.
        ax: the axes to draw on, by default in Hammer's equal-area projection. Plain axes show
            longitude and latitude in radians.
        style: passed on to `Axes.pcolormesh`.

    Example:
        >>> fluid = cj.systems.Zeitlin(n=8)
        >>> cj.plotting.vorticity(fluid, fluid.example_state).name
        'hammer'
    """
    require_type(unwrapped(fluid), Zeitlin, "fluid", "a cj.systems.Zeitlin")
    require_finite(constant_array(mu, "mu"), "mu")
    rows = max(128, 2 * fluid.parameters["n"])
    values = fluid.to_vorticity(vector(mu, fluid.algebra.dim, "mu"), rows, max_degree=max_degree)
    # Maps run from longitude −π to π, so the cell on that meridian shows half at either edge.
    values = np.hstack([values[:, rows:], values[:, : rows + 1]])
    longitude = np.clip(np.pi / rows * (np.arange(-rows, rows + 2) - 0.5), -np.pi, np.pi)
    latitude = np.linspace(np.pi / 2, -np.pi / 2, rows + 1)
    peak = np.abs(values).max()
    scale = {} if "norm" in style else {"vmin": -peak, "vmax": peak}
    ax = axes(ax, "hammer")
    mesh = ax.pcolormesh(
        longitude, latitude, values, **{"cmap": "RdBu_r", "rasterized": True, **scale, **style}
    )
    if ax.name == "rectilinear":
        ax.set(xlabel="longitude", ylabel="latitude")
    else:
        ax.tick_params(labelbottom=False, labelleft=False)
        ax.grid(alpha=0.3)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="vorticity", orientation="horizontal", shrink=0.6)
    return ax


def _checked_limits(limits: ArrayLike) -> np.ndarray:
    box = constant_array(limits, "limits")
    is_box = box.shape == (3, 2) and not np.iscomplexobj(box) and np.isfinite(box).all()
    if not (is_box and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(
            f"limits must be three pairs (low, high) of finite numbers, but got {box.tolist()}."
        )
    return box.astype(float)


def _sampled(
    function: Function, start: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid over the box, and how far the function is there from its value at `start`."""
    ticks = np.linspace(box[:, 0], box[:, 1], _GRID_POINTS, axis=1)
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    values = jax.jit(jax.vmap(function))(np.vstack([start, points.reshape(-1, 3)]))
    values = constant_array(values, "A function whose level set is drawn")
    if values.shape[1:] not in ((), (1,)) or values.dtype.kind not in "fiu":
        raise ValueError(
            f"casimir must return one real number, but returns {values.dtype} of shape "
            f"{values.shape[1:]}."
        )
    return points, (values[1:] - values[0]).reshape(points.shape[:-1])


def _box(runs: np.ndarray, casimir: Function) -> np.ndarray:
    """Return a box around the Casimir's level set if that is closed, and else around the runs."""
    low, high = np.nanmin(runs, axis=(0, 1)), np.nanmax(runs, axis=(0, 1))
    radius = np.nanmax(np.linalg.norm(runs, axis=-1)) or 1.0
    cube = 1.15 * radius * np.array([[-1.0, 1.0]] * 3)
    _, values = _sampled(casimir, runs[0, 0], cube)
    faces = np.array([np.take(values, [0, -1], axis).ravel() for axis in range(3)])
    if (faces > 0).all() or (faces < 0).all():
        return cube
    margin = 0.2 * (np.max(high - low) or radius)
    return np.column_stack([low - margin, high + margin])


def _draw_surfaces(ax: Axes3D, surfaces: dict[tuple[float, float, float], np.ndarray]) -> None:
    """Draw triangles by colour, as one collection so that they are sorted by depth together."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    colors = []
    for color, triangles in surfaces.items():
        normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        lengths = np.linalg.norm(normals, axis=1)
        lit = np.abs(normals @ _LIGHT) / np.where(lengths > 0, lengths, 1)
        colors.append(np.outer(0.65 + 0.35 * lit, color))
    triangles, faces = np.concatenate(list(surfaces.values())), np.concatenate(colors)
    if len(triangles):
        ax.computed_zorder = False
        look = {"alpha": 0.6, "linewidths": 0, "rasterized": True}
        ax.add_collection3d(Poly3DCollection(triangles, facecolors=faces, **look))
