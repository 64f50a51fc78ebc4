"""Stage equations, as their solvers see them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.methods.predictor import Forecast


@dataclass(frozen=True, eq=False)
class Equations:
    """K = image(K, *operands), for one member.

    Attributes:
        image: The right-hand side.
        guess: Turns a forecast into a first K.
        floor: A function of the operands. Errors are measured against it, plus |K|.
        noisy: Whether sweeps may end short of round-off, if `image` seems to be no more precise.
    """

    image: Callable[..., Array]
    guess: Callable[[Forecast], Array]
    floor: Callable[..., Any]
    noisy: bool = True

    def rounding(self, unknowns: Array, operands: Any) -> Array:
        """The error in K, summed over its entries, that amounts to one rounding."""
        precision = jnp.finfo(unknowns.dtype)
        return precision.eps * (self.floor(*operands) + jnp.abs(unknowns).sum()) + precision.tiny

    def derivative(self, direction: Array, unknowns: Array, *operands: Any) -> Array:
        """F_K·direction."""
        return jax.jvp(lambda k: self.image(k, *operands), (unknowns,), (direction,))[1]

    def transposed(self, cotangent: Array, unknowns: Array, *operands: Any) -> Array:
        """F_Kᵀ·cotangent."""
        return jax.vjp(lambda k: self.image(k, *operands), unknowns)[1](cotangent)[0]
