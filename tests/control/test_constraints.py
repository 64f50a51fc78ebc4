"""`tune` under equalities and inequalities."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import clebschjax as cj
from tests.control.test_tuning import watched


def square(x):
    return x @ x


@pytest.mark.slow
def test_a_rest_to_rest_slew_costs_its_closed_form():
    angle, duration, pieces = 1.2, 3.0, 8

    def torque(t, mu, u):
        return cj.piecewise_constant(u, 0.0, duration)(t) * np.array([0.0, 0.0, 1.0])

    free = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, u: mu @ mu / 2, -1, forcing=torque)
    cos, sin = np.cos(angle), np.sin(angle)

    def arrival(u):
        """Twelve equations, of which two are independent."""
        run = cj.solve(cj.with_attitude(free), np.zeros(3), duration / 64, 64, args=u)
        return run.mu[-1], run.x[-1] - np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    result = cj.tune(lambda u: u @ u * duration / pieces, np.zeros(pieces), equalities=arrival)
    assert result.status == "converged"
    assert result.violation < 1e-12
    assert result.loss == pytest.approx(12 * angle**2 / duration**3 / (1 - pieces**-2), rel=1e-6)


@pytest.mark.parametrize(
    ("optimizer", "unit", "tolerance"),
    [
        (None, 1.0, 1e-7),
        pytest.param(None, 1e-9, 1e-7, marks=pytest.mark.slow),
        pytest.param(None, 1e9, 1e-7, marks=pytest.mark.slow),
        pytest.param(optax.lbfgs(), 1.0, 1e-4, marks=pytest.mark.slow),
    ],
)
def test_both_kinds_and_bounds_match_slsqp_in_any_units(optimizer, unit, tolerance):
    def cost(x):
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    sphere, volume = (lambda x: x @ x - 40), (lambda x: x.prod() - 25)
    start, kinds = np.array([1.0, 5, 5, 1]), {"eq": sphere, "ineq": volume}
    constraints = [{"type": kind, "fun": f} for kind, f in kinds.items()]
    expected = minimize(
        cost, start, jac="3-point", bounds=[(1, 5)] * 4, constraints=constraints, tol=1e-13
    )
    loss, traces, points = watched(lambda x: unit * cost(x))
    result = cj.tune(
        loss,
        start,
        optimizer,
        bounds=(1, 5),
        equalities=sphere,
        inequalities=lambda x: {"volume": volume(x) / unit},
    )
    np.testing.assert_allclose(result.params, expected.x, atol=tolerance)
    assert result.success
    assert result.violation < 1e-12 / min(unit, 1)
    assert (len(traces), np.min(points), np.max(points)) == (1, 1, 5)


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ({"equalities": lambda x: x @ x - 2}, -1),
        ({"inequalities": lambda x: 2**0.5 - jnp.linalg.norm(x)}, -1),
        ({"equalities": lambda x: (x - 3, 2 * x - 6, 0 * x)}, 3),
        ({"inequalities": lambda x: [x - 3, 3 - x]}, 3),
        ({"inequalities": lambda x: jnp.log(x + 1) + 3}, np.exp(-3) - 1),
        ({"inequalities": lambda x: (x - 3, jnp.inf - x)}, 3),
    ],
    ids=["flat", "no derivative", "redundant", "opposed", "NaN beyond", "no limit"],
)
def test_degenerate_constraints_from_zero(constraints, expected):
    result = cj.tune(jnp.sum, np.zeros(2), **constraints)
    np.testing.assert_allclose(result.params, expected, atol=1e-7)
    assert result.status == "converged"
    assert result.violation < 1e-13


def test_a_complex_equality_on_a_pytree():
    result = cj.tune(
        lambda p: (p["z"] * p["z"].conj()).real.sum() + (p["a"] - 1) ** 2,
        {"z": np.zeros(2, complex), "a": 0},
        equalities=lambda p: p["z"].sum() - (2 + 4j),
    )
    np.testing.assert_allclose([*result.params["z"], result.params["a"]], [1 + 2j, 1 + 2j, 1])


def test_a_fixed_learning_rate_finds_the_multiplier():
    with jax.disable_jit():  # As when debugging, which tune must bear.
        result = cj.tune(
            lambda x: x[0] ** 2 + 3 * x[1] ** 2,
            np.zeros(2),
            optax.sgd(0.05),
            steps=300,
            equalities=lambda x: x.sum() - 1,
        )
    np.testing.assert_allclose(result.params, [0.75, 0.25], atol=1e-6)


def test_float32_has_its_own_tolerance():
    result = cj.tune(jnp.sum, np.float32([1, 0]), equalities=lambda x: x @ x - 3)
    assert (result.status, result.params.dtype) == ("converged", np.float32)
    np.testing.assert_allclose(result.params, -(1.5**0.5), atol=1e-3)


@pytest.mark.parametrize(
    ("constraints", "least"),
    [
        ({"inequalities": lambda x: (x[0] - 1, -x[0])}, 0.5),
        ({"equalities": lambda x: x.sum() - 5, "bounds": (-1, 1)}, 3),
    ],
)
def test_what_cannot_be_met_is_no_success(constraints, least):
    with pytest.warns(RuntimeWarning, match=f"violated by {least} and no step"):
        result = cj.tune(square, np.zeros(2), **constraints)
    assert (result.status, result.success) == ("infeasible", False)
    assert result.violation == pytest.approx(least)


def test_constraints_beyond_failed_runs_are_reported():
    with pytest.warns(RuntimeWarning, match="a constraint is not finite"):
        result = cj.tune(jnp.square, 0.0, equalities=lambda x: jnp.where(x > 1, jnp.nan, x - 2))
    assert result.status == "non-finite"
    assert result.violation == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_the_constraints_hold_also_when_the_steps_run_out(optimizer):
    result = cj.tune(
        jnp.sum, np.array([2.0, 0]), optimizer, steps=3, equalities=lambda x: x @ x - 2
    )
    assert result.status == "finished"
    assert abs(square(result.params) - 2) < 1e-14
    assert result.loss == result.params.sum() < 2**0.5


def test_ctrl_c_within_a_run_keeps_the_best_so_far():
    calls = []

    def count():
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt

    def loss(x):
        jax.debug.callback(count)
        return jnp.sum((x - 1) ** 4)

    with pytest.warns(RuntimeWarning, match="interrupted"):
        result = cj.tune(loss, np.zeros(2), equalities=lambda x: x[0] - 2 * x[1])
    assert result.status == "interrupted"
    assert result.loss == result.history.min() < 2


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"inequalities": lambda x: x >= 0}, "returned bool"),
        ({"inequalities": lambda x: jax.lax.complex(x, x)}, "returned complex128"),
        ({"equalities": lambda x: None}, "returned None"),
        ({"equalities": [jnp.sin]}, "must be a function"),
    ],
)
def test_what_is_no_constraint_gets_a_reason(constraints, message):
    with pytest.raises(TypeError, match=message):
        cj.tune(jnp.square, 1.0, **constraints)
