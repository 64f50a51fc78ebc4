import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import clebschjax as cj
from tests.stability.cases import distance
from tests.support import BODY, BODY_PERIOD, assert_close

pytestmark = pytest.mark.slow
TOP = cj.systems.HeavyTop(inertia=(1, 2, 2.5), center_of_mass=(0, 1, 0))


def released(angle):
    """The top at rest and about to swing about its third axis, and the period of that."""
    state = np.array([0, 0, 0, np.sin(angle), -np.cos(angle), 0])
    return state, 4 * 2.5**0.5 * ellipk(np.sin(angle / 2) ** 2)


def monodromy(mu, period):
    c, hessian = TOP.algebra.structure_constants, np.diag([1, 1 / 2, 1 / 2.5, 0, 0, 0])

    def variational(t, y):
        gradient, poisson = hessian @ y[:6] + np.eye(6)[4], -c @ y[:6]
        jacobian = poisson @ hessian - np.einsum("ijk,j->ik", c, gradient)
        return np.r_[poisson @ gradient, (jacobian @ y[6:].reshape(6, 6)).ravel()]

    start = np.r_[mu, np.eye(6).ravel()]
    run = solve_ivp(variational, (0, period), start, "DOP853", rtol=3e-14, atol=1e-15)
    return run.y[6:, -1].reshape(6, 6)


def transverse(mu, period):
    """SciPy's two multipliers of the motion out of the plane of the swing."""
    out = [0, 1, 5]
    values = np.linalg.eigvals(monodromy(mu, period)[np.ix_(out, out)])
    return values[np.argsort(np.abs(values - 1))[1:]]


@pytest.mark.parametrize(("angle", "verdict"), [(1, "neutral"), (2, "unstable")])
@pytest.mark.parametrize("factor", [0.6, 1.1, 2, 3.05, 12])
def test_a_pendulum_has_scipys_multipliers_and_its_least_period(angle, verdict, factor):
    mu, period = released(angle)
    orbit = cj.periodic_orbit(TOP, mu, factor * period)
    assert abs(orbit.period - period) < 1e-10 and orbit.verdict == verdict
    assert distance(orbit.multipliers, [*transverse(mu, period), 1, 1, 1, 1]) < 1e-9


def test_a_very_unstable_orbit_closes_and_keeps_its_smallest_multiplier():
    mu, period = released(3)
    orbit = cj.periodic_orbit(TOP, mu + np.array([1e-6, 1e-6, 0, 0, 0, 0]), 1.02 * period)
    largest = np.abs(transverse(mu, period)).max()
    assert largest > 1e6 and abs(orbit.period - period) < 1e-6
    assert_close(np.abs(orbit.multipliers) * [1 / largest, 1, 1, 1, 1, largest], np.ones(6), 1e-6)
    assert_close(TOP.energy(0, orbit.mu), TOP.energy(0, mu) + 0.75e-12, 1e-13)
    assert len(cj.plotting.spectrum(orbit).lines[0].get_xdata()) == 6


def test_an_equilibrium_is_no_periodic_orbit():
    with pytest.raises(cj.SolverError, match="equilibrium") as error:
        cj.periodic_orbit(TOP, released(0)[0], 10.0)
    assert not error.value.solution.success and np.isnan(error.value.solution.period)


def test_a_swing_is_followed_to_where_it_turns_unstable():
    branch = cj.follow(TOP, lambda s: (released(s)[0], None), (1, 2), period=10.0, resolution=8)
    assert_close(branch.period, [released(s)[1] for s in branch.s], 1e-10)
    (change,) = branch.changes
    assert (change.before, change.after) == ("neutral", "unstable")
    for side in -1, 1:
        largest = np.abs(transverse(*released(change.s + side * 1e-6))).max()
        assert (largest > 1 + 1e-5) == (side > 0)


def test_the_period_of_a_rigid_body_and_its_derivative():
    """Scaling μ and the moments of inertia by a and b scales the period by b/a."""

    def period(scales):
        args = {"inertia": scales[1] * BODY.parameters["inertia"]}
        return cj.periodic_orbit(BODY, scales[0] * BODY.example_state, 10.0, args).period

    value, gradient = jax.jit(jax.value_and_grad(period))(jnp.ones(2))
    assert abs(value - BODY_PERIOD) < 1e-10
    assert_close(gradient, [-BODY_PERIOD, BODY_PERIOD], 1e-10)


def test_a_limit_cycle_under_a_force():
    """Hopf's normal form, with a radius of √a, a period of π and a radial rate of −2a."""

    def force(t, mu, a):
        return jnp.append((a - mu[0] ** 2 - mu[1] ** 2) * mu[:2], 1 - mu[2])

    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, a: mu[2] ** 2, 1, force)
    for start in [0.4, 0, 0.9], [0.05, 0, 1], [2, 0, 0.7]:
        orbit = cj.periodic_orbit(system, start, 3.0, 0.25)
        assert_close([orbit.period, np.hypot(*orbit.mu[:2]), orbit.mu[2]], [np.pi, 0.5, 1], 1e-11)
        assert_close(orbit.multipliers, np.exp(-np.pi * np.array([0, 0.5, 1])), 1e-10)
        assert orbit.verdict == "stable"
    assert not cj.periodic_orbit(system, [0.4, 0, 1], 3.0, -0.25, throw=False).success
