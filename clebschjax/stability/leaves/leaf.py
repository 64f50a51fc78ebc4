"""The set of states that a search may reach from its start: the leaf through it.

Without a force or an x, that is the coadjoint orbit. Otherwise the equations are sampled around
the start. The samples tell which components the force takes off the orbit, which entries of x
nothing reads, and which linear and quadratic functions are conserved, such as a Casimir that the
force leaves alone, the constraints of an attitude, or the momentum in space.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.stability.leaves.field import BalancedField
from clebschjax.stability.leaves.units import Units, generators, units_at

# 32 components have 560 monomials up to degree 2, and their SVD costs the cube of that number.
_MAX_QUADRATIC_SIZE, _MAX_MONOMIALS = 32, 600
# Samples lie this far from the start, relative to its scale. The far ones see past a saturation.
_NEAREST, _FARTHEST = 0.03, 2.0


class Invariants(NamedTuple):
    """Conserved combinations of the monomials in (u − centre)/scale.

    Attributes:
        coefficients: (2, monomials, monomials), with a row for each invariant and else zeros.
            First come all of them, and then those that any Hamiltonian would conserve too.
        inverses: The pseudo-inverses of the conditions that those solve.
    """

    centre: Array
    coefficients: Array
    inverses: Array


class Leaf(NamedTuple):
    """How a search may move, and what it must keep.

    Attributes:
        units: Those at the start.
        active: The components that must come to rest. The others, such as a running cost or an
            attitude that nothing reads, have no effect on these.
        free: The components that may move off the coadjoint orbit.
        is_lie_poisson: Whether the active components are μ alone, and no force acts on them.
        keeps_energy: Whether h is conserved, if the field has its h.
    """

    units: Units
    active: Array
    free: Array
    is_lie_poisson: Array
    keeps_energy: Array
    invariants: Invariants | None


def leaf_through(field: BalancedField, start: Array) -> Leaf:
    units, yes = units_at(field, start, jnp.zeros_like(start)), jnp.array(True)
    everything = jnp.ones(field.size, bool)
    if field.is_lie_poisson:
        return Leaf(units, everything, ~everything, yes, yes, None)
    samples = _samples(field, start, units, 6)
    active = everything if field.layout is None else _active(field, samples)
    forced, leaving = _forced(field, samples, units)
    free = active.at[: field.dim].set(leaving)
    is_lie_poisson = ~forced & ~active[field.dim :].any()
    keeps_energy = yes if field.hamiltonian is None else _keeps_energy(field, samples, units)
    leaf = Leaf(units, active, free, is_lie_poisson, keeps_energy, None)
    if not len(_monomials(field)[0]):
        return leaf
    left, values, right = lax.map(
        partial(jnp.linalg.svd, full_matrices=False), _conditions(field, leaf, start)
    )
    null = values <= 10 * field.noise * jnp.maximum(values[:, :1], 1)  # Exact but for F's noise.
    inverses = right.mT * jnp.where(null, 0, 1 / values)[:, None] @ left.mT
    coefficients = jnp.where(null[:, :, None] & ~is_lie_poisson, right, 0)
    return leaf._replace(invariants=Invariants(start, coefficients, inverses))


def adjusted(leaf: Leaf, field: BalancedField) -> Leaf:
    """The leaf for slightly different `args`, on which the invariants may depend."""
    if leaf.invariants is None:
        return leaf
    centre, coefficients, inverses = leaf.invariants
    conditions = _conditions(field, leaf, centre)
    for _ in range(2):
        coefficients -= coefficients @ conditions.mT @ inverses.mT
    return leaf._replace(invariants=Invariants(centre, coefficients, inverses))


def conserved(field: BalancedField, leaf: Leaf, u: Array, relaxed: Array | int = 0) -> Array:
    """The values of the invariants, or if `relaxed` of those that do not depend on h."""
    if leaf.invariants is None:
        return jnp.zeros(0, u.dtype)
    centre, coefficients, _ = leaf.invariants
    return coefficients[jnp.asarray(relaxed, int)] @ _powers(field, leaf, centre, u)


def directions(field: BalancedField, leaf: Leaf, u: Array, units: Units) -> Array:
    """The change of u, in these units, with each entry of a step along the orbit and off it."""
    along = generators(field, u, units)
    if field.is_lie_poisson:
        return along
    return jnp.hstack([along, jnp.diag(leaf.free.astype(u.dtype))])


def _samples(field: BalancedField, centre: Array, units: Units, count: int) -> Array:
    radii = np.geomspace(_NEAREST, _FARTHEST, count, dtype=field.dtype)
    return centre + units.scale * (radii[:, None] * field.random(count, field.size))


def _active(field: BalancedField, samples: Array) -> Array:
    """All but the entries of x that no active component reads. An attitude may read itself."""
    jacobians = jax.vmap(jax.jacfwd(field.velocity))(samples)
    leaves = field.labels(np.zeros(field.dim, int)) - 1
    attitude, is_mu = leaves == field.attitude, leaves < 0
    reads = (jnp.abs(jacobians) > 0).any(axis=0) & ~np.outer(attitude, attitude)

    def pruned(_: int, active: Array) -> Array:
        read = (reads & active[:, None]).any(axis=0)
        return jnp.where(attitude, (read & attitude).any(), read) | is_mu

    return lax.fori_loop(0, field.size - field.dim, pruned, jnp.ones(field.size, bool))


def _forced(field: BalancedField, samples: Array, units: Units) -> tuple[Array, Array]:
    """Whether there is a force, and the components of μ in which it leaves the orbits."""
    n = field.dim
    if field.dynamics.force is None:
        return jnp.array(False), jnp.zeros(n, bool)

    def split(u: Array) -> tuple[Array, Array]:
        force = (field.terms(u)[1] / units.scale)[:n]
        force /= jnp.abs(force).max()
        force = jnp.where(jnp.isfinite(force).all(), force, 0)  # It is zero or undefined here.
        left, values, _ = jnp.linalg.svd(generators(field, u, units)[:n])
        return force, left @ jnp.where(values > field.tolerance, 0, force @ left)

    def anywhere_in(labels: np.ndarray, rows: Array) -> Array:
        large = (jnp.abs(rows) > field.cutoff).any(axis=0)
        return jnp.zeros(labels.max() + 1, bool).at[labels].max(large)[labels]

    forces, normals = lax.map(split, samples)
    summands = field.basis.summands
    return forces.any(), anywhere_in(summands, normals) & anywhere_in(field.basis.groups, forces)


def _keeps_energy(field: BalancedField, samples: Array, units: Units) -> Array:
    slopes = jax.vmap(jax.grad(field.energy))(samples) * units.scale
    speeds = jax.vmap(field.velocity)(samples) / units.scale
    sizes = jnp.abs(slopes).max(axis=1) * jnp.maximum(jnp.abs(speeds).max(axis=1), units.rate)
    return ~(jnp.abs((slopes * speeds).sum(axis=1)) > field.tolerance * sizes).any()


def _monomials(field: BalancedField) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of each monomial, as places in (1, u).

    A large system has only products within one summand or leaf, and then only those of x.
    """
    parts = field.labels(field.basis.summands) * (field.size > _MAX_QUADRATIC_SIZE)
    small = np.bincount(parts)[parts] <= _MAX_QUADRATIC_SIZE
    for chosen in small, small & (np.arange(field.size) >= field.dim):
        (places,) = np.nonzero(chosen)
        first, second = places[np.array(np.nonzero(np.triu(parts[places, None] == parts[places])))]
        if len(places) + len(first) <= _MAX_MONOMIALS:
            return np.r_[0 * places, first + 1], np.r_[places + 1, second + 1]
    return np.zeros(0, int), np.zeros(0, int)


