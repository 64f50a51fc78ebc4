import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

from clebschjax.analysis.signals import piecewise_constant, spline


def test_piecewise_constant_takes_the_right_hand_value_at_every_jump():
    signal = piecewise_constant(np.arange(100), 0, 1)
    np.testing.assert_array_equal(signal(np.arange(100) / 100), np.arange(100))
    np.testing.assert_array_equal(signal([-5.0, 0.0099, 1.0, np.inf]), [0, 0, 99, 99])


@pytest.mark.parametrize("degree", [0, 1, 3, 5])
def test_spline_and_its_derivatives_match_scipy(degree):
    values = np.random.default_rng(0).normal(size=(9, 2))
    knots = np.pad(np.linspace(-1.0, 2.0, 10 - degree), degree, mode="edge")
    expected = BSpline(knots, values, degree)
    ts = np.linspace(-1.0, 2.0, 14)

    @jax.jit
    def evaluate(values, ts):
        signal = spline(values, -1.0, 2.0, degree=degree)
        weights = jax.jacrev(lambda v: spline(v, -1.0, 2.0, degree=degree)(ts))(values[:, 0])
        return signal(ts), jax.vmap(jax.jacfwd(signal))(ts), weights

    value, slope, weights = evaluate(values, ts)
    np.testing.assert_allclose(value, expected(ts), atol=1e-14)
    np.testing.assert_allclose(slope, expected(ts, nu=1), atol=1e-13)
    np.testing.assert_allclose(weights, BSpline(knots, np.eye(9), degree)(ts), atol=1e-14)


def test_spline_holds_its_ends_and_takes_a_traced_interval():
    held = jax.jit(lambda t1: spline([4, 0, 1, 7], 0, t1)([-1.0, 3.0]))(2.0)
    np.testing.assert_array_equal(held, [4, 7])


@pytest.mark.parametrize("make", [piecewise_constant, spline])
@pytest.mark.parametrize(
    ("values", "t"),
    [(np.ones(4, np.float32), 0.3), ([1.0] * 4, np.float32(0.3)), (np.ones(4, "f4"), np.ones(2))],
)
def test_float32_is_kept(make, values, t):
    assert jax.eval_shape(make(values, 0.0, np.float64(1.0)), t).dtype == jnp.float32


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], 0, 1), "at least 4"),
        ((1.0, 0, 1), "first axis"),
        (([1, 2, 3, 4], 1, 1), "t0 < t1"),
        (([1, 2, 3, 4], 0, np.nan), "t0 < t1"),
        (([1, 2, 3, 4], [0, 1], 2), "scalars"),
    ],
)
def test_bad_signals_are_rejected(arguments, message):
    with pytest.raises(ValueError, match=message):
        spline(*arguments)
