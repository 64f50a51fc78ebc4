from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from clebschjax.analysis.drift import drift
from clebschjax.geometry.canonization import canonize
from clebschjax.systems import HeavyTop, RigidBody, SpinChain

GROWTH = np.array([1.0, 1.1, 1.05])


def solution(mu, **lift):
    return SimpleNamespace(ts=np.arange(np.shape(mu)[-2], dtype=float), mu=mu, **lift)


def test_errors_of_one_run_and_its_table():
    run = solution(np.outer(GROWTH, [1, 2, 2]), q=None, p=None)
    report = drift(RigidBody(), run, invariants={"late": lambda t, mu, args: t * mu[0]})
    assert list(report.errors) == ["energy", "|mu|^2", "late"]
    np.testing.assert_allclose(report.errors["energy"], GROWTH**2 - 1)
    np.testing.assert_allclose(report.errors["late"], [0, 1.1, 2.1])
    assert report.largest["|mu|^2"] == pytest.approx(0.21)
    assert str(report).splitlines() == [
        "invariant  largest error  final error  kind",
        "energy     2.1e-01        1.0e-01      relative",
        "|mu|^2     2.1e-01        1.0e-01      relative",
        "late       2.1e+00        2.1e+00      absolute (starts at 0)",
    ]


@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e30), (np.float32, 1e12)])
def test_zero_is_told_from_small_at_any_scale(dtype, huge):
    gamma = np.array([0.3, -0.5, 0.7])
    across = np.cross(gamma, [0.9, 0.2, 0.4])
    tilt = np.sqrt(np.finfo(dtype).eps)
    starts = [
        np.hstack([scale * (across + offset * gamma), gamma])
        for scale in (1 / huge, 1, huge)
        for offset in (np.finfo(dtype).eps, tilt)
    ]
    report = drift(
        HeavyTop(), solution((GROWTH[:, None] * np.array(starts)[:, None]).astype(dtype))
    )
    assert report.absolute["Pi.P"].tolist() == [True, False] * 3
    assert not report.absolute["|P|^2"].any()
    assert "absolute (starts at 0), 3 of 6 members" in str(report)


def test_a_component_at_round_off_and_a_zero_state_are_zero():
    runs = solution(np.array([[[1e-17, 1, 0], [0.5, 0.5, 0]], np.zeros((2, 3))]))
    report = drift(RigidBody(), runs, invariants={"first": lambda t, mu, args: mu[0]})
    np.testing.assert_allclose(report.errors["first"], [[0, 0.5], [0, 0]])
    assert report.absolute["energy"].tolist() == [False, True]


def test_failed_members_are_counted_and_keep_their_earlier_errors():
    mu = np.ones((3, 3, 3))
    mu[1, 1], mu[1, 2], mu[2] = 2.0, np.nan, np.nan
    report = drift(RigidBody(), solution(mu))
    assert report.failed.tolist() == [False, True, True]
    np.testing.assert_allclose(report.errors["energy"][1], [0, 3, np.nan])
    assert report.largest["energy"] == pytest.approx(3)
    assert "2 of 3 members failed" in str(report)


def test_an_undefined_invariant_is_not_skipped():
    run = solution(np.array([[1.0, 1, 1], [-1, 1, 1]]))
    report = drift(RigidBody(), run, invariants={"root": lambda t, mu, args: jnp.sqrt(mu[0])})
    assert report.largest["root"] == np.inf


def test_each_member_gets_its_own_args():
    mu = np.tile([[1.0, 0, 0], [0, 1, 0]], (2, 1, 1))
    args = {"inertia": np.array([[1.0, 1, 1], [3, 1, 1]])}
    report = drift(RigidBody(), solution(mu), args, args_axis=0)
    np.testing.assert_allclose(report.errors["energy"], [[0, 0], [0, 2]])


def test_a_casimir_with_several_values_reports_the_worst():
    chain = SpinChain(spins=2)
    report = drift(chain, solution(np.array([[2.0, 0, 0, 0, 0, 0], [0, 2, 0, 0, 0, 1]])))
    (name,) = chain.casimirs
    np.testing.assert_allclose(report.errors[name], [0, 1 / 4])


def test_the_momentum_map_is_reported_for_a_lifted_run():
    q, p = np.outer(GROWTH, [1, 2, 0.5]), np.outer(GROWTH, [0.3, -1, 2])
    report = drift(RigidBody(), solution(canonize(RigidBody()).momentum_map(q, p), q=q, p=p))
    for name in ("J0", "J1", "J2"):
        np.testing.assert_allclose(report.errors[name], GROWTH**2 - 1)


@pytest.mark.parametrize(
    ("shape", "options", "error", "message"),
    [
        ((2, 4), {}, ValueError, "solution.mu"),
        ((2, 2, 2, 3), {}, ValueError, "members, saves, n"),
        ((2, 3), {"args_axis": 0}, ValueError, "single run"),
        ((2, 3), {"invariants": {"f": lambda mu: mu[0]}}, TypeError, "t, mu, args"),
        ((2, 3), {"invariants": {"energy": lambda t, mu, args: t}}, ValueError, "another name"),
    ],
)
def test_bad_arguments_are_rejected(shape, options, error, message):
    with pytest.raises(error, match=message):
        drift(RigidBody(), solution(np.ones(shape)), **options)
