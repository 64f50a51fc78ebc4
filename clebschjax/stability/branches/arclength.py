"""Steps along a branch of equilibria or periodic orbits, by pseudo-arclength continuation.

The parameter is σ, which runs from 0 to 1 over the span. The user's family is called with plain
numbers, so it need not be traceable. The rate of the equations in σ is a finite difference, which
steers the steps and has no part in where they converge.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.stability.equations.newton import Linearization
from clebschjax.stability.equations.steady import LeafProblem
from clebschjax.stability.leaves.field import BalancedField, exact_arithmetic
from clebschjax.stability.leaves.leaf import adjusted, leaf_through
from clebschjax.stability.results import VERDICTS

Member = tuple[BalancedField, Any, Any]
"""The equations, μ₀ and x₀ at one value of the parameter."""

_MAX_CORRECTIONS = 10  # Newton's iteration doubles the digits, so more means too long a step.


class Sample(NamedTuple):
    """The equations at a point, which need not solve them.

    Attributes:
        jacobian: Theirs, by a step and last by σ.
        metric: That of the coordinates which measure lengths, the last of which is σ.
        size: That of the state, over the scale of the guess.
    """

    sigma: Any
    point: Any
    problem: LeafProblem
    equations: Linearization
    is_solved: Any
    jacobian: Any
    metric: Any
    mu: Any
    x: Any
    size: Any


class Node(NamedTuple):
    """A solution, with a step of unit length along the branch and the change that it makes."""

    sample: Sample
    step: np.ndarray
    tangent: np.ndarray
    verdict: str

    @property
    def sigma(self) -> float:
        return float(self.sample.sigma)


class Curve:
    """The solutions of one kind of equations, which is the module `steady` or `shooting`."""

    def __init__(self, kind: Any, member: Callable[[float], Member], relaxed: Array) -> None:
        self._kind, self._member, self._relaxed = kind, lru_cache(maxsize=4)(member), relaxed
        self._field = self._member(0.0)[0]

    def first(self, point: Any) -> Node | None:
        step = np.zeros(self._kind.count_unknowns(self._field))
        return self._node(self._corrected(self._sample(0.0, point, step), None), None)

    def after(self, node: Node, length: float) -> Node | None:
        """The solution about this far along, or at the end of the span if that comes sooner."""
        sigma, base = node.sigma + length * node.step[-1], node.sample
        end = float(np.clip(sigma, 0, 1))
        length = length if end == sigma else (end - node.sigma) / node.step[-1]
        guess = self._sample(end, base.point, length * node.step[:-1] * base.equations.units)
        reach = length / 2 + 100 * self._field.resolution  # Farther may lie another branch.
        tangent = node.tangent if end == sigma else None
        return self._node(self._corrected(guess, tangent, reach), node)

    def _corrected(self, sample: Sample, tangent: Any, reach: float = np.inf) -> Sample | None:
        """Newton's iteration across the tangent, or without one at a fixed σ."""
        best, error = None, np.inf
        for _ in range(_MAX_CORRECTIONS):
            residual = np.asarray(sample.equations.residual)
            before, error = error, np.abs(residual).max()
            if not (np.isfinite(error) and np.isfinite(sample.jacobian).all()):
                break
            best = sample if sample.is_solved and (best is None or error < before) else best
            # It ends at rounding, or once it gains less than the factor 4 that a double root gives.
            if best is not None and (error <= 8 * self._field.eps or error > before / 4):
                break
            if tangent is None:
                step = np.append(self._damped(sample.jacobian[:, :-1], residual, error), 0)
            else:
                bordered = np.vstack([sample.jacobian, tangent @ sample.metric])
                step = self._damped(bordered, np.append(residual, 0), error)
            reach -= np.linalg.norm(sample.metric @ step)
            sigma = float(sample.sigma + step[-1])
            if reach < 0 or not 0 <= sigma <= 1:
                break
            sample = self._sample(sigma, sample.point, step[:-1] * sample.equations.units)
        return best

    def _damped(self, jacobian: np.ndarray, residual: np.ndarray, error: float) -> np.ndarray:
        left, values, right = np.linalg.svd(jacobian.astype(float), full_matrices=False)
        damping = error + self._field.tolerance
        return -(residual @ left) * values / (values**2 + damping**2) @ right

    def _node(self, sample: Sample | None, previous: Node | None) -> Node | None:
        """A solution with its tangent, which slides along no symmetry and keeps its direction."""
        if sample is None:
            return None
        jacobian, metric = sample.jacobian.astype(float), sample.metric.astype(float)
        left, values, right = np.linalg.svd(jacobian[:, :-1])
        # A lower cutoff may take a symmetry for a constraint, and a higher one blurs a fold.
        rank = int((values > 100 * self._field.tolerance).sum())
        step = np.append(-(jacobian[:, -1] @ left[:, :rank]) / values[:rank] @ right[:rank], 1)
        slides, speeds, steps = np.linalg.svd(metric[:, :-1] @ right[rank:].T, full_matrices=False)
        moving = speeds > self._field.resolution
        sliding = (metric @ step @ slides[:, moving]) / speeds[moving]
        step[:-1] -= sliding @ steps[moving] @ right[rank:]
        step /= np.linalg.norm(metric @ step)
        if previous is not None and previous.tangent @ metric @ step < 0:
            step = -step
        with exact_arithmetic():
            reason = _judged(self._kind, sample.problem, sample.equations)
        return Node(sample, step, metric @ step, str(VERDICTS[int(reason)]))

    def _sample(self, sigma: float, point: Any, step: np.ndarray) -> Sample:
        change = self._field.eps**0.4 * (1 if sigma < 0.5 else -1)  # Near √ε, and into the span.
        members = self._member(sigma), self._member(sigma + change)
        inputs = self._relaxed, point, step.astype(self._field.dtype), change
        with exact_arithmetic():
            sample = _sampled(self._kind, *members, *inputs)
        return jax.tree.map(np.asarray, sample)._replace(sigma=sigma)


@partial(jax.jit, static_argnums=0)
def _sampled(
    kind: Any, here: Member, beside: Member, relaxed: Array, point: Any, step: Array, change: Array
) -> Sample:
    field, start = here[0], here[0].state(*here[1:])
    leaf = leaf_through(field, start)
    problem = LeafProblem(field, start, leaf, relaxed)
    other = LeafProblem(beside[0], field.state(*beside[1:]), adjusted(leaf, beside[0]), relaxed)
    point = kind.stepped(field, point, step)
    equations = kind.linearized(problem, point)
    local = equations.extra

    def coordinates(step: Array) -> Array:
        nearby = kind.stepped(field, point, step * equations.units, 1)
        return kind.coordinates(problem, nearby, local)

    zero = jnp.zeros_like(step)
    rates = (kind.residual(other, point, local) - equations.residual) / change
    drift = (kind.coordinates(other, point, local) - coordinates(zero)) / change
    metric = jnp.column_stack([jax.jacfwd(coordinates)(zero), drift])
    u = point.state(start)
    return Sample(
        None,
        point,
        problem,
        equations,
        kind.is_solved(problem, equations),
        jnp.column_stack([equations.jacobian, rates]),
        jnp.vstack([metric, jnp.append(zero, 1)]),
        *field.original(u),
        jnp.abs(leaf.active * u / leaf.units.scale).max(),
    )


@partial(jax.jit, static_argnums=0)
def _judged(kind: Any, problem: LeafProblem, equations: Linearization) -> Array:
    return kind.judged(problem, equations)[1]
