"""How far the invariants of a system moved along a run or over an ensemble."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax.core.arrays import vector
from clebschjax.geometry.canonization import canonize
from clebschjax.geometry.coupled import CoupledSystem, System, with_x
from clebschjax.geometry.system import LiePoissonSystem, StateFunction

# An invariant starts at zero if this many roundings of the state can move it as far as its value.
# Fewer would divide by round-off, and far more would report a small invariant's error as absolute.
_ROUNDINGS, _PROBES = 64, 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DriftReport:
    """The error of each invariant at each saved time. Printing it gives a table.

    The shapes are for one run. An ensemble has a leading axis of members on all, but for times that
    the members share.

    Attributes:
        ts: the saved times, (saves,).
        errors: by name, |f(t) − f(0)| / |f(0)|, of shape (saves,), and NaN where no state was
            saved. For an invariant with several values |·| is the largest of them.
        absolute: by name, whether f(0) is zero to round-off, so that the error is |f(t) − f(0)|.
        failed: whether the run failed. One that stopped at its event did not.
        at_event: by name, the error at the event of a run with `stop`, or NaN if it met none.
    """

    ts: np.ndarray
    errors: Mapping[str, np.ndarray]
    absolute: Mapping[str, np.ndarray]
    failed: np.ndarray
    at_event: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def largest(self) -> dict[str, float]:
        """By name, the largest error of any member at any time before its failure."""
        return {name: _largest(self._with_event(name)) for name in self.errors}

    def __repr__(self) -> str:
        rows = [("invariant", "largest error", "final error", "kind"), *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.failed.any():
            members = f"{self.failed.sum()} of {self.failed.size} members"
            who = members if self.failed.ndim else "The run"
            lines.append(f"{who} failed. The errors are those before the failure.")
        return "\n".join(lines)

    def _with_event(self, name: str) -> np.ndarray:
        event = [self.at_event[name][..., None]] if self.at_event else []
        return np.concatenate([self.errors[name], *event], axis=-1)

    def _rows(self) -> Iterator[tuple[str, str, str, str]]:
        for name, absolute in self.absolute.items():
            errors = self._with_event(name)
            last = -1 - np.isnan(errors[..., ::-1]).argmin(axis=-1, keepdims=True)
            ends = np.where(self.failed, np.nan, np.take_along_axis(errors, last, -1)[..., 0])
            for kind, members in ("relative", ~absolute), ("absolute (starts at 0)", absolute):
                if members.any():
                    share = "" if members.all() else f", {members.sum()} of {members.size} members"
                    largest, final = _largest(errors[members]), _largest(ends[members])
                    yield name, f"{largest:.1e}", f"{final:.1e}", kind + share


def drift(
    system: System,
    solution: Any,
    args: Any = None,
    args_axis: Any = None,
    *,
    invariants: Mapping[str, StateFunction] | None = None,
) -> DriftReport:
    """Measure how far the energy, the Casimirs and other invariants move from their first values.

    Errors are relative, except for an invariant that starts at zero or at round-off for the scale
    of the state. The components J0, J1, … of the momentum map are included when the solution
    has `q` and `p`, and so are the system's own `invariants`, such as the momentum in space of one
    with an attitude. The energy is included even if a force, noise, x or the time changes it.

    Args:
        system: the system that was solved.
        solution: what `solve`, `solve_ensemble` or `solve_canonical` returned.
        args: the `args` of the run.
        args_axis: the `args_axis` of the run, for an ensemble.
        invariants: further functions f(t, mu, args) to report, by name. Those of a coupled system
            take (t, mu, x, args).

    Example:
        >>> body = cj.systems.RigidBody()
        >>> solution = cj.solve(body, body.example_state, dt=0.1, steps=100)
        >>> cj.drift(body, solution).largest["|mu|^2"] < 1e-13
        True
    """
    ts, mu, x = _saved(system, solution)
    if mu.ndim == 2 and args_axis is not None:
        raise ValueError(f"args_axis={args_axis} is for ensembles, but this is a single run.")
    functions = _named_functions(system, invariants or {})

    def of_state(t: jax.Array, state: Any, args: Any) -> list[Any]:
        return [function(t, *state, args) for function in functions.values()]

    saves, event = mu.shape[-2], getattr(solution, "event", None)
    rows = np.broadcast_to(ts, mu.shape[:-1]), (mu, x)
    if event is not None:
        axis, last = mu.ndim - 2, (event.t, (event.mu, None if x is None else event.x))
        rows = jax.tree.map(lambda a, b: np.append(a, np.expand_dims(b, axis), axis), rows, last)
    measured = dict(zip(functions, _measure(of_state, *rows, args, args_axis), strict=True))
    if getattr(solution, "q", None) is not None and isinstance(system, LiePoissonSystem):
        canonical = canonize(system)

        def of_lift(t: jax.Array, z: jax.Array, args: Any) -> list[Any]:
            return list(canonical.invariants(*jnp.split(z, 2)))

        z = np.concatenate([solution.q, solution.p], axis=-1)
        lifted = _measure(of_lift, rows[0], z, None, None)
        measured |= {f"J{index}": result for index, result in enumerate(lifted)}
    success = getattr(solution, "success", np.isfinite(mu).all(axis=(-2, -1)))
    return DriftReport(
        ts=ts,
        errors={name: errors[..., :saves] for name, (errors, _) in measured.items()},
        absolute={name: absolute for name, (_, absolute) in measured.items()},
        failed=np.asarray(~np.asarray(success)),
        at_event={name: errors[..., -1] for name, (errors, _) in measured.items() if event},
    )


def _saved(system: System, solution: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return the times, μ and x of a solution, checked against the system."""
    if solution.mu is None:
        raise ValueError("The solution holds no states. Solve without save_fn to measure drift.")
    mu = np.asarray(vector(solution.mu, system.algebra.dim, "solution.mu", batched=True))
    ts = np.asarray(solution.ts)
    if mu.ndim not in (2, 3) or ts.shape not in (mu.shape[:-1], mu.shape[-2:-1]) or not mu.size:
        raise ValueError(
            "solution.mu must have shape (saves, n) or (members, saves, n), with one time in "
            f"solution.ts for each save, but their shapes are {mu.shape} and {ts.shape}."
        )
    if not isinstance(system, CoupledSystem):
        return ts, mu, None
    if getattr(solution, "x", None) is None:
        raise ValueError("The system is coupled, but the solution has no x. Pass the one solved.")
    return ts, mu, solution.x


