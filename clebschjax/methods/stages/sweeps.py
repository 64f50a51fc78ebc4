"""Fixed-point sweeps K ← F(K) for the stage equations. This is the hot loop of the package."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from clebschjax.core.masked import choose, repeat
from clebschjax.methods.stages.equations import Equations, norm

# Beyond this many sweeps the contraction is slow enough for Newton's iteration to be cheaper.
MAX_SWEEPS = 48
# From a poor guess the first few changes may grow, though the sweeps then contract.
_GRACE = 4
# Sweeps that take longer than this contract slowly and unevenly, and are judged two at a time.
_SLOW = 20
# A change of fewer roundings than this is round-off.
_CONVERGED = 2
# Sweeps that end on a change of more roundings than this have to show that it is noise.
_DOUBTFUL = 8
# Up to so many unknowns compete for a kernel's registers.
_FEW_UNKNOWNS = 128


class _Sweeping(NamedTuple):
    unknowns: Array
    sweeps: Array
    change: Array
    before: Array
    going: Array
    converged: Array


def sweep(
    equations: Equations,
    guess: Array,
    ahead: Array,
    active: Array,
    operands: Any,
    *,
    strict: bool = False,
) -> tuple[Array, Array, Array]:
    """Solve the equations to round-off, if `active`. The first sweeps, `ahead`, go untested.

    Sweeps that stall a little short of round-off count as converged. If `strict`, they do so only
    where the cause is seen to be noise.

    Returns:
        K, whether it converged, and the number of sweeps.
    """

    def blind(state: tuple[Array, Array]) -> tuple[Array, Array]:
        unknowns, count = state
        return choose(count < ahead, equations.image(unknowns, operands), unknowns), count + 1

    ahead = jnp.where(active, ahead, 0)
    unknowns, _ = repeat(lambda state: state[1] < ahead, blind, (guess, jnp.zeros_like(ahead)))
    size, eps = norm(unknowns), float(jnp.finfo(guess.dtype).eps)
    rounding = equations.rounding(size, operands)
    negligible = rounding
    if equations.margin is not None:
        # No margin is worth more than a rounding of the state, or a part of one if sweeps are slow.
        of_state = jnp.where(ahead < _SLOW, eps, eps / 8).astype(size.dtype) * guess.shape[-1]
        negligible = jnp.minimum(equations.margin * eps * size, of_state)
    close = jnp.maximum(_CONVERGED * rounding, equations.slack * negligible)
    # Cancellation in F can leave noise. A change that has not halved may be that if it is under 90
    # roundings of float64, and one that has not shrunk in two sweeps if it is under 8192.
    faint, loud = (eps**-x * rounding for x in (0.125, 0.25))
    if not equations.noisy:
        faint = loud = _CONVERGED * rounding

    def tested(old: _Sweeping) -> _Sweeping:
        unknowns, last = equations.image(old.unknowns, operands), old.change
        change = norm(unknowns - old.unknowns)
        # The next change would be change²/last.
        settled = change * jnp.where(last < jnp.inf, change / last, 0.25) <= negligible
        slow = (old.sweeps >= _SLOW) & (old.sweeps < MAX_SWEEPS - _GRACE) & (old.before < jnp.inf)
        is_faint, is_large = change < faint, change >= loud
        earlier = jnp.where(slow | ~(is_faint | is_large), jnp.maximum(last, old.before), last)
        shrinking, small = 2 * change < earlier, change < close
        converged = jnp.where(shrinking, settled & small, is_faint)
        contracting = change < jnp.where(is_large & (old.sweeps < ahead + _GRACE), jnp.inf, earlier)
        going = ~converged & contracting & (old.sweeps < MAX_SWEEPS)
        new = _Sweeping(unknowns, old.sweeps + 1, change, last, going, converged)
        return choose(old.going, new, old)

    unknown = jnp.full_like(size, jnp.inf)
    start = _Sweeping(unknowns, ahead, unknown, unknown, active, jnp.zeros_like(active))
    end = repeat(lambda state: state.going, tested, start)
    # After a wild guess the tolerance may have been taken from a K of quite another size.
    credible = rounding < 8 * equations.rounding(norm(end.unknowns), operands)
    settled = end.converged & (2 * end.change < end.before)
    stalled = active & ~settled & (end.change > _DOUBTFUL * rounding) & (end.change < loud)
    if strict:
        converged = jnp.where(stalled, _has_contracted(end, _summary(guess)), end.converged)
    else:
        converged = end.converged | stalled
    return end.unknowns, converged & credible, end.sweeps


def _has_contracted(end: _Sweeping, start: Array) -> Array:
    """Whether each sweep has halved the error on average, since a guess with this summary.

    That tells a stall on noise from sweeps that crawl or diverge. From a good guess, those too make
    small changes that do not shrink.
    """
    moved = norm(_summary(end.unknowns) - start)
    half = end.sweeps // 2
    first, second = ((1 << k).astype(moved.dtype) for k in (half, end.sweeps - half))
    return end.change * first * second < moved


def _summary(unknowns: Array) -> Array:
    """A few entries of a small K. To hold or to sum all of its guess would cost registers."""
    if unknowns.size > _FEW_UNKNOWNS:
        return unknowns
    return jnp.stack([unknowns.ravel()[k * (unknowns.size - 1) // 3] for k in range(4)])
