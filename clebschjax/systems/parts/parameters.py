"""The parameters of a model, and its functions bound to them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from clebschjax.core.arrays import is_traced, vector
from clebschjax.systems.parts.checks import shaped


@dataclass(frozen=True, eq=False)
class Parameters:
    """Checked values by name, which compare by value.

    Attributes:
        model: The name of their model.
        dim: The dimension of its algebra.
        defaults: Those that `args` may replace.
        sizes: Those that fix the algebra.
        readers: For those that have several forms, what makes an array of any of them.
    """

    model: str
    dim: int
    defaults: Mapping[str, Any]
    sizes: Mapping[str, Any]
    readers: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)

    def values(self, args: Any, dtype: DTypeLike) -> dict[str, Any]:
        """Return the parameters in `dtype`, with those that `args` names replaced."""
        args = {} if args is None else args
        if not isinstance(args, Mapping):
            raise TypeError(
                f"{self.model} takes as args None or a dict of some of {list(self.defaults)}, "
                f"but got {type(args).__name__}. To use args for something else, build a system "
                "on `lambda t, mu, args: model.hamiltonian(t, mu)`."
            )
        if unknown := [name for name in args if name not in self.defaults]:
            raise ValueError(
                f"args names {unknown}, but the parameters of {self.model} that it can replace are "
                f"{list(self.defaults)}. One that is None needs a value in the constructor first."
            )
        values = dict(self.defaults)
        for name, value in args.items():
            read = self.readers.get(name)
            values[name] = read(value) if read else shaped(name, value, np.shape(values[name]))
        # Concrete values stay in NumPy, so that arithmetic on them is done before compiling.
        return {
            name: value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)
            for name, value in values.items()
        }

    def _key(self) -> Hashable:
        values = (
            (name, np.shape(value), id(value) if is_traced(value) else np.asarray(value).tobytes())
            for name, value in self.defaults.items()
        )
        return self.model, self.dim, *values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameters) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True)
class Bound:
    """`function(mu, **parameters)` as a function of (t, mu, args)."""

    function: Callable[..., Any]
    parameters: Parameters

    def __call__(self, t: ArrayLike, mu: ArrayLike, args: Any = None) -> Any:
        state = vector(mu, self.parameters.dim, "mu")
        return self.function(state, **self.parameters.values(args, state.dtype))


@dataclass(frozen=True)
class BoundWithX:
    """`function(mu, x, **parameters)` as a function of (t, mu, x, args)."""

    function: Callable[..., Any]
    parameters: Parameters

    def __call__(self, t: ArrayLike, mu: ArrayLike, x: Any, args: Any = None) -> Any:
        state = vector(mu, self.parameters.dim, "mu")
        return self.function(state, x, **self.parameters.values(args, state.dtype))
