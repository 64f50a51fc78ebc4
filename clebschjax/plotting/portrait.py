"""The phase portrait of a system on a coadjoint orbit of a three-dimensional algebra."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.linalg import expm
from scipy.spatial import KDTree

from clebschjax.algebra.bases.balance import balance
from clebschjax.core.arrays import integer
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.plotting.axes import Axes3D, axes, require_3d
from clebschjax.plotting.checks import require_type
from clebschjax.plotting.stability import COLORS
from clebschjax.plotting.surfaces import boxed, orbit
from clebschjax.solving.checks.inputs import checked_state
from clebschjax.solving.solve import solve_ensemble
from clebschjax.stability.equilibria import equilibria

_CANDIDATES, _SAVES, _MAX_STEPS = 96, 400, 4000  # These trade the detail of a picture for time.
# A separatrix starts this far from its saddle, relative to the picture.
_OFFSET = 1e-3


def phase_portrait(
    system: LiePoissonSystem,
    mu0: Any,
    args: Any = None,
    *,
    curves: int = 16,
    radius: float | None = None,
    ax: Axes3D | None = None,
    **style: Any,
) -> Axes3D:
    """Draw the flow on the coadjoint orbit of `mu0`, with its equilibria and their separatrices.

    The equilibria are those of `cj.equilibria`, in the colours of their verdicts. The orbit itself
    is drawn too if the algebra has a known Casimir and there is no force.

    Args:
        system: a system on an algebra of dimension 3, without x.
        mu0: a state that chooses the orbit.
        args: the `args` of the system.
        curves: how many trajectories to draw beside the separatrices.
        radius: how far from the origin to draw. By default the whole of a closed orbit, and
            otherwise somewhat beyond `mu0` and the equilibria.
        ax: axes made with `projection="3d"`.
        style: passed on to `Axes3D.plot` for the trajectories.
    """
    require_type(system, LiePoissonSystem, "system", "a LiePoissonSystem, with no x")
    if system.algebra.dim != 3:
        raise ValueError(
            f"phase_portrait draws algebras of dimension 3, but this one has {system.algebra.dim}. "
            "Use section."
        )
    require_3d(ax, "phase_portrait")
    if radius is not None and not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, but got {radius!r}.")
    curves, start = integer(curves, "curves", minimum=0), checked_state(mu0, 3, "mu0")
    points = equilibria(system, start, args)
    states = np.array([start, *(point.mu for point in points)])
    seeds = _on_orbit(system, states)
    if radius is None and np.linalg.eigvalsh(system.algebra.killing_form).max() < 0:
        radius = 1.1 * np.linalg.norm(np.vstack([seeds, states]), axis=1).max()
    radius = radius or 1.6 * np.linalg.norm(states, axis=1).max() or 1.0

    linearized = jax.jit(jax.vmap(jax.jacfwd(lambda mu: system.vector_field(0.0, mu, args))))
    jacobians = np.nan_to_num(linearized(np.vstack([states, seeds]).astype(start.dtype)))
    saddles = [
        departure
        for point, jacobian in zip(points, jacobians[1:], strict=False)
        if point.verdict == "unstable"
        for departure in _departures(np.asarray(point.mu), jacobian, radius)
    ]
    rates = np.linalg.norm(jacobians[len(states) :], 2, axis=(1, 2))
    times = 15 / np.where(rates > 0, rates, 1)
    both_ways = [(seed, way * t) for seed, t in zip(seeds, times, strict=True) for way in (-1, 1)]
    runs = _runs(system, args, [*both_ways, *saddles], radius, start.dtype)
    backward, forward = runs[: 2 * len(seeds) : 2], runs[1 : 2 * len(seeds) : 2]
    separatrices = runs[2 * len(seeds) :]
    whole = np.concatenate([backward[:, ::-1], forward], axis=1)
    chosen = whole[_spread_out(whole, seeds, np.vstack([states[1:], *separatrices]), curves)]

    ax = _framed(system, start, np.vstack([states, *runs]), radius, ax)
    for run in chosen:
        ax.plot(*run.T, **{"color": "0.35", "linewidth": 0.7, "zorder": 10, **style})
    for k, run in enumerate(separatrices):
        ax.plot(*run.T, color=COLORS["unstable"], zorder=11, label="_" * (k > 0) + "separatrix")
    for verdict, color in COLORS.items():
        if mus := [point.mu for point in points if point.verdict == verdict]:
            ax.plot(*np.transpose(mus), "o", color=color, mec="black", zorder=12, label=verdict)
    if points:
        ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4)
    return ax


def _on_orbit(system: LiePoissonSystem, states: np.ndarray) -> np.ndarray:
    """Random points of the coadjoint orbits of some states, near those and far from them."""
    balanced, rng = balance(system.algebra), np.random.default_rng(0)
    change = balanced.stretching() * np.exp2(balanced.exponents)
    elements = rng.normal(size=(_CANDIDATES, 3)) * rng.uniform(0.1, 1.5, (_CANDIDATES, 1))
    maps = np.linalg.inv(change) @ expm(np.tensordot(elements, balanced.c, 1)) @ change
    return (maps @ states[np.arange(_CANDIDATES) % len(states), :, None])[..., 0]


def _departures(mu: np.ndarray, jacobian: np.ndarray, radius: float) -> list[tuple[Any, float]]:
    """A state on each separatrix of a saddle, and how long to run from it, forward or backward."""
    values, vectors = np.linalg.eig(jacobian)
    # The Casimir's eigenvalue is zero but for rounding, and has no separatrix.
    is_real = (values.imag == 0) & (np.abs(values) > 1e-6 * np.abs(values).max())
    rates, directions = values.real[is_real], vectors.real.T[is_real]
    if not rates.min(initial=0) < 0 < rates.max(initial=0):
        return []
    return [
        (mu + side * _OFFSET * radius * direction, -2.5 * np.log(_OFFSET) / rate)
        for rate, direction in zip(rates, directions, strict=True)
        for side in (-1, 1)
    ]


def _runs(
    system: LiePoissonSystem, args: Any, starts: list[tuple[Any, float]], radius: float, dtype: Any
) -> np.ndarray:
    """The run from each state over its time, with NaN outside the picture and after a failure."""
    states, times = (np.array(column, dtype) for column in zip(*starts, strict=True))
    ts = times[:, None] * np.linspace(0, 1, _SAVES, dtype=dtype)
    options: dict[str, Any] = {"args": args, "max_steps": _MAX_STEPS, "throw": False}
    mu = np.asarray(solve_ensemble(system, states, t1=times, ts=ts, **options).mu)
    with np.errstate(over="ignore"):
        return np.where(np.linalg.norm(mu, axis=-1, keepdims=True) <= radius, mu, np.nan)


def _spread_out(runs: np.ndarray, seeds: np.ndarray, drawn: np.ndarray, count: int) -> list[int]:
    """Choose runs one by one, each through the seed that is farthest from all that is drawn."""
    gaps, chosen = np.where(np.isfinite(runs[:, _SAVES, 0]), np.inf, 0), list[int]()
    while len(chosen) < count:
        if len(drawn := drawn[np.isfinite(drawn[:, 0])]):
            gaps = np.minimum(gaps, KDTree(drawn).query(seeds)[0])
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
        drawn = runs[chosen[-1]]
    return chosen


def _framed(
    system: LiePoissonSystem, start: ArrayLike, shown: np.ndarray, radius: float, ax: Any
) -> Axes3D:
    """Axes around the points, with the coadjoint orbit on them if it is known and kept."""
    low, high = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
    padded = np.column_stack([low - radius / 20, high + radius / 20])
    box = np.clip(padded, -1.05 * radius, 1.05 * radius)
    if system.casimirs and system.forcing is None:
        still = SimpleNamespace(mu=np.asarray(start)[None], ts=np.zeros(1))
        return orbit(system, still, limits=box, ax=ax)
    return boxed(axes(ax, "3d"), system, box)
