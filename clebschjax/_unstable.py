"""All that the package takes from the parts of JAX that carry no promise of stability."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any, TypeAlias

import jax
from jax._src.config import _check_vma
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval

__all__ = ["Literal", "Primitive", "ShapedArray", "Tracer", "ad", "mlir"]

Equation: TypeAlias = Any
Jaxpr: TypeAlias = Any
"""JAX 0.10 wraps a jaxpr to attach its constants, and later versions do not."""


def opened(closed: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """The equations of a jaxpr, and the values of its constants."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def evaluate(closed: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Call a jaxpr, with these values for its constants."""
    return eval_jaxpr(opened(closed)[0], constants, *arguments)


def apply(equation: Equation, *arguments: Any) -> list[Any]:
    """The results of one equation."""
    primitive = equation.primitive
    results = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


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

    def within(value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            # Branches, or in a named tuple the parts of a linear solve.
            return getattr(value, "_make", tuple)(map(within, value))
        return substituted(value, function_for) if is_jaxpr(value) else value

    def is_jaxpr(value: Any) -> bool:
        return hasattr(value, "eqns")

    def changed(equation: Equation) -> Equation:
        if (function := function_for(equation)) is None:
            return equation.replace(params={k: within(x) for k, x in equation.params.items()})
        (call,) = jax.make_jaxpr(jax.jit(function))(*(x.aval for x in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    jaxpr = opened(closed)[0]
    new = jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))
    return new if jaxpr is closed else closed.replace(jaxpr=new)


def scopes(equation: Equation) -> str:
    """The `jax.named_scope`s around an equation, within its own jaxpr."""
    return str(equation.source_info.name_stack)


def expansion(equation: Equation) -> Jaxpr | None:
    """What one of JAX's high-level primitives stands for. None for any other."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    expand = jax.make_jaxpr(lambda *x: equation.primitive.to_lojax(*x, **equation.params))
    return expand(*(variable.aval for variable in equation.invars))


def scan_counts(equation: Equation) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many it carries."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].update(equation.invars).unpack()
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
