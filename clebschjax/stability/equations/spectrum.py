"""Eigenvalues with their rounding errors and derivatives, and the test that decides a verdict."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.stability.equations.newton import known, pseudo_inverse
from clebschjax.stability.leaves.field import BalancedField, exact_arithmetic, one_at_a_time
from clebschjax.stability.leaves.leaf import Leaf


class Reason(IntEnum):
    """What decided a verdict, or why there is none."""

    GROWS = 0
    MINIMUM = 1
    MAXIMUM = 2
    DECAYS = 3
    LEVEL_CURVE = 4
    INDEFINITE = 5
    DEGENERATE = 6
    SINGLE_POINT = 7
    UNDAMPED = 8
    ELLIPTIC = 9
    UNTESTED = 10
    NOT_FINITE = 11
    NOT_CONVERGED = 12
    NO_MINIMUM = 13
    FORCED_MINIMUM = 14
    NOT_CLOSED = 15
    AT_REST = 16


class Level(IntEnum):
    """A kind of direction. The linearized flow takes each only into its own and higher levels."""

    NORMAL = 1  # Off the coadjoint orbit, where the force does not lead.
    CONSERVED = 2  # Changes a conserved quantity.
    TESTED = 3
    FLOW = 4  # Along a periodic orbit.
    PASSIVE = 5  # An entry of x that nothing reads.


class Spectrum(NamedTuple):
    """Eigenvalues and bounds on their errors, and for each test a spectrum with its errors.

    Attributes:
        active: That without the passive directions.
        tested: That within the leaf. The other directions are given a decaying eigenvalue.
    """

    values: Array
    errors: Array
    active: tuple[Array, Array]
    tested: tuple[Array, Array]


def adapted_basis(
    field: BalancedField, leaf: Leaf, directions: Array, gradients: Array, flow: Array | None = None
) -> tuple[Array, Array]:
    """An orthonormal basis in columns, and the `Level` of each.

    Args:
        directions: Columns that span the moves of a search.
        gradients: Rows that are the gradients of conserved quantities.
        flow: The direction of a periodic orbit.
    """
    basis, values, _ = jnp.linalg.svd(directions, full_matrices=False)
    spans = values > field.cutoff
    if field.is_lie_poisson and flow is None:
        return basis, jnp.where(spans, Level.TESTED, Level.NORMAL)
    within = basis * spans @ basis.T
    levels = 2 * within + jnp.diag(jnp.where(leaf.active, Level.NORMAL, Level.PASSIVE))
    if len(gradients):
        _, values, rows = jnp.linalg.svd(gradients @ within, full_matrices=False)
        levels -= rows.T * (values > field.resolution) @ rows
    if flow is not None:
        levels += jnp.outer(flow, flow) / (flow @ flow)
    numbers, basis = jnp.linalg.eigh(levels)
    return basis, jnp.round(numbers).astype(int)


def by_level(
    field: BalancedField, matrix: Array, levels: Array, noise: Array, decaying: float
) -> Spectrum:
    """The spectrum of a matrix in an adapted basis, whose entries have errors up to `noise`.

    Each level is taken apart, since a Jordan block across two of them would cost half the digits.
    An eigenvalue's error is how far it moves when the matrix is disturbed by that noise, which
    needs no assumption that it is simple.
    """
    leak = jnp.where(levels[:, None] < levels, jnp.abs(matrix), 0).max()
    # A greater leak is a true coupling, as a Jordan block turns noise into its square root.
    separates = leak <= jnp.sqrt(noise)
    levels = jnp.where(separates, levels, Level.TESTED)
    noise += jnp.where(separates, 4 * leak, 0)
    n, same = len(matrix), levels[:, None] == levels
    disturbances = np.concatenate([np.zeros((1, n, n), field.dtype), field.random(2, n, n)])
    trials = jnp.where(same, matrix + noise * disturbances, 0)

    chosen = [levels > 0]
    if not field.is_lie_poisson:
        chosen += [levels != Level.PASSIVE, levels == Level.TESTED]
    kept = jnp.stack(chosen)[:, None, :, None]
    stack = jnp.where(kept, trials, decaying * jnp.eye(n, dtype=field.dtype))
    values = lax.map(jnp.linalg.eigvals, stack.reshape(-1, n, n)).reshape(stack.shape[:-1])
    values, disturbed = values[:, 0], values[:, 1:]
    distances = jnp.abs(values[:, None, :, None] - disturbed[:, :, None])
    errors = 2 * (distances.min(axis=3).max(axis=1) + noise)
    # Rounding splits a multiple eigenvalue, but hardly moves the mean of its parts.
    gaps = jnp.abs(values[0, :, None] - values[0])
    together = gaps <= 2 * jnp.minimum(errors[0, :, None], errors[0])
    means = jnp.where(together, values[0], 0).sum(axis=1) / together.sum(axis=1)
    active = min(1, len(chosen) - 1)
    return Spectrum(means, errors[0], (values[active], errors[active]), (values[-1], errors[-1]))


@jax.custom_jvp
def eigenvalues_of(matrix: Array, values: Array) -> Array:
    """The given eigenvalues of a matrix, with their derivatives by it.

    The parts of a multiple eigenvalue share the derivative of their mean. A defective one has
    none, and gets zero, so that it does not spoil the others. Higher derivatives are NaN.
    """
    return values


@eigenvalues_of.defjvp
def _eigenvalues_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    matrix, values = primals
    with exact_arithmetic():
        own, left, right = one_at_a_time(lambda x: lax.linalg.eig(x), matrix)
        # Rounding splits a defective double eigenvalue by about √ε, in units of the rate.
        cutoff = 8 * float(jnp.finfo(matrix.dtype).eps) ** 0.5
        together = jnp.abs(own[:, None] - own) <= cutoff
        dual = pseudo_inverse(jnp.where(together, left.conj().T @ right, 0), cutoff) @ left.conj().T
        changes = (dual @ tangents[0].astype(dual.dtype) * right.T).sum(axis=1)
        changes *= known(_not_differentiable, jnp.ones((), matrix.dtype), matrix)
        weights = together[jnp.abs(values[:, None] - own).argmin(axis=1)].astype(dual.dtype)
        weights /= weights.sum(axis=1, keepdims=True)
        return eigenvalues_of(matrix, values), weights @ changes


def _not_differentiable(matrix: Array) -> Array:
    """An error here would refuse the second derivatives of the state too, which exist."""
    return jnp.nan * matrix.sum()


def first_that_holds(cases: list[tuple[Array, Reason]], otherwise: Array | Reason) -> Array:
    reason = jnp.asarray(otherwise, np.int32)
    for holds, case in reversed(cases):
        reason = jnp.where(holds, np.int32(case), reason)
    return reason
