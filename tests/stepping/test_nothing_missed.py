"""What error control must not step over, stall on or keep quiet about."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import clebschjax as cj
from tests.support import (
    BODY,
    assert_close,
    assert_succeeds,
    exact_body,
    start_python,
    usual_and_slow,
)

SO3, POLE = BODY.algebra, np.array([0.0, 0.0, 1.0])
DEFAULT, PROJECTED, BY_XLA = {}, {"method": cj.Projected()}, {"backend": "xla"}
on_each = usual_and_slow("how", [DEFAULT], [PROJECTED, BY_XLA])
# From the pole, μ = (0, sin θ, cos θ), where θ is the integral of the signal.
DRIVEN = cj.LiePoissonSystem(SO3, lambda t, mu, signal: signal(t) * mu[0], -1)


def spike(degree):
    """One B-spline of unit area in the midst of zeros, times π."""
    return cj.spline(np.pi * np.eye(100 + degree)[45], 0, 100, degree=degree)


@on_each
def test_the_knots_of_a_spline_bound_the_steps(how):
    sol = cj.solve(DRIVEN, POLE, t1=100.0, rtol=1e-10, args=spike(3), max_dt=100.0, **how)
    assert_close(sol.mu[-1], -POLE, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1, 3])
def test_they_bound_a_suggested_step_at_every_degree(degree):
    assert cj.suggest_step(DRIVEN, POLE, 100.0, 1e-3, args=spike(degree), method=cj.Auto(10)) <= 1
    dt = cj.suggest_step(DRIVEN, POLE, 100.0, 1e-8, args=spike(degree), method=cj.Projected(5))
    sol = cj.solve(DRIVEN, POLE, dt, round(100 / dt), args=spike(degree), method=cj.Projected(5))
    assert_close(sol.mu[-1], -POLE, 1e-4)


def _gaussian(t, mu, args):
    centre, width = args
    return np.sqrt(np.pi / 2) / width * jnp.exp(-(((t - centre) / width) ** 2) / 2) * mu[0]


@on_each
def test_a_gaussian_pulse_is_found_wherever_it_lies(how):
    def ends(width, **options):
        args, system = (np.linspace(5, 95, 200), width), cj.LiePoissonSystem(SO3, _gaussian, -1)
        options |= {"t1": 100.0, "args": args, "args_axis": (0, None)}
        return cj.solve_ensemble(system, np.tile(POLE, (200, 1)), **options, **how).mu[:, -1, 2]

    assert_close(ends(0.5, rtol=1e-4), -np.ones(200), 1e-3)
    assert_close(ends(0.5), -np.ones(200), 1e-7)
    if how == DEFAULT:
        assert_close(ends(0.02, max_dt=0.1), -np.ones(200), 1e-7)


WAVE = cj.LiePoissonSystem(
    SO3, lambda t, mu, args: args[0] * jnp.cos(7 * t) * mu[0] + args[1] * mu[2], -1
)


@on_each
def test_the_steps_resolve_the_derivative_by_a_control_that_is_zero(how):
    def end(a, spin, length):
        return cj.solve(WAVE, POLE, t1=length, args=(a, spin), **how).mu[-1, 1]

    assert jax.grad(end)(0.0, 0.0, 20.0) == pytest.approx(np.sin(140) / 7, abs=1e-7)
    # Here the default longest step spans many periods, and the tangent turns as it is driven.
    expected = (7 * np.sin(7 * 400) - 0.5 * np.sin(0.5 * 400)) / (49 - 0.25)
    assert jax.grad(end)(0.0, 0.5, 400.0) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("how", [DEFAULT, PROJECTED], ids=repr)
def test_they_resolve_a_tangent_of_a_state_that_is_zero(how):
    def end(mu):
        return cj.solve(WAVE, mu, t1=100.0, args=(1.0, 0.0), **how).mu[-1]

    turn = expm(-np.sin(700) / 7 * np.asarray(SO3.ad(np.eye(3)[0])))
    assert_close(jax.jacfwd(end)(np.zeros(3)), turn, 1e-6)


@pytest.mark.slow
@on_each
def test_a_state_that_settles_takes_a_few_hundred_steps_in_any_units(how):
    craft, turned = cj.systems.Spacecraft(), Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()
    for unit in 1.0, 1e-9, 1e9:
        names = "inertia", "attitude_gain", "rate_gain", "torque_limit"
        args = {name: unit * np.asarray(craft.parameters[name]) for name in names}
        options = {"x0": craft.initial_x(turned), "args": args | {"effort_weight": unit**-2}}
        sol = cj.solve(craft, [0, 0, 0], t1=1000.0, **options, **how)
        assert sol.stats["steps"] + sol.stats["rejected"] < 700
        assert_close(sol.x["attitude"][-1], np.eye(3), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("how", [DEFAULT, PROJECTED], ids=repr)
def test_a_state_that_decays_keeps_its_relative_accuracy(how):
    damped = cj.LiePoissonSystem(SO3, lambda t, mu, _: mu[2], -1, lambda t, mu, _: -mu)
    end = cj.solve(damped, [1, 0, 0], t1=100.0, **how).mu[-1]
    assert_close(end, np.exp(-100) * np.array([np.cos(100), -np.sin(100), 0]), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("how", [DEFAULT, PROJECTED], ids=repr)
def test_a_tiny_oscillation_is_followed_to_its_own_size(how):
    turning = cj.LiePoissonSystem(SO3, lambda t, mu, _: mu[2], -1)
    end = cj.solve(turning, [1e-13, 0, 1], t1=100.0, **how).mu[-1]
    assert_close(end[:2], 1e-13 * np.array([np.cos(100), -np.sin(100)]), 1e-6)


@on_each
def test_a_cost_that_sets_in_from_zero(how):
    def rates(t, mu, x, args):
        return {"square": jnp.maximum(-mu[0], 0) ** 2, "time": jnp.where(mu[0] < -0.5, 1.0, 0.0)}

    costly = cj.CoupledSystem(SO3, lambda t, mu, x, _: mu[2], -1, rates)
    x = cj.solve(costly, [1, 0, 0], t1=5.0, x0={"square": 0.0, "time": 0.0}, **how).x
    assert x["square"][-1] == pytest.approx(np.pi / 2, abs=1e-6)
    assert x["time"][-1] == pytest.approx(2 * np.pi / 3, abs=1e-6)


@pytest.mark.slow
def test_where_atol_is_the_remedy_the_message_says_so():
    # The constant hides the rounding of this force from any measure of the state.
    sagging = cj.LiePoissonSystem(SO3, lambda t, mu, _: mu[2], -1, lambda t, mu, _: 1 - jnp.exp(mu))
    with pytest.raises(cj.SolverError, match="give an atol"):
        cj.solve(sagging, [1, 0, 0], t1=100.0, max_steps=5000)
    assert cj.solve(sagging, [1, 0, 0], t1=100.0, atol=1e-10, max_steps=5000).success


@pytest.mark.slow
def test_times_too_coarse_for_the_steps_are_reported():
    code = """
