"""Damping and noise that lead to Gibbs's distribution on a coadjoint orbit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.metric import orthonormal, raised, require_compact
from clebschjax.core.arrays import is_traced, real_array
from clebschjax.geometry.attitude import Extension, with_attitude
from clebschjax.geometry.coupled import CoupledSystem, System, require_system
from clebschjax.geometry.system import (
    Damping,
    LiePoissonSystem,
    StateFunction,
    Wrapper,
    checked_noise,
    require_state_function,
)


@overload
def with_bath(system: LiePoissonSystem, damping: Any, temperature: Any) -> LiePoissonSystem: ...
@overload
def with_bath(system: CoupledSystem, damping: Any, temperature: Any) -> CoupledSystem: ...
def with_bath(system: System, damping: Any, temperature: Any) -> System:
    """The same system in a heat bath, whose stationary density on the orbit is exp(−h/T).

    With X_a the Lie–Poisson field of the coordinate μ_a in an orthonormal basis, the bath adds the
    force −α Σ_a (X_a·Dh) X_a and the noises √(2αT) μ_a to those of the system. Both move μ along
    its orbit, so a method keeps the Casimirs that it kept before. At T = 0 the energy falls to a
    local minimum. On so(3) this is the stochastic Landau–Lifshitz equation.

    Args:
        system: A system on a compact algebra in any basis, or on a sum or power of such. A model
            keeps its attributes, and its `args` may then hold what the two functions read too.
        damping: α ≥ 0, as a number or a function of (t, args).
        temperature: T ≥ 0 in units of energy, likewise. With the number 0 there is no noise, so a
            run needs no `key` and may have error control.

    Example:
        >>> spin = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, args: -mu[2], sign=1)
        >>> cooling = cj.with_bath(spin, 1.0, lambda t, args: jnp.maximum(1 - t / 10, 0))
        >>> sol = cj.solve(cooling, [1, 0, 0], dt=0.05, steps=500, key=jax.random.key(0))
        >>> round(float(sol.mu[-1, 2]), 6)
        1.0
    """
    require_system(system)
    require_compact(system.algebra)
    if isinstance(system, Extension):
        return with_attitude(with_bath(system._inner, damping, temperature))
    bath = _Bath(system, _checked(damping, "damping"), _checked(temperature, "temperature"))
    if isinstance(system, LiePoissonSystem):
        return _Plain(bath)
    return _Carrying(bath) if system._has_attitude else _Coupled(bath)


def descent(algebra: LieAlgebra, gradient: Array, mu: Array) -> Array:
    """The η for which ad*_η μ is the steepest descent of h along the orbit, given Dh."""
    return raised(algebra, algebra.coadjoint(gradient, mu))


def noise_strength(damping: Any, temperature: Any) -> Array:
    """√(2αT). Where that is zero its derivative is taken to be zero, in place of infinity."""
    variance = 2 * damping * temperature
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


@dataclass(frozen=True)
class _Bath:
    """A system and its bath. In each function, `rest` is (args,) or else (x, args)."""

    system: Any
    damping: Any
    temperature: Any

    @property
    def is_cold(self) -> bool:
        return isinstance(self.temperature, float) and self.temperature == 0

    def inner(self, function: StateFunction | None) -> Any:
        """One of the system's own functions, given only the args that are meant for it."""
        scheduled = callable(self.damping) or callable(self.temperature)
        if function is None or not scheduled or self.system._parameter_names is None:
            return function
        return _WithOwnArgs(function, self)

    def own_args(self, args: Any) -> Any:
        """Leave out what only the schedules read, so that a model still refuses a misspelt name."""
        if not isinstance(args, Mapping):
            return None
        read: set[Any] = set()

        class Watched(dict[Any, Any]):
            def __getitem__(self, name: Any) -> Any:
                read.add(name)
                return super().__getitem__(name)

            def get(self, name: Any, default: Any = None) -> Any:
                read.add(name)
                return super().get(name, default)

        schedules = list(filter(callable, (self.damping, self.temperature)))
        jax.eval_shape(lambda t: [schedule(t, Watched(args)) for schedule in schedules], 0.0)
        foreign = read - set(self.system._parameter_names)
        return {name: value for name, value in args.items() if name not in foreign}

    def coefficient(self, t: Any, mu: Array, *rest: Any) -> Array:
        """α, with that of any bath that the system was in before."""
        alpha, earlier = _value(self.damping, "damping", t, rest[-1], mu), self.system._damping
        return alpha if earlier is None else alpha + self.inner(earlier.coefficient)(t, mu, *rest)

    def forcing(self, t: Any, mu: Any, *rest: Any) -> Array:
        algebra, mu = self.system.algebra, real_array(mu, "mu")
        gradient = jax.grad(self.inner(self.system.energy), argnums=1)(t, mu, *rest)
        alpha = _value(self.damping, "damping", t, rest[-1], mu)
        force = alpha * algebra.coadjoint(descent(algebra, gradient, mu), mu)
        own = self.system.forcing and self.inner(self.system.force)
        return force if own is None else force + own(t, mu, *rest)

    def noise(self, t: Any, mu: Any, *rest: Any) -> Array:
        mu = real_array(mu, "mu")
        values = (_value(getattr(self, x), x, t, rest[-1], mu) for x in ("damping", "temperature"))
        heat = noise_strength(*values) * orthonormal(self.system.algebra, mu)
        if self.system.noise is None:
            return heat
        own = checked_noise(self.inner(self.system.noise)(t, mu, *rest))
        return jnp.concatenate([own.astype(heat.dtype), heat])


