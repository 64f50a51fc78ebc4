"""Error control, back ends, coupled and noisy systems, and the user's own, on the command line."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.backends import kernel
from clebschjax.cli import main
from clebschjax.cli.arguments import parser
from clebschjax.cli.settings import new_settings
from clebschjax.transforms import choice
from tests.support import BODY, assert_close

MODEL = """
import jax.numpy as jnp
import clebschjax as cj

open("executed", "a").write("x")
inertia, start = jnp.array([2.0, 1.0, 2 / 3]), {"cost": 0.0}
so3 = cj.algebras.so3()
system = cj.LiePoissonSystem(so3, lambda t, mu, args: jnp.sum(mu**2 / args) / 2, -1)
spin = cj.LiePoissonSystem(so3, lambda t, mu, args: args["rate"] * mu[2], +1)
costly = cj.CoupledSystem(so3, lambda t, mu, x, args: mu[2], -1, lambda t, mu, x, _: {"cost": 2})
broken = cj.LiePoissonSystem(so3, lambda t, mu, args: undefined, -1)
awkward = cj.LiePoissonSystem(so3, lambda t, mu, args: jnp.fft.fft(mu).real[1] ** 2, -1)
def tracked(moment=2.0):
    return cj.with_attitude(cj.systems.RigidBody(inertia=(moment, 1, 1)))
