"""Finding the Casimirs of an algebra from its structure constants alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import expm_multiply

from clebschjax.algebra.bases.balance import Balanced, balance
from clebschjax.algebra.casimirs.polynomial import Monomials, Polynomial
from clebschjax.algebra.lie_algebra import LieAlgebra, require_algebra
from clebschjax.algebra.numerics import common_null_space, echelon, rank
from clebschjax.core.arrays import integer

# These bound the time and the memory. The Gram matrix of 5000 monomials takes 200 MB.
MAX_DISCOVERY_DIM, MAX_DEGREE, MAX_MONOMIALS = 64, 12, 5000


@dataclass(frozen=True, repr=False)
class FoundCasimirs:
    """What `find_casimirs` found. Iterating over it or indexing it gives the polynomials.

    Attributes:
        count: How many functionally independent Casimirs there are near a generic state.
        polynomials: Independent polynomial Casimirs, lowest degree first. Each is a JAX
            function of μ with a `.degree`, and prints as a formula.
        degree: The degree up to which none was overlooked.
    """

    count: int
    polynomials: tuple[Polynomial, ...]
    degree: int

    @property
    def missing(self) -> int:
        """How many Casimirs are not polynomial, or have a higher degree than was searched."""
        return self.count - len(self.polynomials)

    def __iter__(self) -> Iterator[Polynomial]:
        return iter(self.polynomials)

    def __len__(self) -> int:
        return len(self.polynomials)

    def __getitem__(self, index: int) -> Polynomial:
        return self.polynomials[index]

    def __repr__(self) -> str:
        lines = [f"{self.count} independent Casimir{'' if self.count == 1 else 's'}"]
        lines += [f"  degree {polynomial.degree}: {polynomial}" for polynomial in self]
        if self.missing:
            lines.append(
                f"  {self.missing} missing: not polynomial, or of degree above {self.degree}"
            )
        return "\n".join(lines)


def find_casimirs(algebra: LieAlgebra, degree: int | None = None) -> FoundCasimirs:
    """Count the Casimirs of an algebra, and find those that are polynomials.

    A Casimir f solves c_ij^k μ_k ∂f/∂μ_j = 0 for every i. The number of independent ones is the
    corank of c_ij^k μ_k at a generic μ. The polynomial ones of each degree are a null space,
    from which those are kept that are functionally independent of the ones before.

    Args:
        algebra: An algebra of dimension at most 64.
        degree: The highest degree to search: at most 12, with at most 5000 monomials. The
            default is 4, or the highest that fits if that is lower.

    Example:
        >>> cj.find_casimirs(cj.algebras.se3())
        2 independent Casimirs
          degree 2: mu1*mu4 + mu2*mu5 + mu3*mu6
          degree 2: mu4^2 + mu5^2 + mu6^2
    """
    require_algebra(algebra)
    degree = _checked_degree(algebra, degree)
    balanced = balance(algebra)
    points = np.random.default_rng(0).normal(size=(4, algebra.dim))
    count = algebra.dim - max(rank(balanced.c @ mu, balanced.tolerance) for mu in points)

    found: list[Polynomial] = []
    gradients: list[np.ndarray] = []
    candidates = (each for d in range(1, degree + 1) for each in _invariants(balanced, d, points))
    while len(found) < count and (candidate := next(candidates, None)):
        polynomial, gradient = candidate
        if _independent([*gradients, gradient], balanced.tolerance):
            found.append(polynomial)
            gradients.append(gradient)
    return FoundCasimirs(count, tuple(found), degree)


def _checked_degree(algebra: LieAlgebra, degree: Any) -> int:
    n = algebra.dim
    if n > MAX_DISCOVERY_DIM:
        raise ValueError(
            f"find_casimirs is limited to dimension {MAX_DISCOVERY_DIM}, and {algebra.name} has "
            f"dimension {n}. Built-in algebras carry their Casimirs as .casimirs; for a sum or "
            "a power, search each factor."
        )
    highest = max(d for d in range(1, MAX_DEGREE + 1) if math.comb(n + d - 1, d) <= MAX_MONOMIALS)
    degree = min(4, highest) if degree is None else integer(degree, "degree", minimum=1)
    if degree > highest:
        raise ValueError(
            f"find_casimirs is limited to degree {MAX_DEGREE} and to {MAX_MONOMIALS} monomials, "
            f"got degree={degree}. In dimension {n}, use degree={highest} or less."
        )
    return degree


def _invariants(
    balanced: Balanced, degree: int, points: np.ndarray
) -> Iterator[tuple[Polynomial, np.ndarray]]:
    """A basis of the Casimirs of one degree, shortest first.

    Each comes with its gradients at `points`, both taken in the balanced basis.
    """
    monomials = Monomials(len(balanced.c), degree)
    flows = [monomials.derivation(matrix) for matrix in balanced.c]
    invariants = common_null_space(flows, balanced.tolerance)
    if not len(invariants):
        return
    # Substituting exp(S) μ for μ is the flow of the vector field S μ over unit time.
    rows, mixing = echelon(expm_multiply(monomials.derivation(balanced.stretch), invariants.T).T)
    gradients = np.stack([mixing @ invariants @ monomials.gradients(mu) for mu in points], axis=1)
    for index in np.argsort(np.count_nonzero(rows, axis=1), kind="stable"):
        (terms,) = np.nonzero(rows[index])
        exponents = balanced.exponents[monomials.factors[terms]].sum(axis=1)
        coefficients = np.ldexp(
            rows[index, terms] / rows[index, terms[0]], exponents - exponents[0]
        )
        yield Polynomial(monomials.dim, monomials.factors[terms], coefficients), gradients[index]


def _independent(gradients: Sequence[np.ndarray], tolerance: float) -> bool:
    """Whether functions with these (points, n) gradients are independent at any of the points."""
    jacobians = np.stack(gradients, axis=1)
    jacobians /= np.linalg.norm(jacobians, axis=2).max(axis=0)[:, None]
    return any(rank(jacobian, tolerance) == len(gradients) for jacobian in jacobians)
