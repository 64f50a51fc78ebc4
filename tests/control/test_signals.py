import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

from clebschjax.control.signals import piecewise_constant, spline


@pytest.mark.slow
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


@pytest.mark.parametrize(("degree", "pieces"), [(0, 5), (0, 40), (1, 1), (3, 5)])
def test_unequal_pieces_and_complex_values_match_scipy(degree, pieces):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(pieces + degree, 2, 2)) @ [1, 1j]
    edges = np.cumsum(rng.uniform(0.01, 1, pieces + 1))
    expected = BSpline(np.pad(edges, degree, mode="edge"), values, degree)
    ts = np.concatenate([edges, rng.uniform(-1, edges[-1] + 1, 30)])
    value = jax.jit(lambda edges: spline(values, times=edges, degree=degree)(ts))(edges)
    np.testing.assert_allclose(value, expected(np.clip(ts, edges[0], edges[-1])), atol=1e-14)


def test_a_signal_is_a_pytree_that_pickles():
    signal = pickle.loads(pickle.dumps(piecewise_constant([1, 2j, 3], [0, 1, 5, 6])))
    assert [leaf.shape for leaf in jax.tree.leaves(signal)] == [(3,), (4,)]
    values = jax.jit(lambda signal: signal([0.5, 1.0, 5.5, np.nan]))(signal)
    np.testing.assert_array_equal(values, [1, 2j, 3, np.nan])

    stack = jax.vmap(lambda end: piecewise_constant([1, 2], 0, end))(jnp.array([1.0, 4.0]))
    np.testing.assert_array_equal(jax.vmap(lambda signal: signal(1.0))(stack), [2, 1])
    with pytest.raises(ValueError, match="stack of signals"):
        stack(1.0)


def test_jumps_are_the_inner_edges_and_have_derivatives():
    def jumps(end):
        equal, unequal = piecewise_constant([1, 0, 2, 1], 0, end), [0, end / 8, end]
        return jnp.concatenate([equal.jumps, piecewise_constant([1, 0], unequal).jumps])

    times, rates = jax.jvp(jumps, (2.0,), (1.0,))
    np.testing.assert_array_equal(times, [0.5, 1, 1.5, 0.25])
    np.testing.assert_array_equal(rates, times / 2)
    assert spline([1, 0, 2], 0, 1, degree=1).jumps.shape == (0,)
    assert piecewise_constant([1], 0, 1).jumps.shape == (0,)


@pytest.mark.parametrize("equal", [True, False])
def test_float32_values_are_located_in_the_precision_of_the_time(equal):
    values, start = np.arange(70, dtype=np.float32), 1.7e9
    times = (start, start + 1) if equal else (np.linspace(start, start + 1, 71),)
    signal = piecewise_constant(values, *times)
    np.testing.assert_array_equal(signal(signal.jumps), values[1:], strict=True)
    np.testing.assert_array_equal(signal(signal.jumps - 1e-5), values[:-1], strict=True)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"times": [0, 1]}, ValueError, "must list 3 edges"),
        ({"t0": 0.0}, ValueError, "pass both t0 and t1"),
        ({"times": [0, 2, 1]}, ValueError, "strictly increasing"),
        ({"times": [0, 1, np.inf]}, ValueError, "finite"),
        ({"times": [0, 1j, 2]}, TypeError, "must be real"),
        ({"t0": 0, "t1": 2, "times": [0, 1, 2]}, TypeError, "either t0 and t1"),
        ({}, TypeError, "either t0 and t1"),
        ({"values": [1, np.nan], "t0": 0, "t1": 1}, ValueError, r"finite, got nan at \[1\]"),
    ],
)
def test_bad_edges_and_values_are_rejected(arguments, error, message):
    with pytest.raises(error, match=message):
        piecewise_constant(**{"values": [1, 2]} | arguments)
