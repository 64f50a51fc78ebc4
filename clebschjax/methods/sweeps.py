"""Fixed-point sweeps K ← F(K) for the stage equations. This is the hot loop of the package."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes
from clebschjax.layout.xla import any_lane
from clebschjax.methods.equations import Equations
from clebschjax.methods.predictor import Forecast

# Beyond this many sweeps the contraction is slow enough for Newton's iteration to be cheaper.
_MAX_SWEEPS = 48
# From a poor guess the first few changes may grow, though the sweeps then contract.
_GRACE = 4
# A change of fewer roundings than this ends the sweeps.
_CONVERGED = 2


def sweep(
    lanes: Lanes, equations: Equations, forecast: Forecast, active: Array, operands: Any, ahead: int
) -> tuple[Array, Array, Array]:
    """Solve the equations to round-off in the active lanes.

    A lane stops changing once it is done, so no member's result depends on another's. Sweeps come
    in pairs: that halves the tests, and lets XLA alternate between two buffers and copy neither.
    The first sweeps, `ahead` of the loop, are written out so that K stays in registers.

    Returns:
        K, whether it converged, and the number of sweeps.
    """

    # `change` is the size of the last change while a lane runs, then 0 for success or −1.
    def start(forecast: Forecast, active: Array, operands: Any) -> tuple[Array, Array, Array]:
        old = new = equations.guess(forecast)
        for _ in range(ahead):
            old, new = new, equations.image(new, *operands)
        change = count = jnp.zeros((), new.dtype)
        change = verdict(old, new, jnp.inf, count, operands) if ahead else change + jnp.inf
        return new, jnp.where(active, change, -1), jnp.where(active, count + ahead, 0)

    def verdict(old: Array, new: Array, last: Any, count: Array, operands: Any) -> Array:
        change, rounding = jnp.abs(new - old).sum(), equations.rounding(old, operands)
        # Cancellation in F can leave noise. A change that has not halved may be that if it is under
        # 90 roundings of float64, and one that has not shrunk at all if it is under 8192.
        noise = float(jnp.finfo(new.dtype).eps) ** -0.25
        allowed = jnp.where(change < last, noise**0.5, noise) if equations.noisy else _CONVERGED
        converged = change < jnp.where(2 * change < last, _CONVERGED, allowed) * rounding
        hopeful = (change < jnp.where(count < _GRACE, jnp.inf, last)) & (count < _MAX_SWEEPS)
        return jnp.where(converged, 0, jnp.where(hopeful, change, -1))

    def first(old: Array, change: Array, count: Array, operands: Any) -> tuple[Array, Array, Array]:
        return jnp.where(change > 0, equations.image(old, *operands), old), change, count

    def second(old: Array, last: Array, count: Array, operands: Any) -> tuple[Array, Array, Array]:
        new = equations.image(old, *operands)
        swept = new, verdict(old, new, last, count, operands), count + 2
        return jax.tree.map(partial(jnp.where, last > 0), swept, (old, last, count))

    def pair(state: Any) -> Any:
        return lanes.map_split(second)(*lanes.map_split(first)(*state, operands), operands)

    def running(state: Any) -> Array:
        return any_lane(lanes.stack(state[1]) > 0)

    state = lax.while_loop(running, pair, lanes.map_split(start)(forecast, active, operands))
    unknowns, change, count = map(lanes.stack, state)
    return unknowns, change == 0, count
