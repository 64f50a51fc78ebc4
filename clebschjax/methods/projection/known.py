"""Which Casimirs of an algebra are known: by a search, from its matrices, or as it lists them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import permutations
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.axioms import MAX_CONSTANTS_DIM
from clebschjax.algebra.casimirs.discovery import MAX_DISCOVERY_DIM, find_casimirs
from clebschjax.algebra.casimirs.polynomial import Polynomial
from clebschjax.algebra.lie_algebra import Casimir, LieAlgebra
from clebschjax.core.arrays import contract
from clebschjax.methods.projection.casimirs import Casimirs, Functions, OfPower, OfSum, Spectrum
from clebschjax.methods.projection.newton import dot

# Up to this dimension a search is quick, and its polynomials are short.
_SMALL = 10
# The traces of the powers of a larger matrix are too nearly dependent.
_LARGEST_BY_TRACES = 8

Function = Callable[[Array], tuple[Array, Array]]


class Known(NamedTuple):
    """Some Casimirs, and whether the algebra has no others."""

    casimirs: Casimirs
    complete: bool


@lru_cache(maxsize=64)
def known_casimirs(algebra: LieAlgebra, quick: bool = False) -> Known:
    """All that can be found, or only those that are `quick` to find, to compile and to restore."""
    if algebra.power_of is not None:
        factor, complete = known_casimirs(algebra.power_of[0], quick)
        return Known(OfPower(factor, algebra.power_of[1]), complete)
    if algebra.summands is not None:
        summands, completes = zip(
            *(known_casimirs(x, quick) for x in algebra.summands), strict=True
        )
        return Known(OfSum(summands), all(completes))
    if quick:
        forms, complete = _short_polynomials(algebra)
        return Known(Functions(algebra.dim, forms), complete)

    basis, found = algebra.matrices, list[Function]()
    spectrum = Spectrum(basis) if basis and basis.is_skew and basis.isospectral else None
    if spectrum and spectrum.basis.size > _LARGEST_BY_TRACES:
        return Known(spectrum, True)
    for complete in _gather(algebra, found):
        if complete:
            return Known(Functions(algebra.dim, tuple(found)), True)
    return Known(spectrum or Functions(algebra.dim, tuple(found)), spectrum is not None)


def _gather(algebra: LieAlgebra, found: list[Function]) -> Iterator[bool]:
    """Add Casimirs from one source after another, and tell after each whether they are all.

    Written out, a polynomial of degree four may cancel digits that the algebra's own form keeps.
    """
    if algebra.dim > MAX_CONSTANTS_DIM:
        return
    forms, complete = _short_polynomials(algebra)
    found += forms
    yield complete
    point = np.random.default_rng(0).uniform(0.5, 1.5, algebra.dim)
    add = partial(_add_independent, found, point, algebra.structure_constants @ point)
    if algebra.casimirs:
        yield add(list(_listed(algebra, point)))
    if algebra.dim <= MAX_DISCOVERY_DIM:
        yield add(list(map(_Form, find_casimirs(algebra))))


def _short_polynomials(algebra: LieAlgebra) -> tuple[tuple[Function, ...], bool]:
    """The Casimirs of a small algebra up to degree three, and whether they are all."""
    if algebra.dim > _SMALL:
        return (), False
    search = find_casimirs(algebra, 3)
    return tuple(map(_Form, search)), not search.missing


def _listed(algebra: LieAlgebra, point: np.ndarray) -> Iterator[Function]:
    for casimir in algebra.casimirs.values():
        count = jax.eval_shape(lambda mu, f=casimir: jnp.ravel(f(mu)), point).size
        yield from (_Entry(casimir, k) for k in range(min(count, _LARGEST_BY_TRACES)))


def _add_independent(
    found: list[Function], point: np.ndarray, bivector: np.ndarray, candidates: list[Function]
) -> bool:
    """Add those that are Casimirs at a point and independent there. Tells whether that is all."""
    with jax.ensure_compile_time_eval():
        every = jax.jit(lambda mu: [f(mu)[1] for f in (*found, *candidates)])(point)
    slack = np.sqrt(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    gradients = [x / (np.abs(x).max() or 1) for x in np.asarray(every, float)]
    kept = gradients[: len(found)]
    for candidate, gradient in zip(candidates, gradients[len(kept) :], strict=True):
        is_casimir = np.abs(bivector @ gradient).max() <= slack * np.abs(bivector).max()
        if is_casimir and np.linalg.matrix_rank([*kept, gradient], tol=slack) > len(kept):
            found.append(candidate)
            kept.append(gradient)
    return len(kept) + np.linalg.matrix_rank(bivector, rtol=1e-6) >= len(point)


class _Form:
    """A homogeneous polynomial, as the tensor that takes μ ⊗ … ⊗ μ to its gradient."""

    def __init__(self, polynomial: Polynomial) -> None:
        self._degree = polynomial.degree
        self._tensor = np.zeros((polynomial.dim,) * self._degree)
        share = polynomial.coefficients / factorial(self._degree - 1)
        for places in permutations(polynomial.factors.T):
            np.add.at(self._tensor, places, share)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and np.array_equal(self._tensor, other._tensor)

    def __hash__(self) -> int:
        return hash(self._tensor.shape)

    def __call__(self, mu: Array) -> tuple[Array, Array]:
        gradient = jnp.asarray(self._tensor, mu.dtype)
        for _ in range(self._degree - 1):
            gradient = contract(mu, gradient)
        return dot(gradient, mu) * (1 / self._degree), gradient


@dataclass(frozen=True)
class _Entry:
    """One value of a Casimir that an algebra lists."""

    casimir: Casimir
    index: int

    def __call__(self, mu: Array) -> tuple[Array, Array]:
        def value(mu: Array) -> Array:
            return jnp.ravel(self.casimir(mu))[self.index].astype(mu.dtype)

        return jax.value_and_grad(value)(mu)
