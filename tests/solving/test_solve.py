import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import (
    BODY,
    assert_close,
    assert_succeeds,
    exact_body,
    final,
    fitted_order,
    start_python,
)

MU = BODY.example_state


def _energy(t, mu, args):
    """A body that changes in time, and whose Hamiltonian ends at t = args["end"]."""
    return mu**2 @ args["weights"] * jnp.sqrt(args["end"] - t)


FADING = cj.LiePoissonSystem(BODY.algebra, _energy, -1)
AXES = {"weights": None, "end": 0}


def fading(ends, mus=None, dt=0.05, weights=(1.0, 2.0, 3.0), **options):
    args = {"weights": np.array(weights), "end": ends}
    mus = BODY.sample(11) if mus is None else mus
    return cj.solve_ensemble(FADING, mus, dt, 200, args=args, args_axis=AXES, **options)


@pytest.mark.parametrize(
    ("every", "steps"),
    [(None, [0, 300]), (128, [0, 128, 256, 300]), (100, [0, 100, 200, 300]), (999, [0, 300])],
)
def test_saving_keeps_the_start_every_kth_step_and_the_end(every, steps):
    whole = cj.solve(BODY, MU, -0.1, 300, t0=2)
    part = cj.solve(BODY, list(MU), -0.1, 300, t0=2, save_every=every)
    assert np.array_equal(whole.mu[0], MU)
    assert np.array_equal(part.mu, whole.mu[np.array(steps)])
    assert np.allclose(part.ts, 2 - 0.1 * np.array(steps), rtol=1e-15)
    assert (part.success, part.status, part.stats["steps"]) == (True, cj.Status.SUCCESS, 300)
    assert part.method == cj.Clebsch(4)


def test_states_off_the_grid_have_the_order_of_the_method_and_lie_on_the_orbit():
    ts = np.random.default_rng(0).uniform(0, 10, 7)

    def error(steps):
        sol = cj.solve(BODY, MU, 10 / steps, steps, ts=ts)
        assert np.array_equal(sol.ts, ts)
        assert np.abs(np.sum(sol.mu**2, axis=1) - 1).max() < 1e-14
        return np.abs(sol.mu - exact_body(ts)).max()

    assert fitted_order(error, [25, 50, 100]) == pytest.approx(4, abs=0.2)


def test_asking_for_times_does_not_change_the_run():
    whole = cj.solve(BODY, MU, 0.1, 300)
    rows = np.array([0, 3, 128, 299, 300])
    sol = cj.solve(BODY, MU, 0.1, 300, ts=[*whole.ts[rows], 0.123, 12.345])
    assert np.array_equal(sol.mu[:5], whole.mu[rows])


def test_a_function_of_the_state_is_saved_in_place_of_it():
    def observe(t, mu, args):
        return {"clock": t, "pair": (mu[:2] * t, mu[0] > 0)}

    whole, sol = cj.solve(BODY, MU, 0.1, 100), cj.solve(BODY, MU, 0.1, 100, save_fn=observe)
    assert sol.mu is None
    assert_close(sol.values["clock"], whole.ts, 1e-15)
    assert_close(sol.values["pair"][0], whole.mu[:, :2] * whole.ts[:, None], 1e-14)
    assert np.array_equal(sol.values["pair"][1], whole.mu[:, 0] > 0)


@pytest.mark.slow
def test_a_large_ensemble_equals_its_members():
    mus = BODY.sample(517)
    mus[100], mus[300] = 0, 30 * mus[300]  # These need the fallback, and Newton's iteration.
    sols = cj.solve_ensemble(BODY, mus, 0.1, 150, save_every=70)
    assert (sols.ts.shape, sols.mu.shape, sols.success.shape) == ((4,), (517, 4, 3), (517,))
    assert np.flatnonzero(sols.stats["newton_iterations"]).tolist() == [300]
    for member in 0, 100, 101, 258, 259, 300, 516:
        assert_close(sols.mu[member], cj.solve(BODY, mus[member], 0.1, 150, save_every=70).mu, 1e-9)


def test_a_member_that_has_stopped_counts_no_more_sweeps():
    mus = BODY.sample(517)
    mus[5] = 1e200
    sols = cj.solve_ensemble(BODY, mus, 0.1, 150, save_every=70, throw=False)
    assert np.flatnonzero(~sols.success).tolist() == [5]
    assert sols.stats["sweeps"][5] < 150 < sols.stats["sweeps"][6]


