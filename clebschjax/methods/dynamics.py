"""A system as the methods see it: functions of plain arrays, with the noise in the Hamiltonian."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.algebra.lie_algebra import LieAlgebra

# Beyond this many operations in all, a function is evaluated at several points in a loop.
_SIDE_BY_SIDE = 1500


class Function(Protocol):
    """A function of t, μ, the extra states x as one vector or None, and the step's arguments."""

    @property
    def cost(self) -> int:
        """About how many operations on numbers it takes."""

    def __call__(self, t: Array, mu: Array, x: Array | None, inputs: Any) -> Any: ...


@dataclass(frozen=True)
class Dynamics:
    """dμ/dt = −sign·ad*_Dh μ + f and dx/dt = rates. The whole state is u = (μ, x).

    Attributes:
        gradient: Dh.
        force: f, if there is one.
        rates: dx/dt, if there is an x.
        groups: The sizes of the parts of x, within each of which all entries have one unit.
        degree: That of h as a polynomial in μ, or infinity.
        autonomous: Whether no function reads the time.
        resolvent: If f has a stiff linear part L, (1 − zL)⁻¹v, with z and v in place of t and μ.
    """

    algebra: LieAlgebra = field(compare=False)
    sign: int
    gradient: Function
    force: Function | None
    rates: Function | None
    groups: tuple[int, ...]
    degree: float
    autonomous: bool
    resolvent: Function | None = None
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

    def velocity(self, t: Array, u: Array, args: Any) -> Array:
        """du/dt."""
        mu, x = self.split(u)
        rate = -self.sign * self.algebra.coadjoint(self.gradient(t, mu, x, args), mu)
        if self.force is not None:
            rate += self.force(t, mu, x, args)
        return rate if self.rates is None else jnp.concatenate([rate, self.rates(t, mu, x, args)])


def at_points(function: Callable[..., Array], cost: int, *points: Any) -> Array:
    """A function at each row of its arguments. A loop keeps a costly one from being repeated."""
    if len(points[0]) == 1 or len(points[0]) * cost <= _SIDE_BY_SIDE:
        return jax.vmap(function)(*points)
    return lax.map(lambda point: function(*point), points)


def largest_in_group(values: Array, groups: tuple[int, ...]) -> Array:
    """Each entry replaced by the largest of its group."""
    ends = [sum(groups[:k]) for k in range(1, len(groups))]
    return jnp.concatenate([jnp.full_like(x, x.max()) for x in jnp.split(values, ends)])


def _anonymous(algebra: LieAlgebra) -> Any:
    """What a method uses of an algebra, which is neither its name nor its list of Casimirs."""
    if algebra.power_of is not None:
        return _anonymous(algebra.power_of[0]), algebra.power_of[1]
    if algebra.summands is not None:
        return tuple(map(_anonymous, algebra.summands))
    return algebra._structure, algebra.matrices
