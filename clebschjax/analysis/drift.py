"""How far the invariants of a system moved along a run or over an ensemble."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax._arrays import vector
from clebschjax.geometry.canonization import canonize
from clebschjax.geometry.system import LiePoissonSystem, StateFunction, require_state_function

# An invariant starts at zero if this many roundings of the state can move it as far as its value.
_ROUNDINGS = 64
_PROBES = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DriftReport:
    """The error of each invariant at each saved time. Printing it gives a table.

    The shapes are for one run. An ensemble has a leading axis of members on all but `ts`.

    Attributes:
        ts: the saved times, (saves,).
        errors: by name, |f(t) − f(0)| / |f(0)|, of shape (saves,), and NaN after a failure. For an
            invariant with several values |·| is the largest of them.
        absolute: by name, whether f(0) is zero to round-off, so that the error is |f(t) − f(0)|.
        failed: whether the run failed.
    """

    ts: np.ndarray
    errors: Mapping[str, np.ndarray]
    absolute: Mapping[str, np.ndarray]
    failed: np.ndarray

    @property
    def largest(self) -> dict[str, float]:
        """By name, the largest error of any member at any time before its failure."""
        return {name: _largest(errors) for name, errors in self.errors.items()}

    def __repr__(self) -> str:
        rows = [("invariant", "largest error", "final error", "kind"), *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.failed.any():
            who = (
                f"{self.failed.sum()} of {self.failed.size} members"
                if self.failed.ndim
                else "The run"
            )
            lines.append(f"{who} failed. The errors are those before the failure.")
        return "\n".join(lines)

    def _rows(self) -> Iterator[tuple[str, str, str, str]]:
        for name, errors in self.errors.items():
            absolute = self.absolute[name]
            for kind, members in ("relative", ~absolute), ("absolute (starts at 0)", absolute):
                if members.any():
                    share = "" if members.all() else f", {members.sum()} of {members.size} members"
                    largest, final = _largest(errors[members]), _largest(errors[members][:, -1])
                    yield name, f"{largest:.1e}", f"{final:.1e}", kind + share


def drift(
    system: LiePoissonSystem,
    solution: Any,
    args: Any = None,
    args_axis: Any = None,
    *,
    invariants: Mapping[str, StateFunction] | None = None,
) -> DriftReport:
    """Measure how far the energy, the Casimirs and other invariants move from their first values.

    Errors are relative, except for an invariant that starts at zero or at round-off for the scale
    of the state. The components J0, J1, … of the momentum map are included when the solution
    has `q` and `p`. The energy is included even if a force or a dependence on time changes it.

    Args:
        system: the system that was solved.
        solution: what `solve`, `solve_ensemble` or `solve_canonical` returned.
        args: the `args` of the run.
        args_axis: the `args_axis` of the run, for an ensemble.
        invariants: further functions f(t, mu, args) to report, by name.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> solution = cj.solve(body, body.example_state, dt=0.1, steps=100)
        >>> cj.drift(body, solution).largest["|mu|^2"] < 1e-13
        True
    """
    mu = np.asarray(vector(solution.mu, system.algebra.dim, "solution.mu", batched=True))
    ts = np.asarray(solution.ts)
    if mu.ndim not in (2, 3) or ts.shape not in (mu.shape[:-1], mu.shape[-2:-1]) or not mu.size:
        raise ValueError(
            "solution.mu must have shape (saves, n) or (members, saves, n), with one time in "
            f"solution.ts for each save, but their shapes are {mu.shape} and {ts.shape}."
        )
    if mu.ndim == 2 and args_axis is not None:
        raise ValueError(f"args_axis={args_axis} is for ensembles, but this is a single run.")
    functions = _named_functions(system, invariants or {})

    def of_state(t: jax.Array, mu: jax.Array, args: Any) -> list[Any]:
        return [function(t, mu, args) for function in functions.values()]

    measured = dict(zip(functions, _measure(of_state, ts, mu, args, args_axis), strict=True))
    if getattr(solution, "q", None) is not None:
        canonical = canonize(system)

        def of_lift(t: jax.Array, z: jax.Array, args: Any) -> list[Any]:
            return list(canonical.invariants(*jnp.split(z, 2)))

        lifted = _measure(
            of_lift, ts, np.concatenate([solution.q, solution.p], axis=-1), None, None
        )
        measured |= {f"J{index}": result for index, result in enumerate(lifted)}
    return DriftReport(
        ts=ts,
        errors={name: errors for name, (errors, _) in measured.items()},
        absolute={name: absolute for name, (_, absolute) in measured.items()},
        failed=np.asarray(~np.isfinite(mu).all(axis=(-2, -1))),
    )


def _named_functions(
    system: LiePoissonSystem, invariants: Mapping[str, StateFunction]
) -> dict[str, StateFunction]:
    def of_state_alone(casimir: Callable[[jax.Array], Any]) -> StateFunction:
        return lambda t, mu, args: casimir(mu)

    functions: dict[str, StateFunction] = {"energy": system.energy}
    functions |= {name: of_state_alone(casimir) for name, casimir in system.casimirs.items()}
    if not isinstance(invariants, Mapping):
        raise TypeError(f"invariants must be a dict of functions by name, got {invariants!r}.")
    for name, function in invariants.items():
        require_state_function(function, f"invariants[{name!r}]")
        if name in functions:
            raise ValueError(f"The report already has an invariant {name!r}. Use another name.")
    return functions | dict(invariants)


def _measure(
    function: StateFunction, ts: np.ndarray, states: np.ndarray, args: Any, args_axis: Any
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return for each output of `function` its errors, and whether they are absolute."""

    def member(ts: jax.Array, states: jax.Array, args: Any) -> list[tuple[jax.Array, jax.Array]]:
        times = jnp.concatenate([ts, jnp.full(_PROBES, ts[0])])
        points = jnp.concatenate([states, _rounded_starts(states)])
        values = jax.vmap(lambda t, state: function(t, state, args))(times, points)
        return [_errors(value, jnp.isfinite(states).all(axis=1)) for value in values]

    def run(ts: jax.Array, states: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        mapped = member if states.ndim == 2 else jax.vmap(member, (0, 0, args_axis))
        return mapped(jnp.broadcast_to(ts, states.shape[:-1]), states, args)

    return jax.device_get(jax.jit(run)(ts, states))


def _rounded_starts(states: jax.Array) -> jax.Array:
    """Return copies of the first state, moved by what round-off could do to each component."""
    # Each component has a scale of its own, as their units may differ. One that starts near zero
    # shows its scale later in the run, but growth past the whole first state does not count.
    scales = jnp.minimum(jnp.nanmax(jnp.abs(states), axis=0), jnp.abs(states[0]).max())
    directions = np.random.default_rng(0).uniform(-1, 1, (_PROBES, states.shape[1]))
    roundings = (_ROUNDINGS * jnp.finfo(states.dtype).eps * directions).astype(states.dtype)
    return states[0] + roundings * scales


def _errors(values: jax.Array, alive: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Turn the values along a run, followed by those at its rounded starts, into errors."""
    values = values.reshape(len(values), -1)
    size = jnp.abs(values[0]).max()
    changes, noise = jnp.split(jnp.abs(values - values[0]).max(axis=1), [len(alive)])
    absolute = size <= jnp.nanmax(noise, initial=0)
    errors = changes / jnp.where(absolute, 1, size)
    # An invariant that is NaN at a sound state must not pass for a failure, which maxima skip.
    return jnp.where(alive, jnp.where(jnp.isnan(errors), jnp.inf, errors), jnp.nan), absolute


def _largest(errors: np.ndarray) -> float:
    """Return the largest number, or NaN if there is none."""
    return float(np.fmax.reduce(errors, axis=None))
