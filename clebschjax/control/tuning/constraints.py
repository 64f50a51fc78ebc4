"""The constraints of `tune`, as one compiled vector function and its Jacobian."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax.control.tuning.objective import on_reals, traced_once
from clebschjax.control.tuning.parameters import Parameters

_TOLERANCE, _TOLERANCE_FLOAT32 = 1e-8, 1e-4  # About √ε, in the constraint's own units.
# What a constraint in large units may miss by, in roundings of its terms.
_ROUNDINGS = 64
# A row of the Jacobian by reverse mode costs about so many columns by forward mode.
_REVERSE_COST = 3
# It stands for an inequality whose limit is infinite.
_NO_LIMIT = 1e100


class Constraints:
    """Equalities c(x) = 0, followed by inequalities c(x) ≥ 0.

    Attributes:
        is_equality: Which of the two each entry of c is.
        eps: The machine epsilon of the least precise parameter or constraint.
    """

    def __init__(self, equalities: Any, inequalities: Any, parameters: Parameters) -> None:
        self._parameters, self._functions = parameters, []
        kinds, self.eps = [], parameters.eps
        for name, function in ("equalities", equalities), ("inequalities", inequalities):
            if function is not None:
                self._functions.append(on_reals(function, name, parameters, partial(_parts, name)))
                for part in traced_once(self._functions[-1], f"function of the {name}", parameters):
                    kinds += [name == "equalities"] * part.size
                    self.eps = max(self.eps, float(jnp.finfo(part.dtype).eps))
        self.is_equality = np.array(kinds, bool)
        self._values = jax.jit(self._joined)

    def __len__(self) -> int:
        return len(self.is_equality)

    def values(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self._values(self._parameters.for_jax(x)), float)
        return np.where(~self.is_equality & (values == np.inf), _NO_LIMIT, values)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._jacobian(self._parameters.for_jax(x)), float)

    def violations(self, values: np.ndarray) -> np.ndarray:
        """By how much each constraint is missed."""
        return np.abs(np.where(self.is_equality, values, np.minimum(values, 0)))

    def tolerances(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """By how much each constraint may be missed."""
        least = _TOLERANCE if self.eps < _TOLERANCE else _TOLERANCE_FLOAT32
        return np.fmax(least, _ROUNDINGS * self.eps * (np.abs(jacobian) @ np.abs(x)))

    def _joined(self, x: jax.Array) -> jax.Array:
        reals = self._parameters.unflatten(x)
        parts = [part for function in self._functions for part in function(reals)]
        return jnp.concatenate(parts, dtype=float)

    @cached_property
    def _jacobian(self) -> Callable[..., Any]:
        """By the cheaper mode, or by the other if the functions do not have that one."""
        vector = self._parameters.vector

        def compiled(mode: Callable[..., Any]) -> Callable[..., Any]:
            return jax.jit(mode(self._joined)).lower(vector).compile()

        modes: list[Callable[..., Any]] = [jax.jacfwd, jax.jacrev]
        cheaper, other = modes[::-1] if _REVERSE_COST * len(self) < vector.size else modes
        try:
            return compiled(cheaper)
        except (TypeError, ValueError, NotImplementedError):
            return compiled(other)


def _parts(name: str, tree: Any) -> list[jax.Array]:
    """What a user's function returned, as real vectors. A complex equality is two real ones."""
    if tree is None:
        raise TypeError(f"{name} returned None. It must return the values to constrain.")
    parts = []
    for leaf in jax.tree.leaves(tree):
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int)
        kind = jnp.inexact if name == "equalities" else jnp.floating
        if not (is_array and jnp.issubdtype(jnp.result_type(leaf), kind)):
            found = jax.typeof(leaf).str_short() if is_array else f"a {type(leaf).__name__}"
            raise TypeError(
                f"{name} must return floating-point numbers, and real ones for inequalities, but "
                f"returned {found}. Write a = b or a >= b as a - b, and limit a complex z by "
                "limit**2 - (z * z.conj()).real."
            )
        entries = jnp.ravel(leaf)
        parts += [entries.real, entries.imag] if jnp.iscomplexobj(entries) else [entries]
    return parts
