"""The equations F(u) = 0 on a leaf: solving them, judging the root, and differentiating it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.stability.equations import newton, spectrum
from clebschjax.stability.equations.newton import Linearization
from clebschjax.stability.equations.spectrum import Level, Reason, first_that_holds
from clebschjax.stability.leaves.field import BalancedField, one_at_a_time
from clebschjax.stability.leaves.leaf import Leaf, adjusted, conserved, directions, leaf_through
from clebschjax.stability.leaves.moves import EXACT_ORDER, Position, moved, step_units, unmoved
from clebschjax.stability.leaves.units import Units, units_at

MAX_SIZE = 1024  # The most components for which the Jacobian is formed. Each step costs their cube.
ESCAPE = 1e4
"""Beyond this many times its first scale, μ has run off along an unbounded orbit. Out there
F is small beside its terms although it does not vanish, and rounding hides which orbit μ is on."""


class LeafProblem(NamedTuple):
    """Equations, a start and its leaf. If `relaxed`, invariants that depend on h are not kept."""

    field: BalancedField
    start: Array
    leaf: Leaf
    relaxed: Array

    def excess(self, u: Array) -> Array:
        """How far the invariants are from those of the start."""
        field, start, leaf, relaxed = self
        return conserved(field, leaf, u, relaxed) - conserved(field, leaf, start, relaxed)


class Local(NamedTuple):
    """A state, and in the units there the Jacobian of F and the directions of a step."""

    u: Array
    units: Units
    jacobian: Array
    directions: Array


class Found(NamedTuple):
    success: Array
    relaxed: Array
    point: Any
    equations: Linearization


def residual(problem: LeafProblem, position: Position, local: Local) -> Array:
    """The equations, in the units of a nearby state."""
    return _residual(problem, position.state(problem.start), local.units)


def _residual(problem: LeafProblem, u: Array, units: Units) -> Array:
    speed = jnp.where(problem.leaf.active, problem.field.velocity(u), 0)
    return jnp.concatenate([problem.excess(u), speed / (units.scale * units.rate)])


def _jacobian(field: BalancedField, u: Array, units: Units) -> Array:
    return jax.jacfwd(field.velocity)(u) * units.scale / (units.scale * units.rate)[:, None]


def linearized(problem: LeafProblem, position: Position) -> Linearization:
    field, start, leaf, relaxed = problem
    u = position.state(start)
    units = units_at(field, u, leaf.units.scale)
    local = Local(u, units, _jacobian(field, u, units), directions(field, leaf, u, units))
    gradients = jax.jacfwd(conserved, 2)(field, leaf, u, relaxed) * units.scale
    rows = jnp.vstack([gradients, jnp.where(leaf.active[:, None], local.jacobian, 0)])
    merit = jnp.linalg.norm(_residual(problem, u, leaf.units))
    merit = jnp.where(reach(problem, position) > ESCAPE, jnp.inf, merit)
    values, steps = _residual(problem, u, units), step_units(field, leaf, units)
    return Linearization(values, rows @ local.directions, merit, steps, local, len(gradients))


def count_unknowns(field: BalancedField) -> int:
    return field.dim + field.size * (not field.is_lie_poisson)


stepped = moved  # A branch calls this module and `shooting` by the same names.


def coordinates(problem: LeafProblem, position: Position, local: Local) -> Array:
    """Numbers whose distances measure the length of a branch."""
    return position.state(problem.start) / local.units.scale


def reach(problem: LeafProblem, position: Position) -> Array:
    """The size of the terms that make up μ, over its first scale, where it keeps to its orbit."""
    field, start, leaf, _ = problem
    terms = jnp.abs(start[: field.dim]) @ jnp.abs(position.images) / leaf.units.scale[: field.dim]
    return jnp.where(leaf.free[: field.dim], 0, terms).max()


def is_solved(problem: LeafProblem, equations: Linearization) -> Array:
    return (equations.error <= problem.field.tolerance) & equations.is_finite


def search(
    field: BalancedField, start: Array, leaf: Leaf, position: Position
) -> tuple[Found, Array, Array]:
    """A root, its eigenvalues as from `judged`, and the `Reason` of its verdict or of the failure.

    It has the start's value of every invariant, if there is such a root. A conservative system has
    none, since its equilibria have energies of their own.
    """

    def attempt(relaxed: Array) -> Found:
        problem = LeafProblem(field, start, leaf, relaxed)
        functions = partial(linearized, problem), partial(stepped, field)
        point, equations = newton.root(field, *functions, position, lambda _: field.tolerance)
        return Found(is_solved(problem, equations), relaxed, point, equations)

    found = newton.first_success(attempt, 1 if leaf.invariants is None else 2)
    values, reason = judged(LeafProblem(field, start, leaf, found.relaxed), found.equations)
    cause = failure(found.equations, Reason.NOT_CONVERGED)
    return found, values, jnp.where(found.success, reason, cause)


def judged(problem: LeafProblem, equations: Linearization) -> tuple[Array, Array]:
    """The eigenvalues at a root in its units, by falling real part, and the verdict's `Reason`."""
    field, _, leaf, _ = problem
    u, units, jacobian, moves = equations.extra
    # A degenerate root is known to fewer digits than its residual, and so is the Jacobian there.
    # The factors are margins: less could call a neutral root unstable, and more hides slow growth.
    doubt = newton.damped_step(equations.jacobian, equations.residual, field.eps**0.5)
    noise = field.noise * jnp.maximum(jnp.abs(jacobian).max(), 1) + 10 * jnp.abs(doubt).max()
    noise += 4 * equations.error

    gradients = jax.jacfwd(conserved, 2)(field, leaf, u) * units.scale
    basis, levels = spectrum.adapted_basis(field, leaf, moves, gradients)
    found = spectrum.by_level(field, basis.T @ jacobian @ basis, levels, noise, decaying=-1)
    (active, of_active), (tested, of_tested) = found.active, found.tested
    reason = first_that_holds(
        [
            ((active.real > of_active).any(), Reason.GROWS),
            (~(levels == Level.TESTED).any(), Reason.SINGLE_POINT),
            (~leaf.is_lie_poisson & (tested.real < -of_tested).all(), Reason.DECAYS),
            (~leaf.is_lie_poisson, Reason.UNDAMPED),
        ],
        _second_variation(field, equations.extra, noise),
    )
    growth = jnp.where(jnp.abs(found.values.real) > found.errors, found.values.real, 0)
    return found.values[jnp.lexsort((-found.values.imag, -growth))], reason


