"""The equations of a periodic orbit, by multiple shooting, and its Floquet multipliers.

Each piece must end where the next one starts. The first start lies on the leaf, with the energy
of the guess if that is conserved. The others are free, since the flow takes them onto the leaf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.stability.equations import newton, pieces, spectrum, steady
from clebschjax.stability.equations.newton import Linearization
from clebschjax.stability.equations.pieces import PIECES
from clebschjax.stability.equations.spectrum import Level, Reason, first_that_holds
from clebschjax.stability.equations.steady import Found, LeafProblem
from clebschjax.stability.leaves.field import BalancedField
from clebschjax.stability.leaves.leaf import adjusted, directions
from clebschjax.stability.leaves.moves import EXACT_ORDER, Position, moved, step_units
from clebschjax.stability.leaves.units import Units, units_at

# The roots of the multipliers are taken nearest to this angle, which no symmetry singles out.
_ANGLE = 0.3 / PIECES


class Loop(NamedTuple):
    """A guess: the first start as a position, the later starts in rows, and the period."""

    first: Position
    later: Array
    period: Array

    def state(self, start: Array) -> Array:
        return self.first.state(start)


class Local(NamedTuple):
    """A loop, and what is known at it.

    Attributes:
        starts: Those of all pieces, in rows.
        extent: How far those lie from the first, in these units. Residuals are measured against it.
        jacobians: Those of the pieces, in these units.
        slope: What turns a difference of energy into a distance, or zero if it is not kept.
    """

    starts: Array
    units: Units
    extent: Array
    jacobians: Array
    slope: Array


def starts_of(problem: LeafProblem, loop: Loop) -> Array:
    return jnp.vstack([loop.state(problem.start), loop.later])


def _times(period: Array) -> Array:
    return jnp.full(PIECES, period / PIECES)


def _kept(problem: LeafProblem, u: Array, slope: Array) -> Array:
    """How far the invariants and the energy are from those of the guess."""
    energy = problem.field.energy
    return jnp.append(problem.excess(u), slope * (energy(u) - energy(problem.start)))


def _residual(problem: LeafProblem, starts: Array, ends: Array, local: Local) -> Array:
    gaps = jnp.where(problem.leaf.active, ends - jnp.roll(starts, -1, axis=0), 0)
    rows = _kept(problem, starts[0], local.slope), (gaps / local.units.scale).ravel()
    return jnp.concatenate([*rows, jnp.zeros(1, starts.dtype)]) / local.extent


def residual(problem: LeafProblem, loop: Loop, local: Local) -> Array:
    """The equations, in the units of a nearby loop. The last, for the phase, always holds."""
    starts = starts_of(problem, loop)
    ends, _ = pieces.ends_and_jacobians(problem.field, starts, _times(loop.period))
    return _residual(problem, starts, ends, local)


def _slope(problem: LeafProblem, u: Array, scale: Array, moves: Array) -> Array:
    steepness = jnp.linalg.norm(jax.grad(problem.field.energy)(u) * scale @ moves)
    return jnp.where(problem.leaf.keeps_energy & (steepness > 0), 1 / steepness, 0)


def linearized(problem: LeafProblem, loop: Loop) -> Linearization:
    field, _, leaf, _ = problem
    starts = starts_of(problem, loop)
    least = jnp.maximum(leaf.units.scale, jnp.abs(starts * leaf.active).max(axis=0))
    units = units_at(field, starts[0], least)
    scale, moves = units.scale, directions(field, leaf, starts[0], units)
    extent = jnp.abs(leaf.active * (starts - starts[0]) / scale).max()
    extent, slope = jnp.maximum(extent, field.tolerance), _slope(problem, starts[0], scale, moves)
    ends, jacobians = pieces.ends_and_jacobians(field, starts, _times(loop.period))
    local = Local(starts, units, extent, jacobians * scale / scale[:, None], slope)

    speeds = jax.vmap(field.velocity)(jnp.vstack([starts[0], ends])) / scale * leaf.active
    phase = speeds[0] / jnp.maximum(jnp.linalg.norm(speeds[0]), field.eps * units.rate)
    of_kept = jax.jacfwd(_kept, 1)(problem, starts[0], slope) * scale
    shift = np.roll(np.eye(starts.size, dtype=field.dtype), field.size, axis=1)
    active, count = jnp.tile(leaf.active, PIECES), len(of_kept)
    of_gaps = active[:, None] * (_block_diagonal(local.jacobians) - shift)
    by_first, by_later = jnp.split(of_gaps, [field.size], axis=1)
    by_period = speeds[1:].ravel() * loop.period / (PIECES * extent)
    by_rest = jnp.column_stack([by_later * active[field.size :], by_period])
    by_first = jnp.vstack([of_kept, by_first, phase]) @ moves
    jacobian = jnp.hstack([by_first, jnp.pad(by_rest, [(count, 1), (0, 0)])])

    lengths = step_units(field, leaf, units), jnp.tile(scale * leaf.active, PIECES - 1)
    steps = jnp.append(extent * jnp.concatenate(lengths), 1)
    values = _residual(problem, starts, ends, local)
    return Linearization(values, jacobian, jnp.linalg.norm(values), steps, local, count - 1)


def _block_diagonal(blocks: Array) -> Array:
    spread = np.eye(PIECES, dtype=blocks.dtype)[:, None, :, None] * blocks[:, :, None]
    return spread.reshape(PIECES * blocks.shape[1], -1)


def count_unknowns(field: BalancedField) -> int:
    return steady.count_unknowns(field) + (PIECES - 1) * field.size + 1


def stepped(field: BalancedField, loop: Loop, step: Array, terms: int | None = None) -> Loop:
    """The last entry of a step changes the logarithm of the period."""
    of_first, of_later = jnp.split(step[:-1], [steady.count_unknowns(field)])
    later = loop.later + of_later.reshape(loop.later.shape)
    return Loop(moved(field, loop.first, of_first, terms), later, loop.period * jnp.exp(step[-1]))


def tolerance(field: BalancedField, local: Local) -> Array:
    """The gap of a closed orbit over its size: ten errors of a piece, or half the digits."""
    error = 10 * pieces.run_error(field)
    return jnp.minimum(error / local.extent, 0.1 * error**0.5)


def is_point(field: BalancedField, equations: Linearization) -> Array:
    """Whether a loop is too small to be told from a degenerate equilibrium."""
    return equations.extra.extent <= 0.1 * field.resolution


def is_solved(problem: LeafProblem, equations: Linearization) -> Array:
    closes = equations.error <= tolerance(problem.field, equations.extra)
    return closes & ~is_point(problem.field, equations) & equations.is_finite


def coordinates(problem: LeafProblem, loop: Loop, local: Local) -> Array:
    """Numbers whose distances measure the length of a branch."""
    starts = starts_of(problem, loop) / local.units.scale
    return jnp.append(starts.ravel() / PIECES**0.5, jnp.log(loop.period))


def _cyclic(blocks: Array) -> Array:
    """The matrix whose eigenvalues are all the roots of those of the blocks' product.

    The product itself would lose its small eigenvalues in the rounding of the large ones.
    """
    return jnp.roll(_block_diagonal(blocks), blocks.shape[1], axis=0)


def judged(problem: LeafProblem, equations: Linearization) -> tuple[Array, Array]:
    """A root of each multiplier of a loop, by falling modulus, and the verdict's `Reason`."""
    field, _, leaf, _ = problem
    local, size = equations.extra, field.size
    scale = local.units.scale

    def adapted(u: Array) -> tuple[Array, Array]:
        moves = directions(field, leaf, u, local.units)
        slope = _slope(problem, u, scale, moves)
        gradients = jax.jacfwd(_kept, 1)(problem._replace(relaxed=jnp.int32(0)), u, slope) * scale
        flow = leaf.active * field.velocity(u) / scale
        return spectrum.adapted_basis(field, leaf, moves, gradients, flow)

    bases, levels = jax.lax.map(adapted, local.starts)
    blocks = jnp.roll(bases, -1, axis=0).mT @ local.jacobians @ bases
    is_uniform = (levels == levels[0]).all()
    levels = jnp.where(is_uniform, levels, Level.TESTED)
    noise = (10 * pieces.run_error(field) + 10 * equations.error) * jnp.abs(blocks).max()
    found = spectrum.by_level(field, _cyclic(blocks), levels.ravel(), noise, decaying=0)

    (active, of_active), (tested, of_tested) = found.active, found.tested
    reason = first_that_holds(
        [
            ((jnp.abs(active) > 1 + of_active).any(), Reason.GROWS),
            (leaf.is_lie_poisson & ~(levels == Level.TESTED).any(), Reason.LEVEL_CURVE),
            (leaf.is_lie_poisson, Reason.ELLIPTIC),
            ((jnp.abs(tested) < 1 - of_tested).all(), Reason.DECAYS),
        ],
        Reason.UNDAMPED,
    )
    # The roots of a multiplier that is lost in rounding lie at any angles.
    angles = jnp.abs(jnp.angle(found.values) - _ANGLE)
    angles = jnp.where(jnp.abs(found.values) < noise**0.5, np.pi / PIECES, angles)
    roots = found.values[jnp.argsort(angles)[:size]]
    # Only for sorting: roots near the unit circle tie, so that rounding does not order them.
    moduli = jnp.where(jnp.abs(jnp.abs(roots) - 1) > 100 * noise, jnp.abs(roots), 1)
    return roots[jnp.lexsort((-(roots**PIECES).imag, -moduli))], reason


