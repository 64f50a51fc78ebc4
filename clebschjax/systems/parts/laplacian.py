"""The Hoppe–Yau Laplacian on N×N matrices, which stands for the Laplacian of the sphere.

It is Δ = −Σ_a [S_a, [S_a, ·]] for the spin matrices S_a of spin (N − 1)/2, and has the eigenvalues
−l(l + 1) for l < N. It couples an entry only to its two neighbours on the same diagonal, so each
diagonal of a matrix is a tridiagonal system of its own.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh_tridiagonal

# So many orders m share one product. Fewer would compile slowly, and more would pad more zeros.
_ORDERS = 32


def solve_poisson(matrix: jax.Array) -> jax.Array:
    """Return an X with −ΔX = `matrix`, which is real and traceless, in O(N²) operations.

    X is fixed only up to a multiple of the identity.
    """
    size = len(matrix)
    multipliers, inverse_pivots = (factor.astype(matrix.dtype) for factor in _factors(size))

    def eliminate(carried: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        entries, multiplier = row
        reduced = entries - carried
        return multiplier * reduced, reduced

    zero = jnp.zeros_like(matrix, shape=size + 1)
    _, reduced = jax.lax.scan(eliminate, zero, (_sheared(matrix), multipliers))
    return _substituted(zero, reduced * inverse_pivots, multipliers)


@functools.lru_cache(maxsize=2)
def harmonics(size: int) -> tuple[np.ndarray, ...]:
    """Return the eigenmatrices T_lm of Δ, which stand for the spherical harmonics Y_lm.

    T_lm has norm one and lies on the mth upper diagonal, which is column l − m of item m.
    """
    own, neighbour = _stencil(size)
    blocks = []
    for m in range(size):
        vectors = eigh_tridiagonal(np.diag(own, m), np.diag(neighbour, m)[:-1])[1]
        # As for Y_lm, the first has the sign (−1)^m, and height times each has a positive part
        # along the next. Single entries would not do to fix signs: they can be below round-off.
        height = -np.arange(size - m)
        overlaps = np.append(
            (-1) ** m * vectors[:, 0].sum(), height @ (vectors[:, :-1] * vectors[:, 1:])
        )
        blocks.append(vectors * np.cumprod(np.sign(overlaps)))
    return tuple(blocks)


def quantize(coefficients: np.ndarray) -> np.ndarray:
    """Return the Hermitian matrix Σ ω_lm T_lm, with the negative orders included."""
    size = coefficients.shape[-1]
    matrix = np.zeros(coefficients.shape, complex)
    for m, block in enumerate(harmonics(size)):
        row = np.arange(size - m)
        diagonal = coefficients[..., m:, m] @ block.T
        matrix[..., row, row + m] = diagonal
        matrix[..., row + m, row] = diagonal.conj() if m else diagonal.real
    return matrix


def dequantize(matrix: Any) -> Any:
    """Return the ω_lm of Hermitian matrices, in NumPy or in JAX as those are."""
    xp, size, parts = matrix.__array_namespace__(), matrix.shape[-1], []
    for first in range(0, size, _ORDERS):
        blocks, row = harmonics(size)[first : first + _ORDERS], np.arange(size - first)
        table = np.zeros((len(blocks), size, len(row)), matrix.real.dtype)
        for padded, block in zip(table, blocks, strict=True):
            padded[-len(block) :, : len(block)] = block.T
        diagonals = matrix[..., row, (row + first + np.arange(len(blocks))[:, None]) % size]
        pair = xp.stack([diagonals.real, diagonals.imag])
        with jax.default_matmul_precision("highest"):
            parts.append(xp.einsum("mli,...mi->...lm", table, pair, optimize=True))
    real, imaginary = xp.concatenate(parts, axis=-1).astype(matrix.dtype)
    return real + 1j * imaginary


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights in −Δ of entry (i, j) itself, and of its tie to entry (i + 1, j + 1)."""
    index, spin = np.arange(size), (size - 1) / 2
    height, ladder = spin - index, np.sqrt((index + 1) * (size - 1 - index))
    return 2 * (spin * (spin + 1) - np.outer(height, height)), -np.outer(ladder, ladder)


@functools.lru_cache(maxsize=8)
def _factors(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Factor −Δ as L D Lᵀ along each diagonal, and return L's subdiagonal and 1/D, sheared."""
    pivots, neighbour = _stencil(size)
    # Pinning one entry removes the null space, and changes nothing for a traceless right side.
    pivots[-1, -1] += size
    for i in range(size - 1):
        pivots[i + 1, 1:] -= neighbour[i, :-1] ** 2 / pivots[i, :-1]
    return _sheared(neighbour / pivots), _sheared(1 / pivots)


def _sheared(matrix: Any) -> Any:
    """Lay a NumPy or JAX matrix out in rows of N + 1, which turns its diagonals into columns.

    Each column holds an upper diagonal and then a lower one, with no tie between the two.
    """
    size = len(matrix)
    return matrix.__array_namespace__().pad(matrix.ravel(), (0, size)).reshape(size, size + 1)


def laplacian(matrix: jax.Array) -> jax.Array:
    """Return ΔX for a real X."""
    own, tie = (weights.astype(matrix.dtype) for weights in _stencil(len(matrix)))
    # The ties of the last row and column are zero, so nothing wraps around.
    following = jnp.roll(matrix, (-1, -1), (0, 1))
    preceding = jnp.roll(tie * matrix, (1, 1), (0, 1))
    return -(own * matrix + tie * following + preceding)


def solve_helmholtz(z: jax.Array, matrix: jax.Array) -> jax.Array:
    """Return the X with X − zΔX = `matrix`, for a complex z with a positive real part."""
    size = len(matrix)
    own, tie = (z * _sheared(weights).astype(matrix.dtype) for weights in _stencil(size))

    def eliminate(carried: Any, row: Any) -> Any:
        (fill, carry), (entries, diagonal, below) = carried, row
        inverse_pivot = 1 / (diagonal - fill)
        multiplier, reduced = below * inverse_pivot, (entries - carry) * inverse_pivot
        return (below * multiplier, below * reduced), (reduced, multiplier)

    zero = jnp.zeros_like(matrix, shape=size + 1)
    _, rows = jax.lax.scan(eliminate, (zero, zero), (_sheared(matrix), 1 + own, tie))
    return _substituted(zero, *rows)


def _substituted(zero: jax.Array, reduced: jax.Array, multipliers: Any) -> jax.Array:
    """Return the matrix that back substitution gives from sheared rows, with `zero` below them."""

    def substitute(below: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        entries, multiplier = row
        solved = entries - multiplier * below
        return solved, solved

    _, solved = jax.lax.scan(substitute, zero, (reduced, multipliers), reverse=True)
    return solved.ravel()[: len(solved) ** 2].reshape(len(solved), -1)
