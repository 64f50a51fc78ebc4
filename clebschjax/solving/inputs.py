"""Checking the arguments of a run, before anything is compiled or allocated."""

from functools import lru_cache
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from clebschjax._arrays import integer, real_array, require_finite, vector
from clebschjax._warnings import warn
from clebschjax.geometry.system import LiePoissonSystem, StateFunction, require_state_function
from clebschjax.methods.method import Method
from clebschjax.solving.binding import Setup

MAX_STEPS = 2 * 10**9


def checked_setup(system: Any, method: Any, save_fn: StateFunction | None) -> Setup:
    if not isinstance(system, LiePoissonSystem):
        remedy = "Call the class." if isinstance(system, type) else "See cj.LiePoissonSystem."
        raise TypeError(f"system must be a LiePoissonSystem, got {system!r}. {remedy}")
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance such as cj.Auto(order=4), cj.Clebsch(), cj.Isospectral(), "
            f"cj.Coadjoint() or cj.RK4(), got {method!r}."
        )
    if save_fn is not None:
        require_state_function(save_fn, "save_fn")
    return Setup(system, method.resolve(system.algebra), save_fn)


def concrete(array: Array | np.ndarray) -> np.ndarray | None:
    """The value of an array, unless it is traced or lies in part with another process."""
    known = not isinstance(array, Tracer) and getattr(array, "is_fully_addressable", True)
    return np.asarray(array) if known else None


def checked_state(value: Any, dim: int, name: str) -> Array:
    """One state, with shape (dim,)."""
    state = real_array(value, name)
    if state.ndim == 2 and state.shape[1] == dim:
        raise ValueError(
            f"{name} must be one state of shape ({dim},), got shape {state.shape}. "
            "Use solve_ensemble for many."
        )
    return _usable(vector(state, dim, name), value, name)


def checked_ensemble(value: Any, dim: int) -> Array:
    """Many states, with shape (members, dim)."""
    states = real_array(value, "mu0s")
    if states.ndim != 2 or states.shape[1] != dim or not states.size:
        remedy = "Give one row for each member."
        if states.shape == (dim,):
            remedy = "Use solve for one state."
        elif states.ndim == 2 and len(states) == dim:
            remedy = "It looks transposed: pass mu0s.T."
        raise ValueError(f"mu0s must have shape (members, {dim}), got {states.shape}. {remedy}")
    return _usable(states, value, "mu0s")


def _usable(states: Array, given: Any, name: str) -> Array:
    if states.dtype.itemsize < 4:
        raise TypeError(f"{name} must be float32 or float64, got {states.dtype}. Convert it.")
    if (value := concrete(states)) is not None:
        require_finite(value, name)
    if (
        jax.dtypes.canonicalize_dtype(float) == np.float32
        and getattr(given, "dtype", None) != np.float32
    ):
        _warn_of_float32()
    return states.astype(states.dtype) if jax.typeof(states).weak_type else states


@lru_cache(maxsize=1)
def _warn_of_float32() -> None:
    warn(
        "JAX's 64-bit mode is off, so this runs in float32 and Casimirs hold to about 1e-6, not "
        "1e-15. Turn it on with jax.config.update('jax_enable_x64', True) before making any "
        "array, or pass a float32 state if you mean it."
    )


def checked_times(t0: Any, dt: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """t0 and dt as scalars. Plain numbers stay in NumPy, whose operations start far sooner."""
    times = []
    for name, value in {"t0": t0, "dt": dt}.items():
        with np.errstate(over="ignore"):
            time = (
                np.asarray(value, dtype)
                if isinstance(value, Real)
                else jnp.asarray(real_array(value, name), dtype)
            )
        if time.shape != ():
            raise ValueError(
                f"{name} must be a scalar, got shape {time.shape}. To vary it, jax.vmap the call."
            )
        if (known := concrete(time)) is not None and not np.isfinite(known):
            raise ValueError(f"{name} must be finite in {dtype}, got {value}.")
        times.append(time)
    if concrete(times[1]) == 0:
        raise ValueError(f"dt must not be zero in {dtype}, got {dt}. It may be negative.")
    return times[0], times[1]


def checked_steps(steps: Any, taken: int = 0) -> int:
    count = static_integer(steps, "steps")
    if taken + count > MAX_STEPS:
        raise ValueError(
            f"A run is limited to {MAX_STEPS} steps, got {taken + count}. "
            "Take longer steps of a higher order, or start a new run from the last state."
        )
    return count


def static_integer(value: Any, name: str) -> int:
    if isinstance(value, Tracer):
        raise TypeError(
            f"{name} must be a Python integer, got a traced value. Make it static under jit."
        )
    return integer(value, name, minimum=1)