def with_derivatives(problem: LeafProblem, found: Found) -> tuple[Array, Array, Array]:
    """The first start, the period and the cyclic matrix, as they vary with `args` and the guess."""
    local, inputs = found.equations.extra, (problem, found)
    values = local.starts, found.point.period
    starts, period = newton.known(_loop_as_function, values, inputs)
    inputs_of_runs = problem.field, starts, period, local.units.scale
    jacobians = newton.known(_jacobians_as_function, local.jacobians, inputs_of_runs)
    return starts[0], period, _cyclic(jacobians)


def _loop_as_function(inputs: tuple[LeafProblem, Found]) -> tuple[Array, Array]:
    problem, found = inputs
    field = problem.field
    inputs = problem._replace(leaf=adjusted(problem.leaf, field)), found
    # Above the runs' error, or a symmetry passes for a constraint. Float32 has less room for that.
    cutoff = 1e3 * pieces.run_error(field) if field.eps < 1e-10 else field.cutoff
    step = newton.implicit_step(_nearby, cutoff, found.equations.jacobian, inputs)
    loop = stepped(field, found.point, step * found.equations.units, EXACT_ORDER)
    return starts_of(problem, loop), loop.period


def _jacobians_as_function(inputs: tuple[BalancedField, Array, Array, Array]) -> Array:
    field, starts, period, scale = inputs
    jacobians = pieces.ends_and_jacobians(field, starts, _times(period))[1]
    return jacobians * scale / scale[:, None]


def _nearby(point: tuple[Array, tuple[LeafProblem, Found]]) -> Array:
    step, (problem, found) = point
    equations = found.equations
    loop = stepped(problem.field, found.point, step * equations.units, EXACT_ORDER)
    starts = starts_of(problem, loop)
    ends = pieces.ends(problem.field, starts, _times(loop.period))
    phase = equations.jacobian[-1] @ step
    return _residual(problem, starts, ends, equations.extra).at[-1].set(phase)
