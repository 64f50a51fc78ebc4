import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clebschjax import algebras
from clebschjax.algebra.lie_algebra import LieAlgebra
from tests.algebra.bases import awkward_changes, random_change, rebased


def hat(v):
    return np.cross(np.eye(3), v)


def test_constants_are_the_papers():
    mu = np.random.default_rng(0).normal(size=9)
    kida = [[0, mu[2], mu[1]], [-mu[2], 0, -mu[0]], [-mu[1], mu[0], 0]]
    assert_array_equal(algebras.so21().structure_constants @ mu[:3], kida)
    pi, p, gamma = map(hat, mu.reshape(3, 3))
    top = -np.block([[pi, p, gamma], [p, 0 * p, 0 * p], [gamma, 0 * p, 0 * p]])
    assert_array_equal(algebras.se3_r3().structure_constants @ mu, top)
    assert_array_equal(algebras.so21().killing_form, np.diag([2, 2, -2]))


@pytest.mark.parametrize(
    "g",
    [
        algebras.se3_r4(),
        LieAlgebra(algebras.so(9).structure_constants),
        rebased(algebras.so(9), random_change(36, 2)),
    ],
    ids=["small", "sparse", "dense"],
)
def test_operations_follow_the_constants(g):
    c, (x, y) = g.structure_constants, np.random.default_rng(0).normal(size=(2, g.dim))
    ad = np.einsum("ijk,i->kj", c, x)
    results = jax.jit(lambda x, y: (g.ad(x), g.ad_star(x), g.ad(x, y), g.ad_star(x, y)))(x, y)
    for result, expected in zip(results, (ad, ad.T, ad @ y, ad.T @ y), strict=True):
        assert_allclose(result, expected, atol=1e-12)
    assert_allclose(x @ g.killing_form @ x, np.trace(ad @ ad))
    single = jax.ShapeDtypeStruct((g.dim,), jnp.float32)
    assert jax.eval_shape(g.coadjoint, single, single).dtype == jnp.float32


def test_algebras_are_immutable_values():
    c = np.array(algebras.se2().structure_constants)
    g, same = LieAlgebra(c), LieAlgebra(c.tolist())
    c *= 2
    assert g == same and hash(g) == hash(same) and g != LieAlgebra(c)
    with pytest.raises(AttributeError, match="immutable"):
        g.dim = 4
    with pytest.raises(ValueError, match="read-only"):
        g.structure_constants[0, 0, 0] = 1


def test_rounded_constants_are_accepted_in_any_basis():
    for change in awkward_changes(8):
        assert rebased(algebras.su(3), change).dim == 8
    assert LieAlgebra(algebras.su(3).structure_constants.astype(np.float32)).dim == 8


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_broken_axioms_are_named_with_their_indices(scale):
    c = scale * algebras.direct_sum(algebras.so3(), algebras.so3()).structure_constants
    c[3, 4, 3] = 1e-6 * scale
    with pytest.raises(ValueError, match=r"antisymmetry: c\[3, 4, 3\]"):
        LieAlgebra(c)
    c[4, 3, 3] = -c[3, 4, 3]
    with pytest.raises(ValueError, match=r"Jacobi identity at \(i, j, k\) = \(3, 4, 5\)"):
        LieAlgebra(c)


@pytest.mark.parametrize(
    ("c", "error", "message"),
    [
        (np.zeros((3, 3)), ValueError, r"\(n, n, n\)"),
        (np.zeros((0, 0, 0)), ValueError, r"\(n, n, n\)"),
        ([[[0]], [[0, 1]]], ValueError, "ragged"),
        (np.full((2, 2, 2), np.nan), ValueError, r"finite, got nan at \[0, 0, 0\]"),
        (np.zeros((2, 2, 2), complex), TypeError, "from_matrices"),
        ("so3", TypeError, "array of numbers"),
        (np.broadcast_to(0.0, (10**5,) * 3), ValueError, "limited to dimension 256"),
    ],
)
def test_bad_constants(c, error, message):
    with pytest.raises(error, match=message):
        LieAlgebra(c)


def test_bad_arguments():
    g = algebras.so3()
    with pytest.raises(ValueError, match=r"y must have shape \(3,\)"):
        g.bracket([1, 2, 3], [1, 2])
    with pytest.raises(TypeError, match="must be real"):
        g.bracket([1j, 2, 3], [1, 2, 3])
    with pytest.raises(TypeError, match="must be concrete"):
        jax.jit(LieAlgebra)(g.structure_constants)
    with pytest.raises(TypeError, match="casimirs must map"):
        LieAlgebra(g.structure_constants, casimirs=[jnp.sum])
    with pytest.raises(ValueError, match="no basis of matrices"):
        LieAlgebra(g.structure_constants).to_matrix([1, 2, 3])
    with pytest.raises(ValueError, match="limited to dimension 256"):
        _ = algebras.su(256).structure_constants
    with pytest.raises(ValueError, match="limited to dimension 8192"):
        algebras.su(256).ad(np.zeros(65535))
