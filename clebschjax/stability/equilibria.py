"""Searching a whole coadjoint orbit for equilibria, and telling which of them are the same."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import connected_components

from clebschjax.core.arrays import integer, is_traced
from clebschjax.core.masked import choose
from clebschjax.geometry.coupled import System
from clebschjax.results.solution import SolverError
from clebschjax.stability.equations import steady
from clebschjax.stability.equations.newton import heeding
from clebschjax.stability.equations.spectrum import Reason
from clebschjax.stability.equations.steady import LeafProblem
from clebschjax.stability.equilibrium import require_size
from clebschjax.stability.leaves.field import BalancedField, exact_arithmetic, traced_field
from clebschjax.stability.leaves.leaf import Leaf, conserved, directions, leaf_through
from clebschjax.stability.leaves.moves import Position, moved, step_units, unmoved
from clebschjax.stability.results import Equilibrium, explanation

# These bound a call's time: its components, its starts at once, its batches and their reach.
MAX_SIZE, _MAX_BATCH, _MAX_ROUNDS, _FARTHEST = 128, 128, 8, 100
_WALK = 8  # A start is a random walk of so many steps, each of up to 1.5 radians.
# In radians, along a family: in all about twice round a circle. Longer strides may jump off it.
_STRIDE, _MAX_STRIDES = 0.3, 40


class _Roots(NamedTuple):
    """The ends of many searches, with the equations there. Each field has a row for each."""

    success: Any
    relaxed: Any
    position: Position
    u: Any
    energy: Any
    jacobian: Any
    directions: Any
    scale: Any
    units: Any
    point: Equilibrium

    def at(self, index: Any) -> "_Roots":
        return jax.tree.map(itemgetter(index), self)


def equilibria(
    system: System,
    mu0: Any,
    args: Any = None,
    *,
    x0: Any = None,
    starts: int | None = None,
    seed: int = 0,
) -> list[Equilibrium]:
    """Search the coadjoint orbit of `mu0` for equilibria, and list them by rising energy.

    Each is as from `cj.equilibrium`, and comes once. A connected family, such as the circle that a
    symmetry makes, comes as one of its points. A search is no proof that there are no more, least
    of all on an unbounded orbit, where the starts lie within 100 times the size of `mu0`.
    The length of the list depends on the values, so the call cannot be traced.

    Args:
        system, mu0, args, x0: As for `cj.equilibrium`.
        starts: The number of starts, which are `mu0` and random points of its orbit. By default
            they come in batches of up to 128, until one finds nothing new or eight have run.
        seed: That of the random starts.

    Returns:
        A list, which is empty if no search converged.

    Example:
        >>> points = cj.equilibria(cj.systems.RigidBody(), [0.6, 0.0, 0.8])
        >>> [point.verdict for point in points]
        ['stable', 'stable', 'unstable', 'unstable', 'stable', 'stable']
    """
    field, mu, x = traced_field(system, mu0, args, x0, energy=True)
    require_concrete("equilibria", field, mu, x)
    require_size(field, "Use cj.equilibrium from guesses of your own.", MAX_SIZE)
    rng = np.random.default_rng(integer(seed, "seed", minimum=0))
    batch = int(np.clip(2**16 // field.size**2, 16, _MAX_BATCH))  # Jacobians of 2¹⁶ entries in all.
    total = _MAX_ROUNDS * batch if starts is None else integer(starts, "starts", minimum=1)
    with exact_arithmetic():
        search = _Search(field, mu, x, batch)
        found = search.from_random_points(rng, min(batch, total), with_start=True)
        if (found.point._reason == Reason.NOT_FINITE).all():
            raise SolverError(explanation(Reason.NOT_FINITE), found.at(0).point)
        found = search.distinct(found)
        for done in range(batch, total, batch):
            more, known = search.from_random_points(rng, min(batch, total - done)), len(found.u)
            found = search.distinct(_joined([found, more]))
            if starts is None and len(found.u) == known:
                break
    order = np.argsort(found.energy, kind="stable")
    return [jax.device_put(found.at(index).point) for index in order]


def require_concrete(name: str, *values: Any) -> None:
    if is_traced(*values):
        raise TypeError(
            f"cj.{name} returns as many points as it finds, so it cannot run under jit, vmap or "
            "grad. Call it outside, and give its points as guesses to cj.equilibrium or "
            "cj.periodic_orbit, which can."
        )


class _Search:
    """Searches on one leaf, which all run by one compiled program."""

    def __init__(self, field: BalancedField, mu: Any, x: Any, batch: int) -> None:
        self.field, self.batch = field, batch
        self.start, self.leaf, self.origin, self.units = jax.device_get(_prepared(field, mu, x))
        self.same = 10 * field.resolution  # Roots that are nearer may be one degenerate root.

    def from_random_points(
        self, rng: np.random.Generator, count: int, with_start: bool = False
    ) -> _Roots:
        # Short walks come first, since the first of equal roots is kept, and they lose least.
        lengths = np.sort(rng.uniform(0.1, 1.5, (count, 1, 1)), axis=0)
        lengths[0] *= not with_start
        walks = lengths * rng.uniform(-1, 1, (count, _WALK, len(self.units))) * self.units
        origins = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), self.origin)
        return self._after(origins, walks)

    def distinct(self, roots: _Roots) -> _Roots:
        """The first of each point or family among the searches that converged."""
        exact = roots.success & (roots.relaxed == 0)
        roots = roots.at(exact if exact.any() else roots.success)
        if not len(roots.u):
            return roots
        links = np.array([self._distance(roots, u) <= self.same for u in roots.u])
        roots = roots.at(_firsts(links))
        return roots.at(_firsts(self._family_links(roots)))

    def _distance(self, roots: _Roots, target: np.ndarray) -> np.ndarray:
        return np.abs(self.leaf.active * (roots.u - target) / roots.scale).max(axis=1)

    def _family_links(self, roots: _Roots) -> np.ndarray:
        """Which roots a walk through equilibria joins. All that may be joined walk to one of them,
        and then to one that was not reached, until none is left."""
        links = np.eye(len(roots.u), dtype=bool)
        pending = np.abs(roots.directions @ self._idle(roots)).max(axis=(1, 2)) > self.same
        kin = np.outer(pending, pending)
        if self.leaf.is_lie_poisson:
            size = np.abs(roots.energy).max() + float(self.leaf.units.energy)  # h may be zero.
            kin &= np.abs(roots.energy[:, None] - roots.energy) <= self.same * size
        while pending.any():
            targets = np.unique((kin & pending).argmax(axis=1)[pending])
            walkers, goals = np.nonzero(kin[:, targets] & ~links[:, targets])
            arrived = self._arrive(roots.at(walkers), roots.u[targets[goals]])
            links[walkers[arrived], targets[goals[arrived]]] = True
            pending[targets] = pending[walkers[arrived]] = False
        return links

    def _idle(self, roots: _Roots) -> np.ndarray:
        """Columns that span the steps which keep the equations solved, to first order."""
        # Rows of zeros make the matrices at least square, so that all directions are returned.
        missing = max(roots.jacobian.shape[2] - roots.jacobian.shape[1], 0)
        padded = np.pad(roots.jacobian, [(0, 0), (0, missing), (0, 0)])
        _, values, rows = np.linalg.svd(padded, full_matrices=False)
        # Generous, since a false direction costs a walk, and a missed one splits a family.
        return rows.mT * (values <= 1e3 * self.field.tolerance)[:, None]

    def _arrive(self, walkers: _Roots, goals: np.ndarray) -> np.ndarray:
        """Whether each root gets to its goal by sliding along its family."""
        arrived, going = np.zeros(len(goals), bool), np.arange(len(goals))
        for _ in range(_MAX_STRIDES):
            if not len(going):
                break
            gaps = self.leaf.active * (goals[going] - walkers.u) / walkers.scale
            idle = self._idle(walkers)
            inverse = np.linalg.pinv(walkers.directions @ idle, rtol=self.same)
            steps = (idle @ inverse @ gaps[..., None])[..., 0]
            lengths = np.abs(steps).max(axis=1, keepdims=True)
            walks = np.zeros((len(going), _WALK, steps.shape[1]))
            walks[:, 0] = steps * _STRIDE / np.maximum(lengths, _STRIDE) * walkers.units
            before, walkers = walkers, self._after(walkers.position, walks)
            there = walkers.success & (self._distance(walkers, goals[going]) <= self.same)
            arrived[going[there]] = True
            left = self.leaf.active * (goals[going] - walkers.u) / before.scale
            gain = np.linalg.norm(gaps, axis=1) - np.linalg.norm(left, axis=1)
            nearer = walkers.success & ~there & (gain > self.same / 2)
            walkers, going = walkers.at(nearer), going[nearer]
        return arrived

    def _after(self, positions: Position, walks: np.ndarray) -> _Roots:
        """The roots that are found from the ends of some walks."""
        count, parts = len(walks), []
        rows = positions, walks.astype(self.field.dtype)
        for first in range(0, count, self.batch):
            index = np.minimum(first + np.arange(self.batch), count - 1)
            batch = *jax.tree.map(itemgetter(index), rows), min(count - first, self.batch)
            parts.append(jax.device_get(_searched(self.field, self.start, self.leaf, *batch)))
        return _joined(parts).at(slice(count))


def _joined(parts: list[_Roots]) -> _Roots:
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


def _firsts(links: np.ndarray) -> np.ndarray:
    """The first member of each connected component."""
    return np.sort(np.unique(connected_components(links, directed=False)[1], return_index=True)[1])


@jax.jit
def _prepared(field: BalancedField, mu: Array, x: Any) -> tuple[Array, Leaf, Position, Array]:
    start = field.state(mu, x)
    leaf = leaf_through(field, start)
    return start, leaf, unmoved(field), step_units(field, leaf, leaf.units)


def _walked(problem: LeafProblem, position: Position, step: Array) -> tuple[Position, None]:
    """One step of a walk, which keeps the invariants and stays within reach."""
    field, start, leaf, _ = problem
    if leaf.invariants is not None:
        u, units = position.state(start), step_units(field, leaf, leaf.units)
        gradients = jax.jacfwd(conserved, 2)(field, leaf, u) * leaf.units.scale
        rows = gradients @ directions(field, leaf, u, leaf.units)
        step = heeding(rows, problem.excess(u), jnp.where(units > 0, step / units, 0)) * units
    after = moved(field, position, step)
    return choose(steady.reach(problem, after) <= _FARTHEST, after, position), None


@jax.jit
def _searched(
    field: BalancedField, start: Array, leaf: Leaf, positions: Position, walks: Array, count: int
) -> _Roots:
    """The first `count` rows of a batch. In a loop, no search waits for the slowest."""

    @jax.jit
    def one(index: Array) -> _Roots:
        pair = jax.tree.map(itemgetter(index), (positions, walks))
        problem = LeafProblem(field, start, leaf, jnp.int32(0))
        position = lax.scan(partial(_walked, problem), *pair)[0]
        found, values, reason = steady.search(field, start, leaf, position)
        success, relaxed, position, equations = found
        u, units, _, moves = equations.extra
        point = Equilibrium(*field.original(u), units.rate * values, reason)
        ends = position, u, field.energy(u), equations.jacobian, moves, units.scale
        return _Roots(success, relaxed, *ends, equations.units, point)

    def with_row(index: Array, roots: _Roots) -> _Roots:
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), roots, one(index))

    shapes = jax.eval_shape(one, jnp.int32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((len(walks), *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), with_row, empty)
