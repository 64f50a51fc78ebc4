from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, assert_close, exact_body

MU = BODY.example_state
VERSION_1 = Path(__file__).with_name("version_1.npz")


def assert_identical(actual, expected):
    for name in "ts", "mu", "status", "stats", "values", "q", "p":
        jax.tree.map(np.testing.assert_array_equal, getattr(actual, name), getattr(expected, name))
    assert actual.method == expected.method


@pytest.mark.parametrize("every", [1, 7, 50, None])
@pytest.mark.parametrize("stop", [1, 128, 200])
def test_a_resumed_run_is_the_unbroken_one_bit_for_bit(stop, every, tmp_path):
    whole = cj.solve(BODY, MU, 0.1, 400, t0=0.3, save_every=every)
    cj.save(tmp_path / "run", cj.solve(BODY, MU, 0.1, stop, t0=0.3, save_every=every))
    middle = cj.resume(BODY, tmp_path / "run", 90)
    assert_identical(cj.resume(BODY, middle, 310 - stop), whole)


def test_an_ensemble_resumes_with_its_failures_and_saved_functions(tmp_path):
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, end: mu[0] ** 2 * jnp.sqrt(end - t), 1)
    options = {
        "args": np.array([99, 5, 15, 25.0]),
        "args_axis": 0,
        "throw": False,
        "save_fn": lambda t, mu, end: {"x": [mu[0], None], "y": (mu * end,)},
    }

    def run(steps):
        return cj.solve_ensemble(system, BODY.sample(4), 0.1, steps, method=cj.RK4(), **options)

    cj.save(tmp_path / "run.npz", run(200))
    assert_identical(cj.load(tmp_path / "run.npz"), run(200))
    assert_identical(cj.resume(system, tmp_path / "run.npz", 100, **options), run(300))
    with pytest.raises(ValueError, match="args differ"):
        cj.resume(system, run(200), 100, **options | {"args": options["args"] + 1})


def test_a_run_at_given_times_resumes_with_more_times():
    part = cj.solve(BODY, MU, 0.1, 100, ts=[0.12, 9.95])
    whole = cj.resume(BODY, part, 100, ts=[15.55])
    assert np.array_equal(whole.ts, [0.12, 9.95, 15.55])
    assert_close(whole.mu, exact_body(whole.ts), 1e-4)
    with pytest.raises(ValueError, match="with ts"):
        cj.resume(BODY, part, 100)


def test_another_system_is_refused():
    with pytest.raises(ValueError, match="the system's 6"):
        cj.resume(cj.systems.HeavyTop(), VERSION_1, 10)


def test_format_version_1_opens_whole_and_resumes():
    sol = cj.load(VERSION_1)
    assert (sol.method, bool(sol.success), int(sol.stats["steps"])) == (cj.Clebsch(4), True, 200)
    assert_close(sol.ts, [0, 0.5, 1, 1.5, 2], 1e-15)
    whole = cj.resume(BODY, sol, 100)
    assert np.array_equal(whole.mu[:5], sol.mu)
    assert_close(whole.mu, exact_body(np.arange(7) / 2), 1e-9)


def test_plain_numpy_opens_a_file_without_pickle(tmp_path):
    sol = cj.solve(BODY, MU, 0.1, 10)
    cj.save(tmp_path / "run.npz", sol)
    with np.load(tmp_path / "run.npz", allow_pickle=False) as archive:
        arrays = dict(archive)
    assert np.array_equal(arrays["mu"], sol.mu)
    assert arrays["version"] == 1


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"PK")
        raise KeyboardInterrupt

    path = tmp_path / "run.npz"
    path.write_bytes(VERSION_1.read_bytes())
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cj.save(path, cj.load(VERSION_1))
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize("length", [0, 1, 100, 2000, -10])
def test_a_truncated_file_is_refused(length, tmp_path):
    (tmp_path / "cut.npz").write_bytes(VERSION_1.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated or damaged"):
        cj.load(tmp_path / "cut.npz")


def test_foreign_and_newer_files_are_refused(tmp_path):
    (tmp_path / "text.npz").write_text("t, mu")
    np.savez(tmp_path / "foreign.npz", mu=MU)
    with np.load(VERSION_1) as archive:
        np.savez(tmp_path / "newer.npz", **dict(archive) | {"version": 2})
    for name, message in {
        "text": "not an .npz",
        "foreign": "not a clebschjax",
        "newer": "upgrade",
    }.items():
        with pytest.raises(ValueError, match=message):
            cj.load(tmp_path / f"{name}.npz")
