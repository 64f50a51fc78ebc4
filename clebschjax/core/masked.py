"""Loops and branches for a function of one member, which stay cheap when many run together.

`jax.vmap` turns a branch into both of its arms, and copies all that a loop carries at every turn.
These do neither. A branch is skipped unless some member takes it, and a loop ends with its last
member, so its body must leave a member that has finished as it is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.unstable import Equation, Primitive, define_batching, mlir, scopes

T = TypeVar("T")

RARE = "clebschjax_rare"
"""Names the scope of a loop that most runs never enter."""
ALGEBRAIC, VERBATIM = "clebschjax_algebraic", "clebschjax_verbatim"
"""Name the scopes in which 0·x and x + 0 may be simplified, and in which they may not."""


def is_algebraic(equation: Equation, inherited: bool) -> bool:
    """Whether an equation is in the algebraic scope, given whether its jaxpr is."""
    names = scopes(equation)
    algebraic, verbatim = names.rfind(ALGEBRAIC), names.rfind(VERBATIM)
    return inherited if algebraic == verbatim else algebraic > verbatim


def anyone(flag: Any) -> Array:
    """Whether a flag is set in this member, or in any that runs together with it."""
    return _anyone_p.bind(flag)


def total(count: Array) -> Array:
    """The sum of an integer over the members that run together."""
    return _total_p.bind(count)


def choose(flag: Array, new: T, old: T) -> T:
    """`jnp.where` for pytrees and a scalar flag."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(flag, a, b), new, old)


def repeat(going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """Apply the body while the state is going."""
    return lax.while_loop(lambda state: anyone(going(state)), body, state)


def repeat_reversibly(
    going: Callable[[T], Array], body: Callable[[T], T], state: T, most: int
) -> T:
    """`repeat` for one turn and at most so many, in a form that `jax.vjp` can differentiate.

    Further turns are taken to be rare, so nothing of them is stored.
    """

    def if_going(function: Callable[[T], T]) -> Callable[[T], T]:
        return jax.checkpoint(lambda x: lax.cond(anyone(going(x)), function, lambda x: x, x))

    def rest(state: T) -> T:
        return lax.scan(lambda x, _: (if_going(body)(x), None), state, length=most - 1)[0]

    return if_going(rest)(body(state))


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """The result of `compute` if it is needed. It should be small."""
    return lax.cond(anyone(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise)


def rarely(needed: Array, body: Callable[[T], T], state: T) -> T:
    """Apply a fallback once if it is needed. It must leave any other member as it is."""

    def apply(pair: tuple[Any, T]) -> tuple[Any, T]:
        return False, body(pair[1])

    with jax.named_scope(RARE):
        once = lax.while_loop(lambda pair: pair[0], apply, (anyone(needed), state))
    return once[1]


def _pooling(name: str, reduce: Callable[..., Array]) -> Primitive:
    """The identity on a scalar, which `vmap` turns into a reduction."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    define_batching(primitive, lambda arrays, _: (primitive.bind(reduce(*arrays)), None))
    mlir.register_lowering(primitive, lambda _, x: [x])
    return primitive


_anyone_p = _pooling("clebschjax_anyone", jnp.any)
_total_p = _pooling("clebschjax_total", partial(jnp.sum, promote_integers=False))
