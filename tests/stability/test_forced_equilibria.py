import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import clebschjax as cj
from tests.stability.cases import distance
from tests.support import assert_close

pytestmark = pytest.mark.slow
PENDULUM = cj.systems.HeavyTop(inertia=(1, 2, 2.5), center_of_mass=(0, 0, 1))


def friction(t, mu, args):
    """A drag on Π, which changes Π·Γ, and a torque across Γ, which keeps to the orbit."""
    drag, across = args
    pi, gamma = mu[:3], mu[3:]
    torque = jnp.cross(gamma, jnp.cross(gamma, pi / np.array([1, 2, 2.5])))
    return jnp.concatenate([across * torque - drag * pi, jnp.zeros(3)])


DAMPED = cj.LiePoissonSystem(
    PENDULUM.algebra, lambda t, mu, args: PENDULUM.hamiltonian(t, mu), -1, friction
)


@pytest.mark.parametrize(
    ("drag", "across", "spin", "verdict"),
    [(0.3, 0, 0, "stable"), (0, 0.3, -0.2, "stable"), (0, -0.3, -0.2, "unstable")],
)
def test_the_search_leaves_the_orbit_only_where_the_force_does(drag, across, spin, verdict):
    point = cj.equilibrium(
        DAMPED, [0.1, 0, -0.2 / 0.96, 0, 0.28, -0.96], np.array([drag, across], float)
    )
    assert_close(point.mu, [0, 0, spin, 0, 0, -1], 1e-12)
    assert point.verdict == verdict
    if drag:
        swings = [root for inertia in (1, 2) for root in np.roots([1, drag, 1 / inertia])]
        assert distance(point.eigenvalues, [*swings, -drag, 0]) < 1e-10


def test_a_force_that_is_zero_leaves_arnolds_test():
    point = cj.equilibrium(DAMPED, [0.1, 0, 0, 0, 0.28, -0.96], np.zeros(2))
    assert point.verdict == "stable" and "minimum" in str(point)


@pytest.mark.parametrize(("gain", "verdict"), [(1, "stable"), (-1, "unstable"), (0, "neutral")])
def test_a_spacecraft_comes_to_rest_with_its_momentum_in_its_wheels(gain, verdict):
    craft, turned = cj.systems.Spacecraft(), Rotation.from_rotvec([0.3, 0, 0.4]).as_matrix()
    mu0 = craft.example_state * abs(gain)
    args, x0 = {"rate_gain": np.full(3, float(gain))}, craft.initial_x(turned) | {"cost": 7.0}
    point = cj.equilibrium(craft, mu0, args, x0=x0)
    assert_close(point.x["attitude"], np.eye(3), 1e-12)
    assert np.abs(np.array([point.mu, point.x["wheels"]]) - turned @ mu0).max() < 1e-12
    modes = [root for inertia in (1, 1.5, 2) for root in np.roots([inertia, gain, 0.5])]
    assert point.verdict == verdict and point.x["cost"] == 7
    if not gain:
        assert distance(point.eigenvalues, [*modes, *[0] * 10]) < 1e-10
