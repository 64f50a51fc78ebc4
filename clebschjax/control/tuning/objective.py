"""A loss as `tune` sees it: a compiled function of one flat vector, inside a box."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax.control.tuning.parameters import Parameters
from clebschjax.core.arrays import is_traced

_NOT_TRACEABLE = "tune is a Python loop, so call it outside jit, grad and vmap."


class NonFiniteError(Exception):
    """The search cannot get past a value or a derivative that is not finite."""


class Point(NamedTuple):
    """Flat parameters, with the loss and its gradient there.

    Attributes:
        violation: By how much the constraints are violated, at most.
        feasible: Whether they hold to their tolerance.
    """

    x: np.ndarray
    value: float
    grad: np.ndarray
    violation: float = 0.0
    feasible: bool = True

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.grad).all())

    @property
    def rank(self) -> tuple[bool, float]:
        """Less is better: feasible points by their loss, then the others by their violation."""
        return not self.feasible, self.value if self.feasible else self.violation

    def require_finite(self) -> None:
        if not np.isfinite(self.value):
            raise NonFiniteError(f"the loss is {self.value}")
        if not self.is_finite:
            raise NonFiniteError("the gradient of the loss is not finite")


class Box(NamedTuple):
    """Bounds on flat parameters."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def stops(self, start: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Mark the parameters that arrive at a bound on the way from `start` to `x`."""
        return ((x <= self.lower) | (x >= self.upper)) & (self.clip(x) != start)

    def project(self, point: Point) -> Point:
        """Drop the components of the gradient that press a parameter against its bound."""
        return point._replace(grad=np.where(self._pressed(point), 0.0, point.grad))

    def holding(self, point: Point) -> "Box":
        """Return the face of the box on which the pressed parameters cannot move."""
        return Box(*(np.where(self._pressed(point), point.x, bound) for bound in self))

    def _pressed(self, point: Point) -> np.ndarray:
        x, grad = point.x, point.grad
        return ((x <= self.lower) & (grad > 0)) | ((x >= self.upper) & (grad < 0))


class Objective:
    """A loss and its gradient, compiled once for parameters shaped like `params`.

    Attributes:
        loss: The loss as a JAX function of the real parameters.
    """

    def __init__(self, loss: Callable[[Any], jax.Array], params: Any, bounds: Any) -> None:
        if is_traced(params, bounds, jnp.zeros(())):
            raise TypeError(f"tune met a traced value. {_NOT_TRACEABLE}")
        self.parameters = Parameters(params)
        self.box = Box(*self.parameters.limits(bounds))
        self.start = self.box.clip(self.parameters.start)
        self.loss = on_reals(loss, "loss", self.parameters, _real_scalar)
        self._last: Point | None = None

    @cached_property
    def value_dtype(self) -> np.dtype:
        return traced_once(self.loss, "loss", self.parameters).dtype

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        traced_once(self.loss, "loss", self.parameters)
        both = jax.value_and_grad(lambda x: self.loss(self.parameters.unflatten(x)))
        return jax.jit(both).lower(self.parameters.vector).compile()

    def at(self, x: np.ndarray) -> Point:
        """Evaluate the loss, unless `x` is where it was last evaluated."""
        if self._last is None or not np.array_equal(x, self._last.x):
            with jax.disable_jit(False):  # a line search may call this with jit turned off
                value, grad = self._compiled(self.parameters.for_jax(x))
            self._last = Point(x, float(value), np.asarray(grad, float))
        return self._last


def on_reals(
    function: Any, name: str, parameters: Parameters, check: Callable[[Any], Any]
) -> Callable[[Any], Any]:
    """A user's function, as a jitted one of the real parameters that checks its result."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of the parameters, but got {function!r}.")
    return jax.jit(lambda reals: check(function(parameters.as_given(reals))))


def traced_once(function: Callable[[Any], Any], name: str, parameters: Parameters) -> Any:
    """Trace what `on_reals` returned, for all its later uses, and return the type of its result."""
    example = jax.eval_shape(parameters.unflatten, parameters.vector)
    jaxpr, result = jax.make_jaxpr(function, return_shape=True)(example)
    if is_traced(jaxpr.consts):
        raise TypeError(f"The {name} closes over a traced value. {_NOT_TRACEABLE}")
    return result


def _real_scalar(value: Any) -> Any:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | float)
    is_scalar = is_array and np.ndim(value) == 0
    if not (is_scalar and jnp.issubdtype(jnp.result_type(value), np.floating)):
        found = jax.typeof(value).str_short() if is_array else f"a {type(value).__name__}"
        raise TypeError(
            f"The loss must return one real floating-point scalar, but returned {found}. "
            "Reduce it to one, as with jnp.sum(jnp.abs(error) ** 2)."
        )
    return value
