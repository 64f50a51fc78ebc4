"""From a user's system and functions to a `Problem`, and the arrays that it is to be given.

Those are the arrays of `args`, and then the tracers and large arrays that the functions close over,
which can so be differentiated and changed like `args`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax._arrays import real_array
from clebschjax._settings import own_settings
from clebschjax.geometry.coupled import CoupledSystem, System, with_x
from clebschjax.geometry.system import StateFunction
from clebschjax.methods.dynamics import Dynamics
from clebschjax.tracing.arguments import ArgsLayout, XLayout, split_args, strongly
from clebschjax.tracing.degree import degree_in_mu
from clebschjax.tracing.jumps import declared_jumps
from clebschjax.tracing.opaque import CUSTOM, with_tangent
from clebschjax.tracing.traced import Signature, Traced, trace


@dataclass(frozen=True)
class Functions:
    """All that was traced for a run.

    Attributes:
        channels: The number of Brownian motions.
        jumps: Gives the times at which the system's signals jump, if any do.
        misses_jumps: Whether some of those could not be found.
        observe: `save_fn`, whose result has the structure `saved_tree`.
        height: The function whose zeros are wanted.
        obstacle: Why the run has no derivative, if it has none.
    """

    dynamics: Dynamics
    time_type: np.dtype
    x_layout: XLayout | None
    channels: int
    jumps: Traced | None
    misses_jumps: bool
    observe: Traced | None
    saved_tree: Any
    height: Traced | None
    obstacle: str | None


class Bound(NamedTuple):
    """The functions, their arrays, and for each 0 if it has an axis of members, or else None."""

    functions: Functions
    arrays: list[Any]
    axes: list[int | None]


@dataclass(frozen=True)
class Wanted:
    """What is to be traced. The name of the surface is that of the argument which it came as."""

    system: System
    dtype: np.dtype
    x_layout: XLayout | None
    save_fn: StateFunction | None
    surface: tuple[str, StateFunction] | None


def bind(wanted: Wanted, args: Any, args_axis: Any, members: int, time_type: np.dtype) -> Bound:
    """Trace and check the user's functions."""

    def attempt(time_type: np.dtype, integers: bool) -> Bound:
        types = wanted.dtype, time_type
        layout, arrays, axes = split_args(args, args_axis, members, types, integers)
        plain = (
            wanted.save_fn is None and wanted.surface is None and len(arrays) == len(layout.leaves)
        )
        tracing = _remembered if plain and wanted.system._is_immutable else _functions
        functions, passed = tracing(wanted, layout, time_type)
        return Bound(functions, arrays + passed, axes + [None] * len(passed))

    # An integer that sets a size cannot be traced, and not all functions take two precisions.
    has_integers = int in map(type, jax.tree.leaves(args))
    *attempts, last = [
        (kind, integers)
        for kind in dict.fromkeys([time_type, wanted.dtype])
        for integers in (True, False)[: 1 + has_integers]
    ]
    for kind, integers in attempts:
        try:
            return attempt(kind, integers)
        except (TypeError, jax.dtypes.TypePromotionError):
            continue
    return attempt(*last)


def _functions(
    wanted: Wanted, layout: ArgsLayout, time_type: np.dtype
) -> tuple[Functions, list[Any]]:
    system, dtype, x_layout = wanted.system, wanted.dtype, wanted.x_layout
    x = x_layout and ShapeDtypeStruct((sum(x_layout.groups),), dtype)
    mu = ShapeDtypeStruct((system.algebra.dim,), dtype)
    signature = Signature(ShapeDtypeStruct((), time_type), mu, x, (layout.shapes, None))
    passed: list[Any] = []
    trees = []

    def traced(name: str, function: Any, finish: Callable[[Any], Any] = lambda x: x) -> Any:
        if function is None:
            return None
        function = with_x(system, function, name)

        def on_arrays(t: Array, mu: Array, x: Array, inputs: Any) -> Any:
            return finish(
                function(t, mu, x_layout and x_layout.rebuilt(x), layout.rebuilt(inputs[0]))
            )

        return _without_effects(trace(on_arrays, signature, passed), name)

    def saved(values: Any) -> list[Array]:
        leaves, tree = jax.tree.flatten(values)
        trees.append(tree)
        return _checked_saved(values, leaves, dtype)

    parts = {
        "energy": traced("hamiltonian", system.energy),
        "force": traced("forcing", system.forcing and system.force),
        "noise": traced("noise", system.noise, _checked_noise),
    }
    if isinstance(system, CoupledSystem) and x_layout is not None:
        parts["rates"] = traced(
            "rates", system.rates, lambda x: x_layout.flattened(x, dtype, "The value of rates")
        )
        if type(system)._carried is not CoupledSystem._carried:
            carried = lambda t, xi, x, args: system._carried(xi, x)  # noqa: E731
            parts["carried"] = traced(
                "rates", carried, lambda x: x_layout.flattened(x, dtype, "dx/dt")
            )
    observe, height = traced("save_fn", wanted.save_fn, saved), None
    if wanted.surface is not None:
        height = traced(*wanted.surface, lambda x: [_checked_height(x, wanted.surface[0], dtype)])  # type: ignore[index]

    passed = [strongly(x, x.dtype) for x in passed]
    shapes = (*layout.shapes, *(ShapeDtypeStruct(x.shape, x.dtype) for x in passed))
    signature = signature._replace(inputs=(shapes, None))
    with own_settings():
        given = _Parts(**parts)
        present = tuple(x for x in given if x is not None)
        assemble = _dynamics.__wrapped__ if any(x.has(*CUSTOM) for x in present) else _dynamics
        dynamics, obstacle = assemble(system.algebra, system.sign, given, signature, x_layout)
        observe, height = (x and with_tangent(x, signature) for x in (observe, height))
        obstacle = obstacle or (observe and observe[1]) or (height and height[1])
        jumps = declared_jumps(present, signature)
    channels = given.noise.shapes[0].size if given.noise else 0
    looks = observe and observe[0], trees[0] if trees else None, height and height[0]
    return Functions(dynamics, time_type, x_layout, channels, *jumps, *looks, obstacle), passed