def _powers(field: BalancedField, leaf: Leaf, centre: Array, u: Array) -> Array:
    first, second = _monomials(field)
    factors = jnp.pad(leaf.active * (u - centre) / leaf.units.scale, (1, 0), constant_values=1)
    return factors[first] * factors[second]


def _conditions(field: BalancedField, leaf: Leaf, centre: Array) -> Array:
    """The rates of the monomials at many samples, along F and then also along the orbits."""
    units, count = leaf.units, 2 * len(_monomials(field)[0]) + 16
    samples = _samples(field, centre, units, count)

    def rates(u: Array, velocity: Array) -> Array:
        return jax.jvp(lambda u: _powers(field, leaf, centre, u), (u,), (velocity,))[1]

    def evened(rows: Array) -> Array:
        return rows / jnp.maximum(jnp.abs(lax.stop_gradient(rows)).max(axis=1, keepdims=True), 1)

    # No derivative may pass through a sample at which F is not finite.
    usable = jnp.isfinite(jax.vmap(field.velocity)(samples)).all(axis=1, keepdims=True)
    samples = jnp.where(usable, samples, centre)
    of_flow = evened(jax.vmap(rates)(samples, jax.vmap(field.velocity)(samples) / units.rate))
    turns = jax.vmap(field.action)(units.turn * field.random(count, field.dim), samples)
    of_orbit = evened(jax.vmap(rates)(samples, turns))
    return jnp.stack([jnp.vstack([of_flow, 0 * of_orbit]), jnp.vstack([of_flow, of_orbit])])
