import jax
import numpy as np
import pytest
from scipy.special import ellipj

from clebschjax.systems import HeavyTop, Kirchhoff, RigidBody, RigidBodyN


def test_rigid_body_follows_the_elliptic_solution(flow):
    body, ts, a, b = RigidBody(), np.linspace(1.0, 12.0, 5), np.cos(1.1), np.sin(1.1)
    sn, cn, dn, _ = ellipj(b * ts / np.sqrt(2), (a / b) ** 2)
    expected = np.column_stack([a * cn, -np.sqrt(2) * a * sn, b * dn])
    np.testing.assert_allclose(flow(body, body.example_state, ts), expected, atol=1e-10)


def test_heavy_top_follows_the_euler_poisson_equations(flow):
    inertia, center = np.array([1.0, 2.0, 2.5]), np.array([0.1, -0.3, 0.5])

    def equations(t, state):
        pi, gamma = state.reshape(2, 3)
        torque = np.cross(center, -3.0 * gamma)
        return np.hstack([np.cross(pi, pi / inertia) + torque, np.cross(gamma, pi / inertia)])

    top = HeavyTop(inertia=inertia, weight=3, center_of_mass=center)
    start = top.example_state
    np.testing.assert_allclose(flow(top, start, [5.0]), flow(equations, start, [5.0]), atol=1e-10)


@pytest.mark.slow
def test_the_default_heavy_top_is_chaotic_and_lagranges_is_not(flow):
    def separation(top):
        ends = [flow(top, top.example_state + offset, [100.0]) for offset in (0.0, 1e-10)]
        return np.linalg.norm(ends[1] - ends[0]) / 1e-10

    assert separation(HeavyTop()) > 1e5
    assert separation(HeavyTop(inertia=(2, 2, 1), center_of_mass=(0, 0, 1))) < 1e3


def test_vehicle_follows_kirchhoffs_equations(flow):
    inertia, mass = np.array([1.0, 2.0, 2.5]), np.array([3.0, 1.0, 1.5])

    def equations(t, state):
        pi, p = state.reshape(2, 3)
        omega = pi / inertia
        return np.hstack([np.cross(pi, omega) + np.cross(p, p / mass), np.cross(p, omega)])

    vehicle = Kirchhoff(inertia=inertia, mass=mass)
    start = vehicle.example_state
    np.testing.assert_allclose(
        flow(vehicle, start, [5.0]), flow(equations, start, [5.0]), atol=1e-10
    )


def test_rigid_body_n_follows_the_euler_arnold_equations(flow):
    moments = np.array([0.3, 1.0, 0.5, 2.0, 1.4])

    def equations(t, entries):
        momentum = entries.reshape(5, 5)
        omega = momentum / (moments[:, None] + moments)
        return (momentum @ omega - omega @ momentum).ravel()

    body = RigidBodyN(moments=moments)
    start, end = 2 * np.asarray(body.algebra.to_matrix(flow(body, body.example_state, [0.0, 5.0])))
    np.testing.assert_allclose(end.ravel(), flow(equations, start.ravel(), [5.0])[0], atol=1e-10)
    labelled = [start[int(label[2]), int(label[4])] for label in body.labels]
    np.testing.assert_allclose(labelled, body.example_state)


def test_rigid_body_n_is_eulers_in_three_dimensions():
    bodies = RigidBodyN(moments=(1, 2, 4)), RigidBody(inertia=(6, 5, 3))
    np.testing.assert_allclose(*(jax.jit(b.vector_field)(0.0, np.arange(1.0, 4.0)) for b in bodies))
