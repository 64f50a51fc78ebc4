import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from clebschjax import algebras
from clebschjax.geometry.canonization import canonize
from clebschjax.geometry.system import LiePoissonSystem


def hamiltonian(t, mu, weights):
    return jnp.sum(weights * jnp.sin(mu + t))


KIDA = canonize(LiePoissonSystem(algebras.so21(), hamiltonian, sign=+1))
TOP = canonize(LiePoissonSystem(algebras.se3_r3(), hamiltonian, sign=-1))


def test_momentum_maps_are_the_papers():
    q, p = np.random.default_rng(0).normal(size=(2, 3, 3))
    (q1, q2, q3), (p1, p2, p3) = q.T, p.T
    kida = [q2 * p3 + q3 * p2, -q3 * p1 - q1 * p3, q2 * p1 - q1 * p2]
    assert_allclose(KIDA.momentum_map(q, p).T, kida)
    top = -np.hstack([np.cross(q, p).sum(axis=0), *np.cross(q[0], p[1:])])
    assert_allclose(TOP.momentum_map(q.ravel(), p.ravel()), top)
    assert_allclose(KIDA.invariants(q, p)[:, 1], q1**2 + q2**2 - q3**2)


@pytest.mark.parametrize("canonical", [KIDA, TOP], ids=["kida", "top"])
def test_the_canonical_flow_projects_to_the_lie_poisson_flow_and_keeps_j(canonical):
    q, p, weights = np.random.default_rng(0).normal(size=(3, canonical.system.algebra.dim))

    @jax.jit
    def rates(q, p):
        velocity = canonical.vector_field(0.3, q, p, weights)
        mu, of_mu = jax.jvp(canonical.momentum_map, (q, p), velocity)
        _, of_j = jax.jvp(canonical.invariants, (q, p), velocity)
        return of_mu, canonical.system.vector_field(0.3, mu, weights), of_j

    of_mu, expected, of_j = rates(q, p)
    assert_allclose(of_mu, expected, atol=1e-13)
    assert_allclose(of_j, 0, atol=1e-13)


def test_noether_invariant_and_symmetry_of_a_casimir():
    q, p = np.random.default_rng(0).normal(size=(2, 9))
    _, impulse, gamma = np.reshape(TOP.momentum_map(q, p), (3, 3))
    assert_allclose(TOP.noether_invariant("P.Gamma", q, p), impulse @ gamma)
    ad_star = np.tensordot([0, 0, 0, *gamma, *impulse], TOP.system.algebra.structure_constants, 1)
    symmetry = TOP.noether_symmetry(TOP.system.casimirs["P.Gamma"], q, p)
    assert_allclose(symmetry, [-q @ ad_star, ad_star @ p], atol=1e-13)
    assert_allclose(jax.jvp(TOP.momentum_map, (q, p), symmetry)[1], 0, atol=1e-13)
    with pytest.raises(ValueError, match=r"no Casimir named 'f'.*P\.Gamma"):
        TOP.noether_invariant("f", q, p)


@pytest.mark.slow
def test_the_lift_is_a_differentiable_right_inverse():
    def round_trip(mu):
        return KIDA.momentum_map(*KIDA.lift(mu))

    assert_allclose(round_trip([1, 2, 3]), [1, 2, 3], rtol=1e-14)
    assert_allclose(jax.jit(jax.jacrev(round_trip))(np.ones(3)), np.eye(3), atol=1e-14)


@pytest.mark.slow
def test_a_state_that_nothing_reaches():
    canonical = canonize(LiePoissonSystem(algebras.heisenberg(), hamiltonian, sign=1))
    mus = np.array([[1.0, 2.0, 0.0], [1.0, 2.0, 1e-30]])
    with pytest.raises(ValueError, match=r"No \(q, p\) reaches mu\[1\].*cj\.Coadjoint"):
        canonical.lift(mus)
    q, _ = jax.vmap(canonical.lift)(mus)
    assert np.isfinite(q[0]).all() and np.isnan(q[1]).all()


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"finite, got nan at \[1\]"):
        KIDA.lift([1.0, np.nan, 0.0])
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        KIDA.lift([1.0, 2.0])
    with pytest.raises(TypeError, match="takes a LiePoissonSystem"):
        canonize(algebras.so3())
