"""Telling what is traced from what is static, and using the latter as the key of a cache."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from clebschjax.geometry.system import LiePoissonSystem

T = TypeVar("T")
NUMBERS = Array, np.ndarray, np.number, float, complex


class Constant:
    """A value in a cache key. If it cannot be hashed, its functions are compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = _key(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


def _key(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        if isinstance(value, LiePoissonSystem):
            return tuple(map(_key, vars(value).values()))
        return id(value)
    return type(value), value


def jit_numbers(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` that traces the arrays and floats in its arguments, and holds the rest static."""

    @partial(jax.jit, static_argnums=(0, 1))
    def on_numbers(tree: Any, constants: tuple[Constant | None, ...], numbers: list[Any]) -> T:
        pairs = zip(constants, numbers, strict=True)
        return function(
            *jax.tree.unflatten(tree, [x if fixed is None else fixed.value for fixed, x in pairs])
        )

    def call(*arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        numbers = [x if isinstance(x, NUMBERS) else None for x in leaves]
        constants = [None if isinstance(x, NUMBERS) else Constant(x) for x in leaves]
        return on_numbers(tree, tuple(constants), numbers)

    return call
