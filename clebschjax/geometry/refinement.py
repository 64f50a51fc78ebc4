"""Making a lift accurate in a skewed basis.

A lift that is found in the balanced basis suffers twice on its way back. The balanced constants
carry rounding error, which the change of basis magnifies. And a (q, p) that is small there can be
large here, so that M(q, p) cancels digits. So q and p are shortened in the algebra's own basis,
along directions that leave M alone, and Newton's iteration removes the residual of its own
constants. The balanced basis still serves to decide ranks and to solve linear equations.
"""

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.algebra.bases.balance import balance, rescaled
from clebschjax.algebra.lie_algebra import LieAlgebra

# Whether each round shortens q and p before its Newton step.
_SHORTENS = (False, False) + (True, False, False) * 4


def refine(algebra: LieAlgebra, mu: Array, z: Array) -> Array:
    """Improve a solution z = (q, p) of c_ij^k q^j p_k = μ_i. The result is never worse than z.

    All are in the algebra's own basis, scaled by the exponents of its balanced one.
    """
    balanced, eps = balance(algebra), float(jnp.finfo(mu.dtype).eps)
    own = jnp.asarray(rescaled(algebra.structure_constants, balanced.exponents), mu.dtype)
    c = jnp.asarray(balanced.c, mu.dtype)
    forward, backward = (jnp.asarray(balanced.stretching(power), mu.dtype) for power in (1, -1))
    tolerance = max(balanced.tolerance, 100 * eps)  # The second decides in float32.

    def shortened(z: Array) -> Array:
        q, p = z
        p = _without(p, _kernel(backward @ q @ c, tolerance) @ backward)
        q = _without(q, _kernel(c @ (forward @ p), tolerance) @ forward)
        return jnp.stack([q, p])

    def corrected(z: Array) -> Array:
        q, p = backward @ z[0], forward @ z[1]
        # Changes are measured relative to q and to p, whose sizes may have drifted apart.
        q_size, p_size = jnp.linalg.norm(q), jnp.linalg.norm(p)
        jacobian = jnp.hstack([q_size * (c @ p), p_size * (q @ c)])
        residual = forward @ (mu - own @ z[1] @ z[0])
        dq, dp = jnp.split(jnp.linalg.pinv(jacobian, rtol=tolerance) @ residual, 2)
        return z + jnp.stack([q_size * (forward @ dq), p_size * (backward @ dp)])

    def error(z: Array) -> Array:
        q, p = z
        return jnp.max(jnp.abs(mu - own @ p @ q) + eps * jnp.abs(own) @ jnp.abs(p) @ jnp.abs(q))

    def improve(pair: tuple[Array, Array], shortens: Array) -> tuple[tuple[Array, Array], None]:
        z, best = pair
        z = corrected(jax.lax.cond(shortens, shortened, lambda z: z, z))
        return (z, jnp.where(error(z) < error(best), z, best)), None

    (_, best), _ = jax.lax.scan(improve, (z, z), jnp.array(_SHORTENS))
    return best


def _kernel(matrix: Array, tolerance: float) -> Array:
    """Rows that span the null space of a square matrix, padded with rows of zeros."""
    _, values, right = jnp.linalg.svd(matrix)
    return jnp.where(values[:, None] <= tolerance * values[0], right, 0)


def _without(vector: Array, rows: Array) -> Array:
    """The shortest vector that differs from `vector` by a combination of the rows."""
    return vector - vector @ jnp.linalg.pinv(rows) @ rows
