"""Saving and resuming what format version 2 adds, older files, and damaged ones."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, assert_close, exact_body

MU = BODY.example_state
VERSION_1, VERSION_2 = (Path(__file__).with_name(f"version_{k}.npz") for k in (1, 2))


class Extras(NamedTuple):
    cost: float
    phase: complex


TURNING = cj.CoupledSystem(
    BODY.algebra,
    lambda t, mu, x, args: mu[2],
    -1,
    rates=lambda t, mu, x, args: Extras(mu[0] ** 2, 1j * x.phase),
)
X0 = Extras(np.zeros(2), np.ones(2, complex))


def cost_reaches(t, mu, x, level):
    return x.cost - level


LEVELS = {"args": np.array([0.5, 99.0]), "args_axis": 0, "stop": cost_reaches}


def assert_identical(actual, expected):
    for name in "ts", "mu", "x", "status", "stats", "event":
        pairs = (jax.tree.leaves(getattr(sol, name)) for sol in (actual, expected))
        for a, b in zip(*pairs, strict=True):
            np.testing.assert_array_equal(a, b)


def test_format_version_2_opens_whole_and_resumes():
    sols = cj.load(VERSION_2)
    assert (sols.method, sols.event.occurred.tolist()) == (cj.Conservative(10), [True, False])
    assert sols.event.x[0][0] == pytest.approx(0.5, abs=1e-12)
    assert set(sols.stats) == {"steps", "rejected", "sweeps", "newton_iterations"}
    whole = cj.resume(TURNING, sols, t1=5.0, ts=[4.0, 5.0], x0=X0, **LEVELS)
    ts = np.array([0.25, 2.0, 4.0, 5.0])
    assert np.array_equal(whole.ts, ts)
    assert whole.event.t[0] == sols.event.t[0] and np.isnan(whole.mu[0, 1:]).all()
    assert_close(whole.mu[1, :, 0], np.cos(ts), 1e-9)
    assert_close(whole.x.cost[1], ts / 2 + np.sin(2 * ts) / 4, 1e-9)
    assert_close(whole.x.phase[1], np.exp(1j * ts), 1e-9)


@pytest.mark.slow
def test_extra_states_and_events_resume_bit_for_bit(tmp_path):
    def run(steps):
        options = LEVELS | {"args": np.array([0.5, 12.0]), "x0": X0}
        return cj.solve_ensemble(TURNING, np.eye(3)[[0, 0]], 0.1, steps, save_every=70, **options)

    cj.save(tmp_path / "run.npz", run(200))
    assert_identical(cj.load(tmp_path / "run.npz"), run(200))
    options = LEVELS | {"args": np.array([0.5, 12.0]), "x0": X0}
    assert_identical(cj.resume(TURNING, tmp_path / "run.npz", 100, **options), run(300))
    with pytest.raises(ValueError, match="with stop"):
        cj.resume(TURNING, run(200), 100)


def test_noise_resumes_on_its_path(tmp_path):
    system = cj.LiePoissonSystem(BODY.algebra, BODY.hamiltonian, -1, noise=lambda t, mu, _: mu / 4)
    part, whole = (cj.solve(system, MU, 0.1, n, key=jax.random.key(1)) for n in (150, 300))
    cj.save(tmp_path / "run.npz", part)
    assert_identical(cj.resume(system, tmp_path / "run.npz", 150), whole)
    with pytest.raises(ValueError, match="key is not the one"):
        cj.resume(system, part, 150, key=jax.random.key(2))


def test_error_control_resumes_to_a_later_end(tmp_path):
    cj.save(tmp_path / "run.npz", cj.solve(BODY, MU, t1=5.0, rtol=1e-10))
    whole = cj.resume(BODY, tmp_path / "run.npz", t1=12.0)
    assert_close(whole.mu, exact_body([0.0, 12.0]), 1e-9)
    for options, message in [({"steps": 5}, "with t1"), ({"t1": 4.0}, "beyond the end")]:
        with pytest.raises(ValueError, match=message):
            cj.resume(BODY, tmp_path / "run.npz", **options)
    with pytest.raises(ValueError, match="args differ"):
        cj.resume(cj.systems.RigidBody(inertia=(1, 2, 3)), whole, t1=20.0)


SWITCHED = cj.LiePoissonSystem(
    BODY.algebra, lambda t, mu, _: cj.piecewise_constant([1, 0, 2], 0, 3.03)(t) * mu[2], -1
)


@pytest.mark.parametrize("stop", [50, 101, 150])
def test_a_run_with_jumps_resumes(stop):
    whole = cj.resume(SWITCHED, cj.solve(SWITCHED, [1, 0, 0], 0.01, stop), 300 - stop)
    angle = np.minimum(whole.ts, 1.01) + 2 * np.maximum(whole.ts - 2.02, 0)
    assert_close(whole.mu[:, 0], np.cos(angle), 1e-9)


@pytest.mark.parametrize("backend", ["kernel", pytest.param("xla", marks=pytest.mark.slow)])
def test_format_version_1_resumes_by_either_back_end(backend):
    whole = cj.resume(BODY, VERSION_1, 100, backend=backend)
    assert_close(whole.mu, cj.solve(BODY, MU, 0.01, 300, save_every=50).mu, 1e-14)


def test_a_version_1_run_that_stepped_over_jumps_goes_on_doing_so():
    path = Path(__file__).with_name("version_1_with_jumps.npz")
    # This is where the release that wrote the file gets to.
    assert_close(
        cj.resume(SWITCHED, path, 20).mu[-1],
        [-0.8328291168346402, -0.5535301817899664, 4.163336342344337e-17],
        1e-14,
    )


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_a_damaged_file_loads_whole_or_is_refused(path, tmp_path):
    whole, expected, rng = path.read_bytes(), cj.load(path), np.random.default_rng(0)
    refused = 0
    for place in rng.integers(0, len(whole), 400):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        (tmp_path / "run.npz").write_bytes(damaged)
        try:
            found = cj.load(tmp_path / "run.npz")
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert 100 < refused < 400


def test_what_is_no_path_or_no_solution_is_refused(tmp_path):
    with pytest.raises(TypeError, match="path of a file"):
        cj.load(True)
    with pytest.raises(TypeError, match="path of a file"):
        cj.resume(BODY, MU, 10)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda sol: cj.save(tmp_path / "run.npz", sol))(cj.load(VERSION_1))
