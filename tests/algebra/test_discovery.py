import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from clebschjax import algebras
from clebschjax.algebra.casimirs.discovery import find_casimirs
from tests.algebra.bases import awkward_changes, random_change, rebased, so3_r9


def scaling_of_the_plane(rate):
    """R ⋉ R², whose Casimir is μ₂^rate / μ₃."""
    return algebras.semidirect(algebras.gl(1), [np.diag([1, rate])])


def test_the_papers_casimirs():
    assert [str(f) for f in find_casimirs(algebras.so21())] == ["mu1^2 + mu2^2 - mu3^2"]
    mu = np.random.default_rng(0).normal(size=9)
    _, p, gamma = mu.reshape(3, 3)
    found = find_casimirs(algebras.se3_r3())
    assert_allclose([f(mu) for f in found], [p @ p, p @ gamma, gamma @ gamma])


@pytest.mark.parametrize(
    ("g", "count", "degrees"),
    [
        (algebras.su(3), 2, [2, 3]),
        (algebras.so(5), 2, [2, 4]),
        (algebras.gl(2), 2, [1, 2]),
        (algebras.se2(), 1, [2]),
        (algebras.se3_r3(), 3, [2, 2, 2]),
        (algebras.se3_r4(), 2, [2, 4]),
        (algebras.heisenberg(), 1, [1]),
        (so3_r9(), 6, [2] * 6),
        (algebras.power(algebras.u(1), 2), 2, [1, 1]),
        (algebras.semidirect(algebras.gl(1), [[[1]]]), 0, []),
        (scaling_of_the_plane(-2), 1, [3]),
        (scaling_of_the_plane(2**0.5), 1, []),
    ],
    ids=str,
)
def test_counts_and_degrees_in_any_basis(g, count, degrees):
    for each in [g, *(rebased(g, change) for change in awkward_changes(g.dim))]:
        found = find_casimirs(each)
        assert (found.count, [f.degree for f in found]) == (count, degrees)


@pytest.mark.parametrize("g", [algebras.su(3), algebras.se3_r4()], ids=str)
def test_what_is_found_in_a_skewed_basis_commutes_with_everything(g):
    g = rebased(g, np.diag(np.geomspace(1, 100, g.dim)) @ random_change(g.dim, 10))
    mu = np.random.default_rng(0).normal(size=g.dim)
    poisson = g.structure_constants @ mu
    for f in find_casimirs(g):
        gradient = jax.jit(jax.grad(f))(mu)
        assert np.all(np.abs(poisson @ gradient) < 1e-10 * np.abs(poisson) @ np.abs(gradient))


def test_products_of_lower_casimirs_are_left_out():
    assert [str(f) for f in find_casimirs(algebras.gl(2))] == ["mu1 + mu4", "mu1*mu4 - mu2*mu3"]


def test_missing_casimirs_are_reported():
    assert "1 missing: not polynomial" in str(find_casimirs(scaling_of_the_plane(2**0.5)))
    low = find_casimirs(algebras.su(3), degree=2)
    assert low.missing == 1 and "degree above 2" in str(low)
    assert "missing" not in str(find_casimirs(algebras.su(3)))


def test_polynomials_are_jax_functions():
    (f,) = find_casimirs(algebras.so3())
    assert_allclose(jax.jit(jax.hessian(f))(np.zeros(3)), 2 * np.eye(3))
    values = f(np.ones((5, 3), np.float32))
    assert values.dtype == jnp.float32 and values.tolist() == [3] * 5


def test_limits():
    with pytest.raises(ValueError, match="use degree=3 or less"):
        find_casimirs(algebras.su(5), degree=5)
    with pytest.raises(ValueError, match="limited to dimension 64"):
        find_casimirs(algebras.su(256))
    with pytest.raises(ValueError, match="at least 1"):
        find_casimirs(algebras.so3(), degree=0)