"""
STARTS = np.array([[0.6, 0.0, 0.8], [0.0, 1.5, 0.5]])
OWN = "--states starts.csv --dt 0.1 --steps 10 --order 2"
RELEASED = Path(__file__).with_name("released_run.npz")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(f"{MODEL}# {tmp_path}")
    Path("starts.csv").write_text("x;y;z\n0,6;0;0,8\n0;1,5;0,5\n")


@pytest.fixture
def simulate(capsys):
    def run(line, code=0):
        found, (output, error) = main(["simulate", *line.split()]), capsys.readouterr()
        assert found == code, error
        assert error.count("\n") == bool(code)
        return error if code else output

    return run


@pytest.mark.slow
def test_a_file_and_a_table_run_and_resume_only_when_named(simulate):
    assert "backend   kernel" in simulate(f"model.py:system --args inertia {OWN} --out run.npz")
    assert Path("executed").read_text() == "x"
    Path("model.py").write_text(MODEL)
    assert "Name it again" in simulate("--resume run.npz --steps 20", 2)
    assert "has system model.py:system" in simulate("kida --resume run.npz", 2)
    assert Path("executed").read_text() == "x"
    np.save("other.npy", 2 * STARTS)
    assert "--states differ" in simulate("model.py:system --resume run.npz --states other.npy", 2)
    assert "fixed step" in simulate("model.py:system --resume run.npz --t1 5", 2)
    simulate("./model.py:system --resume run.npz --states starts.csv --steps 20")
    expected = cj.solve_ensemble(BODY, STARTS, 0.1, 20, method=cj.Auto(2))
    assert_close(cj.load("run.npz").mu, expected.mu, 1e-14)


def test_a_run_of_the_first_release_resumes(simulate):
    simulate(f"--resume {RELEASED} --steps 20 --out run.npz")
    expected = cj.solve_ensemble(BODY, BODY.sample(2), 0.1, 20, method=cj.Auto(2))
    assert_close(cj.load("run.npz").mu, expected.mu, 1e-14)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"missing.py:system {OWN}", "missing.py"),
        (f"model.py:sytem {OWN}", "Its systems are ['system'"),
        (f"model.py:inertia {OWN}", "must be a LiePoissonSystem"),
        (f"model.py:broken {OWN}", "model.py, line 11: NameError"),
        (f"model.py:costly {OWN}", "--x0 NAME"),
        (f"model.py:system {OWN} --members 3", "has 2 states"),
        (f"model.py:system {OWN} --args inertia --param a=1", "no dict"),
        ("model.py:system --states starts.csv", "--dt and --steps, or --t1"),
        ("model.py:system --states starts.csv --rtol 1e-6", "--t1"),
        ("model.py:system --t1 1", "--states FILE"),
        ("heavy-top --states starts.csv", "starts.csv"),
        ("kida --args inertia", "ready-made"),
        ("kida --nodes 3", "--method conservative"),
        ("kida --method conservative --nodes 1", "from 2 to"),
        ("kida --t1 5 --dt 0.1", "Give one kind"),
        ("kida --t1 0", "--t1"),
        ("kida --rtol 2", "between 0 and 1"),
        ("kida --t1 5 --method rk4", "no error control"),
        ("thermal-magnet --t1 5", "noise"),
    ],
)
def test_bad_input_gets_one_line(simulate, line, cause):
    assert cause in simulate(line, 2)


@pytest.mark.parametrize("text", ["system = (", "import sys; sys.exit(0)", "1 / 0"])
def test_a_file_that_does_not_run_is_blamed_by_line(simulate, text):
    Path("bad.py").write_text(f"\n{text}")
    assert "bad.py, line 2" in simulate(f"bad.py:system {OWN}", 2)


def test_out_leaves_other_files_alone(simulate):
    np.savez("data.npz", x=np.ones(3))
    for name in "model.py", "starts.csv", "data.npz":
        before = Path(name).read_bytes()
        assert "left as it is" in simulate(f"kida --out {name}", 2)
        assert "left as it is" in simulate(f"--resume {RELEASED} --out {name}", 2)
        assert Path(name).read_bytes() == before
    for earlier in b"", RELEASED.read_bytes():
        Path("run.npz").write_bytes(earlier)
        simulate(f"rigid-body {OWN} --out run.npz")
        np.testing.assert_array_equal(cj.load("run.npz").mu[:, 0], STARTS)


def test_parameters_of_a_lattice_come_from_the_flags():
    line = "--param shape=3,4 --param periodic=1,0 --param dmi-vectors=0,1,0,-1,0,0"
    settings = new_settings(parser().parse_args(f"simulate spin-lattice {line}".split()))
    assert settings.model() == cj.systems.SpinLattice(
        shape=(3, 4), periodic=(True, False), dmi_vectors=[[0, 1, 0], [-1, 0, 0]]
    )


@pytest.mark.slow
def test_error_control_saves_on_a_grid_and_extends(simulate, monkeypatch):
    monkeypatch.setattr("clebschjax.cli.chunks._ENOUGH_STEPS", 2)
    monkeypatch.setattr("clebschjax.cli.chunks._SECONDS", 0)
    output = simulate("rigid-body --states starts.csv --t1 4 --saves 4 --rtol 1e-10 --out run.npz")
    assert "Conservative(order=10" in output
    assert "can only grow" in simulate("--resume run.npz --t1 3", 2)
    assert "has error control" in simulate("--resume run.npz --steps 300", 2)
    simulate("--resume run.npz --t1 5.5")
    found = cj.load("run.npz")
    assert found.ts.tolist() == [0, 1, 2, 3, 4, 5, 5.5]
    expected = cj.solve_ensemble(BODY, STARTS, 0.005, 1100, ts=found.ts)
    assert_close(found.mu, expected.mu, 1e-9)


@pytest.mark.slow
def test_a_noisy_coupled_run_resumes_and_compiles_once(simulate, monkeypatch):
    compiled = []
    monkeypatch.setattr(
        choice, "compile_kernel", lambda *x: compiled.append(x) or kernel.compile_kernel(*x)
    )
    line = "spacecraft --param jitter=0.1 --members 2 --seed 5 --method conservative --nodes 2"
    output = simulate(f"{line} --steps 10 --out run.npz")
    assert float(re.search(r"momentum in space +(\S+)", output)[1]) < 1e-14
    simulate("--resume run.npz --steps 20")
    assert len(compiled) == 1
    craft, method = cj.systems.Spacecraft(jitter=0.1), cj.Conservative(nodes=2)
    whole = cj.solve_ensemble(
        craft, craft.sample(2, 5), 0.1, 20, method=method, key=jax.random.key(5)
    )
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-14), cj.load("run.npz").x, whole.x)


@pytest.mark.slow
def test_a_file_gives_x0_and_takes_parameters(simulate):
    simulate(f"model.py:costly --x0 start {OWN} --out a.npz")
    assert_close(cj.load("a.npz").x["cost"][:, -1], [2, 2], 1e-14)
    simulate(f"model.py:spin --param rate=3 {OWN} --out b.npz")
    assert_close(cj.load("b.npz").mu[0, -1, 0], 0.6 * np.cos(20 * np.arctan(0.15)), 1e-13)
    assert "momentum in space" in simulate(f"model.py:tracked --param moment=3 {OWN}")


@pytest.mark.slow
def test_the_back_end_is_named_with_its_reason(simulate):
    assert re.search("backend   xla, because of .*fft", simulate(f"model.py:awkward {OWN}"))
    assert "fft" in simulate(f"model.py:awkward {OWN} --backend kernel", 2)
    large = "spin-lattice --param shape=24,24 --steps 2 --order 2 --method conservative"
    assert "backend   kernel" in simulate(large)
    noisy = f"{large} --param damping=0.1 --param temperature=0.1"
    assert "backend   kernel" in simulate(noisy)
    assert "backend   xla, because of the size" in simulate("zeitlin --param n=24 --steps 2")


@pytest.mark.slow
def test_projected_runs_and_goes_on_with_more_steps(simulate):
    line = "rigid-body --states starts.csv --t1 60 --saves 3 --method projected --max-dt 1"
    assert "max_steps" in simulate(f"{line} --max-steps 30 --out run.npz", 1)
    assert "Projected(order=8)" in simulate("--resume run.npz --max-steps 1000")
    found = cj.load("run.npz")
    assert (found.stats["steps"] >= 60).all()
    assert_close(found.mu, cj.solve_ensemble(BODY, STARTS, 0.01, 6000, ts=found.ts).mu, 1e-6)
