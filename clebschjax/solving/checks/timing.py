"""Checking the times of a call: a grid, or an end and a tolerance, and where to save."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from clebschjax.core.warnings import warn
from clebschjax.geometry.coupled import System
from clebschjax.methods.auto import Auto
from clebschjax.methods.conservative import Conservative
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.method import Method
from clebschjax.methods.stepper import Tolerance
from clebschjax.solving import sampling
from clebschjax.solving.checks import inputs
from clebschjax.solving.checks.inputs import concrete
from clebschjax.solving.options import Options, Past
from clebschjax.tracing.program import Program

# A run that cannot end fails after this many steps, and can be resumed with more.
DEFAULT_MAX_STEPS = 10**6
# By the size of a float: the default order with error control, and the default rtol.
_ORDERS, _RTOLS = {8: 10, 4: 6}, {8: 1e-8, 4: 1e-5}
# A time that is off by more than this fraction of a step gets a warning.
_BLUR = 1 / 64


class Times(NamedTuple):
    """Checked times.

    Attributes:
        arrays: Those of the `Arguments`, by name.
        rows: How many rows are saved.
        steps: How many steps those are spread over, if they are every so many.
        most_steps: A bound on the steps that are tried, before any is split.
        saving: On a grid, the arguments of `saved_steps`.
    """

    arrays: dict[str, Any]
    rows: int
    steps: int | None
    most_steps: int
    saving: tuple[int, int, int | None] | None

    def saves(self) -> np.ndarray | None:
        """The steps to save, or with `ts` the first and the last. There may be very many."""
        return self.saving and sampling.saved_steps(*self.saving)


def chosen_method(system: System, asked: Options, dtype: np.dtype) -> Method:
    """The method that runs."""
    method, controlled = asked.method, asked.is_controlled
    if method is None and controlled:
        kind = Conservative if Conservative.is_exact_on(system.algebra) else Auto
        method = kind(_ORDERS[dtype.itemsize])
    method = Auto(order=4) if method is None else method
    inputs.require_method(method)
    if controlled and not method._estimates_error:
        raise ValueError(
            f"Error control needs a Gauss method or cj.Projected, and {method} has no estimate of "
            "its error. Give it dt and steps, or leave the method out."
        )
    return method.resolve(system.algebra)


def checked(asked: Options, program: Program, members: int | None) -> Times:
    kind, dtype, past = program.time_type, program.dynamics.dtype, asked.past or Past()
    if (every := asked.save_every) is not None:
        every = inputs.static_integer(every, "save_every")
    if asked.ts is not None and every != 1:
        raise ValueError(f"Give ts or save_every, got both (save_every={every}). Drop one.")
    arrays: dict[str, Any] = dict.fromkeys(["dt", "t1", "ts", "jumps", "tolerance"])
    arrays["first"] = np.int32(past.first)
    if asked.ts is not None:
        arrays["ts"] = inputs.checked_times(asked.ts, "ts", kind, members)
    if asked.jumps is not None and np.size(jumps := inputs.floats(asked.jumps, "jumps")):
        jumps = jumps if jumps.ndim else jumps[None]
        arrays["jumps"] = inputs.checked_times(jumps, "jumps", kind, members)
    rows = None if asked.ts is None else arrays["ts"].shape[-1]
    if asked.is_controlled:
        if every not in (1, None):
            raise ValueError(
                f"With error control the steps are not known beforehand, so save_every={every} has "
                "no meaning. Give the times to save at as ts."
            )
        each = [] if members is None else [(members,)]
        t0 = inputs.checked_number(asked.t0, "t0", kind, *each)
        t1 = inputs.checked_number(asked.t1, "t1", kind, *each)
        tolerance = _tolerance(asked, program, dtype)
        arrays |= {"t0": t0, "t1": t1, "last": np.int32(1), "tolerance": tolerance}
        _require_within(arrays["ts"], t0, t1, "Raise t1")
        if not program.dynamics.autonomous:
            require_resolved_run(t0, t1, tolerance)
        return Times(arrays, rows or 2, None, int(tolerance.max_steps) + 1, None)

    t0, dt = (inputs.checked_number(getattr(asked, name), name, kind) for name in ("t0", "dt"))
    last = past.begin + inputs.checked_steps(asked.steps, past.begin)
    arrays |= {"t0": t0, "dt": dt, "last": np.int32(last)}
    if (step := concrete(dt)) is not None:
        if step.astype(dtype) == 0:
            raise ValueError(f"dt must not be zero in {dtype}, got {asked.dt}. It may be negative.")
        if (start := concrete(t0)) is not None:
            _require_within(
                arrays["ts"], start + past.begin * step, start + last * step, "Take more steps"
            )
            if not program.dynamics.autonomous:
                _require_resolved(start, step, last, 0)
    saving = past.begin, last, every if rows is None else None
    steps = last - past.begin if rows is None else None
    return Times(arrays, rows or sampling.count_saves(*saving), steps, last - past.first, saving)


def _tolerance(asked: Options, program: Program, dtype: np.dtype) -> Tolerance:
    rtol = _RTOLS[dtype.itemsize] if asked.rtol is None else asked.rtol
    rtol = inputs.checked_number(rtol, "rtol", dtype)
    dynamics, atol = program.dynamics, None
    if asked.atol is not None:
        shapes = {(dynamics.algebra.dim,), (dynamics.size,)}
        atol = inputs.checked_number(asked.atol, "atol", dtype, *shapes)
        if (known := concrete(atol)) is not None and (known < 0).any():
            raise ValueError(f"atol must not be negative, got {asked.atol}.")
        if atol.ndim:
            atol = (jnp if known is None else np).pad(atol, (0, dynamics.size - len(atol)))
    if (known := concrete(rtol)) is not None:
        if not (0 < known < 1 or (known == 0 and atol is not None)):
            raise ValueError(f"rtol must lie between 0 and 1, got {asked.rtol}. Try 1e-8.")
        if known < 4 * np.finfo(dtype).eps and atol is None:
            warn(f"rtol={asked.rtol} is beyond {dtype}, so the error will be that of round-off.")
    most = DEFAULT_MAX_STEPS if asked.max_steps is None else asked.max_steps
    most = np.int32(inputs.checked_steps(most, name="max_steps"))
    return Tolerance(rtol, atol, most, _longest_step(asked.max_dt, program.time_type))


def _longest_step(value: Any, dtype: np.dtype) -> Any:
    if value is None:
        return None
    unbounded = isinstance(value, float) and value == np.inf
    max_dt = inputs.checked_number(np.finfo(dtype).max if unbounded else value, "max_dt", dtype)
    if (known := concrete(max_dt)) is not None and not known > 0:
        raise ValueError(f"max_dt must be positive, also in a run that goes backward, got {value}.")
    return max_dt


def bounded(tolerance: Tolerance | None, dynamics: Dynamics, t0: Any, t1: Any) -> Tolerance | None:
    """It has a longest step by default wherever a pulse could come, by the time or by x."""
    if tolerance is None or tolerance.max_dt is not None:
        return tolerance
    if dynamics.autonomous and not dynamics.groups:
        return tolerance
    return tolerance._replace(max_dt=sampling.longest_step(t0, t1))


def _require_within(ts: Any, start: Any, end: Any, remedy: str) -> None:
    """NaN pads the rows of an ensemble, and is otherwise refused."""
    if ts is None or any(concrete(x) is None for x in (ts, start, end)):
        return
    start, end = (np.asarray(x)[..., None] for x in (start, end))
    outside = ~sampling.is_within(np.asarray(ts), start, end) & ~(np.isnan(ts) & (ts.ndim == 2))
    if outside.any():
        place = np.unravel_index(np.argmax(outside), outside.shape)
        start, end, time = (float(x[place]) for x in np.broadcast_arrays(start, end, ts))
        digits = 6
        while digits < 17 and f"{time:.{digits}g}" in (f"{start:.{digits}g}", f"{end:.{digits}g}"):
            digits += 1
        whose = f" for member {place[0]}" if outside.ndim == 2 else ""
        raise ValueError(
            f"ts must lie within the run, from {start:.{digits}g} to {end:.{digits}g}, got "
            f"{time:.{digits}g}{whose}. {remedy}, or leave that time out."
        )


def require_resolved_run(t0: Any, t1: Any, tolerance: Tolerance, steps: Any = None) -> None:
    """Check a run with error control by its longest step, or once it is over by its mean step."""
    known: Any = [concrete(x) for x in (t0, t1, tolerance.rtol, tolerance.max_dt, steps)]
    if any(x is None for x in known):
        return
    t0, t1, rtol = known[:3]
    longest = sampling.longest_step(t0, t1)
    if tolerance.max_dt is not None:
        longest = np.minimum(tolerance.max_dt, abs(t1 - t0))

    def worst(dt: np.ndarray) -> tuple[Any, ...]:
        start, span, dt = map(np.ravel, np.broadcast_arrays(t0, abs(t1 - t0), dt))
        k = np.argmax(np.where(dt > 0, (abs(start) + span) / np.where(dt > 0, dt, 1), 0))
        return start[k], dt[k], span[k] / (dt[k] or 1), rtol

    if steps is None:
        _require_resolved(*worst(longest))
    elif not _is_blurred(*worst(longest)):
        mean = (abs(t1 - t0) / np.maximum(known[-1], 1)).astype(t0.dtype)
        _warn_of_rounding(*worst(mean))


def _is_blurred(t0: Any, dt: Any, last: Any, rtol: Any) -> bool:
    """Whether the times are too coarse for a step, or their distance from zero for a tolerance.

    A share of a step that is under a hundred times the tolerance is lost among a run's own errors.
    """
    by_distance = rtol > 0 and sampling.time_rounding(t0, dt, 0) > 100 * rtol * abs(dt)
    return dt != 0 and (by_distance or sampling.time_rounding(t0, dt, last) > _BLUR * abs(dt))


def _require_resolved(t0: Any, dt: Any, last: Any, rtol: Any) -> None:
    if dt != 0 and sampling.time_rounding(t0, dt, last) >= abs(dt):
        raise ValueError(_rounding_message(t0, dt, last))
    _warn_of_rounding(t0, dt, last, rtol)


def _warn_of_rounding(t0: Any, dt: Any, last: Any, rtol: Any) -> None:
    if _is_blurred(t0, dt, last, rtol):
        warn(_rounding_message(t0, dt, last))


def _rounding_message(t0: Any, dt: Any, last: Any) -> str:
    rounding = sampling.time_rounding(t0, dt, last)
    remedy = ", or turn on JAX's 64-bit mode" if inputs.widest_float() == np.float32 else ""
    return (
        f"In {dt.dtype} the times of this run are rounded by up to {rounding:.2g}, against a "
        f"step of {dt:g}, and the system reads them. Count the time from nearer it{remedy}."
    )
