"""Plots of magnets: the spins at their sites, and the dynamical structure factor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from clebschjax.analysis.structure_factor import StructureFactor, site_positions
from clebschjax.core.arrays import constant_array, require_finite
from clebschjax.plotting.axes import Axes, axes
from clebschjax.plotting.checks import require_type, unwrapped
from clebschjax.systems import SpinLattice

_MOST_ARROWS = 40  # Along a side. Many more would merge into a blur.
# A film lies in its plane if the root mean square of S₃ is below this share of the spins' length.
_FLAT = 0.25
_DECADES = 4


def texture(
    lattice: Any,
    mu: ArrayLike,
    *,
    positions: ArrayLike | None = None,
    color: str = "auto",
    layer: int | Sequence[int] = 0,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one state of a magnet: (S₁, S₂) as arrows, and S₃ or their angle as a colour.

    The first coordinate runs to the right, and the second upwards. A `SpinLattice` is an image, and
    any other site a disc. A large lattice has an arrow at every few sites.

    Args:
        lattice: a model, a `Lattice`, a system of your own, or just the positions.
        mu: one state, such as `solution.mu[-1]`.
        positions: those of the sites, of shape (N, d), for a system that has none.
        color: "S3", "angle", or "auto" for the angle if the spins lie close to the plane and
            `style` sets no colour scale.
        layer: for sites with further coordinates, an index into the distinct values of each.
        colorbar: whether to add a colour bar.
        ax: the axes to draw on.
        style: passed on to `Axes.imshow`, or to the `EllipseCollection` of the discs.

    Example:
        >>> film = cj.systems.SpinLattice(shape=(12, 8))
        >>> cj.plotting.texture(film, film.example_state).images[0].get_array().shape
        (8, 12)
    """
    lattice = unwrapped(lattice)
    if positions is None and hasattr(lattice, "algebra") and not hasattr(lattice, "positions"):
        raise TypeError(
            "This system does not say where its spins are. Pass positions=, with shape (N, d)."
        )
    sites = site_positions(lattice if positions is None else positions)
    spins, chosen = _spins(mu, len(sites)), _in_layer(sites, layer)
    sites, spins = np.pad(sites, [(0, 0), (0, 1)])[chosen, :2], spins[chosen]
    length = np.linalg.norm(spins, axis=-1).max() or 1.0
    values, style, bar = _colors(spins, length, color, style)
    ax = axes(ax)
    if isinstance(lattice, SpinLattice) and positions is None:
        grid = values.reshape(lattice.parameters["shape"][0], -1)
        sites, spacing = sites.astype(int), 1.0
        shown = ax.imshow(grid.T, **{"origin": "lower", **style})
        ax.locator_params(integer=True)
    else:
        spacing = _spacing(sites)
        shown = _draw_discs(ax, sites, values, spacing, style)
    _draw_arrows(ax, sites, spins[:, :2] / length, spacing)
    if colorbar:
        ax.figure.colorbar(shown, ax=ax, shrink=0.8, **bar)
    return ax


