"""Letting sweeps converge under a force with a stiff linear part L, whose resolvent is known.

The increments K of a collocation step solve K = F(K), where the stiff part of F's derivative is
J = dt·diag(b)·m ⊗ L. The sweep K ← K + (1 − J)⁻¹(F(K) − K) has the same solution, and contracts as
if L were not there. In the eigenvectors of diag(b)·m that inverse is one resolvent (1 − zL)⁻¹ for
each pair of conjugate eigenvalues.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import product
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.step import Step


def implicit_part(scheme: Scheme, step: Step, change: Array) -> Array:
    """What to add to a sweep that makes this change to the increments of μ."""
    resolvent, tableau = scheme.dynamics.resolvent, scheme.tableau
    assert resolvent is not None
    dtype = np.result_type(change.dtype, np.complex64)
    values, vectors = np.linalg.eig((tableau.weights[:, None] * tableau.coupling).astype(float))
    kept = values.imag >= 0
    into, back = np.linalg.inv(vectors)[kept], (vectors * (1 + (values.imag > 0)))[:, kept]
    modes = product(jnp.asarray(into, dtype), change.astype(dtype))
    # The solution does not depend on how it is found, and so neither does its derivative.
    zs, args = lax.stop_gradient(
        (step.length.astype(dtype) * values[kept].astype(dtype), step.args)
    )
    solved = jax.vmap(resolvent, (0, 0, None, None))(zs, modes, None, args)
    return product(jnp.asarray(back, dtype), solved - modes).real
