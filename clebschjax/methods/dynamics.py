"""A system as the methods see it: functions of plain arrays, with the noise in the Hamiltonian."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from clebschjax.algebra.blocks import block_means, group_means
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import largest_size
from clebschjax.methods.projection.attitude import Attitude
from clebschjax.methods.projection.casimirs import Casimirs

# Beyond this many operations in all, a function is evaluated at several points in a loop. Side by
# side they run faster, but each is compiled anew.
_SIDE_BY_SIDE = 1500
# More random numbers than this are made by a hash, and not kept in the program.
_LARGEST_TABLE = 4096


class Function(Protocol):
    """A function of t, μ, the extra states x as one vector or None, and the step's arguments."""

    @property
    def cost(self) -> int:
        """About how many operations on numbers it takes."""

    @property
    def coupling(self) -> int:
        """How many entries its largest dense product mixes."""

    @property
    def reads_time(self) -> bool: ...

    @property
    def shapes(self) -> tuple[ShapeDtypeStruct, ...]:
        """Those of its results."""

    def __call__(self, t: Array, mu: Array, x: Array | None, inputs: Any) -> Any: ...


@dataclass(frozen=True)
class Invariants:
    """What a run is moved back onto: the Casimirs, and any energy and attitude.

    Attributes:
        are_constant: Whether there is no force and, with an energy, no noise and no t or x in h.
        energy: Gives h without noise, Dh and any ∂h/∂x. `energy_cost` is the cost of h alone.
    """

    casimirs: Casimirs
    are_constant: bool
    energy: Function | None = None
    energy_cost: int = 0
    attitude: Attitude | None = None

    @property
    def count(self) -> int:
        """The number of their levels: those of the Casimirs, and last that of any energy."""
        return self.casimirs.shape[0] + (self.energy is not None)


@dataclass(frozen=True)
class Dynamics:
    """dμ/dt = −sign·ad*_Dh μ + f and dx/dt = rates. The whole state is u = (μ, x).

    Attributes:
        gradient: Dh, with the terms by which noise and a bath's damping move μ along its orbit.
        force: f, if there is one.
        rates: dx/dt, if there is an x.
        groups: The sizes of the parts of x, within each of which all entries have one unit.
        degree: That of h as a polynomial in μ, or infinity.
        autonomous: Whether no function reads the time.
        dtype: That of the state.
        channels: The number of Brownian motions.
        lifted: Whether the run's state is a (q, p) over μ that the user chose.
        resolvent: If f has a stiff linear part L, (1 − zL)⁻¹v, with z and v in place of t and μ.
        invariants: What the run is projected onto, or clears its round-off from, if anything.
    """

    algebra: LieAlgebra = field(compare=False)
    sign: int
    gradient: Function
    force: Function | None
    rates: Function | None
    groups: tuple[int, ...]
    degree: float
    autonomous: bool
    dtype: np.dtype
    channels: int
    lifted: bool = False
    resolvent: Function | None = None
    invariants: Invariants | None = None
    _bracket: Hashable = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_bracket", _anonymous(self.algebra))

    @property
    def size(self) -> int:
        return self.algebra.dim + sum(self.groups)

    @property
    def cost(self) -> int:
        """About how many operations `velocity` takes."""
        return 4 * self.size + sum(x.cost for x in (self.gradient, self.force, self.rates) if x)

    def split(self, u: Array) -> tuple[Array, Array | None]:
        """μ and x, along the last axis."""
        if self.rates is None:
            return u, None
        mu, x = jnp.split(u, [u.shape[-1] - sum(self.groups)], axis=-1)
        return mu, x

    def unlifted(self, state: Array) -> Array:
        """The u under the state of a run."""
        return -self.sign * self.algebra.coadjoint(*jnp.split(state, 2)) if self.lifted else state

    def velocity(self, t: Array, u: Array, args: Any) -> Array:
        """du/dt."""
        return self.velocity_and_force(t, u, args)[0]

    def velocity_and_force(self, t: Array, u: Array, args: Any) -> tuple[Array, Array | None]:
        """du/dt, and the f in it."""
        (mu, x), force = self.split(u), None
        rate = -self.sign * self.algebra.coadjoint(self.gradient(t, mu, x, args), mu)
        if self.force is not None:
            rate += (force := self.force(t, mu, x, args))
        if self.rates is not None:
            rate = jnp.concatenate([rate, self.rates(t, mu, x, args)])
        return rate, force

    def largest(self, sizes: Array) -> Array:
        """Each entry replaced by the largest of μ, or of its leaf of x."""
        return largest_in_group(sizes, (self.algebra.dim, *self.groups))

    def means(self, sizes: Array) -> Array:
        """Each entry replaced by the mean of its block of μ, or of its leaf of x."""
        mu, x = self.split(sizes)
        mu = block_means(self.algebra, mu)
        return mu if x is None else jnp.concatenate([mu, group_means(x, self.groups)], axis=-1)


def at_points(function: Callable[..., Array], cost: int, *points: Any) -> Array:
    """A function at each row of its arguments. A loop keeps a costly one from being repeated."""
    if len(points[0]) == 1 or len(points[0]) * cost <= _SIDE_BY_SIDE:
        return jax.vmap(function)(*points)
    return lax.map(lambda point: function(*point), points)


def largest_in_group(values: Array, groups: tuple[int, ...]) -> Array:
    """Each size replaced by the largest of its group. It has no derivative."""
    ends = [sum(groups[:k]) for k in range(1, len(groups))]
    parts = jnp.split(lax.stop_gradient(values), ends)
    return jnp.concatenate([jnp.full_like(x, largest_size(x)) for x in parts])


def generic_direction(like: Array) -> Array:
    """Entries from 1/2 to 1 in no pattern, so that no symmetry hides a derivative along them."""
    if like.size <= _LARGEST_TABLE:
        return jnp.asarray(np.random.default_rng(0).uniform(0.5, 1, like.shape), like.dtype)
    words = lax.iota(jnp.uint32, like.size)
    for _ in range(2):
        words = (words ^ (words >> 15)) * np.uint32(2654435761)
    return (0.5 + words.astype(like.dtype) * 2.0**-33).reshape(like.shape)


def _anonymous(algebra: LieAlgebra) -> Any:
    """What a method uses of an algebra, which is neither its name nor its list of Casimirs."""
    if algebra.power_of is not None:
        return _anonymous(algebra.power_of[0]), algebra.power_of[1]
    if algebra.summands is not None:
        return tuple(map(_anonymous, algebra.summands))
    return algebra._structure, algebra.matrices
