import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import clebschjax as cj
from tests.support import BODY, assert_close, fitted_order

START = np.array([1.0, 0.0, 0.0])


def turning(rate):
    """From START, μ₁ is the cosine of the integral of rate(t, args)."""
    return cj.LiePoissonSystem(BODY.algebra, lambda t, mu, args: rate(t, args) * mu[2], -1)


SWITCHED = turning(lambda t, end: cj.piecewise_constant([1, 0], 0, 2 * end)(t))
WRITTEN_OUT = turning(lambda t, end: jnp.where(t < end, 1.0, 0.0))


@pytest.mark.parametrize(
    "times",
    [
        {"dt": 0.01, "steps": 200},
        {"dt": 2 / 201, "steps": 201},
        pytest.param({"t1": 2.0}, marks=pytest.mark.slow),
    ],
    ids=["on the grid", "within a step", "control"],
)
def test_the_time_of_a_signals_jump_has_a_derivative(times):
    def end(switch):
        return cj.solve(SWITCHED, START, args=switch, save_every=None, **times).mu[-1, 0]

    assert_close(np.array(jax.value_and_grad(end)(1.0)), [np.cos(1), -np.sin(1)], 1e-8)


@pytest.mark.parametrize("method", [cj.Clebsch(), cj.RK4()], ids=repr)
def test_a_declared_jump_costs_no_order(method):
    def error(steps):
        options = {"args": 1.2345, "jumps": [1.2345, 77.0], "method": method}
        sol = cj.solve(WRITTEN_OUT, START, 2 / steps, steps, **options)
        assert sol.stats["steps"] == steps
        return np.abs(sol.mu[:, 0] - np.cos(np.minimum(sol.ts, 1.2345))).max()

    assert fitted_order(error, [10, 20, 40, 80]) == pytest.approx(4, abs=0.2)


def test_members_have_their_own_jumps_backward_and_between_saved_times():
    switches, ts = np.array([-0.305, -1.5, -9.0]), np.array([-0.308, -2.0])
    options = {"args": switches, "args_axis": 0, "jumps": switches[:, None], "ts": ts}
    sols = cj.solve_ensemble(WRITTEN_OUT, np.tile(START, (3, 1)), -0.01, 200, **options)
    assert_close(sols.mu[..., 1], np.sin(np.maximum(switches[:, None] - ts, 0)), 1e-9)


@pytest.mark.parametrize("times", [{"dt": 0.5, "steps": 20}, {"t1": 10.0}], ids=["grid", "control"])
def test_a_short_pulse_is_not_missed(times):
    pulse = cj.piecewise_constant([0, 10, 0], times=[0.0, 3.33, 3.34, 10.0])
    sol = cj.solve(turning(lambda t, signal: signal(t)), START, args=pulse, **times)
    assert sol.mu[-1, 0] == pytest.approx(np.cos(0.1), abs=1e-7)


@pytest.mark.slow
def test_a_signal_of_a_shifted_time_inside_jit_declares_its_jumps():
    rate = jax.jit(lambda t, delay: cj.piecewise_constant([1, 0], 0, 4)(2 * (t - delay)))

    def end(delay):
        return cj.solve(turning(rate), START, 0.01, 200, args=delay, save_every=None).mu[-1, 0]

    assert_close(np.array(jax.jvp(end, (0.123,), (1.0,))), [np.cos(1.123), -np.sin(1.123)], 1e-9)


@pytest.mark.slow
def test_jumps_that_cannot_be_found_are_asked_for():
    periodic = turning(lambda t, args: cj.piecewise_constant([1, 0], 0, 1)(t % 1))
    with pytest.warns(UserWarning, match="jumps="):
        cj.solve(periodic, START, 0.03, 100)
    sol = cj.solve(periodic, START, 0.03, 100, jumps=np.arange(6) / 2)
    assert sol.mu[-1, 0] == pytest.approx(np.cos(1.5), abs=1e-8)


def test_tune_finds_the_time_to_switch():
    def loss(switch):
        return cj.solve(SWITCHED, START, 0.01, 200, args=switch, save_every=None).mu[-1, 0] ** 2

    found = cj.tune(loss, 1.0, optax.lbfgs(), steps=20, bounds=(0.1, 1.9))
    assert found.params == pytest.approx(np.pi / 2, abs=1e-6)
