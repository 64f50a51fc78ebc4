"""Fixed-point sweeps K ← F(K) for the stage equations. This is the hot loop of the package.

Sweeps that contract end when their next change, as their rate predicts it, would be negligible.
Cancellation in F can stop them short of that, and they then end on a change that is only noise.
Any others have failed, and leave the step to Newton's iteration or to a shorter one.
"""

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
# Two values of K that are each right to one rounding differ by up to so many.
_CONVERGED = 2
# Sweeps that end on a change of more roundings than this have to show that it is noise.
_DOUBTFUL = 8
# Up to so many unknowns compete for a kernel's registers.
_FEW_UNKNOWNS = 128


class _Bounds(NamedTuple):
    """Sizes with which a change of K is compared. Like it, they are sums over the entries.

    Attributes:
        rounding: One rounding of K.
        negligible: What the sweeps may leave undone.
        close: The largest change on which contracting sweeps may end.
        faint: A smaller change that has not halved is noise.
        loud: A larger change never is.
    """

    rounding: Array
    negligible: Array
    close: Array
    faint: Array
    loud: Array


class _Sweeping(NamedTuple):
    """K after so many sweeps, with its last `change` and the one `before`, or else infinity."""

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
    ahead = jnp.where(active, ahead, 0)

    def untested(state: tuple[Array, Array]) -> tuple[Array, Array]:
        unknowns, count = state
        return choose(count < ahead, equations.image(unknowns, operands), unknowns), count + 1

    unknowns, _ = repeat(lambda state: state[1] < ahead, untested, (guess, jnp.zeros_like(ahead)))
    bounds = _bounds(equations, unknowns, ahead, operands)

    def tested(old: _Sweeping) -> _Sweeping:
        new = _judged(old, equations.image(old.unknowns, operands), bounds, ahead)
        return choose(old.going, new, old)

    unknown = jnp.full_like(bounds.rounding, jnp.inf)
    start = _Sweeping(unknowns, ahead, unknown, unknown, active, jnp.zeros_like(active))
    end = repeat(lambda state: state.going, tested, start)

    # After a wild guess the bounds may be those of a far larger K, and so too lax by this factor.
    credible = bounds.rounding < 8 * equations.rounding(norm(end.unknowns), operands)
    contracted = end.converged & (2 * end.change < end.before)
    stalled = active & ~contracted & (end.change > _DOUBTFUL * bounds.rounding)
    stalled &= end.change < bounds.loud
    if strict:
        converged = jnp.where(stalled, _has_contracted(end, _summary(guess)), end.converged)
    else:
        converged = end.converged | stalled
    return end.unknowns, converged & credible, end.sweeps


def _bounds(equations: Equations, unknowns: Array, ahead: Array, operands: Any) -> _Bounds:
    """Those for a K of about this size, which took so many sweeps to reach."""
    size, eps = norm(unknowns), float(jnp.finfo(unknowns.dtype).eps)
    negligible = rounding = equations.rounding(size, operands)
    if equations.margin is not None:
        # No margin is worth more than a rounding of the state, or a part of one if sweeps are slow.
        of_state = jnp.where(ahead < _SLOW, eps, eps / 8).astype(size.dtype) * unknowns.shape[-1]
        negligible = jnp.minimum(equations.margin * eps * size, of_state)
    close = jnp.maximum(_CONVERGED * rounding, equations.slack * negligible)
    # Noise may cost an eighth of the digits, or a quarter if it shows no progress in two sweeps.
    # That is 90 and 8192 roundings of float64.
    faint, loud = (eps**-0.125, eps**-0.25) if equations.noisy else (_CONVERGED, _CONVERGED)
    return _Bounds(rounding, negligible, close, faint * rounding, loud * rounding)


def _judged(old: _Sweeping, unknowns: Array, bounds: _Bounds, ahead: Array) -> _Sweeping:
    """The state after a sweep that has given these unknowns."""
    change, last = norm(unknowns - old.unknowns), old.change
    is_faint, is_loud = change < bounds.faint, change >= bounds.loud

    # Where changes shrink unevenly, one is compared with the larger of the two before it.
    is_slow = (old.sweeps >= _SLOW) & (old.sweeps < MAX_SWEEPS - _GRACE) & (old.before < jnp.inf)
    earlier = jnp.where(is_slow | ~(is_faint | is_loud), jnp.maximum(last, old.before), last)

    # Until two changes give the rate of contraction, it is taken to be a quarter.
    predicted = change * jnp.where(last < jnp.inf, change / last, 0.25)
    is_done = (predicted <= bounds.negligible) & (change < bounds.close)
    converged = jnp.where(2 * change < earlier, is_done, is_faint)

    may_grow = is_loud & (old.sweeps < ahead + _GRACE)
    is_shrinking = change < jnp.where(may_grow, jnp.inf, earlier)
    going = ~converged & is_shrinking & (old.sweeps < MAX_SWEEPS)
    return _Sweeping(unknowns, old.sweeps + 1, change, last, going, converged)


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
