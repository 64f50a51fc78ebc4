import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, TOP, assert_close, central_differences, usual_and_slow

MU = BODY.example_state


def _driven(t, mu, args):
    return mu**2 @ args["weights"] / 2 + args["field"] * jnp.cos(t) * mu[0]


DRIVEN = cj.LiePoissonSystem(BODY.algebra, _driven, -1)


def loss(x, steps=150, method=cj.Auto()):  # noqa: B008
    """A function of μ(0), dt, t0 and args, through states on both sides of a checkpoint."""
    args = {"weights": x[5:8], "field": x[8]}
    sol = cj.solve(DRIVEN, x[:3], x[3], steps, t0=x[4], args=args, save_every=50, method=method)
    return jnp.sum(jnp.sin(sol.mu + jnp.arange(3.0)))


POINTS = {
    "ordinary": np.array([*MU, 0.02, 0.3, 0.5, 1.0, 1.5, 0.4]),
    "zero": np.array([0, 0, 0, 0.02, 0.3, 0.5, 1.0, 1.5, 0.4]),
}
at_every_point = pytest.mark.parametrize("x", POINTS.values(), ids=POINTS)


def value(function):
    """The function, computed by the program that its gradient uses."""
    return lambda x: jax.vjp(function, x)[0]


@usual_and_slow("x", [POINTS["ordinary"]], [POINTS["zero"]], ids=POINTS)
def test_forward_and_reverse_mode_agree_with_each_other_and_with_differences(x):
    gradient = jax.grad(loss)(x)
    assert_close(gradient, central_differences(value(loss), x), 1e-7)
    assert_close(jax.jacfwd(loss)(x), gradient, 1e-12)


@at_every_point
@pytest.mark.slow
def test_the_hessian(x):
    hessian = jax.hessian(loss)(x)
    assert_close(hessian, central_differences(jax.grad(loss), x), 1e-7)
    assert_close(hessian, hessian.T, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [jax.jacrev, jax.jacfwd])
def test_reverse_mode_over_another_derivative(inner):
    def short(x):
        return loss(x, method=cj.RK4())

    x = POINTS["ordinary"]
    assert_close(jax.jacrev(inner(short))(x), central_differences(jax.grad(short), x), 1e-7)


@pytest.mark.slow
def test_where_newton_was_needed():
    x = POINTS["ordinary"] * [1, 1, 1, 180, 1, 1, 1, 1, 0.1]
    args = {"weights": x[5:8], "field": x[8]}

    def short(x):
        return loss(x, steps=101)

    _, _, stats = jax.vjp(
        lambda x: (0.0, cj.solve(DRIVEN, x[:3], x[3], 101, t0=x[4], args=args).stats),
        x,
        has_aux=True,
    )
    assert stats["newton_iterations"] > 100
    assert_close(jax.jacfwd(short)(x), jax.grad(short)(x), 1e-10)
    assert_close(jax.grad(short)(x), central_differences(value(short), x, 1e-7), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("second", [False, True])
def test_at_the_upright_top(second):
    def tilt(x):
        end = cj.solve(TOP, x[:9], 0.01, 40, args={"rho": x[9]}, save_every=None).mu[-1]
        return jnp.sum(jnp.sin(end + jnp.arange(9.0)))

    x = np.array([0, 0, 0.024, 0, 0, 0, 0, 0, 1, 0.1])
    if second:
        assert_close(jax.hessian(tilt)(x), central_differences(jax.grad(tilt), x, 1e-6), 1e-6)
    else:
        assert_close(jax.grad(tilt)(x), central_differences(value(tilt), x, 1e-6), 1e-7)


@pytest.mark.slow
def test_closures_networks_forcing_and_saved_functions_under_jit():
    layers = np.random.default_rng(0).normal(size=(2, 20, 3)) / 4

    @jax.jit
    @jax.value_and_grad
    def cost(x):
        def feedback(t, mu, weights):
            return jnp.tanh(weights[0] @ mu + 1) @ weights[1] * cj.spline(x[2:], 0, 2)(t)

        system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: x[0] * mu[1] ** 2, 1, feedback)
        options = {"args": list(x[1] * layers), "save_fn": lambda t, mu, w: w[0][0] @ mu * x[0]}
        return jnp.sum(cj.solve(system, [0, 0, 0], 0.1, 20, **options).values ** 2)

    x = np.array([0.7, 1.1, 1.0, -1.0, 0.5, 2.0])
    assert_close(cost(x)[1], central_differences(lambda x: cost(x)[0], x), 1e-8)


@pytest.mark.slow
def test_a_large_ensemble_has_the_gradients_of_its_members():
    def total(mus):
        return jnp.sum(jnp.sin(cj.solve_ensemble(BODY, mus, 0.1, 150, save_every=70).mu))

    def alone(mu):
        return jnp.sum(jnp.sin(cj.solve(BODY, mu, 0.1, 150, save_every=70).mu))

    mus = BODY.sample(301)
    mus[200] = 0
    gradients = jax.grad(total)(mus)
    for member in 0, 200, 300:
        assert_close(gradients[member], central_differences(alone, mus[member]), 1e-8)


def test_times_off_the_grid():
    def state(x):
        sol = cj.solve(BODY, x[:3], x[3], 30, ts=x[4:], method=cj.RK4())
        return jnp.sum(jnp.sin(sol.mu + jnp.arange(3.0)))

    x = np.array([*MU, 0.1, 1.234, 0.05])
    assert_close(jax.grad(state)(x), central_differences(value(state), x), 1e-8)


@pytest.mark.parametrize("saving", [{"save_every": 10}, {"ts": [0.52, 6.98, 7.04, 7.3]}])
@pytest.mark.slow
def test_masked_failures_leave_the_gradient_of_the_others(saving):
    def energy(t, mu, args):
        return mu**2 @ args[0] * jnp.sqrt(args[1] - t)

    system = cj.LiePoissonSystem(BODY.algebra, energy, -1)

    def masked(weights, mus, ends, keep):
        options = {"args": (weights, ends), "args_axis": (None, 0), "throw": False}
        sols = cj.solve_ensemble(system, mus, 0.05, 150, **saving, **options)
        return jnp.where(sols.success & keep, jnp.sum(sols.mu[..., 0], axis=1) ** 2, 0).sum()

    gradient = jax.grad(masked, (0, 1))
    weights, mus, ends = np.array([0.3, 0.5, 0.9]), BODY.sample(4), np.array([9, 7.0, 9, -1])
    failing = gradient(weights, mus, ends, np.ones(4, bool))
    others = gradient(weights, mus, np.full(4, 9.0), ends > 8)
    for actual, expected in zip(failing, others, strict=True):
        assert np.array_equal(actual, expected)
    assert failing[0].all()


def test_a_long_run_takes_the_root_of_its_length_in_memory():
    def end(mu, steps):
        sol = cj.solve(BODY, mu, 0.001, steps, save_every=steps // 3, method=cj.RK4())
        return jnp.sum(jnp.sin(sol.mu))

    def compiled(steps):
        return jax.jit(jax.grad(lambda mu: end(mu, steps))).lower(MU).compile()

    short, long = compiled(10**5), compiled(10**7)
    assert_close(short(MU), jax.jacfwd(end)(MU, 10**5), 1e-10)
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (short, long)]
    assert sizes[1] < 10 * sizes[0]
