"""An invariant metric on a compact algebra.

It is the one in which the basis is orthonormal, if that is invariant. Otherwise it is minus the
Killing form, scaled so that the squared lengths of the basis add up to the dimension of [g, g].
Each factor of a power and each summand of a sum has its own. The centre moves no state, so the
metric on it does not matter.
"""

from functools import lru_cache, partial

import numpy as np
from jax import Array

from clebschjax.algebra.axioms import MAX_CONSTANTS_DIM
from clebschjax.algebra.bases.balance import balance
from clebschjax.algebra.bases.indexed import IndexedBasis
from clebschjax.algebra.blocks import by_part
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.numerics import snap
from clebschjax.core.arrays import contract

_ROUNDING = 64 * np.finfo(float).eps  # Relative. Too little costs only a needless frame.


def require_compact(algebra: LieAlgebra) -> None:
    """Raise a ValueError that names a part of the algebra that has no invariant metric."""
    if algebra.power_of is not None:
        require_compact(algebra.power_of[0])
    elif algebra.summands is not None:
        for summand in algebra.summands:
            require_compact(summand)
    else:
        _frame(algebra)


def orthonormal(algebra: LieAlgebra, mu: Array) -> Array:
    """The coordinates of μ for an orthonormal basis, along the last axis."""
    return by_part(partial(_in_frame, raising=False), algebra, mu)


def raised(algebra: LieAlgebra, mu: Array) -> Array:
    """The element of the algebra whose inner products are those that μ gives."""
    return by_part(partial(_in_frame, raising=True), algebra, mu)


def _in_frame(algebra: LieAlgebra, mu: Array, raising: bool) -> Array:
    if (frame := _frame(algebra)) is None:
        return mu
    return contract(mu, frame.T @ frame if raising else frame.T)


@lru_cache(maxsize=64)
def _frame(algebra: LieAlgebra) -> np.ndarray | None:
    """A matrix F whose FᵀF is the inverse of the metric, or None if the basis is orthonormal."""
    basis = algebra.matrices
    if basis is not None and basis.is_skew and isinstance(basis, IndexedBasis):
        return None
    if algebra.dim > MAX_CONSTANTS_DIM:
        if basis is None or isinstance(basis, IndexedBasis):
            raise _not_compact(algebra)
        return _trace_frame(algebra)
    c = algebra.structure_constants
    if np.abs(c + c.swapaxes(1, 2)).max() <= _ROUNDING * np.abs(c).max():
        return None
    return _killing_frame(algebra)


def _killing_frame(algebra: LieAlgebra) -> np.ndarray:
    """An algebra is compact if its Killing form is negative definite on [g, g]."""
    balanced = balance(algebra)
    c, tolerance = balanced.c, balanced.tolerance
    sizes, axes = np.linalg.eigh(np.tensordot(c, c, ((0, 1), (0, 1))))
    derived = axes[:, sizes > tolerance]
    values, axes = np.linalg.eigh(-derived.T @ np.tensordot(c, c, ((1, 2), (2, 1))) @ derived)
    if values.min() <= tolerance:
        raise _not_compact(algebra)
    root = derived @ (axes / np.sqrt(values) @ axes.T) @ derived.T
    root = snap(root, _ROUNDING * np.abs(root).max())
    frame = np.ldexp(root @ balanced.stretching(), balanced.exponents)
    return frame * np.sqrt(-np.trace(algebra.killing_form) / len(values))


def _trace_frame(algebra: LieAlgebra) -> np.ndarray:
    """For too many matrices to have a Killing form, the metric is their trace form."""
    assert algebra.matrices is not None
    matrices, flatten = algebra.matrices.array(), algebra.matrices.flatten
    gram = -flatten(matrices) @ flatten(matrices.conj().swapaxes(1, 2)).T
    try:
        return np.linalg.inv(np.linalg.cholesky(gram / np.abs(gram.diagonal()).mean()))
    except np.linalg.LinAlgError:
        raise _not_compact(algebra) from None


def _not_compact(algebra: LieAlgebra) -> ValueError:
    return ValueError(
        f"A heat bath needs a compact algebra, such as so(n), su(n), u(n) or a sum or power of "
        f"those, but {algebra.name} has no invariant metric. Give the system a forcing and a noise "
        "of your own instead."
    )
