import jax
import numpy as np
import pytest

from clebschjax.systems import ControlledTop, MovableTop

MASS, ML, GRAVITY, CHI = 1.14, 0.7 * 0.215, 9.8, np.array([0.0, 0.0, 1.0])
COUPLING = ML * np.cross(CHI, np.eye(3)).T
INERTIA = np.block([[np.diag([0.2, 0.2, 0.24]), COUPLING], [-COUPLING, MASS * np.eye(3)]])


def free_top(t, state, force=0.0):
    """The paper's equations for (Π, P, Γ, x₃), with a force on the base."""
    pi, p, gamma = state[:9].reshape(3, 3)
    omega, v = np.linalg.solve(INERTIA, state[:6]).reshape(2, 3)
    return np.hstack(
        [
            np.cross(pi, omega) + np.cross(p, v) + ML * GRAVITY * np.cross(gamma, CHI),
            np.cross(p, omega) - MASS * GRAVITY * gamma + force,
            np.cross(gamma, omega),
            gamma @ v,
        ]
    )


def test_movable_top_follows_the_papers_equations(flow):
    top, velocities = MovableTop(), np.array([1.0, -2.0, 3.0, 0.5, 0.2, -0.4])
    start = top.from_velocities(velocities[:3], velocities[3:], [0.0, 0.6, 0.8], height=2)
    np.testing.assert_allclose(start, [*INERTIA @ velocities, 0.0, 0.6, 0.8, 2.0])
    np.testing.assert_allclose(flow(top, start, [2.0]), flow(free_top, start, [2.0]), atol=1e-9)


def test_controlled_example_is_the_papers(flow):
    top = ControlledTop()
    np.testing.assert_allclose(top.energy(0.0, top.example_state), 1.4629415335437688, rtol=1e-14)
    # From a Taylor integration in extended precision.
    exact = [
        [-0.05123966319227542, -0.019822484630502922, 0.024],
        [-0.01968234789358605, 0.027269510929463475, 0.001221251433457027],
        [0.12524797855118414, 0.05761033502434982, 0.9904514087865313],
    ]
    np.testing.assert_allclose(flow(top, top.example_state, [30.0])[0], np.ravel(exact), atol=1e-9)


def test_the_control_makes_the_free_top_follow_the_controlled_one(flow):
    top, args = ControlledTop(), {"rho": 0.07}
    velocities, gamma = np.array([0.3, -0.2, 0.5, 0.1, 0.2, -0.1]), [0.0, 0.28, 0.96]
    controlled = jax.jit(lambda mu: (top.vector_field(0.0, mu, args), top.control(mu, args)))

    def both(t, state):
        rate, force = controlled(state[:9])
        return np.hstack([rate, free_top(t, state[9:], np.asarray(force))])

    shaped = top.from_velocities(velocities[:3], velocities[3:], gamma, args)
    start = np.hstack([shaped, INERTIA @ velocities, gamma, 0.0])
    states = flow(both, start, np.linspace(0.5, 1.5, 3))
    np.testing.assert_allclose(states[:, 9:12], states[:, :3], atol=1e-9)
    np.testing.assert_allclose(states[:, 15:18], states[:, 6:9], atol=1e-9)


@pytest.mark.slow
def test_control_takes_leading_axes_and_is_differentiable():
    top = ControlledTop()
    states = top.sample(6).reshape(2, 3, 9)
    control = jax.jit(lambda rho: top.control(states, {"rho": rho}))
    difference = (control(0.08 + 1e-7) - control(0.08 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jacfwd(control)(0.08), difference, rtol=1e-6, atol=1e-6)
    shaping = jax.jit(lambda mu: top.control(mu, {"rho": 0.08}, weight=False))(states[1, 2])
    np.testing.assert_allclose(control(0.08)[1, 2] - shaping, MASS * GRAVITY * states[1, 2, 6:])


@pytest.mark.parametrize("fraction", [-0.05, 0.05, 0.95, 1.05])
def test_the_upright_top_is_stable_just_in_the_stable_range(fraction):
    low, high = ControlledTop().stable_range
    top = ControlledTop(rho=low + fraction * (high - low))
    jacobian = jax.jit(jax.jacfwd(top.vector_field, 1))(0.0, np.eye(9)[8])
    assert (np.linalg.eigvals(jacobian).real.max() < 1e-6) == (0 < fraction < 1)


def test_samples_scale_each_angular_velocity_by_five_percent():
    top = ControlledTop()
    omega, v = jax.jit(top.to_velocities)(top.sample(4000))
    factors = np.asarray(omega) / [0.1, 0.2, 0.1]
    np.testing.assert_allclose(factors.mean(axis=0), 1.0, atol=3e-3)
    np.testing.assert_allclose(np.cov(factors.T), 0.05**2 * np.eye(3), atol=2e-4)
    np.testing.assert_allclose(v, 0.0, atol=1e-14)


def test_a_top_built_from_a_traced_gain_has_its_example_state():
    def energy(rho):
        top = ControlledTop(rho=rho)
        return top.energy(0.0, top.example_state)

    # With v = 0 the kinetic energy is ½ Ω·IΩ, whatever the gain.
    expected = 0.0062 + ML * GRAVITY * np.cos(np.pi / 20)
    np.testing.assert_allclose(jax.jit(energy)(0.05), expected)
