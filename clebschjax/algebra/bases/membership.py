"""Whether a matrix is that of a state, and what was probably meant if it is not."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax.algebra.bases.matrices import MatrixBasis

# Above the rounding error of data that has been through single precision.
_LEAST_TOLERANCE = 1e-6


def require_states(basis: MatrixBasis, matrices: np.ndarray, name: str) -> None:
    """Raise a ValueError unless `to_matrix` reaches each matrix, up to rounding error."""
    eps = float(jnp.finfo(matrices.dtype).eps)
    tolerance = max(_LEAST_TOLERANCE, eps**0.5, 16 * eps * basis.condition)
    distances = _distances(basis, matrices)
    outside = np.argwhere(distances > tolerance)
    if not len(outside):
        return
    index = tuple(outside[0].tolist())
    repairs = _repairs(matrices[index])
    fixes = (fix for fix in repairs if _distances(basis, repairs[fix]) <= tolerance)
    raise ValueError(
        f"matrix{list(index) or ''} lies outside {name}: its state would lose a part that is "
        f"{distances[index]:.2g} times its largest entry. "
        f"{next(fixes, 'Pass a matrix of the form that to_matrix returns.')} "
        "To drop that part on purpose, pass project=True."
    )


def _distances(basis: MatrixBasis, matrices: np.ndarray) -> np.ndarray:
    """What each matrix loses on the way to its state and back, relative to its largest entry."""
    matrices = np.where(np.isfinite(matrices).all(axis=(-2, -1), keepdims=True), matrices, 0)
    sizes = np.abs(matrices).max(axis=(-2, -1), keepdims=True)
    unit = matrices / np.maximum(sizes, jnp.finfo(sizes.dtype).tiny)
    with jax.ensure_compile_time_eval():
        return np.abs(unit - np.asarray(_round_trip(basis, unit))).max(axis=(-2, -1))


@partial(jax.jit, static_argnums=0)
def _round_trip(basis: MatrixBasis, matrices: np.ndarray) -> jax.Array:
    one = jnp.vectorize(lambda w: basis.to_matrix(basis.pair(w)), signature="(a,b)->(a,b)")
    return one(matrices)


def _repairs(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """The usual remedies, each with the matrix that it gives."""
    size = len(matrix)
    traceless = matrix - np.trace(matrix) / size * np.eye(size, dtype=matrix.dtype)
    mean = f"np.trace(rho) / {size} * np.eye({size})"
    return {
        "For a Hermitian rho, such as a density matrix, pass -1j * rho.": -1j * matrix,
        "Pass its conjugate transpose.": matrix.conj().T,
        "Remove its trace.": traceless,
        f"For a Hermitian rho, remove the trace and pass -1j * (rho - {mean}).": -1j * traceless,
    }
