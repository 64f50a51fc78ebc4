"""Changes of basis, and algebras that several test modules use."""

import numpy as np

from clebschjax import algebras
from clebschjax.algebra.lie_algebra import LieAlgebra


def random_change(n, condition, seed=0):
    """A random matrix with the given condition number."""
    left, right = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, n, n)))[0]
    return left * np.geomspace(1, condition, n) @ right


def rebased(algebra, change):
    """The algebra in the basis change @ E, where a state μ has the coordinates change @ μ."""
    c, inverse = algebra.structure_constants, np.linalg.inv(change)
    return LieAlgebra(np.einsum("ai,bj,ijk,kd->abd", change, change, c, inverse, optimize=True))


def awkward_changes(n):
    """Ill-conditioned bases, extreme overall scales, and very different units for each axis."""
    units = np.diag(10 ** np.random.default_rng(1).uniform(-8, 8, n))
    return [
        random_change(n, 1) * 1e-20,
        random_change(n, 30) * 1e20,
        random_change(n, 1000),
        units,
        units**0.25 @ random_change(n, 3),
    ]


def so3_r9():
    """so(3) acting on three vectors."""
    rotations = algebras.so3().matrices.array()
    return algebras.semidirect(algebras.so3(), [np.kron(np.eye(3), r) for r in rotations])
