"""Classical spins on any lattice."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.core.arrays import is_traced
from clebschjax.geometry.system import Damping
from clebschjax.systems.model import unit
from clebschjax.systems.parts.checks import checked_ends, checked_shape, finite, shape_among
from clebschjax.systems.parts.gilbert import bath_terms, checked_bath, damping_of
from clebschjax.systems.parts.lattice import Ends, Lattice, Shape
from clebschjax.systems.parts.spins import Spins, weighted_sum

_NAMED: Mapping[str, Callable[..., Lattice]] = {
    name: getattr(Lattice, name) for name in ("square", "triangular", "honeycomb", "kagome")
}


class Magnet(Spins):
    """Spins on any lattice, on (so(3)^N)* with sign +1. With a sum over its bonds (i, j),

        h = −Σ (S_i·J S_j + D·(S_i × S_j)) − Σ_i (K (n·S_i)² + B·S_i).

    Each spin precesses about its local field, and its length is a Casimir. With damping and a
    temperature it obeys the equation of `ThermalMagnet`. In `args` a parameter may take any of its
    forms, whichever the constructor was given.

    Args:
        lattice: a `Lattice`, or "square", "triangular", "honeycomb" or "kagome".
        shape: for a lattice by name, its number of cells along each axis. By default (12, 12).
        periodic: for a lattice by name, whether it closes on itself. By default it does.
        exchange: J, which is positive in a ferromagnet. A number, a diagonal or a 3 × 3 matrix for
            all bonds, or else a number or a matrix for each. Three numbers on three bonds are one
            for each.
        dmi: the Dzyaloshinskii–Moriya vector D, for all bonds or for each.
        anisotropy: K, for all sites or for each. Positive values make the axis easy.
        axis: its direction n, for all sites or for each. Its length does not matter.
        field: the external field B, for all sites or for each.
        damping: Gilbert's α, if there is any.
        temperature: T in units of energy, if there is any. It needs a damping, and a run a `key`.

    Example:
        >>> magnet = cj.systems.Magnet(lattice="kagome", shape=(4, 4), exchange=-1.0)
        >>> angles = 2 * np.pi / 3 * np.arange(48)  # 120° apart on each triangle
        >>> spins = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        >>> round(float(magnet.energy(0.0, spins.ravel())), 9)  # −1/2 for each of 96 bonds
        -48.0
    """

    def __init__(
        self,
        *,
        lattice: Lattice | str = "triangular",
        shape: Shape | None = None,
        periodic: Ends | None = None,
        exchange: Any = 1.0,
        dmi: Any = (0.0, 0.0, 0.0),
        anisotropy: Any = 0.0,
        axis: Any = (0.0, 0.0, 1.0),
        field: Any = (0.0, 0.0, 0.0),
        damping: ArrayLike | None = None,
        temperature: ArrayLike | None = None,
    ) -> None:
        built, sizes = _built(lattice, shape, periodic)
        sites, bonds = len(built.positions), len(built.bonds)
        readers = {
            "exchange": partial(_exchange, bonds),
            "dmi": partial(shape_among, "dmi", [(3,), (bonds, 3)]),
            "anisotropy": partial(shape_among, "anisotropy", [(), (sites,)]),
            "axis": partial(shape_among, "axis", [(3,), (sites, 3)]),
            "field": partial(shape_among, "field", [(3,), (sites, 3)]),
        }
        given = zip(readers, (exchange, dmi, anisotropy, axis, field), strict=True)
        arrays = {name: readers[name](value) for name, value in given}
        parameters = {name: finite(name, value, value.shape) for name, value in arrays.items()}
        if not is_traced(axis) and not arrays["axis"].any(axis=-1).all():
            raise ValueError("axis must be a direction, but is zero. For none, give anisotropy=0.")
        energy, bath = _Energy(built), checked_bath(damping, temperature)
        algebra, terms = algebras.power(algebras.so3(), sites), bath_terms(energy, bath)
        super().__init__(algebra, energy, +1, parameters | bath, sizes, _readers=readers, **terms)

    @property
    def lattice(self) -> Lattice:
        """The sites and the bonds."""
        return self.hamiltonian.function.lattice  # type: ignore[attr-defined]

    @property
    def positions(self) -> np.ndarray:
        """Those of the sites, with shape (N, d)."""
        return self.lattice.positions

    @property
    def dt(self) -> float:
        return 0.1 / int(np.bincount(self.lattice.bonds.ravel()).max(initial=2))

    def to_spins(self, mu: ArrayLike) -> jax.Array:
        """Return states with any leading axes as arrays of shape (..., N, 3)."""
        states = self._states(mu)
        return states.reshape(*states.shape[:-1], len(self.positions), 3)

    @property
    def _damping(self) -> Damping | None:
        return None if self.forcing is None else damping_of(self._parameters)


@dataclass(frozen=True)
class _Energy:
    lattice: Lattice

    def __call__(self, mu: jax.Array, **values: Any) -> jax.Array:
        spins = mu.reshape(-1, 3)
        here, there = (spins[sites] for sites in self.lattice.bonds.T.astype(np.int32))
        exchange = values["exchange"]
        if exchange.ndim >= 2:
            gain = weighted_sum(exchange, here[:, :, None] * there[:, None, :])
        else:
            for_each = exchange.shape == (len(here),)
            gain = weighted_sum(exchange[:, None] if for_each else exchange, here * there)
        gain += weighted_sum(values["dmi"], jnp.cross(here, there))
        heights = jnp.sum(jnp.broadcast_to(unit(values["axis"]), spins.shape) * spins, axis=1)
        gain += weighted_sum(values["anisotropy"], heights**2)
        return -jnp.asarray(gain + weighted_sum(values["field"], spins), mu.dtype)


def _built(lattice: Any, shape: Any, periodic: Any) -> tuple[Lattice, dict[str, Any]]:
    """Return the lattice, and the arguments that build it again."""
    if isinstance(lattice, Lattice):
        if shape is not None or periodic is not None:
            raise ValueError(
                "shape and periodic go with a lattice by name. Give them where you build the "
                "Lattice."
            )
        return lattice, {"lattice": lattice}
    if not isinstance(lattice, str) or lattice not in _NAMED:
        raise ValueError(
            f"lattice must be one of {list(_NAMED)} or a cj.systems.Lattice, but got {lattice!r}."
        )
    shape = checked_shape(12 if shape is None else shape, minimum=1, axes=2)
    periodic = checked_ends(True if periodic is None else periodic, 2)
    sizes = {"lattice": lattice, "shape": shape, "periodic": periodic}
    return _NAMED[lattice](shape, periodic=periodic), sizes


def _exchange(bonds: int, value: Any) -> Any:
    """Return J as an array. In a list that has matrices too, a number multiplies the identity."""
    if isinstance(value, list | tuple) and len(value) == bonds:
        parts = [shape_among("Each exchange", [(), (3,), (3, 3)], part) for part in value]
        if {part.ndim for part in parts} == {0, 2}:
            value = [part if part.ndim else part * np.eye(3) for part in parts]
    return shape_among("exchange", [(), (3,), (3, 3), (bonds,), (bonds, 3, 3)], value)
