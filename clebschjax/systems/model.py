"""The base of the ready-made systems: a Lie–Poisson system with named parameters."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from types import MappingProxyType
from typing import Any, cast

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from clebschjax._arrays import integer, is_traced, vector
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.systems._checks import shaped


class Model(LiePoissonSystem, abc.ABC):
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
        sizes: Mapping[str, int] = MappingProxyType({}),
    ) -> None:
        """Bind `energy(mu, **parameters)` to checked values. `sizes` fix the algebra."""
        hamiltonian = _Hamiltonian(
            type(self).__name__, algebra.dim, energy, dict(parameters), dict(sizes)
        )
        super().__init__(algebra, hamiltonian, sign)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The constructor's arguments, by name, with the defaults filled in."""
        return MappingProxyType({**self._bound.sizes, **self._bound.parameters})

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
        return own and not is_traced(*self._bound.parameters.values())

    @property
    def _bound(self) -> "_Hamiltonian":
        return cast(_Hamiltonian, self.hamiltonian)

    def _states(self, mu: ArrayLike) -> jax.Array:
        """Return `mu` as a float array of states along its last axis."""
        return vector(mu, self.algebra.dim, "mu", batched=True)

    def __repr__(self) -> str:
        with np.printoptions(threshold=10):
            values = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({values})"


@dataclasses.dataclass(frozen=True, eq=False)
class _Hamiltonian:
    """An energy function bound to parameter values, and compared by them."""

    model: str
    dim: int
    energy: Callable[..., jax.Array]
    parameters: Mapping[str, Any]
    sizes: Mapping[str, int]

    def __call__(self, t: ArrayLike, mu: ArrayLike, args: Any = None) -> jax.Array:
        state = vector(mu, self.dim, "mu")
        return self.energy(state, **self.values(args, state.dtype))

    def values(self, args: Any, dtype: DTypeLike) -> dict[str, Any]:
        """Return the parameters in `dtype`, with those that `args` names replaced."""
        args = {} if args is None else args
        if not isinstance(args, Mapping):
            raise TypeError(
                f"{self.model} takes as args None or a dict of some of {list(self.parameters)}, "
                f"but got {type(args).__name__}. To use args for something else, build a system "
                "on `lambda t, mu, args: model.hamiltonian(t, mu)`."
            )
        if unknown := [name for name in args if name not in self.parameters]:
            raise ValueError(
                f"args names {unknown}, but the parameters of {self.model} that it can replace are "
                f"{list(self.parameters)}."
            )
        values = dict(self.parameters)
        for name, value in args.items():
            values[name] = shaped(name, value, np.shape(values[name]))
        # Concrete values stay in NumPy, so that arithmetic on them is done before compiling.
        return {
            name: value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)
            for name, value in values.items()
        }

    def _key(self) -> Hashable:
        values = (
            id(value) if is_traced(value) else np.asarray(value).tobytes()
            for value in self.parameters.values()
        )
        return self.model, self.dim, self.energy, *values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hamiltonian) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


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
