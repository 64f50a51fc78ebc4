import jax
import numpy as np

from clebschjax.systems import PointVortices, SpinChain


def test_spins_precess_about_their_local_field(flow):
    coupling, field = np.array([1.0, 0.7, -0.4]), np.array([0.1, 0.0, 0.5])

    def equations(t, state):
        s = state.reshape(5, 3)
        return np.hstack(
            [np.cross(s[i], coupling * (s[i - 1] + s[(i + 1) % 5]) + field) for i in range(5)]
        )

    chain = SpinChain(spins=5, coupling=coupling, field=field)
    start = chain.example_state
    np.testing.assert_allclose(flow(chain, start, [3.0]), flow(equations, start, [3.0]), atol=1e-10)


def test_the_program_of_a_chain_does_not_grow_with_it():
    def length(spins):
        chain = SpinChain(spins=spins)
        return len(jax.jit(chain.vector_field).lower(0.0, chain.example_state).as_text())

    assert length(10_000) < 1.2 * length(100)


def test_vortices_of_either_sign_follow_the_biot_savart_law(flow):
    strengths = np.array([1.0, -2.0, 0.5, -0.7])

    def equations(t, state):
        x, velocity = state.reshape(4, 3), np.zeros((4, 3))
        for i, j in np.argwhere(~np.eye(4, dtype=bool)):
            velocity[i] += strengths[j] * np.cross(x[j], x[i]) / (4 * np.pi * (1 - x[i] @ x[j]))
        return velocity.ravel()

    vortices = PointVortices(strengths=strengths)
    directions = np.random.default_rng(0).normal(size=(4, 3))
    start = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    end = vortices.to_positions(flow(vortices, vortices.from_positions(directions), [3.0]))
    np.testing.assert_allclose(end.ravel(), flow(equations, start.ravel(), [3.0])[0], atol=1e-10)


def test_higher_derivatives_of_the_vortex_energy_are_finite():
    vortices = PointVortices(strengths=(1.0, -1.0, 2.0))

    def speed(mu, strengths):
        return (vortices.vector_field(0.0, mu, {"strengths": strengths}) ** 2).sum()

    # The first two are antipodal.
    mu = vortices.from_positions([[0, 0, 1], [0, 0, -1], [1, 0, 0]])
    gradients = jax.jit(jax.grad(speed, (0, 1)))(mu, vortices.parameters["strengths"])
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_samples_keep_the_length_of_each_site():
    for model in (SpinChain(spins=6), PointVortices()):
        lengths = np.linalg.norm(model.sample(3).reshape(3, 6, 3), axis=-1)
        expected = np.linalg.norm(model.example_state.reshape(6, 3), axis=-1)
        np.testing.assert_allclose(lengths / expected, 1.0)
