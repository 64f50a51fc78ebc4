"""A Lie–Poisson system: an algebra, a Hamiltonian, a sign and perhaps a force."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.algebra.lie_algebra import Casimir, LieAlgebra, require_algebra
from clebschjax.core.arrays import real_array, vector

StateFunction = Callable[..., Any]
"""A function of (t, mu, args), or for a coupled system of (t, mu, x, args)."""


class Damping(NamedTuple):
    """A forcing as a heat bath's damping, which a run keeps on the orbit, and any other force."""

    coefficient: StateFunction
    other_force: StateFunction | None


class BaseSystem:
    """What systems with and without extra states have in common."""

    algebra: LieAlgebra

    @property
    def casimirs(self) -> Mapping[str, Casimir]:
        """The algebra's Casimirs, by name."""
        return self.algebra.casimirs

    @property
    def _is_immutable(self) -> bool:
        """Whether equal systems are sure to do the same, so that one need not be traced again."""
        return False

    @property
    def _resolvent(self) -> StateFunction | None:
        """If the forcing has a stiff linear part L: (z, v, args) ↦ (1 − zL)⁻¹v, all complex."""
        return None

    @property
    def _damping(self) -> Damping | None:
        """The parts of the forcing, if one of them is the damping of a heat bath."""
        return None

    @property
    def _parameter_names(self) -> Collection[str] | None:
        """What a dict of args may name, if the system takes no other args."""
        return None


class Wrapper(BaseSystem):
    """A system built on another, whose public attributes it shares."""

    _inner: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._inner, name)


@dataclass(frozen=True)
class LiePoissonSystem(BaseSystem):
    """The equation dμ_i/dt = sign · c_ij^k μ_k ∂h/∂μ_j + f_i on the dual of a Lie algebra.

    Args:
        algebra: The Lie algebra, with structure constants c_ij^k.
        hamiltonian: A pure JAX function h(t, mu, args) of a time, an (n,) array and any pytree,
            which returns a real scalar.
        sign: +1 or −1. Rigid bodies and tops in the body frame have −1.
        forcing: A function f(t, mu, args) that returns an (n,) array to add to dμ/dt.
        noise: A function k(t, mu, args) that returns m further Hamiltonians, of shape (m,). Each is
            driven by its own Brownian motion, in Stratonovich's sense, so μ stays on its orbit.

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
    noise: StateFunction | None = None

    def __post_init__(self) -> None:
        check_parts(self, ("t", "mu", "args"))

    def energy(self, t: Any, mu: Any, args: Any = None) -> Array:
        """The value h(t, μ, args), checked to be a real scalar."""
        return checked_energy(self.hamiltonian(t, vector(mu, self.algebra.dim, "mu"), args))

    def force(self, t: Any, mu: Any, args: Any = None) -> Array:
        """The value f(t, μ, args), checked to be an (n,) array. Zero without forcing."""
        mu = vector(mu, self.algebra.dim, "mu")
        if self.forcing is None:
            return jnp.zeros_like(mu)
        return checked_force(self.forcing(t, mu, args), mu)

    def vector_field(self, t: Any, mu: Any, args: Any = None) -> Array:
        """dμ/dt = −sign · ad*_Dh μ + f, at one state and without noise."""
        mu = vector(mu, self.algebra.dim, "mu")
        gradient = jax.grad(self.energy, argnums=1)(t, mu, args)
        velocity = -self.sign * self.algebra.coadjoint(gradient, mu)
        return velocity if self.forcing is None else velocity + self.force(t, mu, args)


def check_parts(system: Any, arguments: tuple[str, ...]) -> None:
    """Check the algebra, the sign and the functions of a new system, which take these arguments."""
    require_algebra(system.algebra)
    require_state_function(system.hamiltonian, "hamiltonian", arguments)
    for name in "forcing", "noise":
        if getattr(system, name) is not None:
            require_state_function(getattr(system, name), name, arguments)
    sign = system.sign
    if isinstance(sign, bool) or not isinstance(sign, Real) or abs(sign) != 1:
        raise ValueError(
            f"sign must be +1 or -1, got {sign!r}. "
            "Rigid bodies and tops in the body frame have sign=-1."
        )
    object.__setattr__(system, "sign", int(system.sign))


def checked_energy(value: Any) -> Array:
    energy = real_array(value, "The value of the Hamiltonian")
    if energy.shape != ():
        raise ValueError(
            f"The Hamiltonian must return a scalar, got shape {energy.shape}. "
            "Write it for one state, and sum its terms."
        )
    return energy


def checked_force(value: Any, mu: Array) -> Array:
    return vector(value, len(mu), "The value of the forcing").astype(mu.dtype)


def checked_noise(value: Any) -> Array:
    hamiltonians = real_array(value, "The value of noise")
    if hamiltonians.ndim > 1 or not hamiltonians.size:
        raise ValueError(
            "noise must return one Hamiltonian for each Brownian motion, with shape (m,), got "
            f"shape {hamiltonians.shape}. Flatten it, or leave noise out."
        )
    return hamiltonians.reshape(-1)


def require_state_function(
    function: Any, name: str, arguments: tuple[str, ...] = ("t", "mu", "args")
) -> None:
    """Raise a TypeError unless `function` can be called with these arguments."""
    listed = f"({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function of {listed}, got {function!r}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # Some compiled functions do not tell their signature.
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        count = {2: "two", 3: "three", 4: "four"}[len(arguments)]
        raise TypeError(
            f"{name} must take the {count} arguments {listed}, but it takes {signature}. "
            f"Accept all {count}, even those that it does not use."
        ) from None
