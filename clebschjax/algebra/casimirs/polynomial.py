"""Homogeneous polynomials: as vectors of coefficients, as JAX functions and as formulas."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from clebschjax.core.arrays import vector


@dataclass(frozen=True, eq=False, repr=False)
class Polynomial:
    """A homogeneous polynomial in μ. It is a JAX function, and prints as a formula.

    Attributes:
        dim: The number of variables.
        factors: For each term, the indices of the variables that it multiplies: (terms, degree).
        coefficients: The coefficient of each term.
    """

    dim: int
    factors: np.ndarray
    coefficients: np.ndarray

    @property
    def degree(self) -> int:
        """The degree of every term."""
        return self.factors.shape[1]

    def __call__(self, mu: Any) -> Array:
        """The values at states of shape (..., n)."""
        mu = vector(mu, self.dim, "mu", batched=True)
        terms = jnp.prod(mu[..., self.factors], axis=-1)
        coefficients = jnp.broadcast_to(self.coefficients.astype(mu.dtype), terms.shape)
        return jnp.sum(terms * coefficients, axis=-1)

    def __repr__(self) -> str:
        return formula(self.factors, self.coefficients, [f"mu{i + 1}" for i in range(self.dim)])


def formula(factors: np.ndarray, coefficients: np.ndarray, names: Sequence[str]) -> str:
    """A sum of terms as text, such as `x^2 - 2*x*y`."""
    text = ""
    for term, coefficient in zip(factors, coefficients, strict=True):
        powers = [names[i] + (f"^{k}" if k > 1 else "") for i, k in Counter(term).items()]
        product = "*".join([f"{abs(coefficient):.12g}", *powers]).removeprefix("1*")
        text += f" {'-' if coefficient < 0 else '+'} {product}"
    return text[3:] if text.startswith(" +") else "-" + text[3:]


class Monomials:
    """The monomials of one degree in `dim` variables, in lexicographic order."""

    def __init__(self, dim: int, degree: int) -> None:
        terms = list(combinations_with_replacement(range(dim), degree))
        self.dim, self.factors = dim, np.array(terms)
        position = {term: index for index, term in enumerate(terms)}
        # The monomial that results from putting variable k in the place of one factor.
        self._replaced = np.array(
            [
                position[tuple(sorted((*term[:place], k, *term[place + 1 :])))]
                for term in terms
                for place in range(degree)
                for k in range(dim)
            ]
        )

    def derivation(self, matrix: np.ndarray) -> scipy.sparse.csr_array:
        """The action on coefficients of differentiation along the vector field μ ↦ matrix @ μ."""
        count, values = len(self.factors), matrix[self.factors].ravel()
        (used,) = np.nonzero(values)
        places = self._replaced[used], used // (len(values) // count)
        return scipy.sparse.csr_array((values[used], places), shape=(count, count))

    def gradients(self, point: np.ndarray) -> np.ndarray:
        """The gradient of each monomial, at a point with no zero coordinate."""
        powers = np.sum(self.factors[:, :, None] == np.arange(self.dim), axis=1)
        return np.prod(point[self.factors], axis=1)[:, None] * powers / point