@dataclass(frozen=True)
class _Term:
    """A function of a bath. Unlike a bound method, it equals that of an equal bath."""

    bath: _Bath
    name: str

    def __call__(self, *arguments: Any) -> Array:
        return getattr(self.bath, self.name)(*arguments)


@dataclass(frozen=True)
class _WithOwnArgs:
    function: StateFunction
    bath: _Bath

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments[:-1], self.bath.own_args(arguments[-1]))


class _InBath(Wrapper):
    """What the plain and the coupled systems in a bath share."""

    def __init__(self, bath: _Bath, **others: Any) -> None:
        system = bath.system
        super().__init__(  # type: ignore[call-arg]
            algebra=system.algebra,
            hamiltonian=bath.inner(system.hamiltonian),
            sign=system.sign,
            forcing=_Term(bath, "forcing"),
            noise=bath.inner(system.noise) if bath.is_cold else _Term(bath, "noise"),
            **others,
        )
        self._inner, self._bath = system, bath

    @property
    def invariants(self) -> Mapping[str, StateFunction]:
        """Those of the system, for `cj.drift` to report."""
        own = getattr(self._inner, "invariants", {})
        return {name: self._bath.inner(function) for name, function in own.items()}

    @property
    def _damping(self) -> Damping:
        system, earlier = self._inner, self._inner._damping
        other = (system.forcing and system.force) if earlier is None else earlier.other_force
        return Damping(self._bath.coefficient, self._bath.inner(other))

    @property
    def _resolvent(self) -> StateFunction | None:
        return self._bath.inner(self._inner._resolvent)

    @property
    def _is_immutable(self) -> bool:
        values = self._bath.damping, self._bath.temperature
        return self._inner._is_immutable and all(isinstance(x, float) for x in values)

    def __repr__(self) -> str:
        return f"with_bath({self._inner!r}, {self._bath.damping!r}, {self._bath.temperature!r})"


class _Plain(_InBath, LiePoissonSystem):
    pass


class _Coupled(_InBath, CoupledSystem):
    def __init__(self, bath: _Bath) -> None:
        super().__init__(bath, rates=bath.inner(bath.system.rates))

    @property
    def default_x0(self) -> Any:
        return self._inner.default_x0


class _Carrying(_Coupled):
    """The system moves an attitude of its own."""

    _has_attitude = True

    def _carried(self, xi: Array, x: Any) -> Any:
        return self._inner._carried(xi, x)

    def _attitude(self, x: Any) -> Any:
        return self._inner._attitude(x)


def _checked(value: Any, name: str) -> Any:
    """A function, a float, or a traced scalar."""
    if callable(value):
        require_state_function(value, name, ("t", "args"))
        return value
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "fiu" or array.shape != ():
        raise TypeError(f"{name} must be a real number or a function of (t, args), got {value!r}.")
    if is_traced(value):
        return array
    if not 0 <= float(array) < np.inf:
        raise ValueError(f"{name} must be finite, and positive or zero, got {value!r}.")
    return float(array)


def _value(given: Any, name: str, t: Any, args: Any, mu: Array) -> Any:
    """A damping or a temperature. If it is negative by more than rounding, it fails the run."""
    if isinstance(given, float):
        return given
    value = real_array(given(t, args) if callable(given) else given, f"The value of {name}")
    if value.shape != ():
        raise ValueError(f"{name} must return a scalar, got shape {value.shape}.")
    # A schedule such as 1 − t/T may end at −ε times its scale, which is taken to be up to 1000.
    negative = jnp.where(value > -1024 * jnp.finfo(mu.dtype).eps, 0, jnp.nan)
    return jnp.where(value < 0, negative, value).astype(mu.dtype)
