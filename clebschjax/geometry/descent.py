"""Whether Gauss–Legendre on the canonized system keeps the coadjoint orbits of an algebra.

Given the velocities x_i at the stages, a step is linear: the stages are Q_i = G_i q and
P_i = H_i p, and the step ends at q ↦ G q. It descends to μ if every M(Q_i, P_i) depends on
M(q, p) alone, which means that H_iᵀ ad_y G_i lies in ad(g) for all y. It keeps orbits if, as well,
G is an inner automorphism. That does not follow: a step can be Poisson and still move a Casimir
that is not a polynomial. Both conditions are analytic in the x_i, so random ones decide them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from clebschjax.algebra.bases.balance import balance
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.numerics import rank

_STAGES = 3


@dataclass(frozen=True)
class Descent:
    """Whether the step keeps coadjoint orbits, and whether M reaches an open set of states."""

    keeps_orbits: bool
    submersion: bool


@lru_cache(maxsize=64)
def descent(algebra: LieAlgebra) -> Descent:
    """Examine an algebra, in any basis."""
    balanced, n = balance(algebra), algebra.dim
    rng = np.random.default_rng(0)
    ad = balanced.c.transpose(0, 2, 1)
    span = scipy.linalg.orth(ad.reshape(n, -1).T, balanced.tolerance)

    def is_inner(matrix: np.ndarray) -> bool:
        entries = matrix.ravel()
        return bool(np.abs(entries - span @ (span.T @ entries)).max() < balanced.tolerance)

    x = np.tensordot(rng.normal(size=(_STAGES, n)), ad, 1)
    # Norms of at most 1 keep the logarithm on its main branch. The floor is for x = 0.
    x /= max(np.linalg.norm(x.sum(axis=0), 2), np.linalg.norm(x, 2, axis=(1, 2)).max(), 1e-300)
    # The conditions hold for every symplectic tableau, m_ij + m_ji = 1, or for next to none.
    skew = rng.uniform(-0.4, 0.4, (_STAGES, _STAGES))
    coupling = (1 + skew - skew.T) / 2

    def stages(generators: np.ndarray) -> np.ndarray:
        blocks = np.einsum("ij,jab->iajb", coupling, generators)
        system = np.eye(_STAGES * n) - blocks.reshape(_STAGES * n, -1)
        return np.linalg.solve(system, np.tile(np.eye(n), (_STAGES, 1))).reshape(_STAGES, n, n)

    of_q, of_p = stages(x), stages(-x.transpose(0, 2, 1))
    descends = all(is_inner(h.T @ y @ g) for g, h in zip(of_q, of_p, strict=True) for y in ad)
    whole_step = np.eye(n) + (x @ of_q).sum(axis=0)
    q, p = rng.normal(size=(2, n))
    return Descent(
        keeps_orbits=descends and is_inner(scipy.linalg.logm(whole_step)),
        submersion=rank(np.hstack([balanced.c @ p, q @ balanced.c]), balanced.tolerance) == n,
    )
