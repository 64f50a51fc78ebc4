"""Explicit Runge–Kutta pairs with dense output, written for the slopes k_i = dt·f(t_i, u_i)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import contract

Slope = Callable[[Array, Array], Array]
"""From a time and a state to k."""


@dataclass(frozen=True, eq=False)
class ExplicitTableau:
    """The stages of a step, followed by those that only its dense output needs.

    Attributes:
        nodes: The c_i of all stages.
        coupling: Their a_ij.
        weights: The b_i of the step's own stages.
        errors: Rows of weights for the differences from one or two methods of lower order.
        dense: Rows of weights for the F_k of the polynomial in `interpolate`.
    """

    nodes: np.ndarray
    coupling: np.ndarray
    weights: np.ndarray
    errors: np.ndarray
    dense: np.ndarray

    @property
    def stages(self) -> int:
        return len(self.weights)

    def slopes(
        self, slope: Slope, start: Array, times: Array, known: Sequence[Array], rolled: bool
    ) -> list[Array]:
        """Those that are known, and one more for each time. A `rolled` loop has one evaluation."""
        rows, slopes = self.coupling[len(known) :][: len(times)], list(known)
        if not (rolled and len(times)):
            for t, row in zip(times, rows, strict=True):
                slopes.append(slope(t, combine(row, slopes, start)))
            return slopes

        def add(table: Array, stage: tuple[Any, Any, Any]) -> tuple[Array, None]:
            index, t, row = stage
            new = slope(t, start + contract(row, table))
            return lax.dynamic_update_index_in_dim(table, new, index, 0), None

        count, dtype = len(known) + len(times), known[0].dtype
        table = jnp.pad(jnp.stack(slopes), [(0, len(times)), (0, 0)])
        places = np.arange(len(known), count, dtype=np.uint32)
        return list(lax.scan(add, table, (places, times, rows[:, :count].astype(dtype)))[0])


def combine(weights: np.ndarray, slopes: Sequence[Array], *start: Array) -> Array:
    """Σ weights·slopes from the terms that are not zero, added to a start if there is one."""
    first, *others = *start, *(float(w) * k for w, k in zip(weights, slopes, strict=False) if w)
    return sum(others, first)


def interpolate(coefficients: Array, fraction: Array) -> Array:
    """The change up to a fraction θ of a step: θ(F₀ + (1 − θ)(F₁ + θ(F₂ + (1 − θ)(…))))."""
    change = jnp.zeros_like(coefficients[0])
    for k in reversed(range(len(coefficients))):
        change = (change + coefficients[k]) * (1 - fraction if k % 2 else fraction)
    return change


@cache
def explicit_tableau(order: int) -> ExplicitTableau:
    """Heun's method, or the pair 5(4) or 8(5,3) of Dormand and Prince, as SciPy has them."""
    if order == 2:
        coupling, weights = np.array([[0.0, 0], [1, 0]]), np.array([0.5, 0.5])
        dense = np.array([weights, [0.5, -0.5]])
        return ExplicitTableau(np.array([0.0, 1]), coupling, weights, dense[1:], dense)

    from scipy.integrate import DOP853, RK45  # This takes long to import.

    pair = RK45 if order == 5 else DOP853
    # The stage after the last is the slope at the step's end.
    last, extra = len(pair.B), getattr(pair, "A_EXTRA", ())
    nodes = np.concatenate([pair.C, [1], getattr(pair, "C_EXTRA", ())])
    coupling = np.array([np.pad(x, (0, len(nodes) - len(x))) for x in (*pair.A, pair.B, *extra)])
    change, (start, end) = coupling[last], np.eye(len(nodes))[[0, last]]
    hermite = [change, start - change, 2 * change - start - end]
    if order == 5:
        dense = np.array([*hermite, pair.P[:, -1]])
        return ExplicitTableau(nodes, coupling, change, pair.E[None], dense)
    errors = np.array([pair.E5, pair.E3])[:, :last]
    return ExplicitTableau(nodes, coupling, pair.B, errors, np.array([*hermite, *pair.D]))
