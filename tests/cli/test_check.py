import jax
import pytest

from clebschjax.backends.cuda import trial
from clebschjax.cli import check, main
from clebschjax.transforms import choice


@pytest.mark.slow
def test_both_back_ends_agree_with_the_paper(capsys):
    assert main(["check", "--members", "5"]) == 0
    out = capsys.readouterr().out
    rows = [line.split() for line in out.splitlines() if line.endswith(" ok")]
    assert [row[2] for row in rows] == ["kernel", "xla"] * 2
    assert all(float(row[3]) < 1e-10 and float(row[6]) > 0 for row in rows)
    assert "Device 0: " in out


@pytest.mark.slow
def test_a_wrong_result_fails_the_check(capsys, monkeypatch):
    monkeypatch.setattr(check, "CASES", [check.CASES[0]._replace(steps=999)])
    assert main(["check", "--members", "5"]) == 1
    assert capsys.readouterr().out.count("WRONG") == 2


def test_a_gpu_that_cannot_launch_kernels_fails_the_check(capsys, monkeypatch):
    monkeypatch.setattr(trial, "local_gpus", lambda: jax.devices("cpu"))
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices("cpu"))
    monkeypatch.setattr(check, "CASES", [])
    assert main(["check"]) == 1
    assert "kernels fail" in capsys.readouterr().out


def test_a_check_needs_members(capsys):
    assert main(["check", "--members", "0"]) == 2
    assert "at least 1" in capsys.readouterr().err


@pytest.mark.slow
def test_simulate_heeds_a_failed_trial(capsys, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(choice, "is_trusted", lambda: False)
    assert (
        main(["simulate", "rigid-body", "--members", "2", "--steps", "2", "--method", "rk4"]) == 0
    )
    assert "failed their trial" in capsys.readouterr().out
