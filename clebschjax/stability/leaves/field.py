"""A system's vector field du/dt = F(u), for u = (μ, x) with μ in a well-conditioned basis."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from clebschjax.core.settings import own_settings
from clebschjax.geometry.coupled import CoupledSystem, System
from clebschjax.methods.rk4 import RK4
from clebschjax.solving.checks import inputs
from clebschjax.stability.leaves.basis import Basis, basis_of, renumbered
from clebschjax.tracing.arguments import XLayout, split_args
from clebschjax.tracing.binding import Wanted, bind

_STATIC = {"static": True}
_MAX_PROGRAMS = 2  # One change along a family may be by chance. A second suggests one at each s.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BalancedField:
    """F in the balanced basis, with its accuracy. As a pytree it holds the arrays of `args`.

    Attributes:
        hamiltonian: h, if it was asked for.
        attitude: The number of the leaf of x that is an attitude, if one is.
    """

    arrays: list[Any]
    dynamics: Any = field(metadata=_STATIC)
    hamiltonian: Any = field(metadata=_STATIC)
    layout: XLayout | None = field(metadata=_STATIC)
    attitude: int | None = field(metadata=_STATIC)
    dtype: np.dtype = field(metadata=_STATIC)

    @property
    def basis(self) -> Basis:
        return basis_of(self.dynamics.algebra)

    @property
    def dim(self) -> int:
        """The number of components of μ."""
        return self.dynamics.algebra.dim

    @property
    def size(self) -> int:
        """The number of components of u."""
        return self.dynamics.size

    @property
    def is_lie_poisson(self) -> bool:
        """Whether there is neither a force nor an x."""
        return self.dynamics.force is None and self.layout is None

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def noise(self) -> float:
        """The relative error of F and its Jacobian: 128 roundings for h, and the basis's part."""
        return self.eps * (128 + 4 * self.basis.condition**2) + 4 * self.basis.noise

    @property
    def tolerance(self) -> float:
        """The relative residual that counts as zero. An h may cancel 30% of the digits."""
        return max(self.eps**0.7, 4 * self.noise)

    @property
    def cutoff(self) -> float:
        """The singular value that counts as zero. One at a root is off by about its residual."""
        return 10 * self.tolerance

    @property
    def resolution(self) -> float:
        """The relative error of a double root whose residual is the tolerance."""
        return self.tolerance**0.5

    def state(self, mu: Array, x: Any) -> Array:
        """u, from the user's μ and x."""
        flat = [] if self.layout is None else [self.layout.flattened(x, self.dtype, "x0")]
        return jnp.concatenate([self.basis.state(mu), *flat])

    def original(self, u: Array) -> tuple[Array, Any]:
        """Undo `state`."""
        mu = self.basis.original(u[: self.dim])
        return mu, self.layout and self.layout.rebuilt(u[self.dim :])

    def call(self, function: Any, mu: Array, x: Array | None) -> Any:
        """One of the traced functions, at a μ in the user's basis and x as one vector."""
        return function(np.zeros((), self.dtype), mu, x, (self.arrays, None))

    def energy(self, u: Array) -> Array:
        return self._at(self.hamiltonian, u)[0].astype(self.dtype)

    def terms(self, u: Array) -> tuple[Array, Array]:
        """Dh, and the part of F that is not its Lie–Poisson field: the force and dx/dt."""
        gradient, force, rates = self.dynamics.gradient, self.dynamics.force, self.dynamics.rates
        xi = self.basis.element(self._at(gradient, u))
        f = jnp.zeros_like(xi) if force is None else self.basis.state(self._at(force, u))
        return xi, f if rates is None else jnp.concatenate([f, self._at(rates, u)])

    def action(self, xi: Array, u: Array) -> Array:
        """The velocity that Dh = ξ gives to μ, as a vector like u."""
        rate = -self.dynamics.sign * self.basis.algebra.coadjoint(xi, u[: self.dim])
        return jnp.pad(rate, (0, len(u) - self.dim)) if len(u) > self.dim else rate

    def velocity(self, u: Array) -> Array:
        xi, rest = self.terms(u)
        return self.action(xi, u) + rest

    def labels(self, of_mu: np.ndarray) -> np.ndarray:
        """Labels for the components of u: those given for μ, and a new one for each leaf of x."""
        return renumbered([of_mu, *(np.zeros(size, int) for size in self.dynamics.groups)])

    def random(self, *shape: int) -> np.ndarray:
        """Normal numbers that are the same at every call."""
        return np.random.default_rng(shape).normal(size=shape).astype(self.dtype)

    def _at(self, function: Any, u: Array) -> Any:
        x = None if self.layout is None else u[self.dim :]
        return self.call(function, self.basis.original(u[: self.dim]), x)


