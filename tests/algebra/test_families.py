import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from clebschjax import algebras
from clebschjax.algebras import gl, sl, so, sp, su, u

LARGE = [so(9), so(5, 4), su(9), u(6), sl(6), gl(6), sp(8)]
SMALL = [so(4), su(3), u(1), sl(2), gl(2), sp(4)]
CATALOGUE = [
    getattr(algebras, name)()
    for name in ("so3", "so21", "se2", "se3", "se3_r3", "se3_r4", "heisenberg")
]
SYMPLECTIC = np.kron([[0, 1], [-1, 0]], np.eye(4))


@pytest.mark.parametrize(
    ("g", "dim", "form", "traceless"),
    [
        (so(9), 36, np.eye(9), True),
        (so(5, 4), 36, np.diag([1] * 5 + [-1] * 4), True),
        (su(9), 80, np.eye(9), True),
        (u(6), 36, np.eye(6), False),
        (sl(6), 35, np.zeros((6, 6)), True),
        (gl(6), 36, np.zeros((6, 6)), False),
        (sp(8), 36, SYMPLECTIC, True),
    ],
)
def test_families_meet_their_definitions(g, dim, form, traceless):
    basis = g.matrices.array()
    assert g.dim == dim == np.linalg.matrix_rank(basis.reshape(dim, -1))
    assert not np.any(basis.conj().swapaxes(1, 2) @ form + form @ basis)
    assert np.allclose(np.trace(basis, axis1=1, axis2=2), 0) == traceless


@pytest.mark.parametrize("g", LARGE, ids=str)
def test_gathers_agree_with_the_dense_basis(g):
    rng, basis = np.random.default_rng(0), g.matrices.array()
    x, y = rng.normal(size=(2, g.dim))
    w = np.tensordot([1, 1j], rng.normal(size=(2, *basis.shape[1:])), 1)

    def maps(x, y, w):
        back = g.from_matrix(g.to_matrix(x))
        return g.matrices.embed(x), g.from_matrix(w), back, g.bracket(x, y), g.coadjoint(x, y)

    ad_star = np.tensordot(x, g.structure_constants, 1)
    paired = np.tensordot(basis, w.conj()).real
    expected = np.tensordot(x, basis, 1), paired, x, y @ ad_star, ad_star @ y
    for result, value in zip(jax.jit(maps)(x, y, w), expected, strict=True):
        assert_allclose(result, value, atol=1e-12)
    single = jax.eval_shape(maps, *np.float32([x, y]), np.complex64(w))
    assert all(jnp.finfo(result.dtype).bits == 32 for result in single)


@pytest.mark.parametrize("g", CATALOGUE + SMALL + LARGE[:3], ids=str)
def test_casimirs_are_constant_on_orbits_and_complete(g):
    x, mu = np.random.default_rng(0).normal(size=(2, g.dim))
    moved = expm(0.1 * np.tensordot(x, g.structure_constants, 1)) @ mu

    def values(mu):
        return jnp.hstack([casimir(mu) for casimir in g.casimirs.values()])

    here, there, jacobian = jax.jit(lambda a, b: (values(a), values(b), jax.jacfwd(values)(a)))(
        mu, moved
    )
    assert_allclose(there, here, rtol=1e-11, atol=1e-13)
    corank = g.dim - np.linalg.matrix_rank(g.structure_constants @ mu)
    assert np.linalg.matrix_rank(jacobian, tol=1e-8) == corank


def test_bases_are_the_usual_ones():
    assert_array_equal(so(3).matrices.array(), algebras.so3().matrices.array())
    assert_array_equal(so(2, 1).matrices.array(), algebras.so21().matrices.array())
    assert_array_equal(su(2).structure_constants, algebras.so3().structure_constants)
    f = su(3).structure_constants
    assert_allclose([f[0, 1, 2], f[0, 3, 6], f[0, 4, 5], f[3, 4, 7]], [1, 0.5, -0.5, 3**0.5 / 2])


def test_a_large_algebra_needs_only_its_matrices():
    g = su(256)
    x, y = np.random.default_rng(0).normal(size=(2, g.dim))
    a, b, bracket = jax.jit(lambda x, y: [g.matrices.embed(v) for v in (x, y, g.bracket(x, y))])(
        x, y
    )
    assert_allclose(bracket, np.matmul(a, b) - np.matmul(b, a), atol=1e-11)


@pytest.mark.parametrize(
    ("family", "size", "error", "message"),
    [
        (su, 1, ValueError, "at least 2"),
        (su, 3.0, TypeError, "integer"),
        (so, -3, ValueError, "at least 0"),
        (sp, 3, ValueError, "even"),
        (gl, 10**6, ValueError, "limited to 2048"),
    ],
)
def test_bad_sizes(family, size, error, message):
    with pytest.raises(error, match=message):
        family(size)