_remembered = lru_cache(maxsize=64)(_functions)


class _Parts(NamedTuple):
    """The functions of a system. `carried` takes Dh in place of μ."""

    energy: Traced
    force: Traced | None
    noise: Traced | None
    rates: Traced | None = None
    carried: Traced | None = None


@lru_cache(maxsize=64)
def _dynamics(
    algebra: Any, sign: int, parts: _Parts, signature: Signature, x_layout: XLayout | None
) -> tuple[Dynamics, str | None]:
    """The dynamics, and why they have no derivative if they have none."""
    energy, force, noise, rates, carried = parts
    white = noise and ShapeDtypeStruct(noise.shapes[0].shape, signature.mu.dtype)
    signature = signature._replace(inputs=(signature.inputs[0], white))

    def hamiltonian(*arguments: Any) -> Array:
        value = energy(*arguments)
        return value if noise is None else value + jnp.sum(noise(*arguments) * arguments[-1][1])

    gradient = jax.grad(hamiltonian, argnums=1)

    def all_rates(t: Array, mu: Array, *others: Any) -> Array:
        assert rates is not None and carried is not None
        return rates(t, mu, *others) + carried(t, gradient(t, mu, *others), *others)

    try:
        functions = [trace(gradient, signature, None), force, rates]
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"The equations need the gradient of the Hamiltonian by mu, and JAX has none: {error} "
            "Write it with jax.numpy, or give it a rule with jax.custom_jvp or jax.custom_vjp."
        ) from error
    if carried is not None:
        functions[2] = trace(all_rates, signature, None)
    usable = [with_tangent(x, signature) if x else (None, None) for x in functions]
    dynamics = Dynamics(
        algebra,
        sign,
        *(function for function, _ in usable),  # type: ignore[arg-type]
        groups=x_layout.groups if x_layout else (),
        degree=max(degree_in_mu(x) for x in (energy, noise) if x),
        autonomous=not any(x.reads_time for x in functions if x),
    )
    return dynamics, next((reason for _, reason in usable if reason), None)


def _without_effects(function: Traced, name: str) -> Traced:
    """A solver calls a function many times and in no order, and its loops hide every check."""
    kinds = {type(effect).__name__ for effect in function.jaxpr.effects}
    if function.has("check"):
        raise ValueError(
            f"{name} contains a check of checkify, which a run cannot honour: its iterations try "
            "states that it never takes. Check the saved states, or stop the run with stop=."
        )
    if refused := [
        kind for kind in kinds if "Ordered" in kind or ("Debug" not in kind and "Axis" not in kind)
    ]:
        raise ValueError(
            f"{name} must be a pure function, but has the effect {refused[0]}. A run calls it many "
            "times for each step, in no order. jax.debug.print works without ordered=True."
        )
    return function


def _checked_noise(value: Any) -> Array:
    hamiltonians = real_array(value, "The value of noise")
    if hamiltonians.ndim > 1 or not hamiltonians.size:
        raise ValueError(
            "noise must return one Hamiltonian for each Brownian motion, with shape (m,), got "
            f"shape {hamiltonians.shape}. Flatten it, or leave noise out."
        )
    return hamiltonians.reshape(-1)


def _checked_saved(values: Any, leaves: list[Any], dtype: np.dtype) -> list[Array]:
    """Integers and booleans are saved as floats, so that they can be NaN after a failure."""
    if not leaves:
        raise ValueError(f"save_fn must return at least one array, got {values!r}.")
    with own_settings():
        return [x.astype(jnp.result_type(x, dtype)) for x in map(jnp.asarray, leaves)]


def _checked_height(value: Any, name: str, dtype: np.dtype) -> Array:
    if not isinstance(value, tuple | list) and jnp.result_type(value) == bool:
        raise TypeError(
            f"{name} must return a real number that changes sign, got a boolean. "
            "In place of a < b, return a - b."
        )
    height = real_array(value, f"The value of {name}")
    if height.shape != ():
        raise ValueError(
            f"{name} must return a scalar, got shape {height.shape}. "
            "For the first of several zeros, return their product or their minimum."
        )
    return height.astype(dtype)
