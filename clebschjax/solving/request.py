"""From the arguments of a call to a `Program` and its `Arguments`."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.core.arrays import ceil_div
from clebschjax.core.unstable import Tracer
from clebschjax.core.warnings import warn
from clebschjax.geometry.coupled import System
from clebschjax.methods.stepper import Tolerance
from clebschjax.solving.checks import inputs, timing
from clebschjax.solving.events import Timer, Watched, watched
from clebschjax.solving.options import Options, Past
from clebschjax.solving.progress import Bar
from clebschjax.stepping.problem import EventRule
from clebschjax.stepping.reverse import Plan
from clebschjax.stepping.state import Memory
from clebschjax.tracing.binding import Wanted, bind
from clebschjax.tracing.program import Program
from clebschjax.transforms.choice import BACKENDS
from clebschjax.transforms.devices import chosen_mesh
from clebschjax.transforms.memory import bytes_of, require_memory

# A small output gets room for one of these numbers of rows, so that many runs share a kernel.
_ROOMS, _SPARE_BYTES = (4096, 64), 2**18
# On a grid, a gradient has room for so many resets.
_MOST_RESETS = 10**6


class Arguments(NamedTuple):
    """The arrays of one member. What a run has no use for is None.

    Attributes:
        mu: The initial μ, or (q, p).
        x: The initial x.
        error: What rounding has left out of those, as one vector.
        t0: The time of step 0, or with error control that of the start.
        dt: The step. With error control there is `t1` in its place.
        first: The step to start from, and then the `last`.
        saves: The steps to save, in order.
        ts: The times to save at, in any order.
        args: The arrays of the user's functions.
        jumps: The times of the jumps that the user declared.
        timers: For each event its times, if it has any.
        seed: The two words from which the noise comes.
        timed: Whether the noise belongs to the time. That of format version 2 belongs to the
            number of the step, and is linear within it.
    """

    mu: Any
    x: Any
    error: Any
    t0: Any
    dt: Any
    t1: Any
    first: Any
    last: Any
    saves: Any
    ts: Any
    args: Any
    jumps: Any
    timers: tuple[Any, ...]
    tolerance: Tolerance | None
    memory: Memory
    seed: Any
    timed: Any


class Request(NamedTuple):
    """A checked call. For an ensemble, `axes` has a 0 for each array that has one of members."""

    program: Program
    given: Arguments
    axes: Arguments | None
    mesh: Any
    save_every: int | None


def prepare(system: System, states: Any, options: Options) -> Request:
    """Check a call on one state, or on an ensemble of them, and trace its functions."""
    members, dtype = len(states) if states.ndim == 2 else None, states.dtype
    past = options.past or Past()
    events = *watched(options.events, options.max_events, options.stop), *options.watched
    if not isinstance(options.backend, str) or options.backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {options.backend!r}.")
    method = timing.chosen_method(system, options, dtype)
    x_layout, x0, x_axis = inputs.checked_x(system, options.x0, members)
    rules, knots = tuple((x.name, _rule(x)) for x in events), options.is_controlled
    wanted = Wanted(system, method, dtype, x_layout, options.save_fn, rules, knots, options.lifted)
    time_type = past.time_type or inputs.widest_float()
    program, arrays, axes = bind(wanted, options.args, options.args_axis, members or 1, time_type)
    if not past.splits:
        program = replace(program, jumps=None)
    if program.misses_jumps and options.jumps is None and past.splits:
        warn(
            "A signal is read inside a loop, or at a time that is no linear function of t, so its "
            "jumps and knots are not known. That costs the run its order, and a pulse may be "
            "missed. Pass their times as jumps=."
        )
    times = timing.checked(options, program, members)
    if system._damping is not None and system.noise is None:  # A bath at T = 0 ignores its key.
        options = replace(options, key=None)
    seed = _seeds(program, options, members)
    given = Arguments(
        states,
        x0,
        past.error,
        args=tuple(arrays),
        timers=tuple(_timer_times(x, program.time_type, members) for x in events),
        memory=_memory(program, options, members),
        seed=seed,
        timed=None if seed is None else np.asarray(past.timed),
        saves=None,
        **times.arrays,
    )

    row_bytes = (members or 1) * _row_bytes(program, states)
    mesh = None if members is None else chosen_mesh(options.mesh, jax.tree.leaves(given))
    require_memory(row_bytes, times.rows, times.steps, mesh)
    is_new = not (options.past or options.lifted)
    method.check(system.algebra, inputs.concrete(states) if is_new else None)
    given = given._replace(saves=times.saves())

    listed = sum(x.name.startswith("events") for x in events)
    bar = Bar(members or 1) if options.progress else None
    program = replace(program, listed=listed, backend=options.backend, progress=bar)
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(given)):
        program = replace(program, plan=plan_for(program, given, times.most_steps))
    else:
        fitting = (room for room in _ROOMS if room * row_bytes <= _SPARE_BYTES)
        program = replace(program, rows=next(fitting, 0))
    mapped = None if members is None else _axes(given, x_axis, axes)
    return Request(program, given, mapped, mesh, options.save_every)


def plan_for(program: Program, given: Arguments, steps: int) -> Plan:
    """Where a gradient keeps its checkpoints, in a run of so many steps before any is split."""
    declared, problem = program.jumps, program.problem
    steps += sum(x.shape[-1] for x in (given.jumps, *given.timers) if x is not None)
    steps += 0 if declared is None else sum(x.size for x in declared.shapes)
    resets = given.tolerance is None and any(x.condition and x.reset for x in problem.events)
    segments = ceil_div(steps + resets * _MOST_RESETS, problem.segment())
    return Plan.for_segments(segments, is_certain=given.tolerance is None and not resets)


def _rule(watched: Watched) -> EventRule:
    event: Any = watched.event
    if isinstance(event, Timer):
        return EventRule(None, 0, event.reset, False, watched.capacity)  # type: ignore[arg-type]
    direction, stops = int(event.direction), bool(event.stop)
    return EventRule(event.condition, direction, event.reset, stops, watched.capacity)


def _timer_times(watched: Watched, dtype: np.dtype, members: int | None) -> Any:
    if not isinstance(watched.event, Timer):
        return None
    name = f"The times of {watched.name}"
    times = inputs.floats(watched.event.times, name, dtype)
    if not times.size:
        return np.full(1, np.nan, dtype)
    return inputs.checked_times(times if times.ndim else times[None], name, dtype, members)


def _memory(program: Program, options: Options, members: int | None) -> Memory:
    """What was brought along, or else NaN. In a resumed ensemble each member has its own."""
    past, dtype = options.past, program.dynamics.dtype
    each = () if past is None or members is None else (members,)
    invariants, events = program.dynamics.invariants, len(program.problem.events)
    blank = Memory(
        np.full(each, np.nan, program.time_type) if options.is_controlled else None,
        invariants and np.full((*each, 2, invariants.count), np.nan, dtype),
        np.full((*each, 3, events), np.nan, dtype) if events else None,
    )
    brought = Memory() if past is None else past.memory
    for name, new, old in zip(Memory._fields, blank, brought, strict=True):
        if old is not None and np.shape(old) != np.shape(new):
            what = "events" if name == "sides" else "system"
            raise ValueError(f"The run was made with other {what}. Pass the same again.")
    return Memory(*(new if old is None else old for new, old in zip(blank, brought, strict=True)))


def _row_bytes(program: Program, states: Any) -> int:
    """What one member needs for each row."""
    if program.problem.observe:
        return max(bytes_of(program.problem.observe.shapes), 1)
    return (states.shape[-1] + sum(program.dynamics.groups)) * states.dtype.itemsize


def _axes(given: Arguments, x_axis: int | None, args_axes: list[int | None]) -> Arguments:
    def axis(array: Any, rank: int) -> int | None:
        return 0 if np.ndim(array) > rank else None

    ranks = {"mu": 1, "error": 1, "t0": 0, "t1": 0, "ts": 1, "jumps": 1, "seed": 1}
    own = {name: axis(getattr(given, name), rank) for name, rank in ranks.items()}
    return Arguments(**dict.fromkeys(Arguments._fields) | own)._replace(  # type: ignore[arg-type]
        x=x_axis,
        args=tuple(args_axes),
        timers=tuple(axis(x, 1) for x in given.timers),
        memory=Memory(*map(axis, given.memory, (0, 2, 2))),
    )


def _seeds(program: Program, options: Options, members: int | None) -> Any:
    if not program.dynamics.channels:
        if options.key is not None:
            raise ValueError(
                "key was given, but this system has no noise. Leave it out, or add noise=."
            )
        return None
    if options.is_controlled:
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
    if key.shape:
        return jax.vmap(seed, (0, None))(key, 0)
    return jax.vmap(seed, (None, 0))(key, jnp.arange(members))
