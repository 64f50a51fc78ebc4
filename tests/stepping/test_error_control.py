import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, KIDA, assert_close, central_differences, dop853, exact_body, final

MU = BODY.example_state
TOLERANCES = 1e-4, 1e-6, 1e-8, 1e-11


@pytest.mark.parametrize(
    "name",
    [
        name if name == "kida" else pytest.param(name, marks=pytest.mark.slow)
        for name in cj.systems.CATALOGUE
    ],
)
def test_the_error_follows_the_tolerance(name):
    system = cj.systems.CATALOGUE[name]()
    mu, end = system.example_state, 200 * system.dt
    exact = dop853(system, mu, end)
    ends = [cj.solve(system, mu, t1=end, rtol=rtol).mu[-1] for rtol in TOLERANCES]
    errors = np.abs(np.array(ends) - exact).max(axis=1) / np.abs(exact).max()
    assert (errors < 100 * np.array(TOLERANCES)).all()
    assert errors[-1] < errors[0] / 1000 or errors[0] < 1e-10


@pytest.mark.parametrize(
    "method",
    [
        cj.Clebsch(4),
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (cj.Clebsch(2), cj.Isospectral(8), cj.Coadjoint(6), cj.Conservative(16))
        ),
        pytest.param(cj.Clebsch(8, "newton"), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_every_gauss_method_takes_it_forward_and_backward(method):
    for end in 20.0, -20.0:
        sol = cj.solve(BODY, MU, t1=end, rtol=1e-7, method=method)
        assert np.array_equal(sol.ts, [0, end])
        assert np.abs(sol.mu[-1] - exact_body(end)).max() < 1e-5
        assert abs(sol.mu[-1] @ sol.mu[-1] - 1) < 1e-13


@pytest.mark.slow
def test_the_default_keeps_the_casimirs_at_a_high_order():
    assert cj.solve(BODY, MU, t1=1.0).method == cj.Conservative(10)
    system = cj.LiePoissonSystem(cj.algebras.heisenberg(), lambda t, mu, _: mu[0] ** 2, 1)
    assert cj.solve(system, MU, t1=0.0).method == cj.Conservative(10)
    top = cj.systems.MovableTop()
    assert cj.solve(top, top.example_state, t1=0.1).method == cj.Coadjoint(10)


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_the_units_do_not_matter(scale):
    plain, scaled = cj.solve(BODY, MU, t1=20.0), cj.solve(BODY, scale * MU, t1=20 / scale)
    assert scaled.stats["steps"] == plain.stats["steps"]
    assert_close(scaled.mu / scale, plain.mu, 1e-12)


def test_atol_loosens_the_tolerance():
    steps = [cj.solve(BODY, MU, t1=20.0, rtol=1e-12, atol=x).stats["steps"] for x in (0.0, 1e-5)]
    assert steps[1] < steps[0] / 2


def test_each_member_takes_its_own_steps_to_its_own_times():
    t1, factors = np.array([3.0, -8.0, 30.0]), np.array([[1.0], [1.0], [3.0]])
    ts = np.array([[2.0, 0.0, 3.0], [-8.0, np.nan, np.nan], [0.5, 0.5, 20.0]])
    sols = cj.solve_ensemble(BODY, factors * MU, t1=t1, ts=ts)
    assert np.array_equal(sols.ts, ts, equal_nan=True)
    expected = factors[..., None] * exact_body(factors * ts)
    np.testing.assert_allclose(sols.mu, expected, atol=1e-6)
    assert sols.stats["steps"][2] > 5 * sols.stats["steps"][0]
    others = cj.solve_ensemble(BODY, [MU, 50 * MU, 0 * MU], t1=t1, ts=ts)
    assert np.array_equal(others.mu[0], sols.mu[0])


def test_times_for_each_member_on_a_grid():
    ts = np.array([[0.12, 9.5, 10.0], [3.33, np.nan, np.nan]])
    sols = cj.solve_ensemble(BODY, [MU, MU], 0.01, 1000, ts=ts)
    assert sols.success.all()
    np.testing.assert_allclose(sols.mu, exact_body(ts), atol=1e-8)
    with pytest.raises(ValueError, match="got 11 for member 1"):
        cj.solve_ensemble(BODY, [MU, MU], 0.01, 1000, ts=[[1.0], [11.0]])


@pytest.mark.slow
def test_times_that_miss_the_end_by_rounding_are_accepted():
    ts = np.cumsum(np.full(3000, 0.01))
    assert ts[-1] > 30
    for options in {"dt": 0.01, "steps": 3000}, {"t1": 30.0}:
        assert_close(cj.solve(BODY, MU, ts=ts, **options).mu, exact_body(ts), 1e-7)
        with pytest.raises(ValueError, match=r"to 30, got 30\.000001"):
            cj.solve(BODY, MU, ts=[30.000001], **options)


def test_running_out_of_steps_keeps_what_was_saved():
    with pytest.raises(cj.SolverError, match="Raise max_steps") as caught:
        cj.solve(BODY, MU, t1=100.0, ts=[2.0, 99.0], max_steps=10)
    sol = caught.value.solution
    assert sol.status == cj.Status.MAX_STEPS
    assert sol.stats["steps"] + sol.stats["rejected"] == 10
    np.testing.assert_allclose(sol.mu, [exact_body(2.0), np.full(3, np.nan)], atol=1e-7)


def test_a_blow_up_ends_the_run_at_its_time():
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: mu[0], 1, lambda t, mu, _: mu**2)
    with pytest.raises(cj.SolverError, match=r"t = 1, .*blow up"):
        cj.solve(system, [1, 0, 0], t1=2.0)


def test_a_force_that_sets_in_unannounced_is_found_from_rest():
    def force(t, mu, args):
        return jnp.array([jnp.where(t > 1.234, 1.0, 0.0), 0.0, 0.0])

    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: mu @ mu, 1, force)
    assert_close(cj.solve(system, [0, 0, 0], t1=3.0).mu[-1], [3 - 1.234, 0, 0], 1e-6)


