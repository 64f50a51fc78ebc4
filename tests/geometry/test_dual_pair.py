import numpy as np
import pytest
from numpy.testing import assert_allclose

from clebschjax import algebras
from clebschjax.geometry.dual_pair import dual_pair
from tests.algebra.bases import awkward_changes, random_change, rebased, so3_r9

# The algebra, then dim h, rank dM and rank dJ, then whether (M, J) is a dual pair.
TABLE = [
    (algebras.so3(), (3, 3, 3), True),
    (algebras.so21(), (3, 3, 3), True),
    (algebras.se2(), (3, 3, 3), True),
    (algebras.se3(), (6, 6, 6), True),
    (algebras.so(4), (6, 6, 6), True),
    (algebras.so(3, 1), (6, 6, 6), True),
    (algebras.direct_sum(algebras.so3(), algebras.so3()), (6, 6, 6), True),
    (algebras.se3_r3(), (9, 9, 9), True),
    (algebras.se3_r4(), (6, 10, 6), False),
    (algebras.su(3), (3, 8, 3), False),
    (algebras.sl(3), (3, 8, 3), False),
    (algebras.so(5), (3, 10, 3), False),
    (algebras.heisenberg(), (7, 2, 4), False),
    (algebras.gl(2), (6, 3, 5), False),
    (so3_r9(), (14, 11, 13), False),
    (algebras.u(1), (3, 0, 2), False),
]


@pytest.mark.parametrize(("g", "ranks", "holds"), TABLE, ids=str)
def test_dimensions_and_ranks_in_any_basis(g, ranks, holds):
    for each in [g, *(rebased(g, change) for change in awkward_changes(g.dim))]:
        pair = dual_pair(each)
        assert (pair.dim_h, pair.rank_m, pair.rank_j) == ranks and pair.holds is holds
        assert pair.basis.shape == (ranks[0], 2 * g.dim, 2 * g.dim)


@pytest.mark.parametrize("g", [row[0] for row in TABLE], ids=str)
def test_the_basis_is_independent_and_commutes_with_m(g):
    g = rebased(g, random_change(g.dim, 10))
    basis = dual_pair(g).basis / np.abs(dual_pair(g).basis).max(axis=(1, 2), keepdims=True)
    assert_allclose(basis, basis.swapaxes(1, 2))
    assert np.linalg.matrix_rank(basis.reshape(len(basis), -1), tol=1e-8) == len(basis)
    symplectic = np.kron([[0, 1], [-1, 0]], np.eye(g.dim))
    for c in g.structure_constants:
        m = np.block([[0 * c, c], [c.T, 0 * c]])
        assert_allclose(basis @ symplectic @ m, m @ symplectic @ basis, atol=1e-9)


def test_the_kida_invariants():
    assert dual_pair(algebras.so21()).formulas == (
        "q1*p1 + q2*p2 + q3*p3",
        "q1^2 + q2^2 - q3^2",
        "0.25*p1^2 + 0.25*p2^2 - 0.25*p3^2",
    )


def test_the_tops_invariants():
    z = np.random.default_rng(0).normal(size=18)
    q1, q2, q3, p1, p2, p3 = z.reshape(6, 3)
    expected = [q1 @ p1 + q2 @ p2 + q3 @ p3, -3 * q1 @ q1, q1 @ p2, q1 @ p3, q1 @ q2, q1 @ q3]
    expected += [p2 @ p2, p2 @ p3, p3 @ p3]
    assert_allclose(dual_pair(algebras.se3_r3()).basis @ z @ z / 2, expected)


def test_limit():
    with pytest.raises(ValueError, match="up to dimension 40"):
        dual_pair(algebras.su(256))
