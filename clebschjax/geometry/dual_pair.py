"""The subalgebra h of quadratic invariants, and whether (M, J) is a dual pair."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import scipy.sparse

from clebschjax.algebra.bases.balance import Balanced, balance
from clebschjax.algebra.casimirs.polynomial import formula
from clebschjax.algebra.lie_algebra import LieAlgebra, require_algebra
from clebschjax.algebra.numerics import common_null_space, echelon, frozen, rank

MAX_DUAL_PAIR_DIM = 40  # It bounds the time: a null space in n² unknowns takes n⁶ operations.

# The kinds of quadratic form in z = (q, p), by the halves of z that they multiply.
Kind = tuple[int, int]
_QP, _QQ, _PP = (0, 1), (0, 0), (1, 1)


@dataclass(frozen=True, eq=False)
class DualPair:
    """The subalgebra h of an algebra g, and the ranks of the momentum maps M and J.

    Attributes:
        basis: Symmetric matrices σ that span h, of shape (dim h, 2n, 2n). Each gives an invariant
            J = zᵀσz/2 of z = (q, p). The first is p·q. Then come κ(q, q)/2 if the Killing form κ
            is not zero, and κ⁻¹(p, p)/2 if it is invertible.
        dim_g: The dimension n of g.
        dim_h: The dimension of h.
        rank_m: The rank of dM at a generic point.
        rank_j: The rank of dJ at a generic point.
        holds: Whether (M, J) is a dual pair by the paper's theorem: dim h = dim g, and both maps
            are submersions at a generic point.
    """

    basis: np.ndarray = field(repr=False)
    dim_g: int
    dim_h: int
    rank_m: int
    rank_j: int
    holds: bool

    @property
    def formulas(self) -> tuple[str, ...]:
        """The components of J as text, in the order of `basis`."""
        names = [f"{letter}{i + 1}" for letter in "qp" for i in range(self.dim_g)]
        upper = [np.triu(sigma) - np.diag(sigma.diagonal()) / 2 for sigma in self.basis]
        return tuple(formula(np.argwhere(terms), terms[terms != 0], names) for terms in upper)


def dual_pair(algebra: LieAlgebra) -> DualPair:
    """Compute h, the quadratic functions of (q, p) that commute with M, from the constants.

    With (C_i)_jk = c_ij^k, the matrix σ = [[σ₁₁, σ₁₂], [σ₁₂ᵀ, σ₂₂]] lies in h when, for every i,
    C_i σ₁₁ = −σ₁₁ C_iᵀ, C_i σ₁₂ = σ₁₂ C_i and σ₂₂ C_i = −C_iᵀ σ₂₂. Nothing depends on the sign
    of the bracket. Where the dual pair holds, Gauss–Legendre steps of (q, p) descend to μ.

    Args:
        algebra: An algebra of dimension at most 40.

    Example:
        >>> pair = cj.dual_pair(cj.algebras.so21())
        >>> pair.holds, pair.formulas[:2]
        (True, ('q1*p1 + q2*p2 + q3*p3', 'q1^2 + q2^2 - q3^2'))
        >>> cj.dual_pair(cj.algebras.su(3))
        DualPair(dim_g=8, dim_h=3, rank_m=8, rank_j=3, holds=False)
    """
    require_algebra(algebra)
    if algebra.dim > MAX_DUAL_PAIR_DIM:
        raise ValueError(
            f"The subalgebra h is computed up to dimension {MAX_DUAL_PAIR_DIM}, and {algebra.name} "
            f"has dimension {algebra.dim}. For a sum or a power, examine each factor."
        )
    return _dual_pair(algebra)


@lru_cache(maxsize=64)
def _dual_pair(algebra: LieAlgebra) -> DualPair:
    n, balanced = algebra.dim, balance(algebra)
    forms = {kind: invariant_forms(balanced, kind) for kind in (_QP, _QQ, _PP)}

    leading = {_QP: np.eye(n)}
    killing_rank = rank(np.einsum("ikl,jlk->ij", balanced.c, balanced.c), balanced.tolerance)
    if killing_rank > 0:
        leading[_QQ] = algebra.killing_form
    if killing_rank == n:
        leading[_PP] = np.linalg.inv(algebra.killing_form)
    basis = [_symmetric(form, kind) for kind, form in leading.items()]
    for kind, blocks in forms.items():
        basis += _completion(balanced, kind, blocks, leading.get(kind))

    def generic_rank(sigmas: list[np.ndarray]) -> int:
        points = np.random.default_rng(0).normal(size=(4, 2 * n))
        return max(rank(np.array(sigmas) @ z, balanced.tolerance) for z in points)

    rank_m = generic_rank([_symmetric(matrix, _QP) for matrix in balanced.c])
    rank_j = generic_rank([_symmetric(form, kind) for kind in forms for form in forms[kind]])
    holds = len(basis) == rank_m == rank_j == n
    return DualPair(frozen(np.array(basis)), n, len(basis), rank_m, rank_j, holds)


def invariant_forms(balanced: Balanced, kind: Kind = _QP) -> np.ndarray:
    """An orthonormal basis, of shape (count, n, n), for one block of h in the balanced basis."""
    n = len(balanced.c)
    equations = []
    for matrix in map(scipy.sparse.csr_array, balanced.c):
        left, right = ((matrix, -matrix.T)[half] for half in kind)
        equations.append(scipy.sparse.kronsum(right, left, format="csr"))
    if kind != _QP:
        identity = scipy.sparse.eye_array(n * n, format="csr")
        equations.append(identity - identity[np.arange(n * n).reshape(n, n).T.ravel()])
    return common_null_space(equations, balanced.tolerance).reshape(-1, n, n)


def _completion(
    balanced: Balanced, kind: Kind, forms: np.ndarray, leading: np.ndarray | None
) -> list[np.ndarray]:
    """Sparse elements of h, in the algebra's own basis, that span `forms` along with `leading`."""
    n = len(balanced.c)
    # q and p change basis in opposite ways.
    left, right = (2 * half - 1 for half in kind)
    forms = balanced.stretching(left) @ forms @ balanced.stretching(right)
    rows, _ = echelon(forms.reshape(-1, n * n))
    exponents = left * balanced.exponents[:, None] + right * balanced.exponents
    if leading is not None:
        weights = np.abs(np.linalg.lstsq(rows.T, np.ldexp(leading, -exponents).ravel())[0])
        # `leading` replaces a row of which it has a large share, so that the span is kept.
        rows = np.delete(rows, np.argmax(weights > weights.max() / 4), axis=0)

    sigmas = [_symmetric(np.ldexp(row.reshape(n, n), exponents), kind) for row in rows]
    return [sigma / _first_coefficient(sigma) for sigma in sigmas]


def _symmetric(block: np.ndarray, kind: Kind) -> np.ndarray:
    """The symmetric 2n×2n matrix with this block."""
    n = len(block)
    sigma = np.zeros((2, n, 2, n))
    sigma[kind[0], :, kind[1]] = block if kind == _QP else block / 2
    return sigma.reshape(2 * n, 2 * n) + sigma.reshape(2 * n, 2 * n).T


def _first_coefficient(sigma: np.ndarray) -> float:
    """The coefficient of the first term of zᵀσz/2."""
    i, j = np.argwhere(sigma)[0]
    return sigma[i, j] / 2 if i == j else sigma[i, j]
