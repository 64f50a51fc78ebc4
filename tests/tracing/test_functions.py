"""What a user's functions may be made of, and under which of JAX's settings."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import clebschjax as cj
from clebschjax.tracing.degree import degrees
from tests.support import BODY, assert_close, central_differences, final

MU = BODY.example_state


def system_with(energy=BODY.hamiltonian, forcing=None):
    return cj.LiePoissonSystem(BODY.algebra, energy, -1, forcing)


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))


def with_cubes(cube):
    return system_with(lambda t, mu, _: cube(mu) @ np.arange(3.0), lambda t, mu, _: -cube(mu))


@pytest.mark.slow
def test_a_custom_vjp_that_calls_itself_runs_and_has_a_gradient():
    def end(mu, cube=cube):
        return cj.solve(with_cubes(cube), mu, 0.1, 10).mu[-1, 0]

    assert end(MU) == pytest.approx(float(end(MU, lambda x: x**3)), abs=1e-14)
    assert_close(jax.grad(end)(MU), central_differences(end, MU), 1e-8)


@pytest.mark.slow
def test_a_callback_in_the_forcing_runs_even_by_newton_and_has_no_derivative():
    def damping(t, mu, args):
        return jax.pure_callback(lambda x: -50 * np.asarray(x), mu, mu, vmap_method="expand_dims")

    def end(mu, forcing=damping):
        return cj.solve(system_with(forcing=forcing), mu, 0.2, 2)

    assert end(MU).stats["newton_iterations"] > 0
    assert_close(end(MU).mu, end(MU, lambda t, mu, args: -50 * mu).mu, 1e-13)
    with pytest.raises(TypeError, match="This run has no derivative"):
        jax.grad(lambda mu: end(mu).mu[-1, 0])(MU)


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (lambda mu: checkify.debug_check(mu[0] > 0, "negative"), "checkify"),
        (lambda mu: checkify.check(mu[0] > 0, "negative"), "checkify"),
        (lambda mu: jax.debug.print("{}", mu, ordered=True), "without ordered=True"),
    ],
)
def test_checks_and_ordered_effects_are_refused(effect, message):
    with pytest.raises(ValueError, match=message):
        cj.solve(system_with(lambda t, mu, _: effect(mu) or mu[2]), MU, 0.1, 1)


def test_an_unordered_print_is_honoured(capsys):
    system = system_with(lambda t, mu, _: jax.debug.print("at {}", mu[0]) or mu[2])
    cj.solve(system, MU, 0.1, 1, method=cj.RK4())
    jax.effects_barrier()
    assert "at 0.45" in capsys.readouterr().out


@pytest.mark.slow
def test_a_force_that_jumps_with_the_state_is_named_as_a_cause():
    system = system_with(forcing=lambda t, mu, _: -0.2 * jnp.sign(mu))
    with pytest.raises(cj.SolverError, match=r"jumps with the state.*tanh"):
        cj.solve(system, MU, 0.1, 200)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.debug_nans(True),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
        jax.checking_leaks,
        jax.disable_jit,
    ],
    ids=["nans", "dtypes", "ranks", "leaks", "no jit"],
)
def test_runs_and_gradients_work_under_the_strict_settings(setting):
    def end(mu):
        sol = cj.solve(BODY, mu, 0.1, 20, method=cj.RK4(), ts=[0.55])
        return sol.mu[0, 0]

    expected = jax.value_and_grad(end)(MU)
    with setting():
        jax.tree.map(np.testing.assert_array_equal, jax.value_and_grad(end)(MU), expected)


TABLE = np.float32(np.linspace(1, 2, 50))


@pytest.mark.parametrize(
    "energy",
    [
        lambda t, mu, _: mu @ jnp.take(mu, jnp.arange(3) + 1, mode="fill", fill_value=1.0),
        lambda t, mu, _: jnp.interp(t, TABLE - 1, TABLE**2) * mu[0] ** 2,
        lambda t, mu, _: jnp.asarray(TABLE)[(10 * t).astype(int)] * mu[0] ** 2,
        lambda t, mu, _: jnp.tanh(TABLE[:6].reshape(2, 3) @ mu) @ TABLE[:2],
        lambda t, mu, _: jnp.abs(jnp.exp(1j * t) * mu[0] + mu[1]) ** 2,
        lambda t, mu, _: jax.lax.cond(t < 0.5, jnp.sum, jnp.prod, mu),
    ],
    ids=["fill", "interp", "table", "network", "complex", "cond"],
)
def test_kernels_take_what_hamiltonians_are_made_of(energy):
    system, mu, dt = system_with(energy), MU, 0.0913
    slope = jax.jit(system.vector_field)
    for t in dt * np.arange(10):
        k1 = slope(t, mu)
        k2 = slope(t + dt / 2, mu + dt / 2 * k1)
        k3 = slope(t + dt / 2, mu + dt / 2 * k2)
        mu = mu + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(t + dt, mu + dt * k3))
    assert_close(final(system, MU, dt, 10, method=cj.RK4(), backend="kernel"), mu, 1e-13)


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.sin(3.0) * x[0] / 7, 1),
        (lambda x: x @ jnp.roll(x, 1), 2),
        (lambda x: jnp.cross(x, x**2.0)[np.array([0, 2])].sum(), 3),
        (lambda x: x @ jnp.linalg.solve(np.eye(3), x), 2),
        (lambda x: jax.lax.scan(lambda c, y: (c + y * y, c), 0.0, x)[0], 2),
        (lambda x: jax.lax.scan(lambda c, y: (c * y, c), 1.0, x)[0], math.inf),
        (lambda x: jnp.where(x > 0, x, 0).sum(), math.inf),
        (lambda x: x[x[0].astype(int)], math.inf),
        (lambda x: 1 / x[0], math.inf),
    ],
)
def test_the_degree_of_a_polynomial_is_seen(function, degree):
    assert degrees(jax.make_jaxpr(function)(MU), [1]) == [degree]