def _loss(x, backend="auto"):
    options = {"args": {"epsilon": x[3]}, "ts": jnp.stack([x[6], x[5]]), "backend": backend}
    sol = cj.solve(KIDA, x[:3], t0=x[4], t1=x[5], rtol=1e-12, **options)
    return jnp.sum(jnp.sin(sol.mu + jnp.arange(3.0)))


@pytest.mark.parametrize("backend", ["kernel", "xla"])
@pytest.mark.slow
def test_derivatives_by_the_state_args_and_times(backend):
    x = np.array([*KIDA.example_state, 0.4, 0.3, 40.0, 7.7])
    expected = central_differences(_loss, x, 1e-4)
    assert_close(jax.grad(_loss)(x, backend), expected, 1e-6)
    assert_close(jax.jacfwd(_loss)(x, backend), expected, 1e-6)


@pytest.mark.slow
def test_the_derivative_at_an_equilibrium_is_as_accurate_as_elsewhere():
    # The state gives error control nothing to go by, but its tangents turn.
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: mu[2], -1)
    slope = jax.grad(lambda mu: cj.solve(system, mu, t1=100.0).mu[-1, 0])
    for mu in [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]:
        assert_close(slope(np.array(mu)), [np.cos(100), np.sin(100), 0], 1e-6)


def test_a_suggested_step_meets_the_tolerance_for_every_member():
    factors = np.array([1.0, 3.0])
    dt = cj.suggest_step(BODY, factors[:, None] * MU, 10.0, 1e-8)
    assert 10 / dt == pytest.approx(round(10 / dt), abs=1e-9)
    error = np.abs(final(BODY, 3 * MU, dt, round(10 / dt)) / 3 - exact_body(30.0)).max()
    assert 1e-10 < error < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either dt and steps, or t1"),
        ({"dt": 0.1}, "either dt and steps"),
        ({"dt": 0.1, "steps": 5, "rtol": 1e-6}, "got dt, steps, rtol"),
        ({"t1": 1.0, "method": cj.RK4()}, "Gauss method"),
        ({"t1": 1.0, "rtol": 0.0}, "between 0 and 1"),
        ({"t1": 1.0, "rtol": True}, "real number"),
        ({"t1": 1.0, "atol": -1.0}, "negative"),
        ({"t1": np.nan}, "t1 must be finite"),
        ({"t1": 1j}, "real"),
        ({"t1": [1.0, 2.0]}, "scalar"),
        ({"t1": 1.0, "save_every": 5}, "no meaning"),
        ({"t1": 1.0, "max_steps": 0}, "max_steps"),
        ({"t1": 1.0, "ts": [2.0]}, "Raise t1"),
        ({"t1": 1.0, "backend": "llvm"}, "backend must be one of"),
        ({"t1": 1.0, "key": jax.random.key(0)}, "no noise"),
        ({"t1": 1.0, "x0": 1.0}, "no states beside"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.solve(BODY, MU, **options)
