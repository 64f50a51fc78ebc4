"""Large states take their own ways through the methods, which must give the same steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import clebschjax as cj
from tests.support import BODY, assert_close, final

SIDE = 24


def exchange(t, mu, args):
    spins = mu.reshape(SIDE, SIDE, 3)
    return -jnp.sum(spins * (jnp.roll(spins, 1, 0) + jnp.roll(spins, 1, 1)))


LATTICE = cj.LiePoissonSystem(cj.algebras.power(cj.algebras.so3(), SIDE**2), exchange, +1)


@pytest.mark.parametrize(
    ("method", "backend"),
    [
        (cj.Conservative(8), "auto"),
        pytest.param(cj.Auto(8), "auto", marks=pytest.mark.slow),
        pytest.param(cj.Auto(8), "xla", marks=pytest.mark.slow),
    ],
)
def test_a_lattice_matches_scipy_and_is_a_kernel_by_default(method, backend):
    def field(t, mu):
        spins = mu.reshape(SIDE, SIDE, 3)
        return np.cross(spins, sum(np.roll(spins, k, a) for k in (1, -1) for a in (0, 1))).ravel()

    start = np.random.default_rng(0).normal(size=(SIDE**2, 3))
    start = (start / np.linalg.norm(start, axis=1, keepdims=True)).ravel()
    options = {"method": method, "backend": backend, "save_every": None}
    run = jax.jit(lambda mu: cj.solve(LATTICE, mu, 0.05, 20, **options).mu[-1]).lower(start)
    assert ("custom_call @clebschjax" in run.as_text()) == (backend == "auto")
    end = np.asarray(run.compile()(start))
    assert_close(
        end, solve_ivp(field, (0, 1), start, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1], 1e-9
    )
    assert np.abs(np.linalg.norm(end.reshape(-1, 3), axis=1) - 1).max() < 1e-14


@pytest.mark.slow
def test_many_factors_without_coupling_each_take_the_step_of_one():
    def energy(t, mu, args):
        return jax.vmap(BODY.energy, (None, 0))(t, mu.reshape(-1, 3)).sum()

    bodies = cj.LiePoissonSystem(cj.algebras.power(BODY.algebra, 64), energy, -1)
    starts = BODY.sample(64)
    apart = cj.solve_ensemble(BODY, starts, 0.3, 50, save_every=None).mu[:, -1]
    assert_close(final(bodies, starts.ravel(), 0.3, 50), apart.ravel(), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("algebra", [cj.algebras.su(4), cj.algebras.so(5)], ids=lambda g: g.name)
def test_order_two_on_skew_matrices_is_the_isospectral_midpoint_rule(algebra):
    rng, dt = np.random.default_rng(0), 0.1
    weights, mu = rng.uniform(1, 2, algebra.dim), rng.normal(size=algebra.dim) / 2
    system = cj.LiePoissonSystem(algebra, lambda t, mu, _: jnp.sum(weights * mu**2) / 2, +1)
    duals = np.asarray(jax.vmap(algebra.to_matrix)(np.eye(algebra.dim)))
    basis = np.tensordot(
        np.linalg.inv(np.einsum("iab,jab->ij", duals.conj(), duals).real), duals, 1
    )

    def paired(matrix):
        return np.einsum("iab,ab->i", basis.conj(), matrix).real

    start = middle = np.tensordot(mu, duals, 1)
    for _ in range(100):
        x = dt * np.tensordot(weights * paired(middle), basis, 1)
        middle = start + (x @ middle - middle @ x) / 2 + x @ middle @ x / 4
    expected = paired(start + x @ middle - middle @ x)
    assert_close(final(system, mu, dt, 1, method=cj.Isospectral(2)), expected, 1e-14)
