"""The base of the ready-made systems: systems with named parameters."""

import abc
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import integer, is_traced, vector
from clebschjax.geometry.coupled import CoupledSystem
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.systems.parts.parameters import Bound, BoundWithX, Parameters


class ReadyMade(abc.ABC):
    """What a ready-made system has, with or without states beside μ."""

    algebra: LieAlgebra
    hamiltonian: Any

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The constructor's arguments, by name, with the defaults filled in and no None."""
        return MappingProxyType({**self._parameters.sizes, **self._parameters.defaults})

    @property
    @abc.abstractmethod
    def example_state(self) -> np.ndarray:
        """A state worth simulating."""

    @property
    @abc.abstractmethod
    def labels(self) -> tuple[str, ...]:
        """The name of each component of the state."""

    @property
    def dt(self) -> float:
        """A step that suits the example state at the default parameters."""
        return 0.1

    @property
    def steps(self) -> int:
        """The length of a suggested run."""
        return 1000

    def sample(self, members: int, seed: int = 0) -> np.ndarray:
        """Return random states near the example state, with shape (members, n)."""
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise ValueError(f"seed must be a concrete integer ≥ 0, but got {seed!r}.") from error
        return self._sample(integer(members, "members", minimum=1), rng)

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        return jitter(self.example_state, members, rng)

    @property
    def _is_immutable(self) -> bool:
        """Only the package's own models are known to read nothing but their parameters."""
        own = type(self).__module__.startswith(f"{__package__}.")
        return own and not is_traced(*self._parameters.defaults.values())

    @property
    def _parameter_names(self) -> Collection[str] | None:
        return self._parameters.defaults.keys()

    @property
    def _parameters(self) -> Parameters:
        return self.hamiltonian.parameters

    def _states(self, mu: ArrayLike) -> jax.Array:
        """Return `mu` as a float array of states along its last axis."""
        return vector(mu, self.algebra.dim, "mu", batched=True)

    def __repr__(self) -> str:
        with np.printoptions(threshold=10):
            values = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({values})"


class Model(ReadyMade, LiePoissonSystem):
    """A Lie–Poisson system with named parameters, an example state and a suggested run.

    The Hamiltonian uses the values given to the constructor. A dict passed as `args` replaces
    those that it names, which is how to vary or differentiate one without compiling again. Two
    models of one class with equal parameters are equal, and share their compiled code.

    Example:
        >>> vortex = cj.systems.Kida(epsilon=0.25)
        >>> def energy(epsilon):
        ...     return vortex.energy(0.0, [1.0, 2.0, -3.0], {"epsilon": epsilon})
        >>> float(jax.grad(energy)(0.5))
        2.0
    """

    def __init__(
        self,
        algebra: LieAlgebra,
        energy: Callable[..., jax.Array],
        sign: int,
        parameters: Mapping[str, Any],
        sizes: Mapping[str, Any] = MappingProxyType({}),
        *,
        forcing: Callable[..., jax.Array] | None = None,
        noise: Callable[..., jax.Array] | None = None,
        _readers: Mapping[str, Callable[[Any], Any]] = MappingProxyType({}),
    ) -> None:
        """Bind functions of `(mu, **parameters)` to checked values. `sizes` fix the algebra."""
        values = Parameters(
            type(self).__name__, algebra.dim, dict(parameters), dict(sizes), dict(_readers)
        )
        others = (None if f is None else Bound(f, values) for f in (forcing, noise))
        super().__init__(algebra, Bound(energy, values), sign, *others)


class CoupledModel(ReadyMade, CoupledSystem):
    """As `Model`, for a system with states x beside μ."""

    def __init__(
        self,
        algebra: LieAlgebra,
        energy: Callable[..., jax.Array],
        sign: int,
        rates: Callable[..., Any],
        parameters: Mapping[str, Any],
        *,
        noise: Callable[..., jax.Array] | None = None,
    ) -> None:
        """Bind functions of `(mu, x, **parameters)` to checked values."""
        values = Parameters(type(self).__name__, algebra.dim, dict(parameters), {})
        super().__init__(
            algebra,
            BoundWithX(energy, values),
            sign,
            BoundWithX(rates, values),
            noise=None if noise is None else BoundWithX(noise, values),
        )


def jitter(state: np.ndarray, members: int, rng: np.random.Generator) -> np.ndarray:
    """Return copies of `state` with normal noise of 2% of its root mean square."""
    return state + 0.02 * np.sqrt(np.mean(state**2)) * rng.normal(size=(members, *state.shape))


def component_labels(*names: str) -> tuple[str, ...]:
    """Return the labels of a state that is a sequence of named 3-vectors."""
    return tuple(name + axis for name in names for axis in "₁₂₃")


def site_labels(name: str, sites: int) -> tuple[str, ...]:
    """Return the labels of a state with one 3-vector at each site."""
    return component_labels(*(f"{name}[{site}]" for site in range(sites)))


def unit(directions: Any) -> Any:
    """Scale NumPy or JAX vectors along the last axis to length one."""
    return directions / (directions**2).sum(axis=-1, keepdims=True) ** 0.5
