"""A Lie–Poisson system with further states beside μ."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import vector
from clebschjax.geometry.system import (
    BaseSystem,
    LiePoissonSystem,
    StateFunction,
    check_parts,
    checked_energy,
    checked_force,
    require_state_function,
)

_ARGUMENTS = "t", "mu", "x", "args"


@dataclass(frozen=True)
class CoupledSystem(BaseSystem):
    """dμ_i/dt = sign · c_ij^k μ_k ∂h/∂μ_j + f_i and dx/dt = rates, where all may read μ and x.

    x is any pytree of real or complex arrays: an attitude, an actuator's state, a running cost.
    It shares the stages of μ, so a method keeps its order, the Casimirs that it kept before, and
    the quadratic invariants of x. Every function of the system takes (t, mu, x, args), and so do
    `save_fn`, `stop` and the surface of a section.

    Args:
        algebra, hamiltonian, sign, forcing, noise: As for `LiePoissonSystem`.
        rates: A function that returns dx/dt, as a pytree like x.

    Example:
        >>> def energy(t, mu, x, args):
        ...     return mu[2]
        >>> def rates(t, mu, x, args):
        ...     return {"cost": mu[0] ** 2}
        >>> spin = cj.CoupledSystem(cj.algebras.so3(), energy, sign=-1, rates=rates)
        >>> sol = cj.solve(spin, [1, 0, 0], dt=np.pi / 100, steps=100, x0={"cost": 0.0})
        >>> round(float(sol.x["cost"][-1] / np.pi), 6)
        0.5
    """

    algebra: LieAlgebra
    hamiltonian: StateFunction
    sign: int
    rates: StateFunction
    forcing: StateFunction | None = None
    noise: StateFunction | None = None
    # Whether x holds a group element that Dh moves. If so, `_carried` and `_attitude` are defined.
    _has_attitude: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_parts(self, _ARGUMENTS)
        require_state_function(self.rates, "rates", _ARGUMENTS)

    @property
    def default_x0(self) -> Any:
        """The x of one member to start from when none is given, if there is such a thing."""
        return None

    def _carried(self, xi: Array, x: Any) -> Any:
        """The part of dx/dt that is linear in ξ = Dh and so feels the noise too, or None."""
        return None

    def _attitude(self, x: Any) -> Any:
        """The leaf of x that is the group element, or None."""
        return None

    def energy(self, t: Any, mu: Any, x: Any, args: Any = None) -> Array:
        """The value h(t, μ, x, args), checked to be a real scalar."""
        return checked_energy(self.hamiltonian(t, vector(mu, self.algebra.dim, "mu"), x, args))

    def force(self, t: Any, mu: Any, x: Any, args: Any = None) -> Array:
        """The value f(t, μ, x, args), checked to be an (n,) array. Zero without forcing."""
        mu = vector(mu, self.algebra.dim, "mu")
        if self.forcing is None:
            return jnp.zeros_like(mu)
        return checked_force(self.forcing(t, mu, x, args), mu)

    def vector_field(self, t: Any, mu: Any, x: Any, args: Any = None) -> tuple[Array, Any]:
        """(dμ/dt, dx/dt), at one state and without noise."""
        mu = vector(mu, self.algebra.dim, "mu")
        xi, rates = jax.grad(self.energy, argnums=1)(t, mu, x, args), self.rates(t, mu, x, args)
        if (carried := self._carried(xi, x)) is not None:
            rates = jax.tree.map(jnp.add, rates, carried)
        return self.force(t, mu, x, args) - self.sign * self.algebra.coadjoint(xi, mu), rates


System = LiePoissonSystem | CoupledSystem


def require_system(system: Any) -> None:
    if not isinstance(system, LiePoissonSystem | CoupledSystem):
        remedy = "Call the class." if isinstance(system, type) else "See cj.LiePoissonSystem."
        raise TypeError(
            f"system must be a LiePoissonSystem or a CoupledSystem, got {system!r}. {remedy}"
        )


def with_x(system: System, function: StateFunction, name: str) -> StateFunction:
    """A function that goes with a system, checked, as one of (t, mu, x, args)."""
    if isinstance(system, CoupledSystem):
        require_state_function(function, name, _ARGUMENTS)
        return function
    require_state_function(function, name)
    return lambda t, mu, x, args: function(t, mu, args)
