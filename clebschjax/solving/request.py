"""From the arguments of a call to a `Program` and the arrays that it is given."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax._arrays import ceil_div
from clebschjax._unstable import Tracer
from clebschjax._warnings import warn
from clebschjax.geometry.coupled import System
from clebschjax.geometry.system import StateFunction
from clebschjax.solving import inputs, timing
from clebschjax.solving.program import Given, Program
from clebschjax.solving.progress import Bar
from clebschjax.solving.timing import Timing
from clebschjax.stepping.reverse import Plan
from clebschjax.tracing.binding import Functions, Wanted, bind
from clebschjax.transforms.choice import BACKENDS
from clebschjax.transforms.devices import chosen_mesh
from clebschjax.transforms.memory import require_memory

# A small output gets room for one of these numbers of rows, so that many runs share a kernel.
_ROOMS, _SPARE_BYTES = (4096, 64), 2**18


class Watch(NamedTuple):
    """A surface by the name of its argument. Without room for `crossings`, it stops the run."""

    name: str
    surface: StateFunction
    direction: int = 0
    crossings: int | None = None


class Past(NamedTuple):
    """What a run that is resumed brings along, besides its state and its times.

    Attributes:
        error: What rounding has left out of the state.
        seed: That of each member's noise.
        reach: The step that error control would try next.
        splits: Whether steps were split at the jumps of signals.
    """

    error: Any = None
    seed: Any = None
    reach: Any = None
    splits: bool = True


@dataclass(frozen=True)
class Options:
    """The arguments of a call, but for its system, its initial μ and its times."""

    args: Any = None
    args_axis: Any = None
    method: Any = None
    x0: Any = None
    key: Any = None
    save_fn: StateFunction | None = None
    watch: Watch | None = None
    backend: Any = "auto"
    progress: bool = False
    mesh: Any = None
    lifted: bool = False
    past: Past | None = None


class Request(NamedTuple):
    """A checked call. For an ensemble, `axes` has a 0 for each array that has one of members."""

    program: Program
    given: Given
    axes: Given | None
    mesh: Any


def prepare(system: System, states: Any, asked: Timing, options: Options) -> Request:
    """Check a call on one state, or on an ensemble of them, and trace its functions."""
    members, dtype, past = (
        len(states) if states.ndim == 2 else None,
        states.dtype,
        options.past or Past(),
    )
    if not isinstance(options.backend, str) or options.backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {options.backend!r}.")
    method = timing.chosen_method(system, asked, options.method, dtype)
    x_layout, x0, x_axis = inputs.checked_x(system, options.x0, members)
    watch = options.watch
    wanted = Wanted(system, dtype, x_layout, options.save_fn, watch and watch[:2])
    functions, arrays, axes = bind(
        wanted, options.args, options.args_axis, members or 1, asked.dtype or inputs.widest_float()
    )
    if not past.splits:
        functions = replace(functions, jumps=None)
    if functions.misses_jumps and asked.jumps is None and past.splits:
        warn(
            "A signal is read inside a loop, or at a time that is no linear function of t, so its "
            "jumps are not known and cost the run its order. Pass their times as jumps=."
        )
    times = timing.checked(asked, functions, dtype, members)
    seed = _seeds(functions, options, members, times.tolerance is not None)
    reach = (
        past.reach
        if past.reach is not None or times.tolerance is None
        else np.zeros((), times.t0.dtype)
    )
    given = Given(
        states,
        x0,
        past.error,
        args=tuple(arrays),
        reach=reach,
        seed=seed,
        saves=None,
        **times.arrays,
    )

    crossings = watch and watch.crossings
    rows, row_bytes = crossings or times.rows, (members or 1) * _row_bytes(functions, states, times)
    mesh = None if members is None else chosen_mesh(options.mesh, jax.tree.leaves(given))
    require_memory(row_bytes, rows, times.steps, mesh)
    method.check(
        system.algebra, None if options.past or options.lifted else inputs.concrete(states)
    )
    given = given._replace(saves=times.saves())

    kind = watch and (watch.direction, crossings is None)
    bar = Bar(members or 1) if options.progress else None
    program = Program(
        functions,
        method,
        dtype,
        options.lifted,
        kind,
        options.backend,
        Plan.for_segments(1),
        crossings or 0,
        bar,
    )
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(given)):
        program = replace(program, plan=plan_for(program, given, times.most_steps))
    elif not crossings:
        fitting = (room for room in _ROOMS if room * row_bytes <= _SPARE_BYTES)
        program = replace(program, rows=next(fitting, 0))
    return Request(program, given, None if members is None else _axes(given, x_axis, axes), mesh)


def plan_for(program: Program, given: Given, steps: int) -> Plan:
    """Where a gradient keeps its checkpoints, in a run of so many steps before any is split."""
    declared = program.functions.jumps
    steps += 0 if given.jumps is None else given.jumps.shape[-1]
    steps += 0 if declared is None else declared.shapes[0].size
    return Plan.for_segments(ceil_div(steps, program.problem(False).segment()))


def _row_bytes(functions: Functions, states: Any, times: timing.Times) -> int:
    """What one member needs for each row. Partial steps start from states that are held too."""
    state = (states.shape[-1] + sum(functions.dynamics.groups)) * states.dtype.itemsize
    saved = (
        sum(x.size * x.dtype.itemsize for x in functions.observe.shapes)
        if functions.observe
        else state
    )
    return max(saved, 1) + (0 if times.arrays["ts"] is None else state)


def _axes(given: Given, x_axis: int | None, args_axes: list[int | None]) -> Given:
    ranks = {"mu": 1, "error": 1, "t0": 0, "t1": 0, "ts": 1, "jumps": 1, "reach": 0, "seed": 1}
    own = {name: 0 for name, rank in ranks.items() if np.ndim(getattr(given, name)) > rank}
    axes: dict[str, Any] = dict.fromkeys(Given._fields) | own
    return Given(**axes)._replace(x=x_axis, args=tuple(args_axes))


def _seeds(functions: Functions, options: Options, members: int | None, controlled: bool) -> Any:
    if not functions.channels:
        if options.key is not None:
            raise ValueError(
                "key was given, but this system has no noise. Leave it out, or add noise=."
            )
        return None
    if controlled:
        raise ValueError(
            "A noisy system cannot have error control: its path is drawn for each step of a grid, "
            "and has no error to estimate. Give dt and steps in place of t1 and rtol."
        )
    if options.past is not None and options.past.seed is not None:
        return options.past.seed
    if options.key is None:
        raise ValueError("This system has noise, and so needs a key. Pass key=jax.random.key(0).")
    return member_seeds(inputs.checked_key(options.key, members), members)


@partial(jax.jit, static_argnums=1)
def member_seeds(key: Array, members: int | None) -> Array:
    """Two words for each member, from the key and its index. A run alone is member 0."""

    def seed(key: Array, index: Any) -> Array:
        return jax.random.bits(jax.random.fold_in(key, index), (2,), jnp.uint32)

    if members is None:
        return seed(key, 0)
    return (
        jax.vmap(seed, (0, None))(key, 0)
        if key.shape
        else jax.vmap(seed, (None, 0))(key, jnp.arange(members))
    )
