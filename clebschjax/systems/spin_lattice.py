"""Classical spins on a square lattice of any dimension."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.systems.parts.checks import Values, checked_ends, checked_shape, finite
from clebschjax.systems.parts.gilbert import bath_terms, checked_bath
from clebschjax.systems.parts.spins import Spins, weighted_sum


class SpinLattice(Spins):
    """Spins on (so(3)^N)*, with sign +1. With j the next site after i along the axis a,

        h = −Σ_i Σ_a (S_i·J S_j + D d_a·(S_i × S_j)) − Σ_i (K (S_i)₃² + B·S_i).

    Each spin precesses about its local field, and its length is a Casimir. With damping and a
    temperature it obeys the equation of `ThermalMagnet`.

    Args:
        shape: the number of sites along each axis.
        periodic: whether the lattice closes on itself, for all axes or for each. Else it is open.
        exchange: the diagonal of J, or one number. Positive values make it ferromagnetic.
        anisotropy: K. Positive values make the third axis easy.
        dmi: the strength D of the Dzyaloshinskii–Moriya interaction.
        dmi_vectors: its d_a, of shape (axes, 3). By default each of the first three lies along its
            bond, as in a bulk crystal. An interface has [[0, 1, 0], [-1, 0, 0]].
        field: the external field B.
        damping: Gilbert's α, if there is any.
        temperature: T in units of energy, if there is any. It needs a damping, and a run a `key`.

    Example:
        >>> film = cj.systems.SpinLattice(shape=(4, 5), periodic=(True, False))
        >>> float(film.energy(0.0, np.tile([0, 0, 1], 20)))  # 20 bonds one way, and 16 the other
        -36.0
    """

    def __init__(
        self,
        *,
        shape: int | Sequence[int] = (16, 16),
        periodic: bool | Sequence[bool] = True,
        exchange: Values = 1.0,
        anisotropy: ArrayLike = 0.0,
        dmi: ArrayLike = 0.0,
        dmi_vectors: Any = None,
        field: Values = (0.0, 0.0, 0.0),
        damping: ArrayLike | None = None,
        temperature: ArrayLike | None = None,
    ) -> None:
        shape = checked_shape(shape, minimum=2)
        energy = _Energy(shape, checked_ends(periodic, len(shape)))
        vectors = np.eye(len(shape), 3) if dmi_vectors is None else dmi_vectors
        if isinstance(vectors, list) and len(vectors) == 3 * len(shape):  # from the command line
            vectors = [vectors[3 * axis :][:3] for axis in range(len(shape))]
        bath = checked_bath(damping, temperature)
        parameters = {
            "exchange": finite("exchange", exchange, (3,)),
            "anisotropy": finite("anisotropy", anisotropy),
            "dmi": finite("dmi", dmi),
            "dmi_vectors": finite("dmi_vectors", vectors, (len(shape), 3)),
            "field": finite("field", field, (3,)),
            **bath,
        }
        algebra = algebras.power(algebras.so3(), math.prod(shape))
        super().__init__(algebra, energy, +1, parameters, vars(energy), **bath_terms(energy, bath))

    @property
    def positions(self) -> np.ndarray:
        """Those of the sites, one apart, with shape (N, axes)."""
        shape = self.parameters["shape"]
        return np.indices(shape, float).reshape(len(shape), -1).T

    @property
    def dt(self) -> float:
        return 0.05 / len(self.parameters["shape"])

    def to_spins(self, mu: ArrayLike) -> jax.Array:
        """Return states with any leading axes as arrays of shape (..., *shape, 3)."""
        states = self._states(mu)
        return states.reshape(*states.shape[:-1], *self.parameters["shape"], 3)


@dataclass(frozen=True)
class _Energy:
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    def __call__(self, mu: jax.Array, **values: Any) -> jax.Array:
        spins = mu.reshape(*self.shape, 3)
        gain = jnp.zeros((), mu.dtype)
        for axis in range(len(self.shape)):
            here, there = self._bonds(spins, axis)
            gain += weighted_sum(values["exchange"], here * there)
            dmi = values["dmi"] * values["dmi_vectors"][axis]
            gain += weighted_sum(dmi, jnp.cross(here, there))
        gain += weighted_sum(values["anisotropy"], spins[..., 2] ** 2)
        return -gain - weighted_sum(values["field"], spins)

    def _bonds(self, spins: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
        """Return the spins at the two ends of each bond along an axis."""
        if self.periodic[axis]:
            return spins, jnp.roll(spins, -1, axis)
        before = (slice(None),) * axis
        return spins[(*before, slice(-1))], spins[(*before, slice(1, None))]
