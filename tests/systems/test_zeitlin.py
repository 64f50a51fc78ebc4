import jax
import numpy as np
import pytest
from scipy.special import factorial, lpmv

import clebschjax as cj
from clebschjax.systems import Zeitlin


def random_coefficients(size, degrees=None):
    real, imaginary = np.tril(np.random.default_rng(0).normal(size=(2, size, size)))
    real[0] = imaginary[:, 0] = 0
    return (real + 1j * imaginary)[:degrees, :degrees]


@pytest.mark.parametrize("size", [2, 5, 16, 256])
@pytest.mark.slow
def test_the_stream_function_divides_each_degree_by_its_eigenvalue(size):
    fluid, coefficients = Zeitlin(n=size), random_coefficients(size)
    degree = np.arange(size)[:, None]
    expected = coefficients / np.maximum(degree * (degree + 1), 1)
    mu = fluid.from_coefficients(coefficients)
    energy, gradient = jax.jit(jax.value_and_grad(fluid.energy, 1))(0.0, mu)
    # The basis matrices have squared norm 1/2, so a state's matrix is twice its embedding.
    stream = fluid.to_coefficients(gradient) / 2 / (size * (size**2 - 1) / (16 * np.pi))
    np.testing.assert_allclose(stream, expected, atol=1e-11)
    density = (coefficients.conj() * expected).real
    np.testing.assert_allclose(energy, density.sum() - density[:, 0].sum() / 2, rtol=1e-11)


@pytest.mark.slow
def test_harmonics_are_eigenmatrices_of_the_double_commutator():
    size, degree, spin = 7, 4, 3
    height = np.arange(spin, -spin - 1, -1)
    raising = np.diag(np.sqrt(spin * (spin + 1) - height[1:] * (height[1:] + 1)), 1)
    spins = (raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(height)
    fluid = Zeitlin(n=size)
    coefficients = random_coefficients(size) * (np.arange(size) == degree)[:, None]
    w = np.asarray(fluid.algebra.to_matrix(fluid.from_coefficients(coefficients)))
    laplacian = -sum(s @ s @ w - 2 * s @ w @ s + w @ s @ s for s in spins)
    np.testing.assert_allclose(laplacian, -degree * (degree + 1) * w, atol=1e-13)


@pytest.mark.slow
def test_a_rossby_haurwitz_wave_turns_rigidly_about_a_tilted_axis(flow):
    fluid, rate, degree, time = Zeitlin(n=9), 0.7, 5, 1.5
    latitude, longitude = fluid.grid()
    x, y = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)
    along, across = 0.6 * x + 0.8 * np.sin(latitude), 0.8 * x - 0.6 * np.sin(latitude) + 1j * y

    def vorticity(angle):
        wave = along * (across * np.exp(-1j * angle)) ** (degree - 1)
        return 2 * rate * along + 3 * wave.real

    end = flow(fluid, fluid.from_vorticity(vorticity(0.0)), [time])[0]
    expected = vorticity(time * rate * (1 - 2 / (degree * (degree + 1))))
    np.testing.assert_allclose(fluid.to_vorticity(end), expected, atol=1e-10)


@pytest.mark.slow
def test_the_field_converges_to_eulers_at_second_order():
    def error(size):
        fluid = Zeitlin(n=size)
        latitude, longitude = fluid.grid(16)
        x, y = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)
        z = np.sin(latitude)
        # ω = xz + xyz has ψ = −xz/6 − xyz/12, and ∂ω/∂t = −r·(∇ψ × ∇ω).
        exact = x * z * (z**2 - x**2) / 12
        rate = jax.jit(fluid.vector_field)(0.0, fluid.from_vorticity(x * z + x * y * z))
        return np.abs(fluid.to_vorticity(rate, 16) - exact).max()

    np.testing.assert_allclose(error(16) / error(32), 4.0, rtol=0.05)


def test_vorticity_is_the_sum_of_scipys_harmonics():
    fluid, degree, order = Zeitlin(n=16), 7, 3
    coefficients = np.zeros((8, 8), complex)
    coefficients[degree, order] = 1 - 2j
    latitude, longitude = fluid.grid(5)
    norm = (2 * degree + 1) / (4 * np.pi) * factorial(degree - order) / factorial(degree + order)
    harmonic = (
        np.sqrt(norm) * lpmv(order, degree, np.sin(latitude)) * np.exp(1j * order * longitude)
    )
    values = fluid.to_vorticity(fluid.from_coefficients(coefficients), latitudes=5)
    np.testing.assert_allclose(values, 2 * ((1 - 2j) * harmonic).real, atol=1e-13)


@pytest.mark.parametrize(
    ("size", "shape"), [(5, (2, 3)), pytest.param(256, (), marks=pytest.mark.slow)]
)
def test_the_grid_round_trip_is_exact(size, shape):
    fluid = Zeitlin(n=size)
    mu = np.random.default_rng(0).normal(size=(*shape, size**2 - 1))
    np.testing.assert_allclose(fluid.from_vorticity(fluid.to_vorticity(mu)), mu, atol=1e-11)


