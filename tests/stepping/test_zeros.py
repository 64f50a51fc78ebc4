"""Zeros that lie within a step, at its start, or at the edge of where a condition is defined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, assert_close, usual_and_slow

# From (cos φ, sin φ, z) the state is (cos(φ − t), sin(φ − t), z).
TURN = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: mu[2], -1)
GRID, CONTROL = {"dt": 1.0, "steps": 10, "method": cj.Auto(10)}, {"t1": 10.0, "rtol": 1e-10}
PROJECTED = {"method": cj.Projected()}
on_each = usual_and_slow("how", [CONTROL], [GRID, CONTROL | PROJECTED | {"backend": "xla"}])


def at_angles(angles, height=0.0):
    return np.stack([np.cos(angles), np.sin(angles), height + 0 * angles], axis=-1)


def _above(t, mu, level):
    return mu[0] - level


@on_each
def test_a_threshold_is_found_however_barely_it_is_reached(how):
    for level, tolerance in (0.95, 1e-8), (1 - 1e-9, 1e-6):
        sol = cj.solve(TURN, at_angles(2.0, 0.5), stop=_above, args=level, **how)
        assert sol.event.t == pytest.approx(2 - np.arccos(level), abs=tolerance)
    assert not cj.solve(TURN, at_angles(2.0, 0.5), stop=_above, args=1 + 1e-8, **how).event.occurred


@usual_and_slow(
    "how",
    [{"dt": 1.0, "steps": 7}, {"t1": 7.0, **PROJECTED}],
    [
        {"t1": 7.0},
        *(
            {"dt": 1.0, "steps": 7, "method": method}
            for method in (cj.Conservative(2), cj.Isospectral(6), cj.Coadjoint(), cj.Projected(5))
        ),
    ],
)
def test_no_pass_through_a_cone_of_one_degree_is_missed(how):
    starts, level = at_angles(np.random.default_rng(0).uniform(0.1, 6, 1000)), np.cos(np.radians(1))
    sols = cj.solve_ensemble(TURN, starts, stop=_above, args=level, save_every=None, **how)
    assert sols.event.occurred.all()
    assert np.abs(sols.event.mu - at_angles(np.radians(1))).max() < 1e-12


@pytest.mark.slow
def test_many_zeros_in_one_step_and_a_narrow_bump():
    waves = cj.Event(lambda t, mu, _: jnp.sin(40 * t) - 0.9, direction=-1)
    bump = cj.Event(lambda t, mu, _: 0.5 - jnp.exp(-((mu[0] - 0.3) ** 2) / 0.05**2))
    sol = cj.solve(TURN, [1, 0, 0], events=[waves, bump], max_events=8, **GRID)
    assert [int(record.count) for record in sol.events] == [64, 6]
    assert_close(sol.events[0].t, (np.pi - np.arcsin(0.9) + 2 * np.pi * np.arange(8)) / 40, 1e-12)
    edges = 0.3 + 0.05 * np.sqrt(np.log(2)) * np.array([1, -1])
    assert_close(sol.events[1].t[:2], np.arccos(edges), 1e-8)
    assert np.isnan(sol.events[1].mu[6:]).all() and not sol.event.occurred


@usual_and_slow("extra", [{"ts": [0.0, 1.0], "jumps": [0.0]}], [{"ts": [0.0, 1.0]}, {}])
def test_a_start_on_the_zero_is_no_event(extra):
    sol = cj.solve(TURN, [np.cos(np.pi / 2), -1, 0], stop=_above, args=0.0, **CONTROL, **extra)
    assert sol.event.t == pytest.approx(np.pi, abs=1e-9)


@on_each
def test_a_condition_that_turns_nan(how):
    def logarithm(t, mu, args):
        return args[0] * jnp.log(mu[0]) + args[1]

    sol = cj.solve(TURN, [1, 0, 0], stop=logarithm, args=(1.0, 2.0), **how)
    assert sol.event.t == pytest.approx(np.arccos(np.exp(-2)), abs=1e-8)
    with pytest.raises(cj.SolverError, match="any condition are defined"):
        cj.solve(TURN, [1, 0, 0], stop=logarithm, args=(-1.0, 2.0), **how)


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"dt": 0.01, "steps": 1000}, CONTROL | PROJECTED], ids=repr)
def test_conditions_that_are_flat_on_one_side(how):
    conditions = [
        lambda t, mu, _: jnp.maximum(mu[0], 0),
        lambda t, mu, _: jnp.maximum(-mu[0], 0),
        lambda t, mu, _: jnp.where(mu[0] < 0, 1.0, 0.0),
        lambda t, mu, _: jnp.sign(mu[0]),
        lambda t, mu, _: jnp.where(t > 1, mu[0], 0),
    ]
    sol = cj.solve(TURN, [1, 0, 0], events=list(map(cj.Event, conditions)), **how)
    assert_close([record.t[0] for record in sol.events], np.full(5, np.pi / 2), 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.Event(1.0), "condition must be a function"),
        (lambda: cj.Event(_above, direction=2), "direction must be"),
        (lambda: cj.Event(_above, reset=_above, stop=True), "reset or stop"),
        (lambda: cj.Timer([1.0], None), "reset must be a function"),
        (lambda: cj.solve(TURN, [1, 0, 0], t1=1.0, events=[_above]), r"cj.Event\(function\)"),
        (lambda: cj.solve(TURN, [1, 0, 0], t1=1.0, events=[], max_events=0), "max_events"),
        (
            lambda: cj.solve(TURN, [1, 0, 0], t1=1.0, args=0.0, events=[cj.Timer([0], _above)]),
            r"reset of events\[0\] .* shape \(3,\)",
        ),
    ],
)
def test_bad_events(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_a_derivative_through_a_passage_under_noise_gets_a_warning():
    def passage(rate):
        noisy = cj.LiePoissonSystem(
            TURN.algebra, TURN.hamiltonian, -1, noise=lambda t, mu, _: rate * mu
        )
        options = {"stop": _above, "args": 0.0, "key": jax.random.key(0), "method": cj.RK4()}
        return cj.solve(noisy, [1, 0, 0], 0.01, 500, **options).event.t

    with pytest.warns(UserWarning, match="smooth loss"):
        jax.make_jaxpr(jax.grad(passage))(0.1)
