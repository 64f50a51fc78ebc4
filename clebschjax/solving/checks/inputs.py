"""Checking single arguments of a run, before anything is compiled or allocated.

What is not an array of JAX stays in NumPy, whose operations start far sooner.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.core.arrays import integer, real_array, require_finite
from clebschjax.core.unstable import Tracer
from clebschjax.core.warnings import warn
from clebschjax.geometry.coupled import CoupledSystem, System
from clebschjax.geometry.coupled import require_system as require_system
from clebschjax.methods.method import METHODS, Method
from clebschjax.tracing.arguments import XLayout, strongly

# Steps are counted in int32.
MAX_STEPS = 2 * 10**9


def require_method(method: Any) -> None:
    if not isinstance(method, Method):
        known = ", ".join(f"cj.{name}()" for name in METHODS)
        raise TypeError(f"method must be an instance such as {known}, got {method!r}.")


def concrete(array: Any) -> np.ndarray | None:
    """The value of an array, unless it is traced or lies in part with another process."""
    known = not isinstance(array, Tracer) and getattr(array, "is_fully_addressable", True)
    return np.asarray(array) if known else None


def floats(value: Any, name: str, dtype: Any = None) -> Any:
    """A real array in a given type, or else in the floating type that JAX would give it."""
    try:
        plain = None if isinstance(value, Array) else np.asarray(value)
    except (TypeError, ValueError):
        plain = None
    array = plain if plain is not None and plain.dtype.kind in "biuf" else real_array(value, name)
    kind = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float
    with np.errstate(over="ignore"):
        return strongly(array, jax.dtypes.canonicalize_dtype(kind if dtype is None else dtype))


def checked_state(value: Any, dim: int, name: str) -> Any:
    """One state, with shape (dim,)."""
    state = floats(value, name)
    if state.shape != (dim,):
        remedy = " Use solve_ensemble for many." if state.shape[1:] == (dim,) else ""
        raise ValueError(
            f"{name} must be one state of shape ({dim},), with an entry for each dimension of the "
            f"algebra, got shape {state.shape}.{remedy}"
        )
    return _usable(state, value, name)


def checked_ensemble(value: Any, dim: int) -> Any:
    """Many states, with shape (members, dim)."""
    states = floats(value, "mu0s")
    if states.ndim != 2 or states.shape[1] != dim or not states.size:
        remedy = "Give one row for each member."
        if states.shape == (dim,):
            remedy = "Use solve for one state."
        elif states.ndim == 2 and len(states) == dim:
            remedy = "It looks transposed: pass mu0s.T."
        raise ValueError(f"mu0s must have shape (members, {dim}), got {states.shape}. {remedy}")
    return _usable(states, value, "mu0s")


def _usable(states: Any, given: Any, name: str) -> Any:
    if states.dtype.itemsize < 4:
        raise TypeError(f"{name} must be float32 or float64, got {states.dtype}. Convert it.")
    if (value := concrete(states)) is not None:
        require_finite(value, name)
    if widest_float() == np.float32 and getattr(given, "dtype", None) != np.float32:
        _warn_of_float32()
    return states


def widest_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


@lru_cache(maxsize=1)
def _warn_of_float32() -> None:
    warn(
        "JAX's 64-bit mode is off, so this runs in float32 and Casimirs hold to about 1e-6, not "
        "1e-15. Turn it on with jax.config.update('jax_enable_x64', True) before making any "
        "array, or pass a float32 state if you mean it."
    )


def checked_x(
    system: System, x0: Any, members: int | None
) -> tuple[XLayout | None, Any, int | None]:
    """The layout of x, its arrays, and 0 if those have an axis of members."""
    if not isinstance(system, CoupledSystem):
        if x0 is not None:
            raise ValueError(
                "x0 was given, but this system has no states beside mu. "
                "Leave it out, or use cj.CoupledSystem or cj.with_attitude."
            )
        return None, None, None
    own = members is not None and x0 is not None
    x0 = system.default_x0 if x0 is None else x0
    paths, tree = jax.tree.flatten_with_path(x0, is_leaf=_is_list_of_numbers)
    leaves = [
        _checked_leaf(leaf, f"x0{jax.tree_util.keystr(path)}", members if own else None)
        for path, leaf in paths
    ]
    if not leaves or not all(leaf.size for leaf in leaves):
        raise ValueError(
            f"A coupled system needs x0, a pytree of arrays of which none is empty, got {x0!r}."
        )
    layout = XLayout(
        tree, tuple(x.shape[own:] for x in leaves), tuple(map(jnp.iscomplexobj, leaves))
    )
    return layout, jax.tree.unflatten(tree, leaves), 0 if own else None


def _is_list_of_numbers(value: Any) -> bool:
    """Whether a value is an array written as a list. A tuple stays a pytree."""
    if not isinstance(value, list) or not value:
        return False
    return all(type(item) in (int, float, complex) or _is_list_of_numbers(item) for item in value)


def _checked_leaf(value: Any, name: str, members: int | None) -> Any:
    if isinstance(value, str) or not np.iscomplexobj(value):
        leaf = floats(value, name)
    else:
        leaf = value if isinstance(value, Array) else np.asarray(value)
    if members is not None and leaf.shape[:1] != (members,):
        raise ValueError(
            f"{name} must have {members} rows, one for each member, got shape {leaf.shape}. "
            "Repeat a state that they share, with np.tile or np.full."
        )
    if (known := concrete(leaf)) is not None:
        require_finite(known, name)
    return leaf


def checked_number(value: Any, name: str, dtype: Any, *shapes: tuple[int, ...]) -> Any:
    """A finite real scalar, or an array of one of the other shapes."""
    number = floats(value, name, dtype)
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if number.shape not in ((), *shapes):
        others = "".join(f" or have shape {shape}" for shape in shapes)
        raise ValueError(
            f"{name} must be a scalar{others}, got shape {number.shape}. "
            "To vary it, jax.vmap the call."
        )
    if (known := concrete(number)) is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} must be finite in {number.dtype}, got {value}.")
    return number


def checked_times(value: Any, name: str, dtype: Any, members: int | None) -> Any:
    """A list of times, or in an ensemble a row of them for each member."""
    times = floats(value, name, dtype)
    if not times.size or (times.ndim != 1 and (times.ndim != 2 or len(times) != members)):
        rows = "" if members is None else f", or have a row for each of the {members} members"
        raise ValueError(
            f"{name} must be a non-empty list of times{rows}, got shape {times.shape}."
        )
    return times


def checked_steps(steps: Any, taken: int = 0, name: str = "steps") -> int:
    count = static_integer(steps, name)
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


def checked_key(key: Any, members: int | None) -> Any:
    """A key of JAX, new style or old. An ensemble may have one for each member."""
    if getattr(key, "dtype", None) == np.uint32 and np.shape(key)[-1:] == (2,):
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not (isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a key of JAX, such as jax.random.key(0), got {key!r}.")
    if key.shape not in ((), (members,)):
        each = "" if members is None else f", or one for each of the {members} members"
        raise ValueError(f"key must be one key{each}, got an array of shape {key.shape}.")
    return key