def _second_variation(field: BalancedField, local: Local, noise: Array) -> Array:
    """Whether the Hessian of ξ ↦ h(exp(ad*_ξ) μ) is definite on the orbit's tangent space.

    The gradient of that function is −F, so at a root its Hessian is −J·(∂μ/∂ξ).
    """
    n, units = field.dim, local.units
    generators, weights = local.directions[:n, :n], units.turn * units.scale[:n]
    hessian = -(weights / weights.max())[:, None] * local.jacobian[:n, :n] @ generators
    _, values, rows = jnp.linalg.svd(generators, full_matrices=False)
    spans = values > field.cutoff
    rows *= jnp.where(spans, values**-0.5, 0)[:, None]
    curvatures = jnp.linalg.eigvalsh(rows @ hessian @ rows.T)
    margin = 4 * noise * jnp.sqrt(values[0] / jnp.where(spans, values, jnp.inf).min())
    rising, falling = (curvatures > margin).sum(), (curvatures < -margin).sum()
    cases = [
        (rising == spans.sum(), Reason.MINIMUM),
        (falling == spans.sum(), Reason.MAXIMUM),
        ((rising > 0) & (falling > 0), Reason.INDEFINITE),
    ]
    return first_that_holds(cases, Reason.DEGENERATE)


def failure(equations: Linearization, otherwise: Array | Reason) -> Array:
    """Why a search has failed. Its best point is not finite only if its first was not."""
    return first_that_holds([(~equations.is_finite, Reason.NOT_FINITE)], otherwise)


def equilibrium_near(field: BalancedField, start: Array) -> tuple[Array, Array, Array, Found]:
    """The equilibrium and its eigenvalues, both with derivatives, a `Reason` and the search."""
    leaf, found, values, reason = one_at_a_time(_from_start, field, start)
    field, start = newton.only_if(found.success, (field, start))
    inputs, local = (LeafProblem(field, start, leaf, found.relaxed), found), found.equations.extra
    u, jacobian = newton.known(_as_function, (local.u, local.jacobian), inputs)
    return u, local.units.rate * spectrum.eigenvalues_of(jacobian, values), reason, found


def _from_start(field: BalancedField, start: Array) -> tuple[Leaf, Found, Array, Array]:
    leaf = leaf_through(field, start)
    return leaf, *search(field, start, leaf, unmoved(field))


def _as_function(inputs: tuple[LeafProblem, Found]) -> tuple[Array, Array]:
    """The root and the Jacobian there, as they vary with `args` and the start."""
    problem, found = inputs
    field = problem.field
    inputs = problem._replace(leaf=adjusted(problem.leaf, field)), found
    step = newton.implicit_step(_nearby, field.cutoff, found.equations.jacobian, inputs)
    u = _state_after(step, *inputs)
    return u, _jacobian(field, u, found.equations.extra.units)


def _state_after(step: Array, problem: LeafProblem, found: Found) -> Array:
    position = moved(problem.field, found.point, step * found.equations.units, EXACT_ORDER)
    return position.state(problem.start)


def _nearby(point: tuple[Array, tuple[LeafProblem, Found]]) -> Array:
    step, (problem, found) = point
    return _residual(problem, _state_after(step, problem, found), found.equations.extra.units)