@pytest.mark.slow
def test_signs_of_the_harmonics_hold_at_high_degree():
    # A rigid rotation about x acts on every degree of the matrix as it does on the sphere.
    size = 256
    fluid, coefficients = Zeitlin(n=size), random_coefficients(size)
    latitude, longitude = fluid.grid(3)
    stream = jax.grad(fluid.energy, 1)(
        0.0, fluid.from_vorticity(2 * np.cos(latitude) * np.cos(longitude))
    )
    rate = -fluid.sign * fluid.algebra.coadjoint(stream, fluid.from_coefficients(coefficients))
    degree, order = np.ogrid[:size, : size - 1]
    ladder = np.sqrt(np.maximum((degree - order) * (degree + order + 1), 0))
    raised, lowered = ladder * coefficients[:, :-1], ladder * coefficients[:, 1:]
    expected = -0.5j * (raised[:, :-1] + lowered[:, 1:])
    np.testing.assert_allclose(fluid.to_coefficients(rate)[:, 1:-1], expected, atol=1e-8)


def test_the_gradient_is_one_solve_and_has_derivatives():
    fluid = Zeitlin(n=5)
    mu, direction = np.random.default_rng(0).normal(size=(2, 24))
    gradient = jax.jit(jax.grad(lambda mu: fluid.energy(0.0, mu)))
    assert gradient.lower(mu).as_text().count("stablehlo.while") == 2  # one sweep down, one up

    def quartic(s):
        return fluid.energy(0.0, mu + s**2 * direction)

    # The energy is quadratic, so this is h(μ) + s² Dh(μ)·d + s⁴ h(d).
    third = jax.jit(jax.grad(jax.jacfwd(jax.grad(quartic))))(1.0)
    np.testing.assert_allclose(third, 12 * gradient(direction) @ direction)


@pytest.mark.parametrize("size", [2, 16])
def test_the_suggested_step_resolves_the_stream_matrix(size):
    fluid = Zeitlin(n=size)
    stream = jax.jit(jax.grad(fluid.energy, 1))(0.0, fluid.example_state)
    radius = np.abs(np.linalg.eigvals(fluid.algebra.matrices.embed(stream))).max()
    np.testing.assert_allclose(fluid.dt * radius, 0.1)


def test_bad_fields_are_rejected():
    with pytest.raises(ValueError, match="L <= 4"):
        Zeitlin(n=4).from_coefficients(np.zeros((5, 5)))
    with pytest.raises(ValueError, match="latitudes, longitudes"):
        Zeitlin(n=4).from_vorticity(np.zeros(8))


def test_traced_coefficients_undo_from_coefficients():
    fluid, coefficients = Zeitlin(n=34), random_coefficients(34)
    states = fluid.from_coefficients([coefficients, 2 * coefficients])
    found = jax.jit(fluid.to_coefficients)(states)
    np.testing.assert_allclose(found, [coefficients, 2 * coefficients], atol=1e-12)
    assert jax.eval_shape(fluid.to_coefficients, states.astype("f")).dtype == np.complex64


def test_the_energy_spectrum_and_the_large_scales_tell_two_degrees_apart():
    fluid = Zeitlin(n=8, rotation=0.7)
    latitude, longitude = fluid.grid()
    rigid, wave = 2 * np.sin(latitude), np.cos(latitude) ** 3 * np.cos(3 * longitude)
    mu = fluid.from_vorticity(rigid + wave)
    expected = np.zeros(8)
    expected[[1, 3]] = 4 * np.pi / 3, 32 * np.pi / 35 / 24  # ∫ω² over 2l(l + 1)
    np.testing.assert_allclose(fluid.energy_spectrum(mu + fluid.at_rest), expected, atol=1e-13)
    np.testing.assert_allclose(fluid.energy_spectrum(mu, {"rotation": 0}), expected, atol=1e-13)
    np.testing.assert_allclose(fluid.to_vorticity(mu, max_degree=2), rigid, atol=1e-13)
    np.testing.assert_allclose(fluid.to_vorticity(mu, max_degree=3), rigid + wave, atol=1e-13)


@pytest.mark.slow
def test_a_run_saves_its_coefficients_and_its_spectrum():
    fluid = Zeitlin(n=4)

    def save(t, mu, args):
        return mu, fluid.to_coefficients(mu), fluid.energy_spectrum(mu), fluid.energy(t, mu)

    mu, coefficients, spectra, energies = cj.solve(
        fluid, fluid.example_state, 0.1, 5, save_fn=save
    ).values
    np.testing.assert_allclose(fluid.from_coefficients(coefficients), mu, atol=1e-13)
    np.testing.assert_allclose(spectra.sum(axis=1), energies, 1e-13)
