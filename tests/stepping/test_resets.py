"""Events and timers that reset the state, and the derivatives through them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, assert_close, usual_and_slow

SO3, slow = BODY.algebra, pytest.mark.slow
PROJECTED = {"method": cj.Projected()}
# With the centre μ₃ = 1, the others are the height and the momentum of a ball.
BALL = cj.LiePoissonSystem(
    cj.algebras.heisenberg(), lambda t, mu, p: mu[1] ** 2 / 2 + p[0] * mu[0], 1
)
BOUNCE = cj.Event(lambda t, mu, p: mu[0], reset=lambda t, mu, p: mu.at[1].multiply(-p[1]))
BALL_STEPS = {"dt": 0.25, "steps": 16, "method": cj.Conservative(2)}


def bounce_times(p, count=5):
    gravity, restitution, height = p
    flights = 2 * restitution ** jnp.arange(count)
    return jnp.sqrt(2 * height / gravity) * (jnp.cumsum(flights) - 1)


def dropped(p, **options):
    return cj.solve(BALL, jnp.array([p[2], 0, 1]), args=p[:2], events=[BOUNCE], **options)


@usual_and_slow(
    "how",
    [BALL_STEPS],
    [
        {"t1": 4.0},
        {"t1": 4.0, **PROJECTED},
        {"dt": 0.02, "steps": 200},
        BALL_STEPS | {"backend": "xla"},
    ],
)
def test_a_series_of_resets_and_its_derivatives(how):
    def times_and_height(p):
        sol = dropped(p, ts=[2.0], **how)
        return jnp.append(sol.events[0].t[:5], sol.mu[0, 0])

    def exact(p):
        times = bounce_times(p)
        speed, since = p[1] ** 3 * jnp.sqrt(2 * p[0] * p[2]), 2 - times[2]
        return jnp.append(times, speed * since - p[0] * since**2 / 2)

    p = np.array([9.81, 0.85, 1.0])
    assert_close(times_and_height(p), exact(p), 1e-12)
    assert_close(jax.jacrev(times_and_height)(p), jax.jacrev(exact)(p), 1e-10)


@slow
def test_forward_mode_and_second_derivatives():
    def fifth(p):
        return dropped(p, save_every=None, **BALL_STEPS).events[0].t[4]

    p, exact = np.array([9.81, 0.85, 1.0]), lambda p: bounce_times(p)[4]
    assert_close(jax.jacfwd(fifth)(p), jax.grad(exact)(p), 1e-11)
    assert_close(jax.hessian(fifth)(p), jax.hessian(exact)(p), 1e-9)


@pytest.mark.parametrize("restitution", [0.0, 0.5, 0.7])
def test_bounces_that_pile_up_end_the_run_with_a_remedy(restitution):
    p = np.array([9.81, restitution, 1.0])
    with pytest.raises(cj.SolverError, match=r"pile up.*clear of the zero") as caught:
        dropped(p, ts=[2.0], **BALL_STEPS)
    sol = caught.value.solution
    assert sol.status == cj.Status.EVENTS_PILE_UP
    assert np.nanmax(sol.events[0].t) == pytest.approx(float(bounce_times(p, 999)[-1]), abs=1e-3)


HELD = cj.CoupledSystem(
    SO3, lambda t, mu, x, k: mu[0], -1, lambda *_: 0.0, lambda t, mu, x, k: x * jnp.eye(3)[0]
)


def _sample(t, mu, x, gain):
    return mu, -gain * mu[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "how",
    [{"dt": 0.05, "steps": 400}, {"t1": 20.0, **PROJECTED}, {"dt": 20 / 137, "steps": 137}],
    ids=repr,
)
def test_a_zero_order_hold(how):
    def end(gain, period):
        timer = cj.Timer(period * jnp.arange(200), _sample)
        options = {"events": [timer], "args": gain, "x0": 0.0, "save_every": None}
        sol = cj.solve(HELD, [1, 0, 0], **options, **how)
        return sol.mu[-1, 0], sol.events[0].count

    def exact(gain, period):
        return (1 - gain * period) ** 199 * (1 - gain * (20 - 199 * period))

    (value, count), slopes = jax.value_and_grad(end, (0, 1), has_aux=True)(0.2, 0.1)
    assert (value, count) == (pytest.approx(0.98**200, rel=1e-12), 200)
    assert_close(np.array(slopes), np.array(jax.grad(exact, (0, 1))(0.2, 0.1)), 1e-10)


TURN = cj.LiePoissonSystem(SO3, lambda t, mu, _: mu[2], -1)
DOUBLE = cj.Timer(0.1 * np.arange(31), lambda t, mu, _: 2 * mu)


@usual_and_slow("how", [{}], [PROJECTED])
def test_a_timer_fires_at_the_start_of_a_run_and_not_at_its_end(how):
    mu, rows = np.array([1.0, 0, 0]), []
    for k in range(10):
        sol = cj.solve(TURN, mu, 0.05, 6, t0=0.3 * k, events=[DOUBLE], **how)
        assert_close(sol.events[0].t[:3], 0.3 * k + np.array([0, 0.1, 0.2]), 1e-15)
        mu, rows = sol.mu[-1], [*rows, *sol.mu[1:]]
    assert_close(np.log2(np.linalg.norm(rows, axis=1)), 1 + np.arange(60) // 2, 1e-15)


@slow
@pytest.mark.parametrize("how", [{"dt": 0.1, "steps": 20}, {"t1": 2.0, **PROJECTED}], ids=repr)
def test_a_switch_written_as_an_event_has_its_derivative(how):
    def end(level):
        system = cj.CoupledSystem(SO3, lambda t, mu, x, _: mu[0], -1, lambda *_: 0.0, HELD.forcing)
        switch = cj.Event(lambda t, mu, x, a: mu[0] - a, reset=lambda t, mu, x, a: (mu, 0.5))
        return cj.solve(system, [0.1, 0, 0], x0=1.0, args=level, events=[switch], **how).mu[-1, 0]

    assert_close(np.array(jax.value_and_grad(end)(1.0)), [1.55, 0.5], 1e-12)


@slow
def test_resets_that_fall_on_the_ends_of_segments_have_their_derivatives():
    """x rises at some rate, and adds the time to μ₃ whenever it reaches one."""
    leaky = cj.CoupledSystem(SO3, lambda t, mu, x, _: mu[2], -1, lambda t, mu, x, rate: rate)
    fire = cj.Event(
        lambda t, mu, x, _: x - 1, +1, lambda t, mu, x, _: (mu + jnp.eye(3)[2] * t, 0.0)
    )

    def total(rate):
        options = {"events": [fire], "x0": 0.0, "args": rate, "save_every": None}
        return cj.solve(leaky, [1, 0, 0], 0.1, 1005, method=cj.Conservative(2), **options).mu[-1, 2]

    for rate in 1.0, 2.5, 5.0:
        count = int(100.49 * rate)
        expected = np.array([1, -1 / rate]) * count * (count + 1) / 2 / rate
        assert_close(np.array(jax.value_and_grad(total)(rate)), expected, 1e-11)


@slow
def test_several_events_say_which_fired_in_an_ensemble_and_after_resuming(tmp_path):
    kick = cj.Event(lambda t, mu, _: mu[0], -1, lambda t, mu, _: mu + jnp.array([0, 0, 1.0]))
    events = [
        cj.Event(lambda t, mu, _: mu[0]),
        kick,
        cj.Event(lambda t, mu, end: t - end, stop=True),
    ]
    options = {"events": events, "args": np.array([9.0, 99.0]), "args_axis": 0}

    def run(steps):
        return cj.solve_ensemble(TURN, np.eye(3)[[0, 0]], 0.1, steps, max_events=6, **options)

    whole = run(300)
    assert np.array([x.count for x in whole.events]).T.tolist() == [[3, 2, 1], [10, 5, 0]]
    assert_close(whole.events[0].t[1], np.pi * (0.5 + np.arange(6)), 2e-7)
    assert_close(whole.events[1].mu[1, :5, 2], np.arange(5.0), 1e-13)
    np.testing.assert_array_equal(whole.event.t, [9, np.nan])
    cj.save(tmp_path / "run.npz", run(130))
    resumed = cj.resume(TURN, tmp_path / "run.npz", 170, **options)
    for name in "mu", "events", "event":
        pair = getattr(resumed, name), getattr(whole, name)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), *pair)
    with pytest.raises(ValueError, match="made with 3 events, got 0"):
        cj.resume(TURN, whole, 10)


@slow
def test_records_on_equal_steps_resume_bit_for_bit():
    options = {"events": [cj.Event(lambda t, mu, _: mu[0])]}
    part, whole = (cj.solve(TURN, [1, 0, 0], 0.1, steps, **options) for steps in (200, 400))
    jax.tree.map(
        np.testing.assert_array_equal, cj.resume(TURN, part, 200, **options).events, whole.events
    )


@slow
def test_a_lyapunov_spectrum_passes_through_resets():
    stretch = cj.Timer(np.arange(50.0), lambda t, mu, _: mu * jnp.array([0.5, 0.5, 3.0]))
    exponents = cj.lyapunov_spectrum(
        TURN, [1, 0, 0], dt=0.1, steps=500, events=[stretch], transient=0.5
    )
    assert_close(exponents, np.log([3, 0.5, 0.5]), 1e-7)