def _named_functions(
    system: System, invariants: Mapping[str, StateFunction]
) -> dict[str, StateFunction]:
    """Return the functions to report, as ones of (t, mu, x, args)."""

    def of_mu_alone(casimir: Callable[[jax.Array], Any]) -> StateFunction:
        return lambda t, mu, x, args: casimir(mu)

    if not isinstance(invariants, Mapping):
        raise TypeError(f"invariants must be a dict of functions by name, got {invariants!r}.")
    functions = {"energy": with_x(system, system.energy, "energy")}
    functions |= {name: of_mu_alone(casimir) for name, casimir in system.casimirs.items()}
    for name, function in {**getattr(system, "invariants", {}), **invariants}.items():
        if name in functions:
            raise ValueError(f"The report already has an invariant {name!r}. Use another name.")
        functions[name] = with_x(system, function, f"invariants[{name!r}]")
    return functions


def _measure(
    function: StateFunction, ts: np.ndarray, states: Any, args: Any, args_axis: Any
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return for each output of `function` its errors, and whether they are absolute."""

    def member(ts: jax.Array, states: Any, args: Any) -> list[tuple[jax.Array, jax.Array]]:
        finite = [jnp.isfinite(x).reshape(len(ts), -1) for x in jax.tree.leaves(states)]
        alive = jnp.hstack(finite).all(axis=1)
        first = jnp.argmax(alive)
        times = jnp.concatenate([ts, jnp.full(_PROBES, ts[first])])
        points = jax.tree.map(lambda x: jnp.concatenate([x, _rounded(x, first)]), states)
        values = jax.vmap(lambda t, state: function(t, state, args))(times, points)
        return [_errors(value, alive, first) for value in values]

    def run(ts: jax.Array, states: Any) -> list[tuple[jax.Array, jax.Array]]:
        return (member if ts.ndim == 1 else jax.vmap(member, (0, 0, args_axis)))(ts, states, args)

    return jax.device_get(jax.jit(run)(ts, states))


def _rounded(rows: jax.Array, first: jax.Array) -> jax.Array:
    """Return copies of the first row, moved by what round-off could do to each component."""
    # Each component has a scale of its own, as their units may differ. One that starts near zero
    # shows its scale later in the run, but growth past the whole first state does not count.
    scales = jnp.minimum(jnp.nanmax(jnp.abs(rows), axis=0), jnp.abs(rows[first]).max())
    directions = np.random.default_rng(0).uniform(-1, 1, (_PROBES, *rows.shape[1:]))
    roundings = (_ROUNDINGS * jnp.finfo(scales.dtype).eps * directions).astype(scales.dtype)
    return rows[first][None] + (roundings * scales[None]).astype(rows.dtype)


def _errors(values: jax.Array, alive: jax.Array, first: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Turn the values along a run, followed by those at its rounded starts, into errors."""
    values = values.reshape(len(values), -1)
    size = jnp.abs(values[first]).max()
    changes, noise = jnp.split(jnp.abs(values - values[first][None]).max(axis=1), [len(alive)])
    absolute = size <= jnp.nanmax(noise, initial=0)
    errors = changes / jnp.where(absolute, 1, size)
    # An invariant that is NaN at a sound state must not pass for a failure, which maxima skip.
    return jnp.where(alive, jnp.where(jnp.isnan(errors), jnp.inf, errors), jnp.nan), absolute


def _largest(errors: np.ndarray) -> float:
    """Return the largest number, or NaN if there is none."""
    return float(np.fmax.reduce(errors, axis=None))
