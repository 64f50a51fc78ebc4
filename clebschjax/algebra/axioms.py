"""Checks that an array of structure constants defines a Lie algebra."""

from typing import Any

import numpy as np

from clebschjax.algebra.numerics import tolerance_of
from clebschjax.core.arrays import constant_array, require_finite

MAX_CONSTANTS_DIM = 256
"""The largest dimension for which the n³ structure constants are accepted or formed (134 MB)."""


def checked_constants(value: Any) -> np.ndarray:
    """Return a float64 copy of the constants, or raise an error that names what is broken."""
    c = constant_array(value, "The structure constants")
    if c.ndim != 3 or len(set(c.shape)) != 1 or c.size == 0:
        raise ValueError(
            f"The structure constants must have shape (n, n, n) with n ≥ 1, got {c.shape}. "
            "For a basis of matrices, use LieAlgebra.from_matrices."
        )
    if len(c) > MAX_CONSTANTS_DIM:
        raise ValueError(
            f"Structure constants are limited to dimension {MAX_CONSTANTS_DIM}, got {len(c)}. "
            "Build larger algebras from cj.algebras (su, so, power, direct_sum, ...)."
        )
    if np.iscomplexobj(c):
        raise TypeError(
            f"The structure constants must be real, got dtype {c.dtype}. "
            "For a basis of complex matrices, use LieAlgebra.from_matrices."
        )
    require_finite(c, "The structure constants")
    tolerance = tolerance_of(c)
    c = c.astype(float)

    symmetric = np.abs(c + c.swapaxes(0, 1))
    if symmetric.max() > tolerance * np.abs(c).max():
        i, j, k = np.unravel_index(symmetric.argmax(), c.shape)
        raise ValueError(
            f"The structure constants break antisymmetry: c[{i}, {j}, {k}] = {c[i, j, k]:.12g} "
            f"and c[{j}, {i}, {k}] = {c[j, i, k]:.12g} must sum to zero. "
            "The convention is [E_i, E_j] = c[i, j, k] E_k."
        )
    c = (c - c.swapaxes(0, 1)) / 2

    defect, (i, j, k, m) = jacobi_defect(c)
    if defect > tolerance:
        raise ValueError(
            f"The structure constants break the Jacobi identity at (i, j, k) = ({i}, {j}, {k}): "
            f"component {m} of [[E_i, E_j], E_k] + [[E_j, E_k], E_i] + [[E_k, E_i], E_j] is "
            f"{defect:.3g} times max|c|², and must be zero. Give the constants to full precision."
        )
    return c


def jacobi_defect(c: np.ndarray) -> tuple[float, tuple[int, ...]]:
    """A largest violation of the Jacobi identity relative to max|c|², and its four indices."""
    c = c / (np.abs(c).max() or 1.0)

    def cyclic_sum(x: np.ndarray) -> np.ndarray:
        bracket = np.tensordot(x, c, 1)
        outer = np.tensordot(bracket, c, 1)
        return np.abs(outer - outer.swapaxes(0, 1) - c @ bracket)

    # A random first argument exposes every violation, in n⁴ operations instead of n⁵.
    probe = cyclic_sum(np.random.default_rng(0).uniform(1, 2, len(c)))
    first = int(probe.max(axis=(1, 2)).argmax())
    defects = cyclic_sum(np.eye(len(c))[first])
    j, k, component = map(int, np.unravel_index(defects.argmax(), c.shape))
    return float(defects.max()), (*sorted((first, j, k)), component)
