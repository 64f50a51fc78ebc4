"""The lift: a point (q, p) with M(q, p) = μ.

For fixed q the equation M(q, p) = μ is linear in p, and solvable when μ annihilates all that
commutes with q. That includes Tq for every T that commutes with ad, which gives linear
conditions ⟨μ, Tq⟩ = 0 on q. On the algebras of the paper there are no others, so a random q that
meets them and one linear solve give the lift, however degenerate μ is. On other algebras,
Levenberg–Marquardt steps move q as well.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from clebschjax.algebra.bases.balance import Balanced, balance
from clebschjax.algebra.blocks import split_into
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.numerics import echelon, null_space, snap
from clebschjax.geometry.dual_pair import MAX_DUAL_PAIR_DIM, invariant_forms
from clebschjax.geometry.refinement import refine

# Attempts take turns: the linear solve; damped steps that weigh each block of μ by its own size;
# and damped steps from any q that weigh all blocks alike.
_LINEAR, _BLOCKWISE, _PLAIN, _KINDS = range(4)
# Each kind is tried twice with each caution. Fewer attempts or steps would miss more degenerate
# states, and more would delay the refusal of a state that has no lift.
_ATTEMPTS, _MAX_STEPS = 36, 40
_CAUTION = 0.5 / 16.0 ** np.arange(6)  # The damping, in units of the error's square root.

# The cost of a lift is the sum of its error in units of rounding, of the same for each block of μ
# relative to that block, and of |q||p| / |μ|.
_GOOD_COST = 10.0  # That of an ordinary lift. Less costs attempts, and more costs digits.
_MAX_BLOCKWISE_COST = 1e4  # So that a block of zeros cannot drown the other two terms.
_MAX_ERROR = 256.0  # In roundings of the largest entry of μ. A lift that is worse is refused.


class _Tables(NamedTuple):
    """What the search needs to know about an algebra, in its balanced basis."""

    c: np.ndarray
    commuting: np.ndarray  # The matrices T, with the conditions on q being q·Tμ = 0.
    ranges: np.ndarray  # The projector onto the range of each T.
    same_block: np.ndarray  # Whether the coadjoint action mixes two coordinates both ways.
    noise: float


class _Search(NamedTuple):
    z: Array
    attempt: Array
    steps: Array
    best: Array
    best_cost: Array


@partial(jax.jit, static_argnums=(0, 1))
def lift(algebra: LieAlgebra, sign: int, mu: Array) -> tuple[Array, Array, Array]:
    """Find (q, p) with sign · c_ij^k q^j p_k = μ_i, for one floating-point state.

    Returns:
        q, p and whether they reach μ. If they do not, they are NaN. The scale of μ is shared
        evenly between q and p. They carry no derivative with respect to μ.
    """
    mu = jax.lax.stop_gradient(mu)
    if algebra.power_of:
        base, count = algebra.power_of
        q, p, reached = jax.vmap(partial(lift, base, sign))(mu.reshape(count, base.dim))
    elif algebra.summands:
        parts = split_into(mu, [g.dim for g in algebra.summands])
        lifts = [lift(g, sign, part) for g, part in zip(algebra.summands, parts, strict=True)]
        q, p, reached = (jnp.hstack(each) for each in zip(*lifts, strict=True))
    else:
        with jax.default_matmul_precision("highest"):
            q, p, reached = _lift_balanced(algebra, sign * mu)
    reached = jnp.all(reached) & jnp.all(jnp.isfinite(q) & jnp.isfinite(p))
    return jnp.where(reached, q.ravel(), jnp.nan), jnp.where(reached, p.ravel(), jnp.nan), reached


def _lift_balanced(algebra: LieAlgebra, mu: Array) -> tuple[Array, Array, Array]:
    """Carry μ to the balanced basis and to unit size, lift it there, and carry (q, p) back."""
    tables, balanced = _tables(algebra), balance(algebra)
    forward, backward = (balanced.stretching(power).astype(mu.dtype) for power in (1, -1))
    exponents = balanced.exponents.astype(np.int32)
    mantissas, powers = jnp.frexp(mu)
    powers += exponents
    scale = jnp.max(jnp.where(mu == 0, powers.min(), powers))
    unit = jnp.ldexp(mantissas, powers - scale)
    (q, p), reached = _search(tables, forward @ unit)
    q, p = forward @ q, backward @ p
    if balanced.stretch.any():
        q, p = refine(algebra, unit, jnp.stack([q, p]))
    # Sharing the scale between q and p keeps both, and their squares, far from overflow.
    share = scale // 2 - int(exponents.mean())
    return jnp.ldexp(q, exponents + share), jnp.ldexp(p, scale - share - exponents), reached


@lru_cache(maxsize=64)
def _tables(algebra: LieAlgebra) -> _Tables:
    if algebra.dim > MAX_DUAL_PAIR_DIM:
        raise ValueError(
            f"The lift is limited to dimension {MAX_DUAL_PAIR_DIM}, or to sums and powers of such "
            f"algebras, and {algebra.name} has dimension {algebra.dim}. "
            "Solve with cj.Auto, which then needs none."
        )
    balanced = balance(algebra)
    commuting = commuting_matrices(balanced)
    # Exact zeros and ones, where they are off by a few roundings, keep the blocks of μ apart.
    ranges = snap(commuting @ np.linalg.pinv(commuting, rtol=balanced.tolerance), 1e-15)
    _, block = connected_components(balanced.c.any(axis=1), connection="strong")
    return _Tables(balanced.c, commuting, ranges, block[:, None] == block, balanced.noise)


def commuting_matrices(balanced: Balanced) -> np.ndarray:
    """A sparse basis of the matrices that commute with ad*, the nilpotent ones first.

    Those see only part of μ, and so keep what they say about q when that part is small.
    """
    forms = invariant_forms(balanced)
    nilpotent = null_space(np.tensordot(forms, forms, ((1, 2), (2, 1))), balanced.tolerance)
    groups = [nilpotent, null_space(nilpotent, balanced.tolerance)]
    rows = [echelon(group @ forms.reshape(len(forms), -1))[0] for group in groups]
    ordered = [row for group in rows for row in sorted(group, key=np.count_nonzero)]
    return np.reshape(ordered, forms.shape)


def _search(tables: _Tables, mu: Array) -> tuple[Array, Array]:
    """Try one q after another, until a lift of the unit-sized μ is both accurate and small."""
    n, c = len(mu), jnp.asarray(tables.c, mu.dtype)
    eps = float(jnp.finfo(mu.dtype).eps)
    noise = max(eps, tables.noise)

    def block_max(values: Array) -> Array:
        return jnp.max(jnp.where(tables.same_block, jnp.abs(values)[None, :], 0), axis=1)

    sizes = jnp.maximum(block_max(mu), eps**3)  # A block of zeros needs a finite weight.
    starts = _starts(tables, mu, sizes, noise)

    def cost_of(q: Array, p: Array, residual: Array) -> Array:
        # Large terms that cancel count as error, even where rounding happens to hide it.
        errors = (jnp.abs(residual) + eps / 2 * jnp.abs(c) @ jnp.abs(p) @ jnp.abs(q)) / noise
        blockwise = jnp.minimum(jnp.max(errors / sizes), _MAX_BLOCKWISE_COST)
        cost = jnp.max(errors) + blockwise + jnp.max(jnp.abs(q)) * jnp.max(jnp.abs(p))
        return jnp.where(jnp.max(errors) <= _MAX_ERROR, cost, jnp.inf)

    def step(state: _Search) -> _Search:
        (q, p), kind = state.z, state.attempt % _KINDS
        residual = mu - c @ p @ q
        cost = cost_of(q, p, residual)

        weights = jnp.where(kind == _PLAIN, 1, 1 / sizes)
        error = jnp.max(jnp.abs(weights * residual))
        jacobian = weights[:, None, None] * jnp.stack([c @ p, q @ c], axis=1)
        units = 1 / jnp.maximum(jax.vmap(block_max)(jnp.max(jnp.abs(jacobian), axis=0)), 1)
        # From p = 0 a step moves only p. With no damping to speak of, it is the linear solve.
        undamped = (kind == _LINEAR) & (state.steps == 0)
        # Later attempts are bolder, to get along the narrow valleys near degenerate states.
        caution = jnp.asarray(_CAUTION, mu.dtype)[state.attempt // _KINDS % len(_CAUTION)]
        damping = jnp.where(undamped, 4 * noise, caution * jnp.sqrt(error + eps))
        update = _damped_solve(
            (jacobian * units[None]).reshape(n, 2 * n), weights * residual, damping
        )

        # Within a few roundings, or after a linear solve, three steps of refinement are enough.
        hopeful = (kind != _LINEAR) & (error > 8 * noise)
        finished = (error <= 2 * eps) | (state.steps >= jnp.where(hopeful, _MAX_STEPS, 3))
        attempt = state.attempt + finished.astype(jnp.int32)
        return _Search(
            z=jnp.where(finished, starts[attempt], state.z + units * update.reshape(2, n)),
            attempt=attempt,
            steps=jnp.where(finished, 0, state.steps + 1),
            best=jnp.where(cost < state.best_cost, state.z, state.best),
            best_cost=jnp.fmin(cost, state.best_cost),
        )

    def unsatisfied(state: _Search) -> Array:
        # Each attempt that falls short lowers the standard a little.
        standard = _GOOD_COST + state.attempt.astype(mu.dtype) ** 2
        good = (state.steps == 0) & (state.best_cost <= standard)
        return ~good & (state.attempt < _ATTEMPTS) & possible

    central = ~tables.c.any(axis=(1, 2))
    possible = jnp.all(jnp.isfinite(mu) & ~(central & (mu != 0)))
    zero = jnp.int32(0)
    initial = _Search(starts[0], zero, zero, starts[0], jnp.array(jnp.inf, mu.dtype))
    final = jax.lax.while_loop(unsatisfied, step, initial)
    return final.best, jnp.isfinite(final.best_cost)


def _starts(tables: _Tables, mu: Array, sizes: Array, noise: float) -> Array:
    """The (q, p) from which each attempt starts: a random q that suits μ, and p = 0."""
    # Where q^j carries a large block of p into a small block of μ, it has to be small itself.
    ratios = jnp.where(tables.c != 0, sizes[:, None, None] / sizes[None, None], 1)
    units = jnp.min(ratios, axis=(0, 2), initial=1)[None]
    commuting = tables.commuting.astype(mu.dtype)
    # Rounding errors that stay in the range of T amount to a small change of μ.
    conditions = units * jnp.einsum("tij,tj->ti", tables.ranges.astype(mu.dtype), commuting @ mu)
    magnitudes = jnp.max(units * (np.abs(commuting) @ jnp.abs(mu)), axis=1, keepdims=True)

    def restrict(projector: Array, condition: Array) -> tuple[Array, None]:
        normal = projector @ (projector @ condition)
        length = jnp.linalg.norm(normal)
        normal = jnp.where(length > 2 * noise, normal / length, 0)
        return projector - jnp.outer(normal, normal), None

    identity = jnp.eye(len(mu), dtype=mu.dtype)
    projector, _ = jax.lax.scan(restrict, identity, conditions / magnitudes)
    guesses = np.random.default_rng(0).normal(size=(_ATTEMPTS, len(mu))).astype(mu.dtype)
    # Each further projection makes the small entries of q accurate to their own size.
    suited = units * (guesses @ projector @ projector @ projector)
    q = jnp.where((np.arange(_ATTEMPTS) % _KINDS == _PLAIN)[:, None], guesses, suited)
    return jnp.stack([q, jnp.zeros_like(q)], axis=1)


def _damped_solve(matrix: Array, rhs: Array, damping: Array) -> Array:
    """The x that minimizes |matrix @ x − rhs|² + |damping · x|², without squaring the matrix."""
    # With the damping on top, a zero column of the matrix gives an exact zero in x.
    stacked = jnp.vstack([damping * jnp.eye(len(rhs), dtype=rhs.dtype), matrix.T])
    frame, triangle = jnp.linalg.qr(stacked)
    return frame[len(rhs) :] @ jax.scipy.linalg.solve_triangular(triangle, rhs, trans="T")
