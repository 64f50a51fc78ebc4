"""Linear algebra on constants, done once in NumPy: ranks, null spaces and tidy bases."""

import hashlib
from collections.abc import Sequence

import numpy as np
import scipy.sparse


def tolerance_of(array: np.ndarray) -> float:
    """The relative defect that rounding can explain in an identity computed from `array`."""
    eps = np.finfo(array.dtype.name).eps if array.dtype.kind in "fc" else 0.0
    return max(1e-10, 100 * float(eps))  # In float64 that leaves six digits for a skewed basis.


def fingerprint(array: np.ndarray) -> tuple[tuple[int, ...], bytes]:
    """A small hashable value that is equal for equal arrays."""
    # Adding zero turns -0.0 into 0.0.
    return array.shape, hashlib.sha256((array + 0.0).tobytes()).digest()


def frozen(array: np.ndarray) -> np.ndarray:
    """Make `array` read-only and return it."""
    array.setflags(write=False)
    return array


def snap(array: np.ndarray, noise: float | np.ndarray) -> np.ndarray:
    """Move the entries that lie within `noise` of a simple fraction, or of zero, onto it."""
    denominator = 720  # 6!, a multiple of the denominators of the usual bases.
    nearest = np.round(array * denominator) / denominator
    # Where the noise is comparable to the spacing of the fractions, being near one means nothing.
    simple = (np.abs(array - nearest) <= noise) & (noise < 1e-3 / denominator)
    return np.where(np.abs(array) <= noise, 0.0, np.where(simple, nearest, array))


def rank(matrix: np.ndarray, tolerance: float) -> int:
    """The number of singular values above `tolerance`."""
    return int(np.sum(np.linalg.svd(matrix, compute_uv=False) > tolerance)) if matrix.size else 0


def null_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal rows x that span the solutions of matrix @ x = 0."""
    rows, columns = matrix.shape
    _, values, right = np.linalg.svd(np.linalg.qr(matrix, mode="r") if rows > columns else matrix)
    return right[np.sum(values > tolerance) :].conj()


def common_null_space(operators: Sequence[scipy.sparse.sparray], tolerance: float) -> np.ndarray:
    """Orthonormal rows that span what all the operators, with entries of order one, annihilate."""
    # The Gram matrix is cheap but squares the singular values, so it only proposes candidates.
    # They hold the null space up to ε over the cutoff, and a higher one only makes more of them.
    gram = sum((operator.T @ operator).toarray() for operator in operators)
    values, vectors = np.linalg.eigh(gram)
    candidates = vectors[:, values < 0.05]
    if not candidates.size:
        return candidates.T
    triangles = [np.linalg.qr(operator @ candidates, mode="r") for operator in operators]
    return null_space(np.concatenate(triangles), tolerance) @ candidates.T


def echelon(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Recombine independent rows into a sparse echelon form, where that costs little accuracy.

    Returns:
        The new rows, cleared of rounding error, and the matrix that made them from the old.
    """
    mixing = np.diag(1 / np.linalg.norm(rows, axis=1))
    if len(rows) and np.linalg.cond(mixing @ rows) < 1e3:  # Three digits may be lost.
        remainder, pivots = np.linalg.qr(rows.T)[0].T, []
        for _ in rows:
            norms = np.linalg.norm(remainder, axis=0)
            # Threshold pivoting: the first column will do, if it magnifies errors 20 times at most.
            pivots.append(int(np.argmax(norms > 0.05 * norms.max())))
            direction = remainder[:, pivots[-1]] / norms[pivots[-1]]
            remainder -= np.outer(direction, direction @ remainder)
        mixing = np.linalg.inv(rows[:, sorted(pivots)])
    reduced = mixing @ rows  # Its errors are then about 1e-13 of a row's largest entry.
    return snap(reduced, 1e-13 * np.abs(reduced).max(axis=1, keepdims=True)), mixing
