"""All that the package takes from the parts of JAX that carry no promise of stability."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from math import prod
from typing import Any, TypeAlias

import jax
from jax._src.config import _check_vma
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend import source_info_util
from jax.extend.core import Literal, Primitive, Var, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval

__all__ = ["Literal", "Primitive", "ShapedArray", "Tracer", "ad", "mlir"]

BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12)
"""Whether XLA, for a CPU, still has an `optimization_barrier` when it fuses loops."""

Equation: TypeAlias = Any
Jaxpr: TypeAlias = Any
"""JAX 0.10 wraps a jaxpr to attach its constants, and later versions do not."""


def opened(closed: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """The equations of a jaxpr, and the values of its constants."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def evaluate(closed: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Call a jaxpr, with these values for its constants."""
    return eval_jaxpr(opened(closed)[0], constants, *arguments)


def call(closed: Jaxpr, *arguments: Any) -> list[Any]:
    """Call a jaxpr, with its own constants."""
    return eval_jaxpr(*opened(closed), *arguments)


def apply(equation: Equation, *arguments: Any, **changes: Any) -> list[Any]:
    """The results of one equation, with any changes to its parameters."""
    primitive = equation.primitive
    results = primitive.bind(*arguments, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]


@contextmanager
def context_of(equation: Equation) -> Iterator[None]:
    """What is traced here has the settings and the source line of an equation."""
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
        yield


def variables(atoms: Sequence[Any]) -> list[Any]:
    """Those among some operands or results that are not literals."""
    return [x for x in atoms if not isinstance(x, Literal)]


def inner_jaxprs(equation: Equation) -> Iterator[Jaxpr]:
    return jaxprs_in_params(equation.params)


def equations(closed: Jaxpr) -> Iterator[Equation]:
    """The equations of a jaxpr at every depth."""
    for equation in opened(closed)[0].eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def substituted(closed: Jaxpr, function_for: Callable[[Equation], Any]) -> Jaxpr:
    """A jaxpr in which each equation, at any depth, gives way to its function if it has one."""

    def changed(equation: Equation) -> Equation:
        if (function := function_for(equation)) is None:
            return equation
        new = _call_of(function, *(x.aval for x in equation.invars))
        return new.replace(invars=equation.invars, outvars=equation.outvars)

    return _rewritten(closed, lambda jaxpr: list(map(changed, jaxpr.eqns)))


def followed(closed: Jaxpr, chosen: Callable[[Jaxpr], Any], function: Callable[..., Any]) -> Jaxpr:
    """A jaxpr in which, at any depth, the chosen variables pass through a function."""
    call_on = cache(partial(_call_of, function))

    def with_calls(jaxpr: Jaxpr) -> Iterator[Equation]:
        variables = chosen(jaxpr)
        for equation in jaxpr.eqns:
            raw = {x: Var(x.aval) for x in equation.outvars if x in variables}
            yield equation.replace(outvars=[raw.get(x, x) for x in equation.outvars])
            yield from (call_on(x.aval).replace(invars=[y], outvars=[x]) for x, y in raw.items())

    return _rewritten(closed, with_calls)


def _call_of(function: Callable[..., Any], *avals: Any) -> Equation:
    return jax.make_jaxpr(jax.jit(function))(*avals).eqns[-1]


def _rewritten(closed: Jaxpr, new_equations: Callable[[Jaxpr], Iterable[Equation]]) -> Jaxpr:
    """A jaxpr with new equations, from the innermost out. What was shared stays so."""

    @cache
    def rewrite(closed: Jaxpr) -> Jaxpr:
        jaxpr = opened(closed)[0]
        inner = [x.replace(params={k: within(y) for k, y in x.params.items()}) for x in jaxpr.eqns]
        new = jaxpr.replace(eqns=list(new_equations(jaxpr.replace(eqns=inner))))
        return new if jaxpr is closed else closed.replace(jaxpr=new)

    def within(value: Any) -> Any:
        if isinstance(value, tuple) and any(hasattr(x, "eqns") for x in value):
            # Branches, or in a named tuple the parts of a linear solve.
            return getattr(value, "_make", tuple)(map(within, value))
        return rewrite(value) if hasattr(value, "eqns") else value

    return rewrite(closed)


def pruned(closed: Jaxpr) -> Jaxpr:
    """A jaxpr without the equations that none of its results or effects needs."""
    jaxpr = opened(closed)[0]
    new = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    return new if jaxpr is closed else closed.replace(jaxpr=new)


def scopes(equation: Equation) -> str:
    """The `jax.named_scope`s around an equation, within its own jaxpr."""
    return str(equation.source_info.name_stack)


def called(equation: Equation) -> Jaxpr:
    """The jaxpr of a call, or the one that a high-level primitive stands for."""
    primitive, params = equation.primitive, equation.params
    if primitive.name != "call_hi_primitive":
        return params.get("jaxpr") or params["call_jaxpr"]
    expand = jax.make_jaxpr(lambda *x: primitive.to_lojax(*x, **params))
    return expand(*(variable.aval for variable in equation.invars))


def loop_counts(equation: Equation) -> tuple[int, int]:
    """The lengths of the first two groups among the operands of a `while` or a `scan`."""
    params = equation.params
    if "cond_nconsts" in params:
        return params["cond_nconsts"], params["body_nconsts"]
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(constants)), len(list(carried))


def used_inputs(closed: Jaxpr) -> list[bool]:
    """Which arguments the results of a jaxpr depend on."""
    jaxpr = opened(closed)[0]
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return used[len(used) - len(jaxpr.invars) :]


def define_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Let rule(arrays, axes, **params) serve `vmap`, wherever one of the arrays is mapped."""

    def batched(_: Any, arrays: Any, axes: Any, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, **params)
        results = primitive.bind(*arrays, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched


@contextmanager
def without_mesh() -> Iterator[None]:
    """What is traced here records nothing of a mesh or a `shard_map`, and so serves under any."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), _check_vma(False):
        yield


def is_for_export(context: mlir.LoweringRuleContext) -> bool:
    return context.module_context.lowering_parameters.for_export


def keep_alive(context: mlir.LoweringRuleContext, value: Any) -> None:
    """Hold on to a value for as long as the executable that is being lowered exists."""
    context.module_context.add_keepalive(value)


def count_devices(context: mlir.LoweringRuleContext) -> int:
    """On how many devices the program that is being lowered runs."""
    axes: Any = context.module_context.axis_context
    return axes.mesh.size if hasattr(axes, "manual_axes") else getattr(axes, "num_devices", 1)


def count_partitions(context: mlir.LoweringRuleContext) -> int:
    """Among how many devices XLA may split what is being lowered. `shard_map` has split it."""
    axes: Any = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        return prod(size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes)
    return getattr(axes, "num_devices", 1)
