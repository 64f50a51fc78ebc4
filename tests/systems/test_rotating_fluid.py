"""Zeitlin's model with rotation and viscosity."""

import pickle

import jax
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.systems import Zeitlin
from tests.support import assert_close, central_differences, dop853, fitted_order

SIZE, ROTATION, JET, DEGREE, ORDER = 9, 1.5, 0.4, 3, 2
FLUID = Zeitlin(n=SIZE, rotation=ROTATION, viscosity=0.02)
OPTIONS = {"save_every": None, "backend": "xla"}  # so that all runs share one compilation
EIGENVALUES = (np.arange(SIZE) * np.arange(1, SIZE + 1))[:, None]


def wave(t, viscosity):
    """The state of a Rossby–Haurwitz wave on a rigid jet."""
    eigenvalue = DEGREE * (DEGREE + 1)
    speed, rate = JET - 2 * (JET + ROTATION) / eigenvalue, viscosity * (eigenvalue - 2)
    latitude, longitude = FLUID.grid()
    shape = np.cos(latitude) ** ORDER * np.sin(latitude) * np.cos(ORDER * (longitude - speed * t))
    vorticity = 2 * JET * np.sin(latitude) + np.exp(-rate * t) * shape
    return FLUID.at_rest + FLUID.from_vorticity(vorticity)


def test_a_fluid_at_rest_has_the_spheres_vorticity_and_no_energy():
    assert_close(FLUID.to_vorticity(FLUID.at_rest), 2 * ROTATION * np.sin(FLUID.grid()[0]), 1e-14)
    assert jax.jit(FLUID.energy)(0.0, FLUID.at_rest) == 0
    plain = Zeitlin(n=SIZE)
    assert (dict(plain.parameters), plain.forcing) == ({"n": SIZE}, None)
    assert not plain.at_rest.any()
    assert pickle.loads(pickle.dumps(FLUID)) == FLUID != Zeitlin(n=SIZE, rotation=ROTATION)


def test_the_field_moves_and_damps_a_wave_exactly():
    rate = central_differences(lambda t: wave(t[0], 0.02), np.zeros(1), 1e-3)[:, 0]
    assert_close(jax.jit(FLUID.vector_field)(0.0, wave(0, 0.02)), rate, 1e-10)


@pytest.mark.slow
def test_the_force_and_the_resolvent_scale_each_degree():
    z, (real, imaginary) = 30 + 20j, np.random.default_rng(0).normal(size=(2, SIZE**2 - 1))
    force = FLUID.to_coefficients(jax.jit(FLUID.force)(0.0, real))
    assert_close(force, 0.02 * (2 - EIGENVALUES) * FLUID.to_coefficients(real), 1e-14)
    solved = np.asarray(jax.jit(FLUID._resolvent)(z, real + 1j * imaginary, None))
    laplacian = [FLUID.force(0.0, part) - 0.04 * part for part in (solved.real, solved.imag)]
    assert_close(solved - z * (laplacian[0] + 1j * laplacian[1]), real + 1j * imaginary, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("viscosity", [0.0, 0.1])
def test_a_rossby_haurwitz_wave_drifts_and_decays_at_the_methods_order(viscosity):
    def error(steps):
        sol = cj.solve(
            FLUID, wave(0, 0), 2 / steps, steps, args={"viscosity": viscosity}, **OPTIONS
        )
        return np.abs(FLUID.to_vorticity(sol.mu[-1] - wave(2, viscosity))).max()

    assert fitted_order(error, [20, 40, 80]) == pytest.approx(4, abs=0.1)
    assert error(400) < 1e-9


@pytest.mark.slow
def test_a_stiff_viscosity_needs_no_shorter_step_and_no_newton():
    mu, args = FLUID.example_state, {"viscosity": 2.0}  # dt·ν·l(l + 1) reaches 14
    runs = {n: cj.solve(FLUID, mu, 2 / n, n, args=args, **OPTIONS) for n in (20, 80, 160)}
    assert runs[20].stats["newton_iterations"] == 0 and runs[20].stats["sweeps"] < 20 * 20
    exact = dop853(FLUID, mu, 2.0, args)
    errors = {n: np.abs(run.mu[-1] - exact).max() for n, run in runs.items()}
    assert fitted_order(errors.get, [80, 160]) == pytest.approx(4, abs=0.2)
    assert errors[20] < 4**4 * errors[80]  # The long steps do no worse than the order predicts.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Conservative keeps")
def test_the_gradient_by_a_stiff_viscosity_matches_differences():
    fluid = Zeitlin(n=3, viscosity=1.0)

    def energy(p):
        options = {"args": {"viscosity": p[0]}, "method": cj.Conservative(2), "save_every": None}
        return fluid.energy(0.0, cj.solve(fluid, fluid.example_state, 0.1, 3, **options).mu[-1])

    point = np.array([8.0])
    np.testing.assert_allclose(jax.grad(energy)(point), central_differences(energy, point), 1e-7)
