"""A Lie–Poisson system: an algebra, a Hamiltonian, a sign and perhaps a force."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax._arrays import real_array, vector
from clebschjax.algebra.lie_algebra import Casimir, LieAlgebra, require_algebra

StateFunction = Callable[[Any, Array, Any], Any]


@dataclass(frozen=True)
class LiePoissonSystem:
    """The equation dμ_i/dt = sign · c_ij^k μ_k ∂h/∂μ_j + f_i on the dual of a Lie algebra.

    Args:
        algebra: The Lie algebra, with structure constants c_ij^k.
        hamiltonian: A pure JAX function h(t, mu, args) of a time, an (n,) array and any pytree,
            which returns a real scalar.
        sign: +1 or −1. Rigid bodies and tops in the body frame have −1.
        forcing: A function f(t, mu, args) that returns an (n,) array to add to dμ/dt.

    Example:
        >>> def energy(t, mu, inertia):
        ...     return jnp.sum(mu**2 / inertia) / 2
        >>> body = cj.LiePoissonSystem(cj.algebras.so3(), energy, sign=-1)
        >>> body.vector_field(0.0, [1, 1, 1], jnp.array([1.0, 2.0, 4.0])).tolist()
        [-0.25, 0.75, -0.5]
    """

    algebra: LieAlgebra
    hamiltonian: StateFunction
    sign: int
    forcing: StateFunction | None = None

    def __post_init__(self) -> None:
        require_algebra(self.algebra)
        require_state_function(self.hamiltonian, "hamiltonian")
        if self.forcing is not None:
            require_state_function(self.forcing, "forcing")
        if isinstance(self.sign, bool) or not isinstance(self.sign, Real) or abs(self.sign) != 1:
            raise ValueError(
                f"sign must be +1 or -1, got {self.sign!r}. "
                "Rigid bodies and tops in the body frame have sign=-1."
            )
        object.__setattr__(self, "sign", int(self.sign))

    @property
    def casimirs(self) -> Mapping[str, Casimir]:
        """The algebra's Casimirs, by name."""
        return self.algebra.casimirs

    def energy(self, t: Any, mu: Any, args: Any = None) -> Array:
        """The value h(t, μ, args), checked to be a real scalar."""
        value = self.hamiltonian(t, vector(mu, self.algebra.dim, "mu"), args)
        value = real_array(value, "The value of the Hamiltonian")
        if value.shape != ():
            raise ValueError(
                f"The Hamiltonian must return a scalar, got shape {value.shape}. "
                "Write it for one state, and sum its terms."
            )
        return value

    def force(self, t: Any, mu: Any, args: Any = None) -> Array:
        """The value f(t, μ, args), checked to be an (n,) array. Zero without forcing."""
        mu = vector(mu, self.algebra.dim, "mu")
        if self.forcing is None:
            return jnp.zeros_like(mu)
        value = vector(self.forcing(t, mu, args), self.algebra.dim, "The value of the forcing")
        return value.astype(mu.dtype)

    def vector_field(self, t: Any, mu: Any, args: Any = None) -> Array:
        """dμ/dt = −sign · ad*_Dh μ + f, at one state."""
        mu = vector(mu, self.algebra.dim, "mu")
        gradient = jax.grad(self.energy, argnums=1)(t, mu, args)
        velocity = -self.sign * self.algebra.coadjoint(gradient, mu)
        return velocity if self.forcing is None else velocity + self.force(t, mu, args)


def require_state_function(function: Any, name: str) -> None:
    """Raise a TypeError unless `function` can be called as function(t, mu, args)."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (t, mu, args), got {function!r}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # Some compiled functions do not tell their signature.
        return
    try:
        signature.bind("t", "mu", "args")
    except TypeError:
        raise TypeError(
            f"{name} must take the three arguments (t, mu, args), but it takes {signature}. "
            "Accept all three, even those that it does not use."
        ) from None
