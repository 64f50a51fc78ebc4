"""From a user's system and functions to a `Program`, and the arrays that it is to be given.

Those are the arrays of `args`, and then the tracers and large arrays that the functions close over,
which can so be differentiated and changed like `args`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.core.settings import own_settings
from clebschjax.geometry.attitude import rotation_blocks
from clebschjax.geometry.coupled import CoupledSystem, System, with_x
from clebschjax.geometry.system import StateFunction, checked_noise
from clebschjax.methods.dynamics import Invariants
from clebschjax.methods.method import Method, Restores
from clebschjax.methods.projection.attitude import Attitude
from clebschjax.methods.projection.known import known_casimirs
from clebschjax.stepping.problem import EventRule, Problem
from clebschjax.tracing import checks
from clebschjax.tracing.arguments import ArgsLayout, XLayout, split_args, strongly
from clebschjax.tracing.jumps import declared_jumps
from clebschjax.tracing.opaque import with_tangent
from clebschjax.tracing.parts import Parts, with_gradients
from clebschjax.tracing.program import Program
from clebschjax.tracing.traced import Signature, Traced, trace


@dataclass(frozen=True)
class Wanted:
    """What is to be traced.

    Attributes:
        events: Each by the name of its argument, with the user's own functions in its rule.
        knots: Whether steps end at all knots of signals, and not only at their jumps.
        lifted: As in `Dynamics`.
        on_orbit: Whether a bath's damping joins Dh in the velocity, and so is no force.
    """

    system: System
    method: Method
    dtype: np.dtype
    x_layout: XLayout | None
    save_fn: StateFunction | None
    events: tuple[tuple[str, EventRule], ...] = ()
    knots: bool = False
    lifted: bool = False
    on_orbit: bool = True


def bind(
    wanted: Wanted, args: Any, args_axis: Any, members: int, time_type: np.dtype
) -> tuple[Program, list[Any], list[int | None]]:
    """Trace and check the user's functions. Each array's axis of members is 0 or None."""

    def attempt(time_type: np.dtype, integers: bool) -> tuple[Program, list[Any], list[Any]]:
        types = wanted.dtype, time_type
        layout, arrays, axes = split_args(args, args_axis, members, types, integers)
        plain = wanted.save_fn is None and not wanted.events and len(arrays) == len(layout.leaves)
        tracing = _remembered if plain and wanted.system._is_immutable else _program
        program, passed = tracing(wanted, layout, time_type)
        return program, arrays + passed, axes + [None] * len(passed)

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


def _program(wanted: Wanted, layout: ArgsLayout, time_type: np.dtype) -> tuple[Program, list[Any]]:
    """The program, and what its functions close over that is to be passed to them."""
    system, dtype, x_layout = wanted.system, wanted.dtype, wanted.x_layout
    groups = () if x_layout is None else x_layout.groups
    mu, x = (ShapeDtypeStruct((size,), dtype) for size in (system.algebra.dim, sum(groups)))
    signature = Signature(
        ShapeDtypeStruct((), time_type), mu, x if groups else None, (layout.shapes, None)
    )
    passed: list[Any] = []

    def traced(name: str, function: Any, finish: Callable[[Any], Any] = lambda x: x) -> Any:
        if function is None:
            return None
        function = with_x(system, function, name)

        def on_arrays(t: Array, mu: Array, x: Any, inputs: Any) -> Any:
            x, args = x_layout and x_layout.rebuilt(x), layout.rebuilt(inputs[0])
            return finish(function(t, mu, x, args))

        return checks.without_effects(trace(on_arrays, signature, passed), name)

    rates = carried = saved_tree = None
    if isinstance(system, CoupledSystem) and x_layout is not None:
        flattened = partial(x_layout.flattened, dtype=dtype, name="The value of rates")
        rates = traced("rates", system.rates, flattened)
        if system._has_attitude:
            carried = traced("rates", lambda t, xi, x, args: system._carried(xi, x), flattened)
    damping = system._damping if wanted.on_orbit else None
    coefficient, force = damping or (None, system.forcing and system.force)
    parts = Parts(
        traced("hamiltonian", system.energy),
        traced("forcing", force),
        traced("noise", system.noise, checked_noise),
        rates,
        carried,
        traced("damping", coefficient),
    )

    def saved(values: Any) -> list[Array]:
        nonlocal saved_tree
        saved_tree = jax.tree.structure(values)
        return checks.checked_saved(values, dtype)

    resolvent = _traced_resolvent(system, layout, signature, passed)
    observe = traced("save_fn", wanted.save_fn, saved)

    def traced_event(name: str, rule: EventRule) -> list[Traced | None]:
        reset = f"The reset of {name}"
        return [
            traced(name, rule.condition, lambda x: [checks.checked_condition(x, name, dtype)]),
            traced(reset, rule.reset, lambda x: [checks.checked_reset(x, reset, mu, x_layout)]),
        ]

    own = [observe, *(f for event in wanted.events for f in traced_event(*event))]

    passed = [strongly(x, x.dtype) for x in passed]
    shapes = (*layout.shapes, *(ShapeDtypeStruct(x.shape, x.dtype) for x in passed))
    signature = signature._replace(inputs=(shapes, None))
    with own_settings():
        dynamics, obstacle = parts.dynamics(system.algebra, system.sign, signature, groups)
        jumps, misses = declared_jumps(parts.present, signature, wanted.knots)
        own, obstacles = zip(*(with_tangent(f, signature) if f else (None, None) for f in own))  # type: ignore[assignment]  # noqa: B905
        invariants = _invariants(wanted, parts, signature)
    dynamics = replace(dynamics, lifted=wanted.lifted, resolvent=resolvent, invariants=invariants)
    observe, *of_events = own
    pairs = zip(wanted.events, of_events[::2], of_events[1::2], strict=True)
    events = tuple(replace(rule, condition=f, reset=reset) for (_, rule), f, reset in pairs)
    return Program(
        Problem(dynamics, wanted.method, observe, events),
        time_type,
        x_layout,
        jumps,
        misses,
        saved_tree,
        obstacle=next(filter(None, [obstacle, *obstacles]), None),
        constant_energy=parts.energy if parts.keep_energy else None,
    ), passed


_remembered = lru_cache(maxsize=64)(_program)


def _invariants(wanted: Wanted, parts: Parts, signature: Signature) -> Invariants | None:
    system, layout, attitude = wanted.system, wanted.x_layout, None
    restores = Restores.NOTHING if wanted.lifted else wanted.method._restores(system.algebra)
    projects = restores is Restores.EVERY_STEP
    if restores is Restores.NOTHING or (parts.force is not None and not projects):
        return None
    casimirs, complete = known_casimirs(system.algebra, quick=not projects)
    if not (complete or projects):
        return None
    if restores is Restores.CASIMIRS or not (projects or parts.keep_energy):
        return Invariants(casimirs, are_constant=True)

    if projects and isinstance(system, CoupledSystem) and layout is not None:
        leaf = system._attitude(layout.tree.unflatten(range(len(layout.shapes))))
        if leaf is not None and (blocks := rotation_blocks(system.algebra)):
            place = sum(layout.groups[:leaf]), layout.shapes[leaf], layout.is_complex[leaf]
            attitude = Attitude(*place, blocks, system.sign)
    energy = with_tangent(parts.energy, signature)[0]
    gradients = with_gradients(energy, signature)
    return Invariants(casimirs, parts.keep_energy, gradients, energy.cost, attitude)


def _traced_resolvent(
    system: System, layout: ArgsLayout, signature: Signature, passed: list[Any]
) -> Traced | None:
    if (resolvent := system._resolvent) is None:
        return None
    dtype = np.result_type(signature.mu.dtype, np.complex64)
    z, v = ShapeDtypeStruct((), dtype), ShapeDtypeStruct(signature.mu.shape, dtype)
    return trace(
        lambda z, v, _, inputs: resolvent(z, v, layout.rebuilt(inputs[0])),
        signature._replace(t=z, mu=v, x=None),
        passed,
    )
