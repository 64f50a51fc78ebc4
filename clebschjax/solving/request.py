"""From the arguments of a call to a `Program` and its `Arguments`."""

from dataclasses import dataclass, replace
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
from clebschjax.geometry.system import StateFunction
from clebschjax.methods.method import Restores
from clebschjax.solving import inputs, timing
from clebschjax.solving.events import Timer, Watched
from clebschjax.solving.program import Arguments, Program
from clebschjax.solving.progress import Bar
from clebschjax.solving.timing import Timing
from clebschjax.stepping.problem import EventRule
from clebschjax.stepping.reverse import Plan
from clebschjax.stepping.state import Memory
from clebschjax.tracing.binding import Functions, Wanted, bind
from clebschjax.transforms.choice import BACKENDS
from clebschjax.transforms.devices import chosen_mesh
from clebschjax.transforms.memory import bytes_of, require_memory

# A small output gets room for one of these numbers of rows, so that many runs share a kernel.
_ROOMS, _SPARE_BYTES = (4096, 64), 2**18
# On a grid, a gradient has room for so many resets.
_MOST_RESETS = 10**6


class Past(NamedTuple):
    """What a run that is resumed brings along, besides its state and its times.

    Attributes:
        error: What rounding has left out of the state.
        seed: That of each member's noise, and whether it is `timed`, as in `Arguments`.
        splits: Whether steps were split at the jumps of signals.
    """

    error: Any = None
    memory: Memory = Memory()
    seed: Any = None
    timed: Any = True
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
    events: tuple[Watched, ...] = ()
    backend: Any = "auto"
    progress: bool = False
    mesh: Any = None
    lifted: bool = False
    past: Past | None = None


class Request(NamedTuple):
    """A checked call. For an ensemble, `axes` has a 0 for each array that has one of members."""

    program: Program
    given: Arguments
    axes: Arguments | None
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
    rules = tuple((x.name, _rule(x)) for x in options.events)
    restores = Restores.NOTHING if options.lifted else method._restores(system.algebra)
    wanted = Wanted(
        system,
        dtype,
        x_layout,
        options.save_fn,
        rules,
        asked.is_controlled,
        restores,
        on_orbit=True,
    )
    functions, arrays, axes = bind(
        wanted, options.args, options.args_axis, members or 1, asked.dtype or inputs.widest_float()
    )
    if not past.splits:
        functions = replace(functions, jumps=None)
    if functions.misses_jumps and asked.jumps is None and past.splits:
        warn(
            "A signal is read inside a loop, or at a time that is no linear function of t, so its "
            "jumps and knots are not known. That costs the run its order, and a pulse may be "
            "missed. Pass their times as jumps=."
        )
    times = timing.checked(asked, functions, dtype, members)
    if system._damping is not None and system.noise is None:  # A bath at T = 0 ignores its key.
        options = replace(options, key=None)
    seed = _seeds(functions, options, members, times.tolerance is not None)
    given = Arguments(
        states,
        x0,
        past.error,
        args=tuple(arrays),
        timers=tuple(_timer_times(x, functions.time_type, members) for x in options.events),
        memory=_memory(functions, times, dtype, options.past, members),
        seed=seed,
        timed=None if seed is None else np.asarray(past.timed),
        saves=None,
        **times.arrays,
    )

    row_bytes = (members or 1) * _row_bytes(functions, states)
    mesh = None if members is None else chosen_mesh(options.mesh, jax.tree.leaves(given))
    require_memory(row_bytes, times.rows, times.steps, mesh)
    method.check(
        system.algebra, None if options.past or options.lifted else inputs.concrete(states)
    )
    given = given._replace(saves=times.saves())

    listed = sum(x.name.startswith("events") for x in options.events)
    bar = Bar(members or 1) if options.progress else None
    plan = Plan.for_segments(1)
    program = Program(
        functions, method, dtype, options.lifted, listed, options.backend, plan, 0, bar
    )
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(given)):
        program = replace(program, plan=plan_for(program, given, times.most_steps))
    else:
        fitting = (room for room in _ROOMS if room * row_bytes <= _SPARE_BYTES)
        program = replace(program, rows=next(fitting, 0))
    return Request(program, given, None if members is None else _axes(given, x_axis, axes), mesh)


def plan_for(program: Program, given: Arguments, steps: int) -> Plan:
    """Where a gradient keeps its checkpoints, in a run of so many steps before any is split."""
    declared, problem = program.functions.jumps, program.problem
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


def _memory(
    functions: Functions,
    times: timing.Times,
    dtype: np.dtype,
    past: Past | None,
    members: int | None,
) -> Memory:
    """What was brought along, or else NaN. In a resumed ensemble each member has its own."""
    each = () if past is None or members is None else (members,)
    invariants, events = functions.dynamics.invariants, len(functions.events)
    blank = Memory(
        times.tolerance and np.full(each, np.nan, times.t0.dtype),
        invariants and np.full((*each, 2, invariants.count), np.nan, dtype),
        np.full((*each, 3, events), np.nan, dtype) if events else None,
    )
    brought = Memory() if past is None else past.memory
    for name, new, old in zip(Memory._fields, blank, brought, strict=True):
        if old is not None and np.shape(old) != np.shape(new):
            what = "events" if name == "sides" else "system"
            raise ValueError(f"The run was made with other {what}. Pass the same again.")
    return Memory(*(new if old is None else old for new, old in zip(blank, brought, strict=True)))


def _row_bytes(functions: Functions, states: Any) -> int:
    """What one member needs for each row."""
    if functions.observe:
        return max(bytes_of(functions.observe.shapes), 1)
    return (states.shape[-1] + sum(functions.dynamics.groups)) * states.dtype.itemsize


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