def traced_field(
    system: System, mu0: Any, args: Any, x0: Any, *, energy: bool = False
) -> tuple[BalancedField, Any, Any]:
    """Check the arguments of a search, and return its equations, μ₀ and x₀."""
    inputs.require_system(system)
    mu = inputs.checked_state(mu0, system.algebra.dim, "mu0")
    if system.noise is not None:
        raise ValueError(
            "This system has noise, so no state of it is steady or periodic. Build the same system "
            "without the noise, or at no temperature, and search that."
        )
    layout, x, _ = inputs.checked_x(system, x0, None)
    # Nothing is run here, and RK4 is the method that asks for no more than the plain equations.
    save_fn = system.energy if energy else None
    wanted = Wanted(system, RK4(), mu.dtype, layout, save_fn, on_orbit=False)
    program, arrays, _ = bind(wanted, args, None, 1, mu.dtype)
    if not program.dynamics.autonomous:
        raise ValueError(
            "This system reads the time t, and equilibria and periodic orbits are defined here for "
            "equations that do not. Freeze the time, by passing it in args in place of t."
        )
    if program.obstacle is not None:
        raise TypeError(
            f"The search needs the equations' Jacobian, and JAX has none: {program.obstacle} "
            "Write the system with jax.numpy, or give it a rule with jax.custom_jvp."
        )
    attitude = None
    if isinstance(system, CoupledSystem) and layout is not None:
        attitude = system._attitude(layout.tree.unflatten(range(len(layout.shapes))))
    traced = program.dynamics, program.problem.observe
    return BalancedField(arrays, *traced, layout, attitude, mu.dtype), mu, x


class Rebinder:
    """Gives the equations for other `args`, and traces anew only if their structure changes."""

    def __init__(self, system: System, x0: Any, energy: bool) -> None:
        self._system, self._x0, self._energy = system, x0, energy
        self._last: tuple[Any, BalancedField, Any] | None = None
        self._programs: set[Any] = set()

    def __call__(self, mu0: Any, args: Any) -> tuple[BalancedField, Any, Any]:
        mu = inputs.checked_state(mu0, self._system.algebra.dim, "mu0")
        layout, arrays, _ = split_args(args, None, 1, (mu.dtype, mu.dtype), integers=False)
        if self._last is not None and self._last[0] == (layout, mu.dtype):
            _, last, x = self._last
            return replace(last, arrays=arrays + last.arrays[len(arrays) :]), mu, x
        equations, mu, x = traced_field(self._system, mu0, args, self._x0, energy=self._energy)
        self._programs.add(jax.tree.structure(equations))
        if len(self._programs) > _MAX_PROGRAMS:
            raise TypeError(
                "family changes something in args that is not traced, so each s would compile "
                f"anew: got {args!r}. Put s in floats or arrays, within tuples, lists or dicts."
            )
        # Any other leaf may be an object that changes, or an integer that lies among the arrays.
        is_plain = len(arrays) == len(layout.leaves)
        self._last = ((layout, mu.dtype), equations, x) if is_plain else None
        return equations, mu, x


def one_at_a_time(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that factors matrices. It has no derivative, and on a CPU `vmap` loops it.

    LAPACK shares a stack of matrices among XLA's threads and waits for those, so two such calls at
    once can leave no thread to do the work. For the same reason this package never stacks them.
    """
    looped = sequential_vmap(function) if jax.default_backend() == "cpu" else function
    return looped(*jax.lax.stop_gradient(arguments))


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """The package's own settings, with products of matrices at full precision on any device."""
    with own_settings(), jax.default_matmul_precision("highest"):
        yield
