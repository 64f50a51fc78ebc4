"""The coefficients of the Gauss–Legendre methods."""

from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cache, partial
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.core.arrays import contract

# The coefficients are found to three times the digits of float64, so that each is rounded once.
_DIGITS = 50


@dataclass(frozen=True, eq=False)
class Tableau:
    """A Gauss–Legendre method, written for the increments L_i = dt·b_i·f(Z_i).

    The stages are Z_i = z + Σ_j m_ij L_j, with m_ij = a_ij/b_j, and the step is z + Σ_j L_j.
    The method is symplectic because m_ij + m_ji = 1. That holds exactly for these floats, so the
    rounding of the coefficients makes no quadratic invariant drift.

    Attributes:
        nodes: The c_i.
        weights: The b_i.
        coupling: The m_ij.
        extrapolation: The matrix that continues one step's increments to the next step.
        monomials: The matrix from the increments to the coefficients of dt·f in powers of σ − 1/2.
    """

    nodes: np.ndarray
    weights: np.ndarray
    coupling: np.ndarray
    extrapolation: np.ndarray
    monomials: np.ndarray

    @property
    def stages(self) -> int:
        return len(self.nodes)

    @property
    def backward_extrapolation(self) -> np.ndarray:
        """As `extrapolation`, for the adjoint unknowns Σ_j m_ji L̄_j of the step before."""
        backward = self.coupling.T @ self.extrapolation[::-1, ::-1]
        return np.linalg.solve(self.coupling, backward.T).T

    def mix(self, increments: Array) -> Array:
        """Σ_j m_ij L_j, with the stages along the first axis."""
        return contract(jnp.asarray(self.coupling), increments)

    def mix_by_parity(self, increments: Array, start: Array | float = 0.0) -> Array:
        """The stages start + Σ_j m_ij L_j, in half the multiplications of `mix`.

        The nodes are symmetric, so m − 1/2 takes the part of L that is even in time to the odd
        part and back, by a matrix and minus its transpose. That too keeps m_ij + m_ji = 1 exactly.
        """
        half, skew = self.stages // 2, self.coupling - 0.5
        if self.stages <= 2:
            middle = increments.sum(axis=0, keepdims=True) / 2
            return start + (
                middle + skew.sum(1, keepdims=True) * increments[::-1] if half else middle
            )
        early, centre, late = jnp.split(increments, [half, self.stages - half])
        sums, differences = jnp.concatenate([early + late[::-1], centre]), early - late[::-1]
        exchange = (skew - skew[:, ::-1])[: len(sums), :half] / 2
        even = start + sums.sum(axis=0, keepdims=True) / 2
        for column, difference in zip(exchange.T, jnp.split(differences, half), strict=True):
            even += column[:, None] * difference
        odd = contract(jnp.asarray(exchange.T), sums)
        return jnp.concatenate([even[:half] - odd, even[half:], (even[:half] + odd)[::-1]])


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Further Gauss points on a step, and how they see its stages.

    Attributes:
        nodes: The points σ_l.
        integrals: The matrix from the increments of the stages to the changes up to each point.
        averages: The matrix from values at the points to ∫ ℓ_j·value / b_j for each stage j.
    """

    nodes: np.ndarray
    integrals: np.ndarray
    averages: np.ndarray

    def changes(self, increments: Array) -> Array:
        return contract(jnp.asarray(self.integrals), increments)

    def mix(self, increments: Array, start: Array) -> Array:
        """The values at the points."""
        return start[None] + self.changes(increments)


@cache
def gauss_legendre(stages: int, dtype: np.dtype) -> Tableau:
    """The method of order 2·stages, computed to 50 digits and rounded to `dtype`."""
    with localcontext(prec=_DIGITS):
        (c, b), span = _rule(stages), range(stages)
        ratios = _integrals(stages, c)
        onward = [[b[i] * _cardinal(c, j, 1 + c[i]) / b[j] for j in span] for i in span]
    rounded = partial(_rounded, dtype)
    # Below the diagonal m_ij lies in (1/2, 2), where 1 − m_ij is exact.
    lower = np.tril(rounded(ratios), -1)
    coupling = lower + np.triu(1 - lower.T, 1) + np.eye(stages, dtype=dtype) / 2
    powers = np.vander(np.array(c, float) - 0.5, increasing=True)
    monomials = np.linalg.inv(np.array(b, float)[:, None] * powers)
    return Tableau(rounded(c), rounded(b), coupling, rounded(onward), rounded(monomials))


@cache
def quadrature(stages: int, nodes: int, dtype: np.dtype) -> Quadrature:
    with localcontext(prec=_DIGITS):
        (c, b), (points, weights) = _rule(stages), _rule(nodes)
        averages = [
            [w * _cardinal(c, j, x) / b[j] for x, w in zip(points, weights, strict=True)]
            for j in range(stages)
        ]
        tables = points, _integrals(stages, points), averages
    return Quadrature(*(_rounded(dtype, table) for table in tables))


def _rounded(dtype: np.dtype, values: Any) -> np.ndarray:
    return np.array(values, float).astype(dtype)


@cache
def _rule(points: int) -> tuple[list[Decimal], list[Decimal]]:
    """The nodes and the weights of Gauss's rule on (0, 1)."""
    c = [_node(points, x) for x in np.polynomial.legendre.leggauss(points)[0]]
    return c, [1 / (x * (1 - x) * (2 * _legendre(points, 2 * x - 1)[1]) ** 2) for x in c]


def _cardinal(c: list[Decimal], j: int, x: Decimal) -> Decimal:
    """The Lagrange polynomial ℓ_j."""
    return prod(((x - node) / (c[j] - node) for node in c if node != c[j]), start=Decimal(1))


def _integrals(stages: int, ends: list[Decimal]) -> list[list[Decimal]]:
    """The integral of each ℓ_j/b_j from zero to each end."""
    (c, b), span = _rule(stages), range(stages)
    return [
        [x * sum(b[k] * _cardinal(c, j, x * c[k]) for k in span) / b[j] for j in span] for x in ends
    ]


def _legendre(degree: int, x: Decimal) -> tuple[Decimal, Decimal]:
    """A Legendre polynomial and its derivative, inside (−1, 1)."""
    previous, value = Decimal(1), x
    for k in range(1, degree):
        previous, value = value, ((2 * k + 1) * x * value - k * previous) / (k + 1)
    return value, degree * (x * value - previous) / (x * x - 1)


def _node(degree: int, estimate: float) -> Decimal:
    """Refine a root of a Legendre polynomial by Newton's method, and move it to (0, 1)."""
    x = Decimal(estimate)
    for _ in range(3):
        value, slope = _legendre(degree, x)
        x -= value / slope
    return (x + 1) / 2
