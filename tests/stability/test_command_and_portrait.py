import numpy as np
import pytest

import clebschjax as cj
from clebschjax.cli import main
from tests.support import BODY


@pytest.mark.slow
def test_the_command_lists_a_rigid_bodys_equilibria(capsys):
    assert main(["stability", "rigid-body", "--state", "0,2,0"]) == 0
    rows = [line.split()[:3] for line in capsys.readouterr().out.splitlines() if line.endswith("]")]
    expected = [["1", "stable", "-"], ["2", "unstable", "1"], ["3", "stable", "-"]]
    assert rows[1:] == [row for row in expected for _ in range(2)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["rigid-body", "--state", "1,2"], "3 finite numbers"),
        (["rigid-body", "--state", "up"], "NUMBER,NUMBER"),
        (["rigid-body", "--minimize", "--starts", "3"], "Leave it out"),
        (["spacecraft", "--param", "jitter=0.1"], "has noise"),
    ],
)
def test_the_command_refuses_bad_input_in_one_line(flags, message, capsys):
    assert main(["stability", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_a_rigid_bodys_separatrices_lie_in_two_planes():
    ax = cj.plotting.phase_portrait(BODY, [0.0, 2.0, 0.0], curves=5)
    lines = [(line.get_label(), np.transpose(line.get_data_3d())) for line in ax.lines]
    separatrices = np.array([points for label, points in lines if "separatrix" in label])
    assert len(separatrices) == 8 and np.abs(separatrices[..., 0]).max() > 1.41
    assert np.abs(np.abs(separatrices[..., 0]) - np.abs(separatrices[..., 2])).max() < 1e-3
    curves = np.array([points for _, points in lines if len(points) == 2 * separatrices.shape[1]])
    assert len(curves) == 5 and np.abs(np.linalg.norm(curves, axis=-1) - 2).max() < 1e-12
    assert [len(dict(lines)[verdict]) for verdict in ("stable", "unstable")] == [4, 2]
