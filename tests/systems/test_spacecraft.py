"""The spacecraft, which also stands for coupled systems with feedback and a running cost."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import clebschjax as cj
from tests.support import assert_close, central_differences, fitted_order

CRAFT, END = cj.systems.Spacecraft(), 4.0
MU0, TILTED = CRAFT.example_state, Rotation.from_rotvec([0.3, 0.2, -0.4]).as_matrix()
X0 = CRAFT.initial_x(TILTED, wheels=[0.1, 0.0, 0.2])
OTHERS = [cj.Clebsch(2), cj.Conservative(4), cj.Isospectral(4), cj.Coadjoint(4), cj.RK4()]


@cache
def reference():
    """Euler's equations for the angular velocity and a quaternion, by SciPy."""
    inertia = np.array([1.0, 1.5, 2.0])

    def field(t, y):
        omega, wheels, (scalar, *_), part = y[:3], y[3:6], y[6:10], y[7:10]
        torque = -0.2 * np.tanh((0.5 * 2 * scalar * part + omega) / 0.2)
        turning = np.r_[-part @ omega, scalar * omega + np.cross(part, omega)] / 2
        spinning = (np.cross(inertia * omega + wheels, omega) + torque) / inertia
        return np.r_[spinning, -torque, turning, 4 * part @ part + torque @ torque]

    wheels, quaternion = np.asarray(X0["wheels"]), Rotation.from_matrix(TILTED).as_quat()
    start = np.r_[(MU0 - wheels) / inertia, wheels, np.roll(quaternion, 1), 0]
    y = solve_ivp(field, (0, END), start, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    attitude = Rotation.from_quat(np.roll(y[6:10], -1)).as_matrix()
    return {"mu": inertia * y[:3] + y[3:6], "attitude": attitude, "wheels": y[3:6], "cost": y[10]}


def ends(sol):
    return jax.tree.map(lambda rows: np.asarray(rows[-1]), {"mu": sol.mu, **sol.x})


@pytest.mark.parametrize(
    "method",
    [cj.Clebsch(4), *(pytest.param(method, marks=pytest.mark.slow) for method in OTHERS)],
    ids=repr,
)
def test_states_and_cost_converge_to_dop853_at_the_methods_order(method):
    runs = {
        steps: ends(cj.solve(CRAFT, MU0, END / steps, steps, x0=X0, method=method, save_every=None))
        for steps in (64, 128, 256)
    }
    for name, expected in reference().items():
        errors = {steps: np.abs(run[name] - expected).max() for steps, run in runs.items()}
        assert fitted_order(errors.get, list(runs)) == pytest.approx(method.order, abs=0.2), name


@pytest.mark.slow
def test_the_momentum_in_space_holds_while_the_wheels_take_it_up():
    sol = cj.solve(CRAFT, MU0, 0.1, 10**5, x0=X0, save_every=10)
    in_space = np.einsum("tij,tj->ti", sol.x["attitude"], sol.mu)
    assert np.abs(in_space - TILTED @ MU0).max() < 1e-11
    assert_close(sol.x["wheels"][-1], TILTED @ MU0, 1e-11)
    torques = CRAFT.torque(sol.mu, sol.x)
    assert np.abs(torques).max() <= 0.2
    assert_close(torques[0], -CRAFT.vector_field(0.0, MU0, X0)[1]["wheels"], 1e-15)
    largest = cj.drift(CRAFT, sol).largest
    assert max(largest["momentum in space"], largest["R^T R"]) < 1e-11


@pytest.mark.slow
def test_error_control_and_events_see_x():
    def spent(t, mu, x, args):
        return x["cost"] - reference()["cost"]

    sol = cj.solve(CRAFT, MU0, t1=2 * END, rtol=1e-10, x0=X0, stop=spent)
    assert sol.event.t == pytest.approx(END, abs=1e-8)
    assert_close(sol.event.x["attitude"], reference()["attitude"], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_through_x_and_by_the_noise_match_differences(mode):
    craft = cj.systems.Spacecraft(jitter=0.1)

    def cost(p):
        x0 = X0 | {"wheels": jnp.stack([p[0], 0.0, 0.2])}
        args = {"attitude_gain": p[1], "torque_limit": p[2], "jitter": p[3]}
        sol = cj.solve(craft, MU0, 0.1, 150, x0=x0, args=args, key=jax.random.key(0))
        return sol.x["cost"][-1] + sol.x["attitude"][20, 0, 1]

    point = np.array([0.1, 0.5, 0.2, 0.1])
    np.testing.assert_allclose(mode(cost)(point), central_differences(cost, point), rtol=1e-7)


def test_the_model_pickles_and_keeps_float32_under_strict_promotion():
    craft = cj.systems.Spacecraft(jitter=0.1)
    assert pickle.loads(pickle.dumps(craft)) == craft == type(craft)(**craft.parameters) != CRAFT
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        x0 = craft.initial_x(np.float32([TILTED, TILTED]))
        states, key = np.float32(craft.sample(2)), jax.random.key(0)
        sol = jax.eval_shape(lambda: cj.solve_ensemble(craft, states, 0.1, 3, x0=x0, key=key))
        torque = jax.eval_shape(craft.torque, sol.mu, sol.x)
    assert (torque.shape, torque.dtype, sol.x["cost"].dtype) == ((2, 4, 3), "float32", "float32")


def test_bad_states_are_explained():
    with pytest.raises(ValueError, match="initial_x"):
        cj.solve(CRAFT, MU0, 0.1, 1, x0=TILTED)
    with pytest.raises(ValueError, match="as_matrix"):
        CRAFT.initial_x([0, 0, 0, 1])
    with pytest.raises(ValueError, match="constructor"):
        cj.solve(CRAFT, MU0, 0.1, 1, args={"jitter": 0.1})
