"""The command line, as a user meets it. Most runs share one compiled program."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import clebschjax as cj
from clebschjax.cli import main
from clebschjax.cli.arguments import parser
from clebschjax.cli.chunks import Chunks
from clebschjax.cli.run import Run
from clebschjax.cli.settings import new_settings
from clebschjax.solving.sampling import count_saves

BODY = "simulate rigid-body --members 2 --order 2 --param inertia=1,2,3 --seed 3"


def command(capsys, line):
    code = main(line.split())
    return code, *capsys.readouterr()


def unbroken(steps, save_every):
    body = cj.systems.RigidBody(inertia=(1, 2, 3))
    states = body.sample(2, seed=3)
    return cj.solve_ensemble(body, states, 0.1, steps, method=cj.Auto(2), save_every=save_every)


def assert_same(found, expected):
    np.testing.assert_array_equal(found.ts, expected.ts)
    np.testing.assert_array_equal(found.mu, expected.mu)
    np.testing.assert_array_equal(found.stats["sweeps"], expected.stats["sweeps"])


def assert_refused(capsys, line, cause):
    code, _, error = command(capsys, line)
    assert code == 2
    assert error.startswith("clebschjax: error:") and error.count("\n") == 1
    assert cause in error


@pytest.fixture
def saved(tmp_path, capsys):
    path = tmp_path / "run.npz"
    assert command(capsys, f"{BODY} --steps 300 --save-every 1000 --out {path}")[0] == 0
    return path


@pytest.mark.parametrize("line", ["--help", "simulate --help", "reproduce --help"])
def test_help(capsys, line):
    code, output, _ = command(capsys, line)
    assert code == 0 and output.startswith("usage: clebschjax")


@pytest.mark.slow
def test_simulate_reports_errors_failures_and_speed_without_matplotlib(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, output, error = command(capsys, f"{BODY} --save-every 1000")
    assert (code, error) == (0, "")
    assert "0 of 2 members" in output and "ns per member per step" in output
    assert 0 < float(re.search(r"\|mu\|\^2 +(\S+)", output)[1]) < 1e-13
    assert "100%" in command(capsys, f"{BODY} --save-every 1000 --progress")[2]


def test_failed_members_are_reported(capsys):
    code, output, error = command(capsys, f"{BODY} --save-every 1000 --dt 1e200")
    assert code == 1
    assert "2 of 2 members" in output and "smaller dt" in error


@pytest.mark.parametrize("name", cj.systems.CATALOGUE)
def test_every_system_has_defaults_that_rebuild_it(name):
    settings = new_settings(parser().parse_args(["simulate", name]))
    assert settings.model() == cj.systems.CATALOGUE[name]()
    assert settings.members * settings.model().algebra.dim < 10**4


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("simulate", "Name a system"),
        ("simulate kidda", "invalid choice"),
        ("simulate kida --members 0", "--members"),
        ("simulate kida --members many", "--members"),
        ("simulate kida --members 1000000000000", "GB"),
        ("simulate kida --steps 99999999999", "limited"),
        ("simulate kida --seed -1", "--seed"),
        ("simulate kida --dt 0", "dt must not be zero"),
        ("simulate kida --dt nan", "finite"),
        ("simulate kida --order 3", "even"),
        ("simulate kida --method rk4 --order 6", "order 4"),
        ("simulate kida --param epsilon", "NAME=NUMBER"),
        ("simulate kida --param rho=1", "epsilon, omega"),
        ("simulate rigid-body --param inertia=1,2", "shape"),
        ("simulate spin-chain --param spins=2.5", "spins"),
        ("simulate heavy-top --method isospectral", "Coadjoint"),
        ("simulate kida --out missing/run.npz", "missing"),
        ("simulate kida --out .", "folder"),
        ("simulate --resume missing.npz", "missing.npz"),
    ],
)
def test_bad_input_gets_one_line(capsys, line, cause):
    assert_refused(capsys, line, cause)


@pytest.mark.parametrize("seed", range(3))
def test_chunks_cover_the_run_with_two_shapes_at_most(seed):
    for first, steps, every, length in np.random.default_rng(seed).integers(1, 200, (300, 4)):
        chunks = Chunks(first - 1, first - 1 + steps, every // (1 + 20 * seed) + 1, length)
        ends = np.cumsum([chunks.first, *chunks])
        spans = {count_saves(*ends[i : i + 2], chunks.save_every) - 1 for i in range(len(ends) - 1)}
        assert ends[-1] == chunks.last and np.diff(ends).max() <= length
        assert spans == chunks.spans and len(spans) <= 2


def test_chunks_on_and_off_the_saved_steps_join_to_the_unbroken_run():
    run = Run(new_settings(parser().parse_args(f"{BODY} --steps 500 --save-every 200".split())))
    for steps in Chunks(first=0, last=500, save_every=200, length=150):
        run.advance(steps)
    assert_same(run.solution(), unbroken(500, 200))


def test_steps_extend_a_run_and_other_flags_must_agree(capsys, saved):
    assert_refused(capsys, f"simulate kida --resume {saved}", "rigid-body")
    assert_refused(capsys, f"simulate --resume {saved} --dt 0.2", "dt 0.1")
    assert_refused(capsys, f"simulate --resume {saved} --param inertia=1,2,4", "inertia")
    assert_refused(capsys, f"simulate --resume {saved} --steps 10", "total")
    assert command(capsys, f"simulate --resume {saved}")[0] == 0
    assert command(capsys, f"{BODY} --resume {saved} --steps 700")[0] == 0
    assert_same(cj.load(saved), unbroken(700, 1000))


def test_unusable_files(capsys, saved):
    line, whole, solution = f"simulate --resume {saved}", saved.read_bytes(), cj.load(saved)
    with np.load(saved) as archive:
        arrays = dict(archive)
    saved.write_bytes(whole[: len(whole) // 2])
    assert_refused(capsys, line, "truncated")
    np.savez(saved, x=np.ones(3))
    assert_refused(capsys, line, "not a clebschjax solution")
    np.savez(saved, **arrays | {"version": 99})
    assert_refused(capsys, line, "newer")
    cj.save(saved, solution)
    assert_refused(capsys, line, "cj.resume")


@pytest.mark.slow
def test_a_run_killed_and_then_interrupted_ends_where_an_unbroken_one_does(
    capsys, monkeypatch, tmp_path
):
    path, steps = tmp_path / "run.npz", 10**7
    line = f"{BODY} --steps {steps} --save-every {steps} --out {path}"
    root = Path(cj.__file__).parents[1]
    with subprocess.Popen([sys.executable, "-m", "clebschjax", *line.split()], cwd=root) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.01)
        finally:
            process.kill()
    killed_at = cj.load(path).stats["steps"][0]
    assert 0 < killed_at < steps

    def advance_under_ctrl_c(run, steps, advance=Run.advance):
        signal.raise_signal(signal.SIGINT)
        advance(run, steps)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "advance", advance_under_ctrl_c)
        code, _, error = command(capsys, f"simulate --resume {path}")
    assert code == 130 and f"--resume {path}" in error
    assert killed_at < cj.load(path).stats["steps"][0] < steps

    assert command(capsys, f"simulate --resume {path}")[0] == 0
    assert_same(cj.load(path), unbroken(steps, steps))


def test_reproduce_names_the_extra_that_it_needs(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert_refused(capsys, "reproduce", "pip install matplotlib")


@pytest.mark.slow
def test_reproduce_matches_independent_errors_and_draws_the_figures(capsys, monkeypatch, tmp_path):
    pytest.importorskip("matplotlib")
    # The top goes through the same code, and would take a minute more to compile.
    monkeypatch.setattr("clebschjax.cli.paper.reproduce.ControlledTop", cj.systems.Kida)
    code, output, error = command(capsys, f"reproduce --out {tmp_path}")
    assert (code, error) == (0, "") and len(list(tmp_path.glob("*.png"))) == 5
    energy, casimir = np.array(re.findall(r"(\S+e-\d+) +(\S+e-\d+)", output)[:2], float)
    # The expected errors are those of a separate implementation in NumPy.
    np.testing.assert_allclose([*energy, casimir[1]], [2.7e-8, 1.3e-7, 1.1e-4], rtol=0.05)
    assert casimir[0] < 1e-12
