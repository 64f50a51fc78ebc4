import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, BODY_PERIOD, assert_close, exact_body, fitted_order

MU = BODY.example_state
# From (1, 0, 0) the state is (cos ωt, −sin ωt, 0).
TURNING = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, omega: omega * mu[2], -1)
GRID, CONTROL = {"dt": 0.01, "steps": 1000}, {"t1": 10.0, "rtol": 1e-10}
on_any_steps = pytest.mark.parametrize("times", [GRID, CONTROL], ids=["grid", "control"])


def plane(t, mu, args):
    return mu[1]


def test_an_event_lies_on_the_orbit_and_has_the_order_of_the_method():
    def error(steps):
        sol = cj.solve(BODY, MU, 10 / steps, steps, stop=plane)
        assert sol.success and sol.event.occurred
        assert abs(sol.event.mu[1]) < 1e-15 and abs(sol.event.mu @ sol.event.mu - 1) < 1e-14
        assert np.array_equal(np.isnan(sol.mu[:, 0]), sol.ts > sol.event.t)
        return abs(sol.event.t - BODY_PERIOD / 2)

    assert fitted_order(error, [25, 50, 100]) == pytest.approx(4, abs=0.3)


@on_any_steps
@pytest.mark.slow
def test_members_stop_apart_and_later_rows_are_nan(times):
    omegas, ts = np.array([1.0, -2.0, 0.1]), np.array([0.5, 1.565, 1.575, 9.0])
    options = {"args": omegas, "args_axis": 0, "ts": ts, "stop": lambda t, mu, args: mu[0]}
    sols = cj.solve_ensemble(TURNING, np.tile([1.0, 0, 0], (3, 1)), **times, **options)
    assert sols.success.all()
    assert sols.event.occurred.tolist() == [True, True, False]
    np.testing.assert_allclose(sols.event.t, [np.pi / 2, np.pi / 4, np.nan], atol=1e-9)
    angles = np.outer(omegas, ts)
    expected = np.where(np.abs(angles) < np.pi / 2, np.cos(angles), np.nan)
    np.testing.assert_allclose(sols.mu[..., 0], expected, atol=1e-9)


def test_an_event_backward_in_time_and_one_on_the_grid():
    assert cj.solve(BODY, MU, -0.01, 1000, stop=plane).event.t == pytest.approx(-BODY_PERIOD / 2)
    sol = cj.solve(BODY, MU, 0.25, 10, stop=lambda t, mu, args: t - 1)
    assert sol.event.t == 1
    assert np.array_equal(sol.mu[4], sol.event.mu) and np.isnan(sol.mu[5:]).all()


@pytest.mark.parametrize("times", [GRID, pytest.param(CONTROL, marks=pytest.mark.slow)])
def test_the_time_and_the_state_of_an_event_have_derivatives(times):
    def event(x):
        """Of two members, one of which has none. The level is closed over."""
        options = {"args": x[0] * np.array([1, 0.01]), "args_axis": 0, "save_every": None}
        found = cj.solve_ensemble(
            TURNING,
            x[1] * np.eye(3)[[0, 0]],
            stop=lambda t, mu, _: mu[0] - x[2],
            **times,
            **options,
        ).event
        return jnp.where(found.occurred, found.t + 3 * found.mu[:, 1], 0).sum()

    def exact(x):
        return jnp.arccos(x[2] / x[1]) / x[0] - 3 * jnp.sqrt(x[1] ** 2 - x[2] ** 2)

    x = np.array([0.7, 1.2, 0.3])
    assert_close(jax.grad(event)(x), jax.grad(exact)(x), 1e-8)


@pytest.mark.slow
def test_the_time_of_an_event_has_a_second_derivative():
    def time(omega):
        return cj.solve(TURNING, [1, 0, 0], args=omega, stop=lambda t, mu, _: mu[0], **GRID).event.t

    assert jax.hessian(time)(2.0) == pytest.approx(np.pi / 8, abs=1e-7)


@pytest.mark.slow
@on_any_steps
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_crossings_of_a_section_have_derivatives(derivative, times):
    def crossings(omega):
        options = {"args": omega, "max_crossings": 5, "direction": 0}
        return cj.poincare_section(TURNING, [1, 0, 0], plane, **times, **options).ts[:3]

    assert_close(derivative(crossings)(1.0), -np.pi * np.arange(1, 4), 1e-8)


def test_a_section_with_error_control():
    found = cj.poincare_section(BODY, MU, plane, t1=30.0, rtol=1e-10, max_crossings=3)
    assert_close(found.ts, BODY_PERIOD * np.array([0.5, 1.5, 2.5]), 1e-9)
    assert_close(found.mu, exact_body(found.ts), 1e-8)


def test_a_surface_is_a_number_that_changes_sign():
    def below(t, mu, args):
        return mu[1] < 0

    with pytest.raises(TypeError, match="surface must return a real number that changes sign"):
        cj.poincare_section(BODY, MU, below, max_crossings=2, **GRID)
    with pytest.raises(TypeError, match="stop must return a real number"):
        cj.solve(BODY, MU, stop=below, **GRID)
    with pytest.raises(TypeError, match="must be real"):
        cj.solve(BODY, MU, stop=lambda t, mu, args: 1j * mu[0], **GRID)
