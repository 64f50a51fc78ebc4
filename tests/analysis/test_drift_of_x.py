"""Drift reports of runs with x, events and times for each member."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY

NAN = np.nan
COUPLED = cj.CoupledSystem(
    BODY.algebra, lambda t, mu, x, args: x["gain"] * mu[0], -1, lambda t, mu, x, args: x
)


def along_first_axis(lengths):
    return np.multiply.outer(lengths, [1.0, 0, 0])


def test_the_energy_and_other_invariants_read_x():
    x = {"gain": np.array([1.0, 1.5]), "phase": np.array([1j, 2.0])}
    run = SimpleNamespace(ts=np.arange(2.0), mu=along_first_axis([2, 2]), x=x)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        report = cj.drift(COUPLED, run, invariants={"size": lambda t, mu, x, args: abs(x["phase"])})
    assert report.largest == {"energy": 0.5, "|mu|^2": 0, "size": 1}
    with pytest.raises(TypeError, match="t, mu, x, args"):
        cj.drift(COUPLED, run, invariants={"f": lambda t, mu, args: t})
    with pytest.raises(ValueError, match="no x"):
        cj.drift(COUPLED, SimpleNamespace(ts=run.ts, mu=run.mu))
    with pytest.raises(ValueError, match="save_fn"):
        cj.drift(COUPLED, SimpleNamespace(ts=run.ts, mu=None))


def test_padded_times_are_no_failure():
    ts = np.array([[0, 1, 2], [NAN, 1, 3], [0, 4, NAN]])
    runs = SimpleNamespace(ts=ts, mu=along_first_axis(1 + ts), success=np.ones(3, bool))
    report = cj.drift(BODY, runs)
    np.testing.assert_allclose(report.errors["|mu|^2"], [[0, 3, 8], [NAN, 0, 3], [0, 24, NAN]])
    assert str(report).splitlines()[-1].split() == ["|mu|^2", "2.4e+01", "2.4e+01", "relative"]


def test_an_event_is_no_failure_and_its_state_counts():
    event = SimpleNamespace(t=np.array([0.5, NAN]), mu=along_first_axis([3, NAN]), x=None)
    mu, success = along_first_axis([[1, NAN], [1, 2]]), np.ones(2, bool)
    report = cj.drift(BODY, SimpleNamespace(ts=np.arange(2.0), mu=mu, event=event, success=success))
    np.testing.assert_allclose(report.at_event["|mu|^2"], [8, NAN])
    assert report.errors["|mu|^2"].shape == (2, 2) and not report.failed.any()
    assert str(report).splitlines()[-1].split() == ["|mu|^2", "8.0e+00", "8.0e+00", "relative"]
