"""Strictly convex quadratic programs, reduced to nonnegative least squares.

The equalities are eliminated, and what is left is the shortest vector that meets some linear
inequalities. The dual of that is a problem for `scipy.optimize.nnls`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular, svd
from scipy.optimize import nnls

_EPS, _ROUNDINGS = float(np.finfo(float).eps), 16  # The roundings of a target, in ε·|row|·|d|.


class Linear(NamedTuple):
    """The conditions matrix·d = target, or matrix·d ≥ target."""

    matrix: np.ndarray
    target: np.ndarray


class Minimum(NamedTuple):
    """The solution of a program, and which of its inequalities hold it back."""

    d: np.ndarray
    active: np.ndarray


def minimize(
    hessian: np.ndarray, grad: np.ndarray, equal: Linear, at_least: Linear, cutoff: float
) -> Minimum | None:
    """Minimize grad·d + d·hessian·d/2. The result is None if no d meets the inequalities.

    The equalities may be redundant, and are met in the sense of least squares. Their singular
    values count as zero below the `cutoff`, for rows of about unit length.
    """
    left, singular, right = svd(equal.matrix, lapack_driver="gesvd")
    rank = np.count_nonzero(singular > cutoff * singular.max(initial=0))
    d = right[:rank].T @ (left[:, :rank].T @ equal.target / singular[:rank])
    free = right[rank:].T
    try:
        # The Hessian is the identity in these directions, which keep the equalities.
        free = solve_triangular(cholesky(free.T @ hessian @ free), free.T, trans="T").T
    except np.linalg.LinAlgError:
        return None
    d -= free @ (free.T @ (grad + hessian @ d))

    # An inequality that the equalities decide has nothing to add, if it holds.
    matrix, target = at_least.matrix, at_least.target - at_least.matrix @ d
    lengths = np.linalg.norm(matrix, axis=1)
    # Rounding must not make two opposed inequalities contradict each other.
    target -= _ROUNDINGS * _EPS * lengths * np.linalg.norm(d)
    open_ = np.linalg.norm(matrix @ right[rank:].T, axis=1) > cutoff * lengths
    if (target > cutoff * lengths * np.linalg.norm(d))[~open_].any():
        return None
    shortest = _shortest(Linear(matrix[open_] @ free, target[open_]))
    if shortest is None:
        return None
    active = np.zeros_like(open_)
    active[open_] = shortest.active
    return Minimum(d + free @ shortest.d, active)


def _shortest(at_least: Linear) -> Minimum | None:
    """The shortest vector that meets the inequalities, if any does."""
    lengths = np.linalg.norm(at_least.matrix, axis=1)
    matrix, target = at_least.matrix / lengths[:, None], at_least.target / lengths
    unit = target.max(initial=0)
    if unit == 0:
        return Minimum(np.zeros(matrix.shape[1]), np.zeros(len(target), bool))
    # Most inequalities are far from binding, so each is taken in only once it is violated.
    taken = target > 0
    while True:
        columns = np.vstack([matrix[taken].T, target[taken] / unit])
        last = np.append(np.zeros(len(columns) - 1), 1.0)
        weights = np.zeros_like(target)
        try:
            weights[taken], distance = nnls(columns, last, maxiter=10 * sum(columns.shape))
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        if distance < _EPS**0.6:  # |d| is about unit/distance, so over 1e9 times the targets.
            return None
        # The dual gives d too, but loses digits where the active inequalities are nearly opposed.
        active = weights > 0
        d = np.linalg.lstsq(matrix[active], target[active])[0]
        missed = target - matrix @ d
        if not (missed[~taken] > 0).any():
            # A d that misses by more than half the digits is a fit to contradictory rows.
            return Minimum(d, active) if missed.max() <= _EPS**0.5 * np.linalg.norm(d) else None
        taken |= missed > 0
