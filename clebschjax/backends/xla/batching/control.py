"""Calls, loops and branches. Those that members would take differently are left to `vmap`."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array, lax

from clebschjax.backends.xla.batching.interpreter import BatchVisit, rule
from clebschjax.backends.xla.batching.values import Batched, Value, is_constant, varies
from clebschjax.core.unstable import Jaxpr, called, opened
from clebschjax.jaxprs.dependence import Bounds
from clebschjax.jaxprs.primitives import CALLS

# A function of more equations is traced and lowered once, however often it is called. A shorter
# one is inlined, where its scalars stay known and the fusion can see into it.
_INLINED = 8


@rule(*CALLS)
def _call(visit: BatchVisit, *operands: Value) -> list[Value]:
    jaxpr = called(visit.equation)
    if visit.name != "jit" or len(opened(jaxpr)[0].eqns) <= _INLINED:
        return visit.run(jaxpr, operands)
    tables = {k: x for k, x in enumerate(operands) if is_constant(x) and np.ndim(x) > 0}
    key = jaxpr, visit.algebraic, *((k, id(x)) for k, x in tables.items())

    def function(*given: Value) -> list[Value]:
        return visit.run(jaxpr, [tables.get(k, x) for k, x in enumerate(given)])

    jitted = visit.interpreter.jitted.setdefault(key, jax.jit(function))
    return jitted(*(None if k in tables else x for k, x in enumerate(operands)))


@rule("while")
def _while(visit: BatchVisit, *operands: Value) -> list[Value] | None:
    flags = visit.interpreter.variation.of_while(visit, list(map(varies, operands)))
    if flags is None:
        return None
    tested, given, start = visit.loop_parts(operands)
    test, body = visit.params["cond_jaxpr"], visit.params["body_jaxpr"]
    return lax.while_loop(
        lambda state: visit.run(test, [*tested, *state])[0],
        lambda state: _carried(visit, visit.run(body, [*given, *state]), flags),
        _carried(visit, start, flags),
    )


@rule("scan")
def _scan(visit: BatchVisit, *operands: Value) -> list[Value]:
    body, (given, start, rows) = visit.params["jaxpr"], visit.loop_parts(operands)
    flags = visit.interpreter.variation.of_loop(body, *visit.loop_parts([*map(varies, operands)]))

    def turn(state: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = _carried(visit, visit.run(body, [*given, *state, *row]), flags)
        return results[: len(start)], results[len(start) :]

    options = {name: visit.params[name] for name in ("length", "reverse")}
    state, stacks = lax.scan(turn, _carried(visit, start, flags[: len(start)]), rows, **options)
    return [*state, *stacks]


@rule("cond")
def _cond(visit: BatchVisit, index: Value, *operands: Value) -> list[Value] | None:
    if varies(index) or visit.params.get("branches_platforms"):
        return None
    branches = visit.params["branches"]
    flags = visit.interpreter.variation.of_branches(branches, list(map(varies, operands)))

    def arm(jaxpr: Jaxpr) -> Callable[[], list[Value]]:
        return lambda: _carried(visit, visit.run(jaxpr, operands), flags)

    return lax.switch(index, list(map(arm, branches)))


def _carried(visit: BatchVisit, values: Sequence[Value], flags: Bounds) -> list[Value]:
    """Values in the form that they keep through a loop. A weak type would have it traced twice."""

    def strong(x: Array) -> Array:
        aval = jax.typeof(x)
        return lax.convert_element_type(x, aval.dtype) if aval.weak_type else x

    pairs = zip(values, flags, strict=True)
    return [Batched(strong(visit.spread(x))) if flag else strong(x) for x, flag in pairs]
