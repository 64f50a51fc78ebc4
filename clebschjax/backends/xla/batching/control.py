"""Calls, loops and branches. Those that members would take differently are left to `vmap`."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from clebschjax.backends.xla.batching.interpreter import Batch, Site, rule
from clebschjax.backends.xla.batching.reductions import POOLING
from clebschjax.backends.xla.batching.values import Batched, Value, is_constant, varies
from clebschjax.core.unstable import Equation, Jaxpr, Literal, opened, scan_counts

Flags = tuple[bool, ...]

_CALLS = "jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"
# A longer function is traced and lowered once, however often it is called.
_INLINED = 8


@rule(*_CALLS)
def _call(site: Site, *operands: Value) -> list[Value]:
    jaxpr = _called(site.equation)
    if site.name != "jit" or len(opened(jaxpr)[0].eqns) <= _INLINED:
        return site.call(jaxpr, operands)
    tables = {k: x for k, x in enumerate(operands) if is_constant(x) and np.ndim(x) > 0}
    key = jaxpr, site.algebraic, *((k, id(x)) for k, x in tables.items())

    def function(*given: Value) -> list[Value]:
        return site.call(jaxpr, [tables.get(k, x) for k, x in enumerate(given)])

    jitted = site.batch.known.setdefault(key, jax.jit(function))
    return jitted(*(None if k in tables else x for k, x in enumerate(operands)))


@rule("while")
def _while(site: Site, *operands: Value) -> list[Value] | None:
    flags = _loop_flags(site.batch, site.equation, tuple(map(varies, operands)))
    if flags is None:
        return None
    tested, given, start = _parts(
        operands, site.params["cond_nconsts"], site.params["body_nconsts"]
    )
    return lax.while_loop(
        lambda state: site.call(site.params["cond_jaxpr"], [*tested, *state])[0],
        lambda state: _carried(site, site.call(site.params["body_jaxpr"], [*given, *state]), flags),
        _carried(site, start, flags),
    )


@rule("scan")
def _scan(site: Site, *operands: Value) -> list[Value]:
    given, start, rows = _parts(operands, *scan_counts(site.equation))
    flags = _varying(site.batch, site.equation, tuple(map(varies, operands)))

    def turn(state: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = _carried(site, site.call(site.params["jaxpr"], [*given, *state, *row]), flags)
        return results[: len(start)], results[len(start) :]

    options = {name: site.params[name] for name in ("length", "reverse")}
    state, stacks = lax.scan(turn, _carried(site, start, flags[: len(start)]), rows, **options)
    return [*state, *stacks]


@rule("cond")
def _cond(site: Site, index: Value, *operands: Value) -> list[Value] | None:
    if varies(index) or site.params.get("branches_platforms"):
        return None
    flags = _varying(site.batch, site.equation, (False, *map(varies, operands)))

    def arm(jaxpr: Jaxpr) -> Callable[[], list[Value]]:
        return lambda: _carried(site, site.call(jaxpr, operands), flags)

    return lax.switch(index, list(map(arm, site.params["branches"])))


def _carried(site: Site, values: Sequence[Value], flags: Flags) -> list[Value]:
    """Values in the form that they keep through a loop. A weak type would have it traced twice."""

    def strong(x: Array) -> Array:
        aval = jax.typeof(x)
        return lax.convert_element_type(x, aval.dtype) if aval.weak_type else x

    pairs = zip(values, flags, strict=True)
    return [Batched(strong(site.spread(x))) if flag else strong(x) for x, flag in pairs]


def _called(equation: Equation) -> Jaxpr:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _parts(items: Sequence[Any], a: int, b: int) -> tuple[list[Any], list[Any], list[Any]]:
    return list(items[:a]), list(items[a : a + b]), list(items[a + b :])


def _varying(batch: Batch, equation: Equation, flags: Flags) -> Flags:
    """Which results of an equation differ between members, given which operands do."""
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name in POOLING or not any(flags):
        return (False,) * count
    if name in _CALLS:
        return _through(batch, _called(equation), flags)
    if name == "while" and (found := _loop_flags(batch, equation, flags)) is not None:
        return found
    if name == "scan":
        return _settled(batch, params["jaxpr"], *_parts(flags, *scan_counts(equation)))
    if name == "cond" and not (flags[0] or params.get("branches_platforms")):
        arms = (_through(batch, x, flags[1:]) for x in params["branches"])
        return tuple(map(any, zip(*arms, strict=True)))
    return (True,) * count


def _loop_flags(batch: Batch, equation: Equation, flags: Flags) -> Flags | None:
    """The same for a `while`, or None if its members would end it at different turns."""
    params = equation.params
    tested, given, start = _parts(flags, params["cond_nconsts"], params["body_nconsts"])
    state = _settled(batch, params["body_jaxpr"], given, start, [])
    test = params["cond_jaxpr"]
    # Under a user's own `vmap` the test is an array.
    return (
        None if test.out_avals[0].shape or any(_through(batch, test, (*tested, *state))) else state
    )


def _settled(
    batch: Batch, body: Jaxpr, given: list[bool], state: list[bool], rows: list[bool]
) -> Flags:
    """Which results of a loop's body vary, after any number of turns."""
    while True:
        results = _through(batch, body, (*given, *state, *rows))
        after = [a or b for a, b in zip(state, results, strict=False)]
        if after == state:
            return *state, *results[len(state) :]
        state = after


def _through(batch: Batch, closed: Jaxpr, flags: Flags) -> Flags:
    """Which results of a jaxpr vary."""
    if (closed, flags) not in batch.known:
        jaxpr = opened(closed)[0]
        varying = {x for x, flag in zip(jaxpr.invars, flags, strict=True) if flag}

        def marks(variables: Sequence[Any]) -> Flags:
            return tuple(not isinstance(x, Literal) and x in varying for x in variables)

        for equation in jaxpr.eqns:
            found = _varying(batch, equation, marks(equation.invars))
            varying.update(x for x in compress(equation.outvars, found) if batch.may_vary(x.aval))
        batch.known[closed, flags] = marks(jaxpr.outvars)
    return batch.known[closed, flags]
