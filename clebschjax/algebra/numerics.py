"""Linear algebra on constants, done once in NumPy: ranks, null spaces and tidy bases."""

import hashlib

import numpy as np

RANK_TOLERANCE = 1e-9
"""Singular values below this, for a matrix with entries of order one, count as zero."""


def tolerance_of(array: np.ndarray) -> float:
    """The relative defect that rounding can explain in an identity computed from `array`."""
    dtype = array.dtype if array.dtype.kind in "fc" else np.dtype(float)
    return max(1e-10, 100 * float(np.finfo(dtype).eps))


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
    denominator = 720
    nearest = np.round(array * denominator) / denominator
    # Where the noise is comparable to the spacing of the fractions, being near one means nothing.
    simple = (np.abs(array - nearest) <= noise) & (noise < 1e-3 / denominator)
    return np.where(np.abs(array) <= noise, 0.0, np.where(simple, nearest, array))


def rank(matrix: np.ndarray, tolerance: float = RANK_TOLERANCE) -> int:
    """The number of singular values above `tolerance`."""
    return int(np.sum(np.linalg.svd(matrix, compute_uv=False) > tolerance)) if matrix.size else 0


def null_space(matrix: np.ndarray, tolerance: float = RANK_TOLERANCE) -> np.ndarray:
    """Orthonormal rows x that span the solutions of matrix @ x = 0."""
    rows, columns = matrix.shape
    _, values, right = np.linalg.svd(np.linalg.qr(matrix, mode="r") if rows > columns else matrix)
    return right[np.sum(values > tolerance) :].conj()
