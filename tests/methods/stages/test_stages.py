"""Where sweeps end, and where Newton's iteration takes over."""

import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.methods.stages.equations import Equations
from clebschjax.methods.stages.sweeps import sweep


def spin(t, mu, args):
    """A nearly round body, whose K hardly changes and so is predicted almost to round-off."""
    rate, spread, ramp = args
    return jnp.sum(mu**2 * (rate + ramp * t + spread * np.array([0, 0.5, 1]))) / 2


def turning(t, mu, args):
    return args[1] * jnp.cross(mu, np.array([0.1, 0.2, 0.3]))


@pytest.mark.slow
@pytest.mark.parametrize("forcing", [None, turning])
def test_the_casimir_is_kept_where_sweeps_crawl_or_diverge(forcing):
    rates = [8.0, 10, 12, 14, 16, 18, 30, 50]
    args = [[rate, spread, 0] for rate in rates for spread in (1, 0.01)]
    args += [[1, 0.01, rate / 12] for rate in rates]
    system = cj.LiePoissonSystem(cj.algebras.so3(), spin, -1, forcing=forcing)
    mu0s = np.tile([np.cos(1.1), 0, np.sin(1.1)], (len(args), 1))
    sols = cj.solve_ensemble(system, mu0s, 0.1, 200, args=np.array(args), args_axis=0)
    assert sols.stats["newton_iterations"][14] > 0
    assert np.abs(np.sum(sols.mu**2, axis=-1) - 1).max() < 3e-13


@pytest.mark.slow
@pytest.mark.parametrize("run", ["lifted", "forced"])
def test_newton_takes_over_without_loss_where_no_round_off_is_cleared(run):
    system = cj.LiePoissonSystem(cj.algebras.so3(), spin, -1, turning if run == "forced" else None)
    mu, args = np.array([np.cos(1.1), 0, np.sin(1.1)]), np.array([50.0, 1, 0])
    if run == "forced":
        sol = cj.solve(system, mu, 0.1, 200, args=args)
    else:
        sol = cj.solve_canonical(system, *cj.canonize(system).lift(mu), 0.1, 200, args=args)
    assert sol.stats["newton_iterations"] > 0
    assert np.abs(np.sum(sol.mu**2, axis=-1) - 1).max() < 1e-12


def swept(image, guess):
    equations = Equations(lambda k, _: image(k), lambda _: 1)
    return sweep(equations, guess, jnp.int32(1), jnp.array(True), None, strict=True)


@pytest.mark.parametrize("rate", [0.95, 1.05, 2.0])
def test_sweeps_that_do_not_contract_from_a_good_guess_have_not_converged(rate):
    _, converged, _ = swept(lambda k: 1 - rate * (k - 1), jnp.full(2, 1 + 1e-14))
    assert not converged


def test_sweeps_that_contract_down_to_noise_have_converged():
    unknowns, converged, _ = swept(
        lambda k: k / 100 + jnp.where(k < 1, 2e-13, -2e-13) + 0.99, jnp.zeros(2)
    )
    assert converged
    np.testing.assert_allclose(unknowns, 1, rtol=3e-13)
