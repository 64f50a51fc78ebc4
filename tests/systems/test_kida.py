import numpy as np
import pytest

from clebschjax.systems import Kida


def test_the_example_is_the_papers(flow):
    vortex = Kida()
    mu = vortex.example_state
    np.testing.assert_allclose(vortex.energy(0.0, mu), 1.0, rtol=1e-14)
    np.testing.assert_allclose(mu[0] ** 2 + mu[1] ** 2 - mu[2] ** 2, -0.25, rtol=1e-14)
    np.testing.assert_allclose(vortex.to_shape(mu)[2], 4 / np.pi, rtol=1e-14)
    # From a Taylor integration in extended precision.
    exact = -1.0705289735831518, -2.2736162500016217, -2.5622964573898224
    np.testing.assert_allclose(flow(vortex, mu, [100.0])[0], exact, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 4 / np.pi])
def test_shape_obeys_kidas_equations(flow, scale):
    epsilon, omega, ts = 0.2, -0.7, np.linspace(1.0, 20.0, 9)

    def kida(t, shape):
        ratio, angle = shape
        # At scale 1 this is Kida's λ/(1 + λ)².
        induced = ratio / (2 * ratio + scale * (1 + ratio**2))
        strain = epsilon / 2 * (1 + ratio**2) / (1 - ratio**2) * np.cos(2 * angle)
        return -epsilon * ratio * np.sin(2 * angle), induced + omega / 2 + strain

    vortex = Kida(epsilon=epsilon, omega=omega)
    ratio, angle, scales = vortex.to_shape(flow(vortex, vortex.from_shape(0.3, 0.4, scale), ts))
    expected = flow(kida, [0.3, 0.4], ts)
    np.testing.assert_allclose(ratio, expected[:, 0], atol=1e-9)
    np.testing.assert_allclose(np.exp(2j * angle), np.exp(2j * expected[:, 1]), atol=1e-9)
    np.testing.assert_allclose(scales, scale, atol=1e-9)


def test_states_that_are_no_ellipse():
    assert np.isnan(Kida().to_shape([[2, 0, -1], [0, 0, 1]])[0]).all()
    with pytest.raises(ValueError, match="aspect_ratio must be positive"):
        Kida().from_shape([0.5, 0.0], 0.0)


def test_samples_scale_each_component_by_two_percent():
    factors = Kida().sample(4000) / Kida().example_state
    np.testing.assert_allclose(np.cov(factors.T), 0.02**2 * np.eye(3), atol=3e-5)