def structure_factor(
    result: StructureFactor,
    *,
    points: Mapping[str, ArrayLike] | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw S(q, ω) for ω ≥ 0 along a path of wavevectors, on a logarithmic scale.

    The abscissa is `result.distance`, against which a dispersion can be drawn over it. The colours
    span four decades below the strongest peak that is not elastic.

    Args:
        result: what `cj.structure_factor` returned for a list of wavevectors.
        points: wavevectors by name, to be marked wherever the path meets them.
        colorbar: whether to add a colour bar.
        ax: the axes to draw on.
        style: passed on to `Axes.pcolormesh`.

    Example:
        >>> chain = cj.systems.SpinChain(spins=8)
        >>> sol = cj.solve(chain, chain.example_state, dt=0.1, steps=200)
        >>> found = cj.structure_factor(chain, sol, np.linspace([0], [np.pi], 5))
        >>> cj.plotting.structure_factor(found, points={"Γ": [0], "X": [np.pi]}).get_ylabel()
        'ω'
    """
    require_type(result, StructureFactor, "result", "what cj.structure_factor returned")
    distance, upper = np.asarray(result.distance), np.asarray(result.omega) >= 0
    omega, values = np.asarray(result.omega)[upper], np.asarray(result.values)[:, upper]
    if not distance[-1] > 0:
        raise ValueError("A path needs two or more wavevectors. For one, plot result.values.")
    marks = _marks(np.asarray(result.q), distance, points or {})
    ax = axes(ax)
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm

    if "norm" not in style:
        # The window spreads an elastic peak over the first frequencies.
        top = style.pop("vmax", None) or values[:, 3:].max(initial=0) or values.max() or 1.0
        style["norm"] = LogNorm(style.pop("vmin", top / 10**_DECADES), top)
    defaults = {"cmap": colormaps["magma"].with_extremes(bad="black"), "rasterized": True}
    mesh = ax.pcolormesh(distance, omega, values.T, **defaults | style)
    ax.set(xlim=(0, distance[-1]), ylim=(0, omega[-1]), ylabel="ω")
    if marks:
        ax.set_xticks(list(marks), list(marks.values()))
    else:
        ax.set_xlabel("distance along the path of q")
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="S(q, ω)")
    return ax


def _spins(mu: ArrayLike, sites: int) -> np.ndarray:
    state = constant_array(mu, "mu")
    fits = state.shape[-1:] in ((3,), (3 * sites,)) and state.size == 3 * sites
    if not fits or np.iscomplexobj(state):
        raise ValueError(
            f"mu must have shape ({3 * sites},), one real state with a spin for each of the "
            f"{sites} sites, but is {state.dtype} of shape {state.shape}."
        )
    require_finite(state, "mu")
    return state.reshape(sites, 3)


def _in_layer(sites: np.ndarray, layer: Any) -> np.ndarray:
    """Tell which sites lie in a plane of the first two coordinates."""
    further = np.round(sites[:, 2:] / (np.ptp(sites) or 1.0), 9).T
    levels, index = [np.unique(row) for row in further], constant_array(layer, "layer")
    sizes = np.array([len(level) for level in levels], int)
    fits = index.dtype.kind in "iu" and index.shape in ((), sizes.shape)
    if not (fits and ((-sizes <= index) & (index < sizes)).all()):
        raise ValueError(
            f"layer must give an index for each axis after the second, whose sizes are "
            f"{sizes.tolist()}, but got {layer!r}."
        )
    wanted = [x[k] for x, k in zip(levels, np.broadcast_to(index, sizes.shape), strict=True)]
    return (wanted == further.T).all(axis=1)


def _colors(
    spins: np.ndarray, length: float, color: str, style: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any], dict[str, Any]]:
    """Return the value at each site, the style that colours it, and that of the colour bar."""
    if color not in ("auto", "S3", "angle"):
        raise ValueError(f'color must be "auto", "S3" or "angle", but got {color!r}.')
    is_flat = np.sqrt(np.mean(spins[:, 2] ** 2)) < _FLAT * length
    is_styled = style.keys() & {"cmap", "norm", "vmin", "vmax"}
    if color == "angle" or (color == "auto" and is_flat and not is_styled):
        values, limit, cmap = np.degrees(np.arctan2(spins[:, 1], spins[:, 0])), 180.0, "hsv"
        bar = {"label": "angle of (S₁, S₂)", "ticks": range(-180, 181, 90), "format": "{x:g}°"}
    else:
        values, limit, cmap, bar = spins[:, 2], length, "coolwarm", {"label": "S₃"}
    scale = {} if "norm" in style else {"vmin": -limit, "vmax": limit}
    return values, {"cmap": cmap, **scale, **style}, bar


def _spacing(sites: np.ndarray) -> float:
    """Return the usual distance from a site to the nearest other."""
    distinct = np.unique(sites, axis=0)
    if len(distinct) == 1:
        return 1.0
    return float(np.quantile(KDTree(distinct).query(distinct, [2])[0], 0.75))


def _draw_discs(
    ax: Axes, sites: np.ndarray, values: np.ndarray, spacing: float, style: dict[str, Any]
) -> Any:
    from matplotlib.collections import EllipseCollection

    limits = style.pop("vmin", None), style.pop("vmax", None)
    placed: dict[str, Any] = {"units": "xy", "offsets": sites, "offset_transform": ax.transData}
    discs = EllipseCollection(spacing, spacing, 0, array=values, **placed | style)
    discs.set_clim(*limits)
    ax.add_collection(discs, autolim=False)
    xlim, ylim = np.column_stack([sites.min(axis=0) - spacing, sites.max(axis=0) + spacing])
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    return discs


def _draw_arrows(ax: Axes, sites: np.ndarray, arrows: np.ndarray, spacing: float) -> None:
    """Draw those of all sites, or if that crowds them, that of one site in each of some squares."""
    stride = np.ceil((np.ptp(sites, axis=0).max() / spacing + 1) / _MOST_ARROWS)
    if stride > 1:
        places = (sites - sites.min(axis=0)) / (stride * spacing)
        order = np.argsort(np.linalg.norm(places - np.rint(places), axis=1), kind="stable")
        shown = order[np.unique(np.rint(places[order]), axis=0, return_index=True)[1]]
        sites, arrows = sites[shown], arrows[shown]
    lengths = stride * spacing * arrows
    ax.quiver(*sites.T, *lengths.T, pivot="middle", angles="xy", scale_units="xy", scale=1.1)


def _marks(q: np.ndarray, distance: np.ndarray, points: Any) -> dict[float, str]:
    """Return the names of some points, by their distances along a path."""
    require_type(points, Mapping, "points", "a dict of wavevectors by name")
    marks, slack = dict[float, str](), 0.05 * np.diff(distance).max()  # Too little for a neighbour.
    for name, point in points.items():
        wanted = constant_array(point, f"points[{name!r}]").ravel()
        met = len(wanted) == q.shape[1] and np.linalg.norm(q - wanted, axis=1) <= slack
        if not np.any(met):
            raise ValueError(f"points[{name!r}] = {wanted.tolist()} is no wavevector of the path.")
        marks |= dict.fromkeys(distance[met].tolist(), name)
    return marks
