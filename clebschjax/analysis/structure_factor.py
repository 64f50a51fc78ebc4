"""The dynamical structure factor of spins at given positions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import constant_array, is_traced, product, real_array, require_finite

# So many wavevectors are transformed at once, which bounds the memory.
_BATCH = 32


class StructureFactor(NamedTuple):
    """S(q, ω), as `cj.structure_factor` defines it. It is a pytree.

    Attributes:
        q: The wavevectors, (..., d).
        omega: The angular frequencies, ascending and of both signs, (saves,).
        components: The part of S(q, ω) that each component of a spin has, (..., saves, n).
    """

    q: Array
    omega: Array
    components: Array

    @property
    def values(self) -> Array:
        """S(q, ω), of shape (..., saves)."""
        return self.components.sum(axis=-1)

    @property
    def static(self) -> Array:
        """S(q) = ∫ S(q, ω) dω, of shape (...)."""
        return self.values.sum(axis=-1) * (self.omega[1] - self.omega[0])

    @property
    def distance(self) -> Array:
        """For a list of wavevectors, how far each is along their path: the abscissa of a plot."""
        if self.q.ndim != 2:
            raise ValueError(
                f"A path needs wavevectors of shape (points, d), but q has shape {self.q.shape}. "
                "Take one line of them, as Lattice.path does."
            )
        return jnp.cumsum(jnp.linalg.norm(jnp.diff(self.q, axis=0, prepend=self.q[:1]), axis=1))


def structure_factor(
    lattice: Any, solution: Any, q: Any, *, window: str | None = "hann"
) -> StructureFactor:
    """The dynamical structure factor of a run, or its mean over an ensemble.

    With S_q = Σ_j exp(−i q·r_j) S_j over the N sites,

        S(q, ω) = 1/(2πN) ∫ exp(iωt) ⟨S_q(t)·S_q(0)*⟩ dt,

    so a wave exp(i(q·r − ωt)) has its peak at (q, ω). The sum over ω times its spacing is the
    mean of |S_q|²/N, and the mean of that over all q that fit the lattice is the mean of |S_j|².
    The estimate is a periodogram of the saved states. It works under `jit` and `grad`.

    Args:
        lattice: The positions r_j, of shape (N, d), or a `Lattice` or a model that has them.
        solution: A run or an ensemble, saved at even intervals. Their length τ limits ω to π/τ, and
            the length t of the run resolves 2π/t. A site may have any number n of components.
        q: Wavevectors of shape (..., d), such as those of `Lattice.path`.
        window: "hann", which keeps a strong peak from leaking over weak ones, or None.

    Returns:
        An object with `q`, `omega`, `values` of shape (..., saves), `components`, and `static`.

    Example:
        >>> chain = cj.systems.SpinChain(spins=8)
        >>> angles = np.pi / 2 * np.arange(8)
        >>> wave = np.column_stack([0.6 * np.cos(angles), 0.6 * np.sin(angles), np.full(8, 0.8)])
        >>> sol = cj.solve(chain, wave.ravel(), dt=0.1, steps=2000)
        >>> found = cj.structure_factor(chain, sol, [np.pi / 2])
        >>> round(float(found.omega[found.values.argmax()]), 1)  # 2 · 0.8 · (1 − cos q)
        1.6
    """
    positions, q = site_positions(lattice), real_array(q, "q")
    if q.shape[-1:] != positions.shape[1:] or not q.size:
        raise ValueError(
            f"q must have shape (..., {positions.shape[1]}), as the positions have so many "
            f"coordinates, but has shape {q.shape}."
        )
    if window is not None and not (isinstance(window, str) and window == "hann"):
        raise ValueError(f'window must be "hann" or None, but got {window!r}.')
    ts, mu = _evenly_saved(solution)
    if mu.shape[-1] % len(positions):
        raise ValueError(
            f"The states have {mu.shape[-1]} components, which {len(positions)} sites cannot "
            "share. Pass the lattice of the system that was solved."
        )
    return _periodogram(positions.astype(q.dtype), ts, mu, q, window is not None)


def site_positions(lattice: Any) -> np.ndarray:
    """Return the positions that are given, or that a lattice or a model has, as (N, d)."""
    given = getattr(lattice, "positions", lattice)
    if hasattr(given, "algebra"):
        raise TypeError(
            "This system does not say where its sites are. Pass their positions in its place, "
            "with shape (N, d)."
        )
    positions = constant_array(given, "The positions")
    if not positions.ndim or not positions.size or np.iscomplexobj(positions):
        raise ValueError(
            f"The positions must be real with shape (N, d), but are {positions.dtype} of shape "
            f"{positions.shape}."
        )
    require_finite(positions, "The positions")
    return positions.reshape(-1, positions.shape[-1] if positions.ndim > 1 else 1).astype(float)


def _evenly_saved(solution: Any) -> tuple[Array, Array]:
    if not (hasattr(solution, "ts") and hasattr(solution, "mu")):
        raise TypeError(
            "solution must be what cj.solve or cj.solve_ensemble returned, but got a "
            f"{type(solution).__name__}."
        )
    if solution.mu is None:
        raise ValueError("The solution holds no states. Solve without save_fn.")
    ts, mu = real_array(solution.ts, "solution.ts"), real_array(solution.mu, "solution.mu")
    if ts.shape != mu.shape[-2:-1] or ts.size < 3:
        raise ValueError(
            "A spectrum needs three or more saves, at the same times for all members, but "
            f"solution.ts has shape {ts.shape}. Solve with save_every=k, or with one row of ts."
        )
    if not is_traced(mu) and not np.isfinite(mu).all():
        raise ValueError(
            "The solution has NaN, from a member that failed or stopped early. Leave that one out."
        )
    if not is_traced(ts):
        gaps = np.diff(ts)
        # Gaps that differ so little shift no phase visibly, and late times have their rounding.
        slack = 1e-6 * np.abs(gaps[0]) + 4 * np.finfo(ts.dtype).eps * np.abs(np.asarray(ts)).max()
        if not (gaps[0] and np.ptp(gaps) <= slack):
            raise ValueError(
                f"The saves must be evenly spaced, but are from {gaps.min():.6g} to "
                f"{gaps.max():.6g} apart. Make steps a multiple of save_every."
            )
    return ts, mu


@partial(jax.jit, static_argnums=4)
def _periodogram(
    positions: Array, ts: Array, mu: Array, q: Array, tapered: bool
) -> StructureFactor:
    saves, sites, interval = len(ts), len(positions), (ts[-1] - ts[0]) / (len(ts) - 1)
    window = np.sin(np.pi * (np.arange(saves) + 0.5) / saves) ** 2 if tapered else np.ones(saves)
    window = (window / np.linalg.norm(window)).astype(mu.dtype)
    spins = mu.reshape(-1, saves, sites, mu.shape[-1] // sites).transpose(0, 3, 1, 2)

    def spectrum(wavevector: Array) -> Array:
        phases = product(positions, wavevector)
        cos, sin = (product(spins, wave(phases).astype(mu.dtype)) for wave in (jnp.cos, jnp.sin))
        # This is the conjugate of S_q, whose forward transform is that of S_q with exp(iωt).
        series = lax.complex(*(window[None, None] * part for part in (cos, sin)))
        modes = jnp.fft.fft(jnp.where(interval > 0, series, series[..., ::-1]))
        return jnp.fft.fftshift(jnp.mean(modes.real**2 + modes.imag**2, axis=0), axes=-1).T

    power = lax.map(spectrum, q.reshape(-1, q.shape[-1]), batch_size=_BATCH)
    power *= (jnp.abs(interval) / (2 * np.pi * sites)).astype(mu.dtype)
    omega = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(saves)).astype(ts.dtype) / jnp.abs(interval)
    return StructureFactor(q, omega.astype(mu.dtype), power.reshape(*q.shape[:-1], saves, -1))