def test_an_ensemble_takes_long_steps_of_a_high_order():
    mus = np.tile(BODY.example_state, (80, 1))

    def error_after(steps):
        options = {"save_every": steps // 20, "method": cj.Auto(order=10)}
        sols = cj.solve_ensemble(BODY, mus, 1000 / steps, steps, **options)
        assert np.abs(np.sum(sols.mu**2, axis=-1) - 1).max() < 1e-13
        return np.abs(sols.mu - exact_body(sols.ts)).max()

    assert abs(fitted_order(error_after, [2000, 3000, 4000]) - 10) < 0.5


def test_jit_and_vmap_of_solve():
    mus, dts = BODY.sample(3), np.array([0.1, -0.2, 0.0])
    sols = jax.jit(jax.vmap(lambda mu, dt: cj.solve(BODY, mu, dt, 20)))(mus, dts)
    assert sols.success.all()
    assert_close(sols.mu[1], cj.solve(BODY, mus[1], -0.2, 20).mu, 1e-14)
    assert np.array_equal(sols.mu[2, -1], mus[2])


def test_each_member_gets_its_own_args_and_time():
    ends = np.linspace(11, 20, 11)
    sols = fading(list(ends), mus=np.tile(MU, (11, 1)), weights=(0.025, 0.05, 0.075))
    # A factor g(t) in the Hamiltonian only changes the clock, to the integral of g.
    clock = 0.2 / 3 * (ends**1.5 - (ends - 10) ** 1.5)
    assert_close(sols.mu[:, -1], exact_body(clock), 1e-8)


def test_a_failing_member_keeps_its_past_and_disturbs_no_other():
    ends = np.full(11, 20.0)
    healthy, ends[4] = fading(ends.copy()), 7.02
    with pytest.raises(cj.SolverError, match=r"Member 4 .*t = 7, .*not finite.*dt") as caught:
        fading(ends)
    for sols in fading(ends, throw=False), pickle.loads(pickle.dumps(caught.value)).solution:
        assert np.flatnonzero(~sols.success).tolist() == [4]
        assert (sols.status[4], sols.stats["steps"][4]) == (cj.Status.NOT_FINITE, 140)
        assert np.isfinite(sols.mu[4, :141]).all()
        assert np.isnan(sols.mu[4, 141:]).all()
        assert np.array_equal(np.delete(sols.mu, 4, 0), np.delete(healthy.mu, 4, 0))


def test_stages_that_have_no_solution_are_reported():
    # dμ₁/dt = μ₁² blows up at t = 1.
    c = np.zeros((2, 2, 2))
    c[0, 1, 0], c[1, 0, 0] = 1, -1
    system = cj.LiePoissonSystem(cj.LieAlgebra(c), lambda t, mu, args: mu[0] * mu[1], +1)
    with pytest.raises(cj.SolverError, match="did not converge") as caught:
        cj.solve(system, [1, 1], 0.07, 30, method=cj.Clebsch(2))
    sol = caught.value.solution
    assert 0.8 < sol.ts[sol.stats["steps"]] < 1
    assert_close(sol.mu[:8, 0], 1 / (1 - sol.ts[:8]), 1e-2)


def test_new_values_compile_nothing(caplog):
    fading(np.full(11, 20.0))
    with jax.log_compiles():
        fading(np.full(11, 30.0), 2 * BODY.sample(11, seed=1), 0.01, (3.0, 1.0, 2.0), t0=1)
        # These need the fallback for degenerate states, and Newton's iteration.
        fading(np.full(11, 900.0), BODY.sample(11) * np.arange(11)[:, None] / 10, dt=0.03)
    assert not caplog.records


def test_float32_stays_float32():
    sol = cj.solve(BODY, MU.astype(np.float32), 0.1, 1000)
    assert sol.mu.dtype == sol.ts.dtype == np.float32
    assert np.abs(np.sum(sol.mu**2, axis=1) - 1).max() < 5e-6
    assert_close(sol.mu[-1], final(BODY, MU, 0.1, 1000), 1e-4)


def test_args_may_hold_sizes_names_and_keys():
    def energy(t, mu, args):
        weights = jax.random.uniform(args["key"], (3,)) if args["name"] == "random" else 1
        return sum(weights @ mu**2 for _ in range(args["count"]))

    args = {"key": jax.random.key(0), "name": "random", "count": 2}
    system = cj.LiePoissonSystem(BODY.algebra, energy, -1)
    end = final(system, MU, 0.1, 10, args=args, method=cj.RK4())
    inertia = 1 / (4 * jax.random.uniform(args["key"], (3,)))
    assert_close(end, final(BODY, MU, 0.1, 10, args={"inertia": inertia}, method=cj.RK4()), 1e-14)


def test_the_progress_bar_fills_under_grad_and_vmap(capsys):
    def loss(mu):
        return cj.solve(BODY, mu, 0.1, 300, method=cj.RK4(), progress=True).mu[-1, 0]

    assert np.isfinite(jax.vmap(jax.grad(loss))(BODY.sample(2))).all()
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


def test_without_a_progress_bar_there_is_no_callback():
    program = jax.jit(lambda mu: cj.solve(BODY, mu, 0.1, 9, method=cj.RK4()).mu).lower(MU)
    assert "callback" not in program.as_text()


@pytest.mark.slow
def test_importing_changes_no_setting_and_float32_by_default_warns_once():
    code = """
import os, warnings, jax, numpy as np
before = dict(os.environ), dict(jax.config.values)
import clebschjax as cj
assert dict(os.environ) == before[0] and before[1].items() <= jax.config.values.items()
body = cj.systems.RigidBody()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    cj.solve(body, np.ones(3, np.float32), 0.1, 5, method=cj.RK4())
    assert not caught, caught[0]
    for _ in range(2):
        assert cj.solve(body, [1, 1, 1], 0.1, 5, method=cj.RK4()).mu.dtype == np.float32
assert len(caught) == 1 and "jax_enable_x64" in str(caught[0].message)
"""
    assert_succeeds(start_python(code))