import jax, jax.numpy as jnp, numpy as np, pytest, clebschjax as cj
clock = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, t0: jnp.cos(t - t0) * mu[2], -1)
for backend, method in [("kernel", cj.Projected()), ("xla", cj.Conservative(6))]:
    def run(t0, span):
        options = {"args": t0, "backend": backend, "method": method}
        return cj.solve(clock, np.float32([1, 0, 0]), t0=t0, t1=t0 + span, **options)
    for span in 20.0, 2000.0:
        with pytest.warns(UserWarning, match="rounded by up to.*64-bit"):
            run(86400.0, span)
    with pytest.raises(ValueError, match="Count the time from nearer"):
        run(1e7, 20.0)
    assert jax.jit(run)(1e7, 20.0).status == cj.Status.STEP_TOO_SMALL
    assert abs(run(0.0, 20.0).mu[-1, 0] - np.cos(np.sin(20))) < 1e-3
"""
    assert_succeeds(
        start_python(f"import warnings; warnings.simplefilter('error', UserWarning){code}")
    )


@usual_and_slow("backend", ["kernel"], ["xla"])
def test_constant_times_are_not_sorted_by_the_compiler(backend):
    ts = np.linspace(0, 10, 1001)[::-1]

    def run(mu):
        return cj.solve(BODY, mu, t1=10.0, ts=ts, jumps=ts[::100], backend=backend).mu

    compiled = jax.jit(run).lower(BODY.example_state).compile()
    assert compiled.as_text().count(" sort(") == 2
    assert_close(compiled(BODY.example_state), exact_body(ts), 1e-7)


@usual_and_slow("backend", ["kernel"], ["xla"])
def test_resuming_needs_the_jumps_that_are_still_to_come(backend, tmp_path):
    pulse = cj.LiePoissonSystem(
        SO3, lambda t, mu, _: jnp.where((t > 50) & (t < 50.01), 100 * np.pi, 0) * mu[0], -1
    )
    options = {"jumps": [50.0, 50.01], "backend": backend}
    cj.save(tmp_path / "run.npz", cj.solve(pulse, POLE, t1=10.0, **options))
    for others in None, [50.0]:
        with pytest.raises(ValueError, match="still to come"):
            cj.resume(pulse, tmp_path / "run.npz", t1=100.0, jumps=others)
    whole = cj.resume(pulse, tmp_path / "run.npz", t1=100.0, **options)
    assert_close(whole.mu[-1], -POLE, 1e-7)
    assert cj.resume(pulse, whole, t1=200.0, **options).success


@pytest.mark.slow
@on_each
def test_members_that_ran_out_of_steps_go_on_when_they_get_more(how):
    factors, ts = np.array([[0.1], [1.0], [3.0]]), np.array([60.0, 2.0, 30.0])
    options = {"t1": 60.0, "ts": ts, "max_steps": 40, "throw": False, "rtol": 1e-9}
    part = cj.solve_ensemble(BODY, factors * BODY.example_state, **options, **how)
    assert part.success.tolist() == [True, False, False]
    backend = how.get("backend", "auto")
    finished = cj.resume(BODY, part, max_steps=1000, backend=backend)
    assert_close(finished.mu, factors[..., None] * exact_body(factors * ts), 1e-6)
    assert np.array_equal(finished.mu[0], part.mu[0])
    later = cj.resume(BODY, part, t1=61.0, ts=[61.0], throw=False, backend=backend)
    assert later.success.tolist() == [True, False, False]
    whole = cj.resume(BODY, later, t1=62.0, ts=[62.0], max_steps=1000, backend=backend)
    assert_close(whole.mu, factors[..., None] * exact_body(factors * np.asarray(whole.ts)), 1e-6)


def test_a_longest_step_is_positive_and_goes_with_error_control():
    with pytest.raises(ValueError, match="max_dt must be positive"):
        cj.solve(BODY, POLE, t1=-1.0, max_dt=-0.1)
    with pytest.raises(TypeError, match="got dt, steps, max_dt"):
        cj.solve(BODY, POLE, 0.1, 10, max_dt=0.1)
