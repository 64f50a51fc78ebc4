"""The zero of a function on [0, 1], and its derivatives by all that the function closes over."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax._control import choose, repeat

_MAX_ROUNDS = 80


class _Search(NamedTuple):
    """The point to try next, an interval around the zero, and the last try with its value."""

    point: Array
    low: Array
    high: Array
    last: Array
    value: Array
    rounds: Array
    going: Array


def bracketed_root(function: Callable[[Array], Array], at_zero: Array, at_one: Array) -> Array:
    """Find it by the secant method within a shrinking interval, given the values at both ends."""
    eps = jnp.finfo(at_zero.dtype).eps

    def solve(function: Callable[[Array], Array], guess: Array) -> Array:
        def improve(old: _Search) -> _Search:
            point, value = old.point, function(old.point)
            short = jnp.sign(value) == jnp.sign(at_zero)
            low, high = jnp.where(short, point, old.low), jnp.where(short, old.high, point)
            secant = point - value * (point - old.last) / (value - old.value)
            # Now and then the interval is halved anyway, which a flat or steep zero needs.
            trusted = (
                (low <= secant) & (secant <= high) & ((old.rounds < 8) | (old.rounds % 2 == 0))
            )
            noise = (value == old.value) & (jnp.abs(point - old.last) < jnp.sqrt(eps))
            onward = jnp.where(
                (value == 0) | noise, point, jnp.where(trusted, secant, (low + high) / 2)
            )
            going = (
                (jnp.abs(onward - point) > eps) & jnp.isfinite(value) & (old.rounds < _MAX_ROUNDS)
            )
            return choose(
                old.going, _Search(onward, low, high, point, value, old.rounds + 1, going), old
            )

        zero = jnp.zeros_like(guess)
        start = _Search(guess, zero, zero + 1, zero, at_zero, zero.astype(jnp.int32), at_zero != 0)
        return repeat(lambda search: search.going, improve, start).point

    secant = at_zero / (at_zero - at_one)
    return lax.custom_root(function, secant, solve, lambda slope, y: y / slope(jnp.ones_like(y)))
